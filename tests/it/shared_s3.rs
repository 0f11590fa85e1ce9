//! Processes that share real S3 behind a real load balancer, and how they get their credentials.

use rustix::process::Signal;

use crate::support::downloads::*;
use crate::support::fleet::*;
use crate::support::*;

async fn three(rig: &Rig) -> Vec<Process> {
    join_all((0..3).map(|_| rig.spawn())).await
}

async fn pays_once_behind_nginx(rig: Rig, redis_url: &str, size: u64) {
    let seaweed = Seaweed::new().await;
    let rig = rig.sharing_lookups(redis_url).sharing_a_bucket(&seaweed.url);
    let replicas = three(&rig).await;
    let nginx = Nginx::before(&rig, &Vec::from_iter(replicas.iter().map(|it| &**it))).await;
    for _ in 0..6 {
        nginx.get(EARTH).await.expect(200);
    }
    assert_eq!(rig.sandbox.count("counted.ondemand"), 1);

    throttle(&rig, 2);
    join_all((0..3).map(|_| in_ranges(&nginx, size, 4 * MIB + 1))).await;
    assert_paid_once(&rig, size);
    for replica in &replicas {
        assert!(replica.lines("request").iter().any(|line| line["status"] == 206));
        assert_eq!(replica.status().await["state"], "ready", "{}", replica.log());
    }

    assert!(seaweed.put("proxy-of-others/file", vec![1]).await);
    replicas[0].admin("DELETE", "cache").await.expect(200);
    let clock_alone = async || {
        let objects = seaweed.objects().await;
        let ours = objects.keys().filter(|name| name.starts_with("proxy/"));
        ours.count() == 1 && objects.len() == 3
    };
    until("only the clock is left of ours", clock_alone).await;
}

#[tokio::test]
#[ignore = "needs redis-server, nginx and SeaweedFS's weed"]
async fn three_processes_behind_nginx_pay_once() {
    let redis = Redis::new().await;
    let size = 100 * MIB + 9;
    pays_once_behind_nginx(with_files_of(size).await.on(&redis), &redis.url(), size).await;
}

#[tokio::test]
#[ignore = "needs redis-server, nginx and SeaweedFS's weed"]
async fn they_do_so_on_a_cluster_too() {
    let group = RedisGroup::cluster(None).await;
    let size = 100 * MIB + 9;
    pays_once_behind_nginx(with_files_of(size).await.on_group(&group), &group.url, size).await;
}

#[tokio::test]
#[ignore = "needs redis-server and SeaweedFS's weed"]
async fn when_fetching_replicas_are_killed_the_next_goes_on_from_the_last_whole_block() {
    let size = 96 * MIB;
    let redis = Redis::new().await;
    let seaweed = Seaweed::new().await;
    let rig = with_files_of(size).await.on(&redis).sharing_a_bucket(&seaweed.url);
    let rig = rig.set("downloads.connections", "1");
    let replicas = three(&rig).await;
    throttle(&rig, 10);

    // Each reader comes while the replica before its own is fetching, and then outlives that.
    let mut reading = replicas[0].get(SNAPSHOT).open().await;
    for (number, doomed) in replicas[..2].iter().enumerate() {
        reading = replicas[number + 1].get(SNAPSHOT).open().await;
        reading.read_at_least((number + 1) * 20 * MIB as usize).await;
        doomed.signal(Signal::KILL);
        rig.until_count("requests.storage", number as u64 + 2).await;
    }
    reading.finish().await.holds(&file(1, 0..size));
    let (counted, bytes) = cost(&rig);
    assert!(counted == 1 && bytes < size + 12 * MIB, "{counted} and {bytes}");
    let reply = rig.spawn().await.get(SNAPSHOT).await.holds(&file(1, 0..size));
    assert_eq!(reply.header("cache-status"), BUCKET_HIT);
}

#[tokio::test]
#[ignore = "needs SeaweedFS's weed"]
async fn a_wrong_key_and_a_frozen_server_are_reported_and_passed_by() {
    let size = 64 * MIB;
    let seaweed = Seaweed::new().await;
    let mut rig = with_files_of(size).await.sharing_a_bucket(&seaweed.url);
    rig.run(&["check", "--online"], "").await.says("ok      downloads.cache_url");
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(200);
    // The caller has the file before the bucket has its last blocks and its manifest.
    let is_closed = async || !seaweed.objects().await.keys().any(|name| name.contains(".open-"));
    until("the copy is closed", is_closed).await;
    let reading = proxy.get(SNAPSHOT).open().await;
    seaweed.signal(Signal::STOP);
    reading.finish().await.holds(&file(1, 0..size));
    until_cache_error(&proxy, "no answer").await;
    seaweed.signal(Signal::CONT);
    proxy.until_state("ready").await;
    assert_eq!(proxy.get(SNAPSHOT).await.header("cache-status"), BUCKET_HIT);

    rig.env.insert("AWS_SECRET_ACCESS_KEY".to_owned(), "another".to_owned());
    let refused = rig.start().await;
    assert_eq!(refused.get(SNAPSHOT).await.header("cache-status"), BYPASS);
    until_cache_error(&refused, "SignatureDoesNotMatch").await;
}

