//! The settings files, alert rules, dashboard and manual must agree with the binary.

use std::collections::{BTreeMap, BTreeSet};

use wme_proxy::internals::KEYS;

use crate::support::*;

fn shipped(path: &str) -> String {
    std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with("wme_proxy_") || word.starts_with("process_")).collect()
}

#[tokio::test]
async fn the_binary_accepts_every_shipped_settings_file() {
    let mut rig = Rig::new().await;
    for name in ["password", "wme_password", "admin_token", "state_key", "client_key"] {
        rig.write(name, format!("a long enough {name}").replace(' ', "-"));
    }
    rig.write("redis_url", "redis://:password@redis:6379\n");
    rig.write("cache_redis_url", "redis://:password@redis-cache:6379\n");
    let pki = Pki::new();
    rig.write("tls.crt", pki.cert);
    rig.write("tls.key", pki.key);
    let local =
        |text: &str| text.replace("/run/secrets/wme-proxy/", "").replace("/run/secrets/", "");
    let overlays = ["replicas", "bucket"]
        .map(|overlay| shipped(&format!("deploy/kubernetes/{overlay}/deployment.yaml")));
    let image = shipped("Dockerfile") + &overlays.concat().replace("\n              value: ", "=");
    let variables = image
        .split_whitespace()
        .filter(|word| word.starts_with("WME_PROXY__"))
        .map(|word| word.split_once('=').unwrap());
    rig.env.extend(variables.map(|(name, value)| (name.to_owned(), local(value))));
    assert_eq!(rig.env.len(), 7);

    let top = shipped("proxy.toml");
    let uncommented = top.lines().map(|line| {
        line.strip_prefix("# ")
            .filter(|rest| rest.contains(" = ") || rest.starts_with('['))
            .unwrap_or(line)
    });
    for text in [
        shipped("deploy/compose/settings/proxy.toml"),
        shipped("deploy/kubernetes/base/proxy.toml"),
        uncommented.collect::<Vec<_>>().join("\n"),
    ] {
        rig.write("proxy.toml", local(&text));
        rig.run(&["check"], "").await.says("valid");
    }
    rig.env = [("WME_USERNAME", "me"), ("WME_PASSWORD", "x")]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .into();
    rig.write("proxy.toml", top);
    rig.run(&["check"], "").await.says("valid");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn every_metric_that_is_used_is_exported_and_every_exported_one_is_documented() {
    let rig = Rig::new().await.client("a").set("clients.a.budget.on_demand", "1");
    let issuer = issuer::Issuer::new().await;
    let rig = rig.trusting(&issuer.url);
    let proxy = rig.start().await;
    proxy.get("/v2/codes").by("a").await.expect(200);
    proxy.usage().await;
    let text = proxy.metrics().await;
    let exported: BTreeSet<_> =
        text.lines().filter(|line| !line.starts_with('#')).flat_map(metrics_in).collect();
    let used =
        shipped("deploy/monitoring/alerts.yaml") + &shipped("deploy/monitoring/dashboard.json");
    assert!(metrics_in(&used).len() > 15);
    assert_eq!(&metrics_in(&used) - &exported, BTreeSet::new());
    let families = exported.iter().map(|name| {
        ["_bucket", "_sum", "_count"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name)
    });
    assert_eq!(families.collect::<BTreeSet<_>>(), metrics_in(&shipped("docs/operating.md")));
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_a_heading() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|page| page.unwrap().path());
    let pages = pages.filter(|page| page.extension().is_some_and(|extension| extension == "md"));
    let anchor = |heading: &str| -> String {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|letter| letter.is_alphanumeric() || "-_".contains(*letter)).collect()
    };
    let mut links = 0;
    let others = ["README.md", "bench/README.md", "deploy/kubernetes/README.md"];
    for page in pages.chain(others.map(|page| root.join(page))) {
        let text = std::fs::read_to_string(&page).unwrap();
        let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for target in targets.filter(|target| !target.starts_with("http")) {
            let (file, heading) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(file.exists(), "{target} in {page:?}");
            if !heading.is_empty() {
                let text = std::fs::read_to_string(file).unwrap();
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                assert!(headings.any(|line| anchor(line) == heading), "{target} in {page:?}");
            }
            links += 1;
        }
    }
    assert!(links > 50);
}

