//! What the tests of replicas with shared caches have in common.

use std::cell::Cell;

use super::*;

pub const REDIS_HIT: &str = "wme-proxy; hit; detail=redis";
pub const BUCKET_HIT: &str = "wme-proxy; hit; detail=bucket";
pub const ACCESS_KEY: &str = "ACCESSKEYOFTHETESTS";
pub const SECRET_KEY: &str = "secret-key-of-the-tests";

impl Rig {
    /// Caches articles for an hour, in memory and in this Redis.
    pub fn sharing_lookups(self, url: &str) -> Self {
        self.set("cache.redis_url", url).set("cache.on_demand_ttl", "1h")
    }

    /// Caches downloads in the folder `shared`.
    pub fn sharing_a_folder(self) -> Self {
        let url = format!("file://{}", self.path("shared").display());
        self.set("downloads.cache_url", &url)
    }

    /// Caches downloads below `s3://cache/proxy` at this endpoint. It always has a key, as without one
    /// the client would ask a cloud's metadata address.
    pub fn sharing_a_bucket(mut self, endpoint: &str) -> Self {
        let variables = [
            ("AWS_ENDPOINT_URL", endpoint),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ];
        self.env.extend(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
        self.set("downloads.cache_url", "s3://cache/proxy")
    }

    pub fn blocks(&self) -> Vec<PathBuf> {
        self.files_below("shared", "/blocks/")
    }

    /// Waits until no replica has a copy in the folder open.
    pub async fn until_all_is_closed(&self) {
        until("all is closed", async || self.files_below("shared", ".open-").is_empty()).await;
    }

    /// Every file below a folder whose path contains `part`, in order.
    pub fn files_below(&self, folder: &str, part: &str) -> Vec<PathBuf> {
        let mut folders = vec![self.path(folder)];
        let mut files = Vec::new();
        while let Some(folder) = folders.pop() {
            for item in std::fs::read_dir(folder).into_iter().flatten().flatten() {
                if item.path().is_dir() {
                    folders.push(item.path());
                } else if item.path().to_string_lossy().contains(part) {
                    files.push(item.path());
                }
            }
        }
        files.sort();
        files
    }
}

pub async fn with_files_of(file_size: u64) -> Rig {
    Rig::with(Options { file_size: Some(file_size), ..Options::default() }).await
}

/// As an SDK does behind a load balancer: ten ranges at a time, each from the next replica.
pub async fn round_robin(replicas: &[impl Deref<Target = Endpoint>], size: u64, part: u64) {
    let next = Cell::new(0);
    join_all((0..10).map(async |_| {
        while let number = next.replace(next.get() + 1)
            && number * part < size
        {
            let range = number * part..size.min((number + 1) * part);
            let replica = &replicas[number as usize % replicas.len()];
            replica.get(SNAPSHOT).range(&range).await.expect(206).holds(&file(1, range));
        }
    }))
    .await;
}

/// Ten simultaneous requests to each replica.
pub async fn all_at_once(replicas: &[impl Deref<Target = Endpoint>], target: &str) -> Vec<Reply> {
    let turns = replicas.iter().cycle().take(10 * replicas.len());
    join_all(turns.map(|replica| replica.get(target).into_future())).await
}

pub async fn until_cache_error(replica: &Endpoint, words: &str) {
    let mut last = String::new();
    until(words, async || {
        let error = replica.status().await["cache_error"].as_str().unwrap_or_default().to_owned();
        // A test that fails shows what was said instead.
        if error != last {
            println!("cache_error: {error}");
            last = error;
        }
        last.contains(words)
    })
    .await;
}

/// Makes every connection to storage pause this long before each 128 KiB.
pub fn throttle(rig: &Rig, millis: u64) {
    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Throttle(Duration::from_millis(millis)));
}

#[track_caller]
pub fn assert_paid_once(rig: &Rig, size: u64) {
    let (counted, bytes) = downloads::cost(rig);
    assert!(counted == 1 && (size..=size + size / 20).contains(&bytes), "{counted} and {bytes}");
}
