//! More than the proxy can take.

use tokio::net::TcpStream;

use crate::support::*;

async fn still_answers(proxy: &Endpoint) {
    proxy.get("/healthz").await.expect(200);
    proxy.order("token-refresh", json!({})).await.expect(200);
}

#[tokio::test]
async fn a_hanging_upstream_and_callers_that_never_read_are_shed_at_the_limit() {
    for (path, fault) in [(EARTH, Fault::Hang), (SNAPSHOT, Fault::Delay(secs(0)))] {
        let rig = Rig::with(Options { file_size: Some(1000 * MIB), ..Options::default() })
            .await
            .set("server.max_requests", "20");
        let proxy = rig.spawn().await;
        rig.sandbox.inject(Host::Api, "", ALWAYS, fault);
        let callers: Vec<_> = (0..200).map(|_| tokio::spawn(proxy.get(path).open())).collect();
        until("the shedding", async || {
            proxy.metric("wme_proxy_requests_shed_total").await == 180.0
        })
        .await;
        proxy.get(EARTH).await.refused(503, "limit of 20 requests");
        still_answers(&proxy).await;

        callers.into_iter().for_each(|caller| caller.abort());
        rig.sandbox.clear_faults();
        until("recovery", async || proxy.metric("wme_proxy_requests_open").await == 0.0).await;
        proxy.get(EARTH).await.expect(200);
    }
}

#[tokio::test]
async fn running_out_of_descriptors_sheds_load_and_passes() {
    let rig = Rig::new().await;
    let proxy = rig.launch(rig.limited("-n 192")).await;
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Hang);
    let idle = join_all((0..100).map(|_| TcpStream::connect(&proxy.service[7..]))).await;
    let callers: Vec<_> = (0..200).map(|_| tokio::spawn(proxy.get(EARTH).into_future())).collect();
    until("the shedding", async || proxy.metric("wme_proxy_requests_shed_total").await == 168.0)
        .await;
    proxy.get(EARTH).await.refused(503, "limit of 32 requests");
    still_answers(&proxy).await;

    drop(idle);
    callers.iter().for_each(|caller| caller.abort());
    rig.sandbox.clear_faults();
    until("recovery", async || proxy.get(EARTH).await.status == 200).await;
    assert!(!proxy.log().contains("Too many open files"));
}
