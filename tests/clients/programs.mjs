// The programs that the tests start: the demo, and the manual's examples.

import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";

// Unlike `import`, `require` looks in NODE_PATH.
export const require = createRequire(import.meta.url);

/** No program outlives this, so a test that waits for one fails and does not hang. */
const LIFETIME_MS = 60_000;
const MANUAL = new URL("../../docs/clients.md", import.meta.url);
const MANUAL_URL = "http://localhost:8080";

const scratch = mkdtempSync(join(tmpdir(), "wme-proxy-clients-"));
process.on("exit", () => rmSync(scratch, { recursive: true, force: true }));

/** The environment is only `env`, so that the developer's own settings and account play no part. */
function start(program, args, cwd, env = {}) {
  const child = spawn(program, args, { cwd, env, timeout: LIFETIME_MS, killSignal: "SIGKILL" });
  const closed = once(child, "close");
  let errors = "";
  child.stderr.on("data", (text) => (errors += text));
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  return {
    async line() {
      const { value, done } = await lines.next();
      if (done) {
        await closed;
        assert.fail(`${args.join(" ")} ended early:\n${errors}`);
      }
      return value;
    },
    async stop() {
      child.kill("SIGKILL");
      await closed;
    },
  };
}

/** Starts `wme-proxy demo` on free ports, with these settings in its proxy.toml. */
export async function startDemo(settings = "") {
  const folder = mkdtempSync(join(scratch, "demo-"));
  writeFileSync(join(folder, "proxy.toml"), settings);
  const demo = start(process.env.WME_PROXY_BINARY, ["demo"], folder, {
    WME_PROXY__SERVER__LISTEN: "127.0.0.1:0",
    WME_PROXY__ADMIN__LISTEN: "127.0.0.1:0",
    WME_PROXY__STATE__DIR: join(folder, "state"),
  });
  for (;;) {
    const url = (await demo.line()).match(/curl (http:\/\/127\.0\.0\.1:\d+)\//)?.[1];
    if (url) return { url, stop: demo.stop };
  }
}

/** Compiles the manual's TypeScript blocks strictly, with `url` as the proxy. Returns a starter for each. */
export function compileExamples(url) {
  const folder = mkdtempSync(join(scratch, "examples-"));
  symlinkSync(dirname(dirname(require.resolve("wikimedia-enterprise"))), join(folder, "node_modules"));
  const blocks = [...readFileSync(MANUAL, "utf8").matchAll(/^```ts\n(.*?)^```$/gms)];
  const names = blocks.map(([, code], index) => {
    assert.ok(code.includes(`baseURL: "${MANUAL_URL}"`), "an example would call the real service");
    writeFileSync(join(folder, `${index}.mts`), code.replaceAll(MANUAL_URL, url));
    return `${index}.mts`;
  });
  const options = ["--strict", "--skipLibCheck", "--target", "es2022", "--module", "nodenext"];
  const tsc = spawnSync(process.execPath, [require.resolve("typescript/bin/tsc"), ...options, ...names], {
    cwd: folder,
    encoding: "utf8",
    timeout: LIFETIME_MS,
  });
  assert.equal(tsc.status, 0, tsc.stdout + tsc.stderr);
  return names.map((name) => () => start(process.execPath, [name.replace(".mts", ".mjs")], folder));
}
