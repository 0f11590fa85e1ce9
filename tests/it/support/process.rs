//! The built binary, as a user runs it, and other programs beside it.

use std::fs::File;
use std::io::Write;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::*;

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
    endpoint: Endpoint,
}

pub struct Output {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Rig {
    /// The binary, in the rig's folder and with only the rig's environment.
    pub fn command(&self, args: &[&str]) -> Command {
        self.wrapped(&[], args)
    }

    /// The same under a shell's `ulimit` with these arguments.
    pub fn limited(&self, limit: &str) -> Command {
        self.wrapped(&["/bin/sh", "-c", &format!("ulimit {limit} && exec \"$0\"")], &[])
    }

    /// The same, with a disk of this size on a new folder. Only that process sees it.
    pub fn with_a_disk(&self, folder: &str, size: &str) -> Command {
        let script =
            format!("mkdir {folder} && mount -t tmpfs -o size={size} disk {folder} && exec \"$0\"");
        self.wrapped(&["/usr/bin/unshare", "--mount", "/bin/sh", "-c", &script], &[])
    }

    /// The same, for which this folder is read-only.
    pub fn with_read_only(&self, folder: &str) -> Command {
        let script = format!("mount --bind -o ro {folder} {folder} && exec \"$0\"");
        self.wrapped(&["/usr/bin/unshare", "--mount", "/bin/sh", "-c", &script], &[])
    }

    /// The same, for which these system calls fail with this error.
    pub fn with_failing(&self, calls: &str, error: &str) -> Command {
        let (trace, inject) =
            (format!("--trace={calls}"), format!("--inject={calls}:error={error}"));
        self.wrapped(
            &["/usr/bin/strace", "-Dfqq", "--seccomp-bpf", "-o/dev/null", &trace, &inject],
            &[],
        )
    }

    /// The same, with this as its `/etc/hosts`.
    pub fn with_hosts(&self, hosts: &str) -> Command {
        self.write("hosts", hosts);
        let script = "mount --bind hosts /etc/hosts && exec \"$0\"";
        self.wrapped(&["/usr/bin/unshare", "--mount", "/bin/sh", "-c", script], &[])
    }

    pub fn wrapped(&self, wrapper: &[&str], args: &[&str]) -> Command {
        // The soak can be pointed at a release build.
        let binary =
            std::env::var("WME_PROXY_BINARY").unwrap_or(env!("CARGO_BIN_EXE_wme-proxy").to_owned());
        let words = [wrapper, &[&binary], args].concat();
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .current_dir(self.dir.path())
            .env_clear()
            .env("HOME", self.dir.path())
            .envs(&self.env);
        command
    }

    pub async fn spawn(&self) -> Process {
        let process = self.launch(self.command(&[])).await;
        process.started().await;
        process
    }

    /// Starts any program, with its output in a log. Its endpoint is empty.
    pub fn background(&self, mut command: Command) -> Process {
        let log = self.path(&format!("{}.log", fastrand::u64(..)));
        let file = File::create(&log).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let child = child.unwrap_or_else(|why| panic!("{:?}: {why}", command.get_program()));
        Process { child, log, endpoint: Endpoint { service: String::new(), admin: String::new() } }
    }

    /// Waits only until it listens.
    pub async fn launch(&self, command: Command) -> Process {
        let mut process = self.background(command);
        until("listening", async || {
            assert_eq!(process.child.try_wait().unwrap(), None, "{}", process.log());
            !process.lines("listening").is_empty()
        })
        .await;
        let line = process.lines("listening").remove(0);
        let [service, admin] =
            ["service", "admin"].map(|port| format!("http://{}", line[port].as_str().unwrap()));
        process.endpoint = Endpoint { service, admin };
        process
    }

    /// Runs a command to its end.
    pub async fn run(&self, args: &[&str], input: &str) -> Output {
        let mut command = self.command(args);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        let output =
            tokio::task::spawn_blocking(|| child.wait_with_output()).await.unwrap().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Output { code: output.status.code().unwrap(), out, err }
    }
}

impl Output {
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        assert_has(&self.out, words);
        self
    }

    /// Expects this exit status and a single line of explanation.
    #[track_caller]
    pub fn fails(self, code: i32, words: &str) -> Self {
        assert_eq!((self.code, self.err.lines().count()), (code, 1), "{}{}", self.out, self.err);
        assert_has(&self.err, words);
        self
    }
}

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// The way to what this process has at `path`.
    pub fn sees(&self, path: PathBuf) -> PathBuf {
        format!("/proc/{}/root{}", self.child.id(), path.display()).into()
    }

    pub fn peak_memory(&self) -> u64 {
        self.memory("VmHWM:")
    }

    pub fn memory(&self, figure: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(figure)).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        until("the exit", async || self.child.try_wait().unwrap().is_some()).await;
        self.child.wait().unwrap().code()
    }

    pub async fn terminate(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.exit_code().await, Some(0), "{}", self.log());
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    /// The log's lines with this message.
    pub fn lines(&self, message: &str) -> Vec<Value> {
        self.log()
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .filter(|line| line["message"] == message)
            .collect()
    }

    pub async fn until_logged(&self, words: &str) {
        until(words, async || self.log().contains(words)).await;
    }
}

impl Deref for Process {
    type Target = Endpoint;
    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = std::fs::read_to_string(&self.log).unwrap_or_default();
            let lines = Vec::from_iter(log.lines().filter(|line| !line.contains("\"status\":200")));
            eprintln!("{}", lines[lines.len().saturating_sub(60)..].join("\n"));
        }
    }
}
