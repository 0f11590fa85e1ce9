//! Several Redis servers that fail over by themselves: under Sentinel, or as a Cluster.

use super::redis::{PASSWORD, STATE_KEY};
use super::*;

/// The name that the sentinels know the primary by.
const NAME: &str = "main";

pub struct RedisGroup {
    pub url: String,
    pub servers: Vec<Redis>,
    pub sentinels: Vec<Redis>,
    tls: Option<Pki>,
}

fn shared_settings() -> String {
    format!("requirepass {PASSWORD}\nmasterauth {PASSWORD}\nrepl-diskless-sync-delay 0\n")
}

impl RedisGroup {
    /// A primary, a replica and three sentinels, which want the password too if `guarded`.
    pub async fn sentinel(tls: Option<Pki>, guarded: bool) -> Self {
        let primary = Redis::configured(tls.clone(), &shared_settings()).await;
        let following = format!("{}replicaof 127.0.0.1 {}", shared_settings(), primary.port);
        let replica = Redis::configured(tls.clone(), &following).await;
        until_in_step(&replica).await;

        let mut settings = vec![
            format!("sentinel monitor {NAME} 127.0.0.1 {} 2", primary.port),
            format!("sentinel auth-pass {NAME} {PASSWORD}"),
            format!("sentinel down-after-milliseconds {NAME} 2000"),
            format!("sentinel failover-timeout {NAME} 4000"),
        ];
        settings.extend(guarded.then(|| format!("requirepass {PASSWORD}")));
        let mut sentinels = Vec::new();
        for _ in 0..3 {
            sentinels.push(Redis::configured(tls.clone(), &settings.join("\n")).await);
        }
        for sentinel in &sentinels {
            let info = || sentinel.run::<String>(&["INFO", "sentinel"]);
            until("the sentinels meet", async || info().contains("slaves=1,sentinels=3")).await;
        }
        let url = format!("{}/{NAME}", url("sentinel", &tls, &sentinels));
        Self { url, servers: vec![primary, replica], sentinels, tls }
    }

    /// Three primaries with a replica each.
    pub async fn cluster(tls: Option<Pki>) -> Self {
        let mut servers = Vec::new();
        let settings =
            format!("{}cluster-enabled yes\ncluster-node-timeout 2000", shared_settings());
        for _ in 0..6 {
            servers.push(Redis::configured(tls.clone(), &settings).await);
        }
        for (primary, slots) in servers.iter().zip([0..5461, 5461..10923, 10923..16384]) {
            primary.take_slots(slots);
        }
        for server in &servers[1..] {
            servers[0].run::<()>(&["CLUSTER", "MEET", "127.0.0.1", &server.port.to_string()]);
        }
        for (primary, replica) in servers.iter().zip(&servers[3..]) {
            let id: String = primary.run(&["CLUSTER", "MYID"]);
            let follow = || replica.try_run::<()>(&["CLUSTER", "REPLICATE", &id]);
            until("the nodes meet", async || follow().is_ok()).await;
            until_in_step(replica).await;
        }
        for server in &servers {
            let is_whole = || {
                server.run::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok")
                    && server.run::<String>(&["CLUSTER", "NODES"]).matches("slave").count() == 3
            };
            until("the cluster is whole", async || is_whole()).await;
        }
        Self { url: url("cluster", &tls, &servers), servers, sentinels: Vec::new(), tls }
    }

    /// The running primary that holds the account's record.
    pub fn primary(&mut self) -> Option<&mut Redis> {
        self.servers.iter_mut().find(|server| {
            let info = server.try_run::<String>(&["INFO", "replication"]);
            info.is_ok_and(|info| info.contains("role:master"))
                && !server.run::<Vec<String>>(&["KEYS", "*:account"]).is_empty()
        })
    }
}

impl Rig {
    pub fn on_group(self, group: &RedisGroup) -> Self {
        let rig = self.set("state.redis_url", &group.url).set("state.key", STATE_KEY);
        let Some(pki) = &group.tls else { return rig };
        rig.write("redis-ca.pem", &pki.ca);
        rig.set("state.redis_ca_file", "redis-ca.pem")
    }
}

fn url(kind: &str, tls: &Option<Pki>, servers: &[Redis]) -> String {
    let scheme = if tls.is_some() { "rediss" } else { "redis" };
    let hosts: Vec<_> = servers.iter().map(|server| format!("127.0.0.1:{}", server.port)).collect();
    format!("{scheme}+{kind}://:{PASSWORD}@{}", hosts.join(","))
}

async fn until_in_step(replica: &Redis) {
    let info = || replica.try_run::<String>(&["INFO", "replication"]).unwrap_or_default();
    until("replication", async || info().contains("master_link_status:up")).await;
}