#[test]
fn the_settings_reference_is_the_table_in_the_code() {
    let manual = shipped("docs/configuration.md");
    let rows =
        manual.split("## Reference").nth(1).unwrap().lines().filter(|line| line.starts_with("| `"));
    let documented: Vec<_> = rows
        .map(|row| row.split('|').skip(1).take(3).map(str::trim).collect::<Vec<_>>().join("|"))
        .collect();
    let real = KEYS.iter().map(|key| {
        let default = key.default.map(|default| format!("`{default}`")).unwrap_or_default();
        format!(
            "`{}`{}|{default}|{}",
            key.name,
            if key.secret { " †" } else { "" },
            if key.reloads { "yes" } else { "" }
        )
    });
    assert_eq!(documented, real.collect::<Vec<_>>());
}

#[test]
fn each_module_uses_only_those_below_it_in_the_architectures_table() {
    let manual = shipped("docs/architecture.md");
    let table = manual.split("| Modules | Job |").nth(1).unwrap().split("\n\n").next().unwrap();
    let rows: Vec<_> = table.lines().filter_map(|line| line.split('|').nth(1)).collect();
    let row_of = |module: &str| rows.iter().position(|row| row.contains(&format!("`{module}`")));
    let src = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut paths, mut uses) = (vec![src.clone()], 0);
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            // A simulation is a test, and may drive any module.
            let inner = path.read_dir().unwrap().map(|entry| entry.unwrap().path());
            paths.extend(inner.filter(|path| !path.ends_with("simulation")));
        } else if path.extension().is_some_and(|it| it == "rs") && path.parent() != Some(&src) {
            let module = path.strip_prefix(&src).unwrap().iter().next().unwrap().to_str().unwrap();
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            for rest in code.flat_map(|line| line.split("crate::").skip(1)) {
                let used = rest.split(|letter: char| !letter.is_alphabetic()).next().unwrap();
                let is_below = row_of(module).is_some() && row_of(used) > row_of(module);
                let is_exempt = used == "seeded" || (module, used) == ("cli", "sandbox");
                assert!(used == module || is_below || is_exempt, "{} uses {used}", path.display());
                uses += 1;
            }
        }
    }
    assert!(uses > 500);
}

#[test]
fn no_files_of_the_download_module_import_each_other_in_a_circle() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src/download");
    // Each file's module path, with the files that it names through `super::` or `crate::download::`.
    let mut imports = BTreeMap::new();
    let mut paths = vec![root.clone()];
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            let inner = path.read_dir().unwrap().map(|entry| entry.unwrap().path());
            paths.extend(inner.filter(|path| !path.ends_with("simulation")));
            continue;
        }
        let name = path.strip_prefix(&root).unwrap().with_extension("");
        let module = Vec::from_iter(
            name.iter().map(|it| it.to_str().unwrap().to_owned()).filter(|it| it != "mod"),
        );
        let text = std::fs::read_to_string(&path).unwrap();
        let resolve = |line: &str| {
            let line = line.strip_prefix("pub ").unwrap_or(line);
            let mut used = module.clone();
            let named = line.strip_prefix("use ").or(line.strip_prefix("mod "))?;
            if named.starts_with("crate::") {
                used.clear();
                named.strip_prefix("crate::download::")?;
            }
            for word in
                named.trim_start_matches("crate::download::").trim_end_matches(';').split("::")
            {
                if word == "super" { drop(used.pop()) } else { used.push(word.to_owned()) }
            }
            Some(used)
        };
        let lines = text.lines().flat_map(|line| match line.split_once('{') {
            Some((start, list)) => {
                list.split([',', '}']).rev().skip(1).map(|it| [start, it.trim()].concat()).collect()
            }
            None => vec![line.to_owned()],
        });
        imports.insert(module.clone(), Vec::from_iter(lines.filter_map(|line| resolve(&line))));
    }
    let files = Vec::from_iter(imports.keys().cloned());
    let file_of =
        |used: &[String]| files.iter().filter(|file| used.starts_with(file)).max().unwrap();
    while let Some(leaf) = imports.iter().find_map(|(file, used)| {
        let is_left =
            |used: &Vec<String>| file_of(used) != file && imports.contains_key(file_of(used));
        (!used.iter().any(is_left)).then(|| file.clone())
    }) {
        imports.remove(&leaf);
    }
    assert!(files.len() > 20 && imports.is_empty(), "{:?}", imports.keys());
}
