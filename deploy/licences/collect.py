"""Prints the licence texts of every crate that is linked into wme-proxy, or fails if one is missing.

Usage: collect.py TARGET, from the repository's root.
"""

import json
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

# The licences that a release may rely on, each with phrases that its full text has.
PHRASES = {
    "0BSD": ["distribute this software for any purpose with or without fee is hereby granted."],
    "Apache-2.0": ["terms and conditions for use, reproduction, and distribution", "grant of patent license"],
    "BSD-2-Clause": ["redistributions in binary form must reproduce"],
    "BSD-3-Clause": ["redistributions in binary form must reproduce", "endorse or promote"],
    "BSL-1.0": ["boost software license", "machine-executable object code"],
    "CDLA-Permissive-2.0": ["community data license agreement", "conditions for sharing data"],
    "ISC": ["with or without fee is hereby granted, provided that"],
    "MIT": ["permission is hereby granted, free of charge", "shall be included in all"],
    "MPL-2.0": ["mozilla public license version 2.0", "distribution of executable form"],
    "Unicode-3.0": ["unicode license v3", "permission is hereby granted"],
    "Unlicense": ["free and unencumbered software released into the public domain"],
    "Zlib": ["altered source versions must be plainly marked"],
}
# Each crate that can compile C, with the licence files of the code that it bundles.
C_CODE = {
    "aws-lc-sys": ["aws-lc/LICENSE", "aws-lc/third_party/fiat/LICENSE"],
    "libmimalloc-sys": ["c_src/mimalloc/v2/LICENSE"],
    "uapi": [],  # Its one C file is its own.
}
# Crates that offer Apache-2.0 but are published without a licence file. That licence's text names no holder.
STANDARD_APACHE = {"opentelemetry", "opentelemetry_sdk", "uapi"}
LICENCE_FILE = re.compile(r"((un)?licen[cs]e|copying|copyright|notice)(?!.*\.rs$)", re.IGNORECASE)
RULE = "=" * 100
INTRODUCTION = """\
The licences of the libraries in wme-proxy, for {target}

These {count} Rust crates are linked into the program unchanged. Each is listed with its source and with
the numbers of its licence texts, which follow the list. The notices of Rust's standard library are in
RUST-COPYRIGHT.html.
"""


class Unaccounted(Exception):
    """Why a crate's licence cannot be shipped."""


@dataclass
class Crate:
    name: str
    version: str
    licence: str
    source: str
    folder: Path
    compiles_c: bool


def output(*command: str) -> str:
    process = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8")
    if process.returncode != 0:
        sys.exit(f"{sys.argv[0]}: {' '.join(command[:2])} failed.")
    return process.stdout


def linked_crates(target: str) -> list[Crate]:
    # `cargo metadata` alone would add the crates that only the tests' features need.
    selection = ["--target", target, "--edges=normal,no-proc-macro"]
    tree = output("cargo", "tree", "--locked", *selection, "--prefix=none", "--format={p}", "--color=never")
    linked = {(name, version.removeprefix("v")) for name, version, *_ in map(str.split, tree.splitlines())}
    metadata = json.loads(output("cargo", "metadata", "--locked", "--format-version=1", "--filter-platform", target))
    packages = {(package["name"], package["version"]): package for package in metadata["packages"]}
    compilers = {package["id"] for package in packages.values() if package["name"] in ("cc", "cmake")}
    compile_c = {node["id"] for node in metadata["resolve"]["nodes"] if compilers & set(node["dependencies"])}
    return [
        Crate(
            name=package["name"],
            version=package["version"],
            licence=package["license"] or "",
            source=package["repository"] or f"the crate {package['name']}",
            folder=Path(package["manifest_path"]).parent,
            compiles_c=package["id"] in compile_c,
        )
        for package in (packages[key] for key in sorted(linked))
        if package["id"] not in metadata["workspace_members"]
    ]


def is_satisfied(expression: str, found: set[str]) -> bool:
    """Evaluates an SPDX expression, in which AND binds more tightly than OR."""
    expression = expression.replace("/", " OR ")
    if inner := re.search(r"\(([^()]*)\)", expression):
        verdict = "met" if is_satisfied(inner[1], found) else "unmet"
        return is_satisfied(expression.replace(inner[0], verdict), found)
    choices = (choice.split(" AND ") for choice in expression.split(" OR "))
    return any(all(term.strip() in found | {"met"} for term in choice) for choice in choices)


def licence_texts(crate: Crate, apache: Path) -> dict[str, str]:
    """The texts by file name. They must cover the licence that the crate declares."""
    paths = (path for path in crate.folder.rglob("*") if path.is_file())
    wanted = (path for path in paths if LICENCE_FILE.match(path.name) or path.parent.name.upper() == "LICENSES")
    files = {str(path.relative_to(crate.folder)): path for path in sorted(wanted)}
    if not files and crate.name in STANDARD_APACHE:
        files = {"no file of its own, so the standard Apache-2.0": apache}
    if crate.compiles_c and crate.name not in C_CODE:
        raise Unaccounted("it compiles C. Find the licences of that code, and list them in C_CODE")
    for name in C_CODE.get(crate.name, []):
        if name not in files:
            raise Unaccounted(f"it no longer has {name}. Find that code's licence, and update C_CODE")
    texts = {name: path.read_text(encoding="utf-8", errors="replace").strip("\n") for name, path in files.items()}
    plain = [re.sub(r"[\s/*#>]+", " ", text.lower()) for text in texts.values()]
    found = {name for name, phrases in PHRASES.items() if any(all(p in text for p in phrases) for text in plain)}
    if not is_satisfied(crate.licence, found):
        raise Unaccounted(
            f"it declares {crate.licence or 'no licence'}, but its files have the text of "
            f"{', '.join(sorted(found)) or 'no known licence'}. Read its terms, and update PHRASES or STANDARD_APACHE"
        )
    return texts


def main(target: str) -> None:
    apache = Path(output("rustc", "--print", "sysroot").strip(), "share/doc/rust/licenses/Apache-2.0.txt")
    crates = linked_crates(target)
    lines = [INTRODUCTION.format(target=target, count=len(crates))]
    numbers: dict[str, int] = {}
    faults = []
    for crate in crates:
        lines += [f"{crate.name} {crate.version}", f"  Licence: {crate.licence}", f"  Source: {crate.source}"]
        try:
            for name, text in licence_texts(crate, apache).items():
                lines.append(f"  Text {numbers.setdefault(text, len(numbers) + 1)}: {name}")
        except (Unaccounted, OSError) as cause:
            faults.append(f"{sys.argv[0]}: cannot account for the licence of {crate.name} {crate.version}: {cause}.")
        lines.append("")
    if faults:
        sys.exit("\n".join(faults))
    for text, number in numbers.items():
        lines += [RULE, f"Text {number}", RULE, "", text, ""]
    sys.stdout.buffer.write("\n".join(lines).encode())


if __name__ == "__main__":
    main(sys.argv[1])
