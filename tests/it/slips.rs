//! What a user says is done, refused or warned of, and never taken for something else.

use std::fs;

use crate::support::*;

fn with(mut rig: Rig, variable: &str, value: &str) -> Rig {
    rig.env.insert(variable.into(), value.into());
    rig
}

fn append(rig: &Rig, text: &str) {
    rig.write("proxy.toml", fs::read_to_string(rig.path("proxy.toml")).unwrap() + text);
}

#[tokio::test]
async fn an_admin_route_that_changes_something_refuses_what_it_does_not_know() {
    let rig = Rig::new().await.set("cache.on_demand_ttl", "1h");
    let proxy = rig.spawn().await;
    proxy.get(EARTH).await.expect(200);
    let document = request("GET", &proxy.admin, "/admin/openapi.json").await.json();
    let mut routes = 0;
    for (path, methods) in document["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().filter(|method| *method != "get") {
            let call = |query: &str| {
                request(&method.to_uppercase(), &proxy.admin, &format!("{path}{query}"))
                    .bearer(ADMIN_TOKEN)
            };
            call("?password=in-the-query").await.refused(422, "takes no query");
            call("").body(r#"{"path": "/v2/articles/Earth"}"#).await.expect(422);
            routes += 1;
        }
    }
    assert!(routes >= 8);
    proxy.admin("DELETE", "cache").body("path=/v2/articles/Earth").await.refused(422, "no body");
    proxy.get(EARTH).await.expect(200);
    assert_eq!((rig.sandbox.count("counted.ondemand"), rig.renewals()), (1, (1, 0)));
    proxy.until_logged("takes no body").await;
    assert!(!proxy.log().contains("in-the-query"));
    proxy.admin("DELETE", "cache?").body("{}").await.expect(200);
}

#[tokio::test]
async fn a_client_that_would_not_be_defined_does_not_leave_the_proxy_open() {
    for variable in [
        "WME_PROXY_CLIENTS__SEARCH__KEY",
        "WME_PROXY_CLIENTS_SEARCH_KEY",
        "WME_PROXY_CLIENTS__SEARCH__KYE",
        "WME__CLIENTS__SEARCH__KEY",
        "wme_proxy__clients__search__key",
    ] {
        let rig = with(Rig::new().await, variable, &key("search"));
        let output = rig.run(&[], "").await.fails(2, "mean WME_PROXY__CLIENTS__SEARCH__KEY?");
        assert!(!output.err.contains(&key("search")));
        rig.client("web")
            .run(&["check"], "")
            .await
            .says(&format!("Warning: {variable} is not read"));
    }
    let rig = Rig::new().await;
    append(&rig, "[clients.web.budget]\n");
    rig.run(&[], "").await.fails(2, "clients.web needs");

    let rig = with(Rig::new().await, "WME_PROXY__CLIENTS__WEB__KEY", "");
    append(&rig, "[client.web]\n[server.tls]\n[clients]\n");
    let output = rig.run(&["check"], "").await.says("KEY is empty").says("[client.web] in");
    assert_eq!(output.out.matches("Warning").count(), 2);
}

#[tokio::test]
async fn a_variable_that_is_not_read_is_warned_of_unless_it_is_a_services() {
    let mut rig = Rig::new().await;
    for service in ["WME_PROXY", "WME_PROXY_ADMIN", "WME_PROXY_CLIENTS", "WME_PROXY_A__B", "WME"] {
        for name in ["PORT", "SERVICE_HOST", "SERVICE_PORT_ADMIN", "PORT_80_TCP_ADDR"] {
            rig = with(rig, &format!("{service}_{name}"), "tcp://10.0.0.1:80");
        }
    }
    let rig = with(rig, "WME_CLIENT__SECRET", "of another program");
    let rig = with(with(rig, "WME_PROXY_KEY", "a caller's"), "WME_PROXY_CONFIG", "proxy.toml");
    assert!(!rig.run(&["check"], "").await.says("are valid").out.contains("Warning"));
    let rig = with(with(rig, "WME_PROXY_LOG_LEVEL", "debug"), "WME_PASSWORD_FILE", "password");
    let rig = with(with(rig, "WME_PROXY_LISTEN", "80"), "WME_PROXY_CONFIG_FILE", "proxy.toml");
    let warnings = rig.spawn().await.status().await["warnings"].to_string();
    assert_has(&warnings, "WME_PROXY__SERVER__LISTEN?");
    assert_has(&warnings, "WME_PROXY_CONFIG?");
    assert_has(&warnings, "WME_PROXY__LOG__LEVEL?");
    assert_has(&warnings, "WME_PROXY__ACCOUNT__PASSWORD_FILE?");
}

#[tokio::test]
async fn a_placeholder_is_no_key_and_is_warned_of_elsewhere() {
    for text in [
        "${SEARCH_API_KEY}",
        "$THE_SEARCH_API_KEY",
        "$the_search_api_key",
        "$(SEARCH_API_KEY)",
        "{{.Values.search}}",
    ] {
        for setting in ["clients.a.key", "admins.a.key", "admin.token"] {
            let rig = Rig::new().await.set(setting, text);
            let output = rig.run(&["check"], "").await.fails(2, "placeholder");
            assert!(output.err.contains(setting) && !output.err.contains(text));
        }
    }
    let rig = Rig::new().await.set("state.key", "${THE_KEY_OF_THE_STATE}");
    let rig = rig.set("clients.a.key", "$2a$10$N9qo8uLOickgx2ZMRZoMye");
    let output = rig.run(&["check"], "").await.says("Warning: state.key");
    assert_eq!(output.out.matches("Warning").count(), 1);
}

