//! `wme-proxy key`, and where the key and its section end up.

use std::fs::{self, File};

use crate::support::*;

fn key_in(text: &str) -> &str {
    text.split_whitespace().find(|word| word.starts_with("wmep_")).unwrap()
}

fn settings(rig: &Rig) -> String {
    fs::read_to_string(rig.path("proxy.toml")).unwrap()
}

#[tokio::test]
async fn what_it_prints_works_as_settings() {
    let rig = Rig::new().await;
    let printed =
        rig.run(&["key", "search", "--apis", "metadata"], "").await.says("[clients.search]").out;
    let key = key_in(&printed);
    let section = &printed[printed.find("[clients").unwrap()..];
    rig.write("proxy.toml", settings(&rig) + section);
    let proxy = rig.start().await;
    proxy.get("/v2/codes").bearer(key).await.expect(200);
    proxy.get(EARTH).bearer(key).await.expect(403);
    assert!(!section.contains(key));
    rig.run(&["key", "no good"], "").await.fails(2, "letters, digits");
}

#[tokio::test]
async fn redirected_into_the_settings_it_leaves_the_key_out() {
    let rig = Rig::new().await;
    rig.write("proxy.toml", settings(&rig).trim_end());
    let file = File::options().append(true).open(rig.path("proxy.toml")).unwrap();
    let output = rig.command(&["key", "search"]).stdout(file).output().unwrap();
    assert!(!settings(&rig).contains("wmep_"), "{}", settings(&rig));
    let told = String::from_utf8(output.stderr).unwrap();
    rig.start().await.get(EARTH).bearer(key_in(&told)).await.expect(200);
}

#[tokio::test]
async fn no_flag_puts_the_key_into_the_settings_and_another_file_still_gets_it() {
    let rig = Rig::new().await;
    let before = settings(&rig);
    let run = |args: &[&str], output: &str| {
        let file = File::options().append(true).create(true).open(rig.path(output)).unwrap();
        rig.command(&[&["key", "search"], args].concat()).stdout(file).output().unwrap()
    };
    for args in [&["--json"][..], &["--append", "proxy.toml"]] {
        assert_eq!(run(args, "proxy.toml").status.code(), Some(2));
        assert_eq!(settings(&rig), before);
    }
    run(&[], "other.conf");
    assert!(!fs::read_to_string(rig.path("other.conf")).unwrap().contains("wmep_"));
    let file = File::create(rig.path("for-a-script.txt")).unwrap();
    rig.command(&["key", "search"]).stdout(file).output().unwrap();
    assert_has(fs::read_to_string(rig.path("for-a-script.txt")).unwrap(), "wmep_");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_key_that_cannot_be_printed_is_a_failure() {
    let rig = Rig::new().await;
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output =
        rig.command(&["key", "a", "--append", "proxy.toml"]).stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_has(String::from_utf8(output.stderr).unwrap(), "remove [clients.a] from proxy.toml");
    rig.run(&["key", "b", "--append", "/dev/null"], "").await.fails(2, "regular file");
}

#[tokio::test]
async fn a_key_that_was_piped_into_the_settings_is_pointed_out() {
    let rig = Rig::new().await;
    let printed = rig.run(&["key", "search"], "").await.out;
    rig.write("proxy.toml", settings(&rig) + &printed);
    let line = 1 + settings(&rig).lines().position(|line| line.contains("wmep_")).unwrap();
    let warning = format!("line {line} has a key in a comment");
    let checked = rig.run(&["check"], "").await.says(&warning).out;
    let status = rig.start().await.status().await.to_string();
    assert_has(&status, &warning);
    assert!(!(checked + &status).contains(key_in(&printed)));
}

#[tokio::test]
async fn append_adds_a_client_or_an_admin_to_a_running_proxy() {
    let rig = Rig::new().await.client("first");
    let proxy = rig.start().await;
    let key = rig.run(&["key", "search", "--append", "proxy.toml"], "").await.says("wmep_").out;
    proxy.until_answer(key.trim_end(), 200).await;

    let args = ["key", "alice", "--admin", "write", "--json", "--append", "proxy.toml"];
    let made: Value = serde_json::from_str(&rig.run(&args, "").await.out).unwrap();
    assert_eq!(made["name"], "alice");
    assert!(settings(&rig).ends_with(made["section"].as_str().unwrap()));
    assert_has(settings(&rig), made["key_sha256"].as_str().unwrap());
    let order = async || proxy.admin("DELETE", "cache").bearer(made["key"].as_str().unwrap()).await;
    until("the admin", async || order().await.status == 200).await;
    assert!(!settings(&rig).contains("wmep_") && !settings(&rig).contains("wmea_"));
}

#[tokio::test]
async fn append_keeps_to_the_way_in_which_the_file_was_saved() {
    let rig = Rig::new().await;
    let plain = settings(&rig);
    let windows = plain.replace('\n', "\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let files: [Vec<u8>; 5] = [
        format!("{plain}# no newline at the end").into(),
        format!("\u{feff}{windows}").into(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{plain}"), u16::to_be_bytes),
        utf16(&plain, u16::to_le_bytes),
    ];
    for before in files {
        rig.write("proxy.toml", &before);
        rig.run(&["key", "search", "--append", "proxy.toml"], "").await.says("wmep_");
        rig.run(&["check"], "").await.says("clients.search.key_sha256");
        let after = fs::read(rig.path("proxy.toml")).unwrap();
        assert!(after.starts_with(&before));
        let count = |byte| after.iter().filter(|other| **other == byte).count();
        assert!([0, count(b'\n')].contains(&count(b'\r')));
    }
}

#[tokio::test]
async fn append_leaves_a_file_alone_that_it_would_spoil() {
    let rig = Rig::new().await;
    for (before, words) in [
        ("[clients.search]\nrate = 1\n", "clients.search is already in proxy.toml"),
        ("clients.search.rate = 1\n", "clients.search is already in proxy.toml"),
        ("clients = { web = { rate = 1 } }\n", "add it by hand"),
        ("[server\n", "line 1"),
    ] {
        rig.write("proxy.toml", before);
        let refused = rig.run(&["key", "search", "--append", "proxy.toml"], "").await;
        assert_eq!(refused.fails(2, words).out, "");
        assert_eq!(settings(&rig), before);
    }
    rig.run(&["key", "search", "--append", "missing/proxy.toml"], "").await.fails(2, "cannot open");
}

#[tokio::test]
async fn a_duplicate_is_named() {
    let rig = Rig::new().await;
    for (text, words) in [
        ("[clients.search]\nrate = 1\n[clients.search] # again\n", "line 3: [clients.search] is"),
        ("[server]\n[log]\n  [server]\n", "line 3: [server] is there twice"),
        ("[account]\npassword = 'one'\npassword = 'secret'\n", "line 3: password is set twice"),
    ] {
        rig.write("proxy.toml", text);
        let error = rig.run(&["check"], "").await.fails(2, words).err;
        assert!(!error.contains("quotes") && !error.contains("secret"), "{error}");
    }
}
