//! Tokens from issuers that we did not write: an OpenID provider, and a Kubernetes API server.

use std::process::Command;

use rcgen::{KeyPair, PKCS_RSA_SHA256};

use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const RESOURCE: &str = "urn:wme-proxy";

fn server(rig: &Rig, program: &str, args: &str) -> Process {
    let mut command = Command::new(program);
    command.args(args.split_whitespace()).current_dir(rig.dir.path());
    rig.background(command)
}

async fn provider(rig: &Rig, port: u16, algorithm: &str) -> Process {
    rig.write("provider.mjs", include_str!("support/provider.mjs"));
    let server = server(rig, "node", &format!("provider.mjs {port} {algorithm}"));
    let url = format!("http://127.0.0.1:{port}");
    until("the provider", async || request("GET", &url, "/jwks").try_open().await.is_ok()).await;
    server
}

async fn access_token(url: &str, resource: &str) -> String {
    let call = request("POST", url, "/token")
        .basic("search", "secret")
        .header("content-type", FORM)
        .body(format!("grant_type=client_credentials&resource={resource}"));
    call.await.expect(200).json()["access_token"].as_str().unwrap().to_owned()
}

#[tokio::test]
#[ignore = "needs Node.js, with oidc-provider in NODE_PATH"]
async fn an_openid_providers_tokens_work_through_its_outage_and_its_new_keys() {
    let port = free_port();
    let url = format!("http://127.0.0.1:{port}");
    let rig = Rig::new().await.trusting(&url);
    let rig = rig.set("issuers.idp.audience", RESOURCE).set("clients.pod.subject", "search");
    let first = provider(&rig, port, "RS256").await;
    let proxy = rig.start().await;
    let [token, unused] = [access_token(&url, RESOURCE).await, access_token(&url, RESOURCE).await];
    proxy.get(EARTH).bearer(&token).await.expect(200);
    proxy.get(EARTH).bearer(&access_token(&url, "urn:other").await).await.refused(401, "`aud`");

    drop(first);
    rig.advance(secs(300));
    proxy.until_state("degraded").await;
    proxy.get(EARTH).bearer(&unused).await.expect(200);

    let _second = provider(&rig, port, "ES256").await;
    proxy.until_answer(&access_token(&url, RESOURCE).await, 200).await;
    proxy.get(EARTH).bearer(&token).await.expect(401);
}

/// An API server with Kubernetes' default roles, and no nodes.
struct Cluster<'a> {
    rig: &'a Rig,
    /// Its name as an issuer. It publishes its keys at another host, its address.
    url: String,
    _servers: [Process; 2],
}

impl<'a> Cluster<'a> {
    async fn start(rig: &'a Rig) -> Self {
        let pki = Pki::new();
        rig.write("ca.crt", pki.ca);
        rig.write("api.crt", pki.cert);
        rig.write("api.key", pki.key);
        rig.write("signing.key", KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap().serialize_pem());
        rig.write("users.csv", "root-token,root,0,system:masters");
        let [clients, peers] = [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port()));
        let etcd = format!(
            "--data-dir=etcd --listen-client-urls={clients} --advertise-client-urls={clients} \
             --listen-peer-urls={peers} --initial-advertise-peer-urls={peers} \
             --initial-cluster=default={peers} --unsafe-no-fsync"
        );
        let port = free_port();
        let url = format!("https://localhost:{port}");
        let api = format!(
            "--etcd-servers={clients} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 \
             --secure-port={port} --endpoint-reconciler-type=none --authorization-mode=RBAC \
             --tls-cert-file=api.crt --tls-private-key-file=api.key --token-auth-file=users.csv \
             --service-account-issuer={url} --service-account-key-file=signing.key \
             --service-account-signing-key-file=signing.key --service-cluster-ip-range=10.0.0.0/24"
        );
        let servers = [server(rig, "etcd", &etcd), server(rig, "kube-apiserver", &api)];
        let cluster = Self { rig, url, _servers: servers };
        for _ in 0..120 {
            if cluster.try_kubectl("get --raw /readyz").await.is_ok() {
                return cluster;
            }
            pause(500).await;
        }
        panic!("the API server did not start");
    }

    async fn try_kubectl(&self, args: &str) -> Result<String, String> {
        let mut command = Command::new("kubectl");
        command.current_dir(self.rig.dir.path()).env_clear();
        command.env("HOME", self.rig.dir.path()).env("PATH", std::env::var("PATH").unwrap());
        command.args([
            "--server",
            &self.url,
            "--certificate-authority=ca.crt",
            "--token=root-token",
        ]);
        command.args(args.split_whitespace());
        let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    async fn kubectl(&self, args: &str) -> String {
        self.try_kubectl(args).await.unwrap()
    }

    async fn pod_of(&self, workload: &str) -> Value {
        let object = self.kubectl(&format!("get {workload} -o json")).await;
        serde_json::from_str::<Value>(&object).unwrap()["spec"]["template"]["spec"].take()
    }
}