#[tokio::test]
async fn a_settings_file_that_is_empty_for_a_moment_withdraws_nobody() {
    let rig = Rig::with(Options { live: true, ..Options::default() }).await.client("a");
    let rig = with(with(rig, "WME_USERNAME", Sandbox::USERNAME), "WME_PASSWORD", Sandbox::PASSWORD);
    let proxy = rig.start().await;
    let mut stream = proxy.get(STREAM).by("a").open().await;
    let warnings = async || proxy.status().await["warnings"].to_string();
    let settings = fs::read(rig.path("proxy.toml")).unwrap();
    for empty in ["", "\u{feff}\r\n"] {
        rig.write("proxy.toml", empty);
        until("the refusal", async || warnings().await.contains("is empty")).await;
        rig.run(&["check"], "").await.says("Warning: proxy.toml is empty");
        proxy.get(EARTH).by("a").await.expect(200);
        stream.read_at_least(stream.bytes.len() + 1).await;
        rig.write("proxy.toml", &settings);
        until("the reload", async || warnings().await == "[]").await;
    }
}

#[tokio::test]
async fn a_line_end_is_dropped_and_other_slips_in_a_password_are_told() {
    let password = Sandbox::PASSWORD;
    let rig = with(Rig::new().await, "WME_PASSWORD", &format!("{password}\r\n"));
    let rig = with(rig, "WME_PROXY__ADMIN__TOKEN", &format!("{ADMIN_TOKEN}\n"));
    rig.start().await.until_state("ready").await;
    for (text, slip) in [
        (format!("\"{password}\""), Some("quotes or spaces")),
        (format!("{password} "), Some("quotes or spaces")),
        ("${PASSWORD}".to_owned(), Some("placeholder")),
        ("merely wrong".to_owned(), None),
    ] {
        let rig = with(Rig::new().await, "WME_PASSWORD", &text);
        let output = rig.run(&["check", "--online"], "").await.fails(1, "FAILED");
        assert_eq!(output.out.contains("The password has"), slip.is_some(), "{}", output.out);
        assert!(output.out.contains(slip.unwrap_or("")) && !output.out.contains(text.trim()));
    }
}

#[tokio::test]
async fn a_state_key_keeps_its_line_end_as_the_state_may_be_sealed_with_it() {
    let rig = with(Rig::new().await, "WME_PROXY__STATE__KEY", "a key with a line end\n");
    assert_eq!(rig.load().1.state.key.unwrap().expose(), "a key with a line end\n");
}

#[tokio::test]
async fn a_path_with_a_slip_makes_no_folder_but_one_that_a_release_made_is_kept() {
    for text in ["\"/var/lib/wme\"", " new", "new ", "${HOME}/new", "$HOME/new"] {
        let rig = with(Rig::new().await, "WME_PROXY__STATE__DIR", text);
        rig.run(&[], "").await.fails(2, "state.dir (from WME_PROXY__STATE__DIR) names no");
        assert_eq!(rig.files("", "").len(), 1);
        fs::create_dir_all(rig.path(text)).unwrap();
        rig.run(&["check"], "").await.says("Warning: state.dir").says(&format!("goes to {text}/"));
    }
    let rig = with(Rig::new().await, "WME_PROXY__STATE__DIR", "new\n");
    rig.run(&["check"], "").await.says("goes to new/account");
    let rig = with(rig, "WME_PROXY__SERVER__LISTEN", "'127.0.0.1:0'");
    rig.run(&["check"], "").await.fails(2, "It has quotes");
}

#[tokio::test]
async fn a_list_in_a_variable_may_be_written_as_its_error_shows() {
    let rig = Rig::new().await;
    let rig = with(rig, "WME_PROXY__UPSTREAM__DROP_HEADERS", r#"["x-tenant", "x-corp-*"]"#);
    rig.start().await.get(EARTH).header("x-corp-id", "1").await.expect(200);
    assert_eq!(rig.sandbox.seen(Host::Api, EARTH)[0].header("x-corp-id"), None);
}

#[tokio::test]
async fn an_admin_command_does_not_guess_between_accounts_and_names_the_one_it_reached() {
    let mut rig = Rig::new().await;
    let first = rig.spawn().await;
    let named = format!("account {} at {}", Sandbox::USERNAME, first.admin);
    rig.run(&["admin", "status"], "").await.says(&named);
    assert_has(rig.run(&["admin", "usage", "--json"], "").await.says("total").err, &named);
    rig.run(&["admin", "login", "--password"], "wrong\n").await.fails(1, &named);

    rig.env.insert("WME_USERNAME".into(), "other".into());
    let suspend = ["admin", "token-revoke", "--suspend"];
    rig.run(&suspend, "").await.fails(2, "are of the account other");
    rig.run(&["admin", "status"], "").await.says(&named);
    let second = rig.spawn().await;
    rig.run(&["admin", "status"], "").await.says(&format!("account other at {}", second.admin));

    rig.env.clear();
    let rig = rig.unset("account.username");
    rig.run(&suspend, "").await.fails(2, &first.admin).fails(2, &second.admin);
    with(rig, "WME_USERNAME", Sandbox::USERNAME).run(&suspend, "").await.says(&named);
    assert_eq!(first.status().await["state"], "suspended");
    assert_ne!(second.status().await["state"], "suspended");
}
