//! Settings as people write them.

use wme_proxy::internals::{Config, Sources};

use crate::support::*;

const ACCOUNT: &str = "[account]\nusername = \"me\"\npassword = \"pässword\"\n";

/// Loads a file and variables, without starting anything.
fn load(file: impl AsRef<[u8]>, env: &[(&str, &str)]) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("proxy.toml"), file).unwrap();
    let env = env.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    Config::load(&Sources { file: Some(dir.path().join("proxy.toml")), env, ..Sources::default() })
        .map_err(|error| error.0)
}

fn with(key: &str, value: &str) -> Config {
    load(format!("{key} = {value}\n{ACCOUNT}"), &[]).unwrap()
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let (little, big) = (u16::to_le_bytes, u16::to_be_bytes);
    vec![
        utf16(&marked, little),
        utf16(&marked, big),
        utf16(text, little),
        utf16(text, big),
        marked.into(),
        crlf.into(),
    ]
}

#[tokio::test]
async fn secrets_from_the_environment_reach_upstream_verbatim() {
    let mut rig = Rig::new().await;
    rig.env.insert("WME_PROXY_PORT".into(), "tcp://10.0.0.1:8080".into());
    for (round, password) in
        ["007123", "true", "[x]", "1.50", " \"a b\" ", "{a=1}"].into_iter().enumerate()
    {
        let variable = if round < 3 { "WME_PASSWORD" } else { "WME_PROXY__ACCOUNT__PASSWORD" };
        rig.env.insert(variable.into(), password.into());
        rig.sandbox.set_password(password);
        rig.change("state.dir", Some(&format!("state-{round}")));
        rig.spawn().await.get(EARTH).await.expect(200);
    }
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("password");
    for (file, secret) in encodings(ACCOUNT).into_iter().zip(encodings(" sécret \n")) {
        assert_eq!(load(&file, &[]).unwrap().account.password.unwrap().expose(), "pässword");
        std::fs::write(&path, secret).unwrap();
        let config =
            load(file, &[("WME_PROXY__ACCOUNT__PASSWORD_FILE", path.to_str().unwrap())]).unwrap();
        assert_eq!(config.account.password.unwrap().expose(), " sécret ");
    }
    assert_has(load(b"# caf\xe9", &[]).err().unwrap(), "save it as UTF-8");
}

#[test]
fn values_take_their_usual_spellings() {
    for (text, seconds) in [
        ("'90s'", 90),
        ("'5 min'", 300),
        ("'5M'", 300),
        ("'1h 30m'", 5400),
        ("'1.5h'", 5400),
        ("'2 days'", 172_800),
        ("45", 45),
    ] {
        assert_eq!(with("server.drain", text).server.drain, secs(seconds), "{text}");
    }
    for (text, bytes) in [
        ("'256MB'", 256_000_000),
        ("'1 GiB'", 1 << 30),
        ("'512Mi'", 512 << 20),
        ("'1.5 kb'", 1500),
        ("4096", 4096),
    ] {
        assert_eq!(with("cache.max_size", text).cache.max_size, bytes, "{text}");
    }
    for url in [
        "https://a.example",
        "https://a.example/",
        "https://a.example/v1",
        "HTTPS://A.example/v2/",
        " https://a.example ",
    ] {
        assert_eq!(
            with("upstream.api_url", &format!("'{url}'")).upstream.api_url.to_string(),
            "https://a.example"
        );
    }
    for address in ["8081", "'localhost:8081'", "'127.0.0.1:8081'"] {
        assert_eq!(
            with("server.listen", address).server.listener.address.to_string(),
            "127.0.0.1:8081"
        );
    }
}

#[test]
fn later_sources_win_and_empty_variables_do_not_count() {
    let file = format!("server.drain = '1s'\nclients.Web-App.key = '{}'\n{ACCOUNT}", key("web"));
    let env = [
        ("WME_PROXY__SERVER__DRAIN", "2s"),
        ("WME_PASSWORD", ""),
        ("WME_PROXY__CLIENTS__WEB_APP__RATE", "5"),
        ("RUST_LOG", "other"),
    ];
    let config = load(file, &env).unwrap();
    assert_eq!(
        (config.server.drain, config.account.password.unwrap().expose()),
        (secs(2), "pässword")
    );
    assert_eq!((config.clients.len(), config.clients[0].rate), (1, Some(5.0)));
}

