//! Client keys, permissions, and the login that SDKs expect.

use futures_util::TryStreamExt;

use crate::support::*;

#[tokio::test]
async fn a_key_opens_only_its_apis_however_the_path_is_spelled() {
    let rig = Rig::new().await.client("search").set("clients.search.apis", "on_demand, other");
    let proxy = rig.start().await;
    proxy.get(EARTH).await.refused(401, "Authorization: Bearer");
    proxy.get(EARTH).by("nobody").await.refused(401, "unknown");
    for path in [
        SNAPSHOT,
        "/v2/%73napshots",
        "/v2/snapshots%2Fx%2Fdownload",
        "/%762/projects",
        "/v2/articles",
        "/v2/article%73?x=/y",
    ] {
        proxy.get(path).by("search").await.refused(403, "add it to clients.search.apis");
    }
    for path in [
        "/v2//snapshots",
        "/v2/SNAPSHOTS",
        "/v2/snapshots;x",
        "/v2/snapshots%00",
        "/v2/snapshots%20",
        "/v2/articles/../snapshots",
    ] {
        proxy.get(path).by("search").await.expect(400);
    }
    assert_eq!(rig.sandbox.count("requests.api") + rig.sandbox.count("requests.realtime"), 0);
    proxy
        .get("/v2/articles/Help/download")
        .header("authorization", &format!("bearer {}", key("search")))
        .await
        .expect(200);
    assert!(!format!("{:?}", rig.sandbox.seen(Host::Api, "")).contains(&key("search")));
}

#[tokio::test]
async fn a_key_may_be_the_password_of_http_basic() {
    let rig = Rig::new().await.set("clients.a.key", "a-key:with-a-colon-in-it").client("b");
    let proxy = rig.start().await;
    for user in ["a", "b", "", "ünknown"] {
        proxy.get(EARTH).basic(user, "a-key:with-a-colon-in-it").await.expect(200);
    }
    assert_eq!(proxy.usage().await["clients"]["a"]["total"]["requests"], 4);
    assert!(!format!("{:?}", rig.sandbox.seen(Host::Api, "")).contains("Basic"));

    proxy.get(EARTH).basic(&key("b"), "").await.expect(401);
    for value in ["Basic", "Basic !", "Basic bm8gY29sb24=", "Basic /zr/"] {
        proxy.get(EARTH).header("authorization", value).await.expect(401);
    }
    // wget and aria2 send a password only when they are asked for one.
    let refusal = proxy.get(EARTH).await;
    let challenges: Vec<_> = refusal.headers.get_all("www-authenticate").iter().collect();
    assert_eq!(challenges, ["Bearer", "Basic realm=\"wme-proxy\""]);
}

#[tokio::test]
#[ignore = "needs wget, aria2 and curl"]
async fn download_tools_find_the_key_in_netrc() {
    use std::os::unix::fs::PermissionsExt;

    let rig = Rig::new().await.client("a");
    let proxy = rig.start().await;
    rig.write(".netrc", format!("machine 127.0.0.1 login a password {}\n", key("a")));
    std::fs::set_permissions(rig.path(".netrc"), PermissionsExt::from_mode(0o600)).unwrap();
    for tool in ["wget -q -O wget", "aria2c -q -x4 -k1M -o aria2c", "curl -sn -o curl"] {
        let words: Vec<_> = tool.split(' ').collect();
        let mut command = std::process::Command::new(words[0]);
        command.args(&words[1..]).arg(format!("{}{SNAPSHOT}", proxy.service));
        command.env_clear().env("HOME", rig.dir.path()).current_dir(rig.dir.path());
        let status = tokio::task::spawn_blocking(move || command.status()).await.unwrap();
        assert!(status.unwrap().success(), "{tool}");
        assert!(std::fs::read(rig.path(words[0])).unwrap() == file(1, 0..3 * MIB + 17), "{tool}");
    }
}

#[tokio::test]
async fn without_clients_a_login_succeeds_and_does_not_echo_the_password() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let tokens = proxy
        .call("POST", "/v1/login")
        .body(r#"{"username":"me","password":"the real one"}"#)
        .await
        .expect(200);
    assert!(!tokens.text().contains("the real one"));
    proxy.get(EARTH).bearer(tokens.json()["access_token"].as_str().unwrap()).await.expect(200);
    proxy.call("POST", "/v1/login").body("{}").await.refused(422, "\"password\"");
}

#[tokio::test]
async fn login_and_refresh_take_forms() {
    let odd_key = "a+key&with=odd%characters";
    let rig = Rig::new().await.set("clients.a.key", odd_key);
    let proxy = rig.start().await;
    let post = |path: &str, body: String| {
        let call = proxy.call("POST", path);
        call.header("content-type", FORM).body(body)
    };
    let encoded: String = form_urlencoded::byte_serialize(odd_key.as_bytes()).collect();
    for (path, field) in [("/v1/login", "password"), ("/v1/token-refresh", "refresh_token")] {
        // The second is what `curl -d` sends.
        for body in [format!("username=me&{field}={encoded}"), json!({field: odd_key}).to_string()]
        {
            assert_eq!(post(path, body).await.expect(200).json()["access_token"], odd_key);
        }
        post(path, format!("username=me&{field}=wrong")).await.refused(401, "unknown");
        post(path, "username=me".to_owned()).await.refused(422, "or a form");
    }
    post("/v1/token-revoke", format!("refresh_token={encoded}")).await.expect(204);
}

#[tokio::test]
async fn a_client_library_that_we_did_not_write_runs_unchanged() {
    let rig = Rig::new().await.client("search");
    let proxy = rig.start().await;
    let connect = |password: String| {
        let builder = wme_client::WmeClient::builder()
            .api_url(&proxy.service)
            .auth_url(&proxy.service)
            .realtime_url(&proxy.service);
        builder.credentials("anyone", password).disable_retry().build()
    };
    let stranger = async { connect(key("nobody")).await?.metadata().list_projects().await };
    assert!(stranger.await.is_err());

    let client = connect(key("search")).await.unwrap();
    assert_eq!(client.metadata().list_languages().await.unwrap().len(), 6);
    client.token_manager().unwrap().refresh().await.unwrap();
    assert_eq!(client.on_demand().get_article("Earth", None).await.unwrap()[0].name, "Earth");
    let identifier = "enwiki_namespace_0".parse().unwrap();
    let chunks = client
        .snapshot()
        .download_snapshot(&identifier, None)
        .await
        .unwrap()
        .try_collect::<Vec<_>>()
        .await;
    assert!(chunks.unwrap().concat() == file(1, 0..3 * MIB + 17));
    client.token_manager().unwrap().revoke_token().await.unwrap();

    proxy.get(EARTH).by("search").await.expect(200);
    assert_eq!((rig.renewals(), rig.sandbox.count("token-revoke")), ((1, 0), 0));
}