/// The test does the kubelet's part: it gets the tokens that the manifests ask for.
#[tokio::test]
#[ignore = "needs kube-apiserver, etcd and kubectl"]
async fn a_service_account_gets_in_by_the_shipped_manifests() {
    let host = Rig::new().await;
    let cluster = Cluster::start(&host).await;
    let copy = Command::new("cp")
        .arg("-r")
        .arg(format!("{ROOT}/deploy/kubernetes"))
        .arg(host.path(""))
        .status();
    assert!(copy.unwrap().success());
    let shipped =
        |name| std::fs::read_to_string(host.path(&format!("kubernetes/base/{name}"))).unwrap();
    host.write(
        "kubernetes/base/kustomization.yaml",
        shipped("kustomization.yaml").replace("# components", "components"),
    );
    for setup in ["base", "bucket", "caller"] {
        cluster.kubectl(&format!("apply --validate=strict -k kubernetes/{setup}")).await;
    }

    let mut rig = Rig::new().await;
    let proxy_pod = cluster.pod_of("-n wme-proxy deployment/wme-proxy").await;
    for variable in proxy_pod["containers"][0]["env"].as_array().unwrap() {
        let [name, value] = ["name", "value"].map(|part| variable[part].as_str().unwrap());
        if name.starts_with("WME_PROXY__ISSUERS__") {
            let value = value.replace("https://kubernetes.default.svc.cluster.local", &cluster.url);
            rig.env.insert(name.to_owned(), value.replace("/run/secrets/cluster/", ""));
        }
    }
    let example =
        shipped("proxy.toml").split_once("# [clients.search]").unwrap().1.replace("# ", "");
    let settings = std::fs::read_to_string(rig.path("proxy.toml")).unwrap();
    rig.write("proxy.toml", format!("{settings}[clients.search]{example}"));
    rig.write("ca.crt", std::fs::read(host.path("ca.crt")).unwrap());
    let own_token = cluster.kubectl("-n wme-proxy create token wme-proxy").await;

    rig.write("token", "not-a-token");
    rig.run(&["check", "--online"], "").await.fails(1, "FAILED");
    rig.write("token", &own_token);
    rig.run(&["check", "--online"], "").await.says("ok      issuers.cluster");

    let caller = cluster.pod_of("-n my-services job/search").await;
    let account = caller["serviceAccountName"].as_str().unwrap();
    let wish = &caller["volumes"][0]["projected"]["sources"][0]["serviceAccountToken"];
    let ask = format!("-n my-services create token {account}");
    let token =
        cluster.kubectl(&format!("{ask} --audience={}", wish["audience"].as_str().unwrap())).await;
    let proxy = rig.spawn().await;
    rig.write("caller-token", token);
    let script = caller["containers"][0]["command"][2].as_str().unwrap();
    let script = script.replace("/run/secrets/wme-proxy/token", "caller-token");
    let script = script.replace("http://wme-proxy.wme-proxy:8080", &proxy.service);
    let mut curl = Command::new("/bin/sh");
    curl.args(["-c", &script]).current_dir(rig.dir.path()).env("no_proxy", "*");
    assert!(
        tokio::task::spawn_blocking(move || curl.output()).await.unwrap().unwrap().status.success()
    );
    assert_eq!(proxy.usage().await["clients"]["search"]["total"]["counted"], 1);

    proxy.get(EARTH).bearer(&cluster.kubectl(&ask).await).await.refused(401, "`aud`");
    let stranger =
        cluster.kubectl("-n wme-proxy create token wme-proxy --audience=wme-proxy").await;
    proxy.get(EARTH).bearer(&stranger).await.refused(401, "`sub`");
    assert!(!proxy.log().contains(&own_token));
}
