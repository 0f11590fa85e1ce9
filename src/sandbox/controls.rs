//! What tests can do to the simulation, and read from it.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde_json::Value;

use super::faults::Injection;
use super::{Deviation, Fault, Feed, Host, Interruption, Message, Plan, Sandbox, Seen, realtime};

impl Sandbox {
    /// Applies `fault` to the next `times` requests whose path starts with `prefix`, after any
    /// faults that were injected for them earlier.
    pub fn inject(&self, host: Host, prefix: &'static str, times: u32, fault: Fault) {
        self.world.state().injections.push(Injection { host, prefix, times, fault });
    }

    pub fn deviate(&self, deviation: Deviation) {
        self.world.state().deviations.push(deviation);
    }

    pub fn clear_faults(&self) {
        self.world.state().injections.clear();
    }

    /// Closes every connection to the API, realtime and storage hosts.
    pub fn hang_up(&self) {
        self.world.hang_up.send_replace(());
    }

    pub fn interrupt_streams(&self, how: Interruption) {
        self.world.interruptions.send_replace(how);
    }

    pub fn now(&self) -> SystemTime {
        self.world.state().now()
    }

    pub fn advance(&self, by: Duration) {
        self.world.state().ahead += by;
    }

    /// A counter, as `/sandbox/counters` lists them.
    pub fn count(&self, counter: &str) -> u64 {
        self.world.state().count(counter)
    }

    /// The latest requests to a host whose path starts with `prefix`, oldest first.
    pub fn seen(&self, host: Host, prefix: &str) -> Vec<Seen> {
        self.world
            .state()
            .seen
            .iter()
            .filter(|seen| seen.host == host && seen.path().starts_with(prefix))
            .cloned()
            .collect()
    }

    /// Changes the password behind the proxy's back.
    pub fn set_password(&self, password: &str) {
        self.world.state().account.password = password.to_owned();
    }

    pub fn invalidate_access_tokens(&self) {
        self.world.state().account.access.clear();
    }

    /// The refresh tokens that are not revoked, oldest first.
    pub fn refresh_tokens(&self) -> Vec<String> {
        self.world.state().account.refresh.iter().map(|refresh| refresh.token.clone()).collect()
    }

    pub fn use_up_refresh_tokens(&self) {
        self.world.state().account.refresh.iter_mut().for_each(|refresh| refresh.uses = 90);
    }

    /// `quota` is `ondemand`, `snapshot` or `chunk`.
    pub fn set_limit(&self, quota: &'static str, limit: u64) {
        self.world.state().limits.insert(quota, limit);
    }

    pub fn set_plan(&self, plan: Plan) {
        self.world.state().plan = plan;
    }

    /// Serves these records for a title, instead of invented ones.
    pub fn store_article(&self, title: &str, records: Vec<Value>) {
        self.world.state().articles.insert(title.to_owned(), records);
    }

    /// Makes the titles and files whose names start with `prefix` not exist.
    pub fn remove(&self, prefix: &'static str) {
        self.world.state().missing.push(prefix);
    }

    /// Takes the paths under `prefix` out of the account's plan.
    pub fn deny(&self, prefix: &'static str) {
        self.world.state().denied.push(prefix);
    }

    pub fn expire_links(&self) {
        self.world.state().links.clear();
    }

    /// Publishes a new version of every file. The first is version 1.
    pub fn replace_files(&self) {
        self.world.state().files.version += 1;
    }

    /// Makes every file noise of this size.
    pub fn resize_files(&self, size: u64) {
        self.world.state().files.noise = Some(size);
    }

    /// Takes the story one change further, as `live` does.
    pub fn change(&self) {
        realtime::change(&self.world);
    }

    /// Adds an article's event of about `size` bytes, and returns its JSON.
    pub fn publish(&self, partition: u64, size: usize) -> Bytes {
        self.publish_to(Feed::Articles, partition, size)
    }

    pub fn publish_to(&self, feed: Feed, partition: u64, size: usize) -> Bytes {
        realtime::publish(&self.world, feed, partition, size)
    }

    /// Adds any message, with the time that the log keeps for it.
    pub fn append(&self, feed: Feed, partition: u64, message: Message, time: SystemTime) {
        self.world.state().logs[feed as usize].append(partition, message, time);
        self.world.published.send_replace(());
    }

    pub fn set_retention(&self, retention: Duration) {
        self.world.state().logs.iter_mut().for_each(|log| log.retention = retention);
    }

    /// Makes every third partition, from this one on, silent for a time.
    pub fn slow_broker(&self, broker: usize, span: Duration) {
        let mut state = self.world.state();
        state.brokers.slow_until[broker] = Some(state.now() + span);
    }

    /// Makes a partition that is given no real offset begin this long after its broker has answered.
    pub fn delay_live_end(&self, delay: Duration) {
        self.world.state().brokers.live_end_delay = delay;
    }

    /// Makes a backlog come in runs of one partition at a time, in a random order, as upstream's does.
    pub fn shuffle_partitions(&self, seed: u64) {
        self.world.state().shuffle = Some(fastrand::Rng::with_seed(seed));
    }
}