/// What a pod gets on EKS: a token that STS exchanges, or one for the Pod Identity agent.
#[tokio::test]
async fn a_workloads_identity_is_exchanged_for_credentials_and_never_shown() {
    const EXPIRY: &str = "2100-01-01T00:00:00Z";
    let xml = format!(
        "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
         <AccessKeyId>ISSUED</AccessKeyId><SecretAccessKey>issued-secret</SecretAccessKey>\
         <SessionToken>issued-token</SessionToken><Expiration>{EXPIRY}</Expiration>\
         </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"
    );
    let json = json!({
        "AccessKeyId": "ISSUED",
        "SecretAccessKey": "issued-secret",
        "Token": "issued-token",
        "Expiration": EXPIRY,
    });
    for (address, token_file, answer) in [
        ("AWS_ENDPOINT_URL_STS", "AWS_WEB_IDENTITY_TOKEN_FILE", xml),
        (
            "AWS_CONTAINER_CREDENTIALS_FULL_URI",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
            json.to_string(),
        ),
    ] {
        let pki = Pki::new();
        let cloud = Sandbox::start(Options { tls: Some(pki.server()), ..Options::default() })
            .await
            .unwrap();
        cloud.inject(Host::Auth, "", ALWAYS, Fault::Status(403));
        let mut rig = Rig::new().await.set("upstream.ca_file", "ca.pem").set("log.level", "trace");
        rig.write("ca.pem", &pki.ca);
        rig.write("token", "token-of-the-pod");
        rig.change("downloads.cache_url", Some("s3://cache"));
        let variables = [
            ("AWS_ENDPOINT_URL", cloud.url(Host::Storage)),
            ("AWS_METADATA_ENDPOINT", cloud.url(Host::Realtime)),
            ("AWS_ROLE_ARN", "arn:aws:iam::1:role/proxy".to_owned()),
            (address, cloud.url(Host::Auth)),
            (token_file, "token".to_owned()),
        ];
        rig.env.extend(variables.map(|(name, value)| (name.to_owned(), value)));
        let refused = rig.run(&["check", "--online"], "").await;
        assert_has(&refused.out, "403 Forbidden");
        cloud.clear_faults();
        cloud.inject(Host::Auth, "", ALWAYS, Fault::Reply(200, Vec::new(), answer.into()));
        let process = rig.spawn().await;
        until("a signed request", async || !cloud.seen(Host::Storage, "/cache").is_empty()).await;

        let asked = cloud.seen(Host::Auth, "").remove(0);
        let shown = format!("{}{:?}", asked.target, asked.header("authorization"));
        assert_has(shown, "token-of-the-pod");
        let signed = cloud.seen(Host::Storage, "/cache").remove(0);
        assert_has(signed.header("authorization").unwrap(), "Credential=ISSUED/");
        assert_eq!(signed.header("x-amz-security-token"), Some("issued-token"));
        let said =
            process.log() + &process.status().await.to_string() + &refused.out + &refused.err;
        assert!(!said.contains("token-of-the-pod") && !said.contains("issued-"), "{said}");
    }
}

#[tokio::test]
async fn credentials_that_fit_in_no_header_are_reported_and_fail_no_download() {
    let cloud = Sandbox::start(Options::default()).await.unwrap();
    let issued = json!({
        "AccessKeyId": "ISSUED",
        "SecretAccessKey": "issued-secret",
        "Token": "issued\ntoken",
        "Expiration": "2100-01-01T00:00:00Z",
    });
    cloud.inject(Host::Auth, "", ALWAYS, Fault::Reply(200, Vec::new(), issued.to_string().into()));
    let mut rig = Rig::new().await.set("downloads.cache_url", "s3://cache");
    rig.write("token", "token-of-the-pod");
    let variables = [
        ("AWS_ENDPOINT_URL", cloud.url(Host::Storage)),
        ("AWS_METADATA_ENDPOINT", cloud.url(Host::Realtime)),
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", cloud.url(Host::Auth)),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token".to_owned()),
    ];
    rig.env.extend(variables.map(|(name, value)| (name.to_owned(), value)));
    let process = rig.spawn().await;
    assert_eq!(process.get(SNAPSHOT).await.expect(200).header("cache-status"), BYPASS);
    until_cache_error(&process, "malformed").await;
    assert!(!process.log().contains("issued"));
}

#[tokio::test]
async fn a_buckets_bad_certificate_is_explained_with_its_whole_cure() {
    let tls = Some(Pki::own_authority().server());
    let cloud = Sandbox::start(Options { tls, ..Options::default() }).await.unwrap();
    let mut rig = Rig::new().await.set("downloads.cache_url", "s3://cache");
    let variables = [
        ("AWS_ENDPOINT_URL", cloud.url(Host::Storage)),
        ("AWS_ACCESS_KEY_ID", "KEY".to_owned()),
        ("AWS_SECRET_ACCESS_KEY", "secret".to_owned()),
    ];
    rig.env.extend(variables.map(|(name, value)| (name.to_owned(), value)));
    until_cache_error(&*rig.spawn().await, "DNS:HOST`, and add it to upstream.ca_file").await;
}
