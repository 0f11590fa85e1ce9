//! A SeaweedFS of the test's own: S3 that verifies signatures, with the bucket `cache`.

use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::fleet::{ACCESS_KEY, SECRET_KEY};
use super::*;

const SERVERS: [&str; 4] = ["master", "volume", "filer", "s3"];

/// Killed when dropped.
pub struct Seaweed {
    pub url: String,
    /// Its file interface, which shows the objects without a signature.
    filer: String,
    child: Child,
    /// It puts these in /tmp, whatever it is told.
    sockets: Vec<String>,
    _dir: TempDir,
}

impl Seaweed {
    pub async fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let credentials = json!([{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}]);
        let actions = ["Read", "Write", "List"];
        let identity = json!({"name": "proxy", "credentials": credentials, "actions": actions});
        std::fs::write(dir.path().join("s3.json"), json!({"identities": [identity]}).to_string())
            .unwrap();

        let mut command = Command::new("weed");
        // By default it listens everywhere, and reports to its makers.
        command.args(["server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]);
        command.args(["-dir=.", "-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]);
        command.args([
            "-volume.max=100",
            "-master.volumeSizeLimitMB=1024",
            "-volume.minFreeSpace=0",
        ]);
        command.args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]);
        let mut sockets = Vec::new();
        let [_, _, filer, url] = SERVERS.map(|server| {
            let [port, grpc] = [free_port(), free_port()];
            command.args([format!("-{server}.port={port}"), format!("-{server}.port.grpc={grpc}")]);
            sockets.push(format!("/tmp/seaweedfs-{server}-grpc-{grpc}.sock"));
            format!("http://127.0.0.1:{port}")
        });
        command.current_dir(dir.path()).stdout(Stdio::null()).stderr(Stdio::null());
        let child = command.spawn().expect("SeaweedFS's weed must be installed");
        let seaweed = Self { url, filer, child, sockets, _dir: dir };

        let address = seaweed.url.replace("http://", "");
        until("SeaweedFS", async || tokio::net::TcpStream::connect(&address).await.is_ok()).await;
        request("POST", &seaweed.filer, "/buckets/cache/").await.expect(201);
        // One of the first writes waits 20 s for its volumes.
        for _ in 0..3 {
            until("a volume", async || seaweed.put("first", vec![0; 1 << 20]).await).await;
        }
        seaweed
    }

    pub async fn put(&self, name: &str, bytes: Vec<u8>) -> bool {
        let call = request("PUT", &self.filer, &format!("/buckets/cache/{name}"));
        call.body(bytes).header("content-type", "application/octet-stream").await.status == 201
    }

    /// Every object's name and size.
    pub async fn objects(&self) -> BTreeMap<String, u64> {
        let mut objects = BTreeMap::new();
        let mut folders = vec!["/buckets/cache".to_owned()];
        while let Some(folder) = folders.pop() {
            let call = request("GET", &self.filer, &format!("{folder}/?limit=100000"));
            let reply = call.header("accept", "application/json").await;
            let listing = if reply.status == 200 { reply.json() } else { Value::Null };
            for entry in listing["Entries"].as_array().into_iter().flatten() {
                let path = entry["FullPath"].as_str().unwrap().to_owned();
                let is_folder = entry["Mode"].as_u64().unwrap() >> 31 == 1;
                if is_folder {
                    folders.push(path);
                } else {
                    let name = path.replace("/buckets/cache/", "");
                    objects.insert(name, entry["FileSize"].as_u64().unwrap());
                }
            }
        }
        objects
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.sockets.iter().for_each(|socket| drop(std::fs::remove_file(socket)));
    }
}
