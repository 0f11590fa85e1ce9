//! What the tests of lookups in Redis share.

use super::*;

pub async fn fleet(redis: &Redis) -> Rig {
    Rig::new().await.on(redis).sharing_lookups(&redis.url())
}

pub fn asked(rig: &Rig) -> usize {
    rig.sandbox.seen(Host::Api, "/v2/articles").len()
}

pub fn entries(redis: &Redis) -> Vec<String> {
    redis.run(&["KEYS", "*:lookup:*}"])
}

/// Makes the one entry this much older.
pub async fn age(redis: &Redis, by: Duration) {
    until("the entry", async || entries(redis).len() == 1).await;
    let key = &entries(redis)[0];
    let left = redis.run::<u128>(&["PTTL", key]) - by.as_millis();
    redis.run::<()>(&["PEXPIRE", key, &left.to_string()]);
}

/// Waits until whoever fetched has told the others.
pub async fn settled(redis: &Redis) {
    until("no lease", async || redis.run::<Vec<String>>(&["KEYS", "*:lookup:*:lease"]).is_empty())
        .await;
}