#[test]
fn each_mistake_is_named_with_its_cure_and_no_secret() {
    let key = "'hunter2-hunter2-hunter2'";
    for (mistake, words) in [
        ("server.listn = 'x'", "proxy.toml); did you mean server.listen?"),
        ("listen = 'x'", "did you mean server.listen?"),
        ("cache.resume = true", "did you mean streams.resume?"),
        ("client.web.key = 'hunter2'", "did you mean clients.web.key?"),
        ("clients.web.budget.ondemand = 1", "did you mean clients.web.budget.on_demand?"),
        ("state.key = hunter2", "line 1"),
        ("state.key = “hunter2”", "straight quotes"),
        ("state.key\u{a0}= 'hunter2'", "no-break space"),
        ("state.key = 1.50", "state.key must be text; put it in quotes"),
        ("state.key = 'hunter2'", "at least 16"),
        ("state.key = 'hunter2'\nstate.key_file = 'x'", "sets both"),
        ("state.key_file = 'absent'", "check the path"),
        ("state.redis_url = 'redis://:hunter2@x'", "needs state.key"),
        ("upstream.api_url = 'https://me:hunter2@a.example'", "upstream.api_url (from "),
        ("upstream.api_url = 'https://a.example/v2/articles'", "no path"),
        ("upstream.api_url = 'https://a.example:99999'", "must be a URL"),
        ("upstream.rate = 0", "leave it out for no limit"),
        ("upstream.rate = nan", "requests a second"),
        ("upstream.idle_timeout = '0s'", "longer than zero"),
        ("server.drain = 'hunter2'", "must be a duration"),
        ("server.drain = 1e300", "at most a year"),
        ("cache.max_size = -1", "must be a size"),
        ("server.listen = '0.0.0.0:8080'", "server.allow_anonymous"),
        ("server.tls.key_file = 'proxy.toml'", "needs both"),
        ("log.level = 'loud'", "must be error, warn"),
        ("[clients.'']", "rename clients. "),
        ("[clients.web]", "needs exactly one of key"),
        ("clients.web.key = 'hunter2'", "at least 16"),
        ("clients.web.redeliver = '25h'", "at most 24h"),
        ("clients.web.redeliver = '1m'\nstreams.resume = false", "needs streams.resume"),
        ("clients.web.key_sha256 = 'hunter2'", "64 hexadecimal"),
        (&format!("clients.'a b'.key = {key}"), "rename clients.a b"),
        (&format!("clients.a.key = {key}\nclients.b.key = {key}"), "same key as clients.a"),
        (&format!("clients.a.key = {key}\nadmin.token = {key}"), "same key as admin.token"),
        (
            &format!("clients.a.key = {key}\nclients.a.apis = ['articles']"),
            "any of metadata, on_demand",
        ),
    ] {
        let error = load(format!("{mistake}\n{ACCOUNT}"), &[])
            .err()
            .unwrap_or_else(|| panic!("{mistake} passed"));
        assert_has(&error, words);
        assert!(!error.contains("hunter2") && !error.contains('\n'), "{error}");
    }
}

#[tokio::test]
async fn bad_settings_exit_with_2_and_one_line() {
    let mut rig = Rig::new().await.unset("account.password");
    rig.run(&["check"], "").await.fails(2, "set WME_PASSWORD");
    rig.run(&["check", "--config", "absent.toml"], "").await.fails(2, "cannot read absent.toml");
    rig.env.insert("WME_PROXY__ACCOUNT__PASWORD".into(), "x".into());
    rig.run(&["check"], "").await.fails(
        2,
        "account.pasword (from WME_PROXY__ACCOUNT__PASWORD); did you mean account.password?",
    );
}

#[test]
fn the_mistakes_of_all_sections_are_reported_at_once_and_each_only_once() {
    let file = "[account]\nusername = 'a'\npasword = 'hunter2'\n\
        [server]\nmax_body = 'hunter2'\ndrain = 'hunter2'\n\
        [issuers.corp]\nurl = 'https://corp.example'\n\
        [clients.a]\nissuer = 'corp'\nsubject = 'a'\n\
        [clients.b]\nkey = 'hunter2'\n";
    let error = load(file, &[("WME_PROXY__LOG__FORMAT", "hunter2")]).err().unwrap().to_string();
    for mistake in [
        "unknown setting account.pasword",
        "server.max_body (from ",
        "server.drain (from ",
        "issuers.corp.audience is required",
        "clients.b.key (from ",
        "log.format (from WME_PROXY__LOG__FORMAT) must be auto, json or text",
    ] {
        assert!(error.contains(mistake), "{mistake}: {error}");
    }
    assert!(error.contains("(6)") && !error.contains("(7)"), "{error}");
    assert!(!error.contains("hunter2") && !error.contains('\n'), "{error}");
}
