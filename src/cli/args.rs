//! The commands, flags and help texts.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  wme-proxy demo                                    try it without an account
  WME_USERNAME=me WME_PASSWORD=... wme-proxy        serve on 127.0.0.1:8080
  curl localhost:8080/v2/articles/Earth             use it: no token needed
  wme-proxy key search --apis metadata,on_demand    make a key for a service
  wme-proxy check --online                          test the settings and the account
  wme-proxy check --assumptions                     try what it assumes against your account
  wme-proxy admin status                            see how the token stands

Any setting can come from the environment: server.listen is WME_PROXY__SERVER__LISTEN.
Exit status 2 means bad usage or settings, 1 any other failure.";

const CHECK_EXAMPLES: &str = "\
Examples:
  wme-proxy check --online
  wme-proxy check --assumptions
  echo y | wme-proxy check --assumptions --json > report.json

--assumptions says what it will spend, and asks before its one chunk download. It is safe beside a
running proxy. Its exit status is 1 if an assumption does not hold.";

const KEY_EXAMPLES: &str = "\
Examples:
  wme-proxy key search --apis metadata,on_demand
  KEY=$(wme-proxy key search --append proxy.toml)
  wme-proxy key alice --admin read --json

The settings hold only the key's hash. To rotate a key, list both hashes in key_sha256 for a while.";

const ADMIN_EXAMPLES: &str = "\
Examples:
  wme-proxy admin status
  wme-proxy admin activity
  wme-proxy admin client pause search
  wme-proxy admin token-revoke --suspend
  printf '%s\\n' \"$OLD\" \"$NEW\" | wme-proxy admin change-password
  wme-proxy admin usage --month 2026-11 --json

Secrets are asked for at a hidden prompt, or read from standard input, one on each line.
On another machine, give --url and set WME_PROXY__ADMIN__TOKEN.
A named admin puts its own key or token there.";

const CLIENT_EXAMPLES: &str = "\
Examples:
  wme-proxy admin client set search apis=metadata,on_demand rate=10 budget.on_demand=20000
  wme-proxy admin client set search budget.bytes=500GB rate=
  KEY=$(wme-proxy admin client add-key search --expires-in 90d)
  wme-proxy admin client pause search --reason 'it is in a loop'";

/// An authenticating reverse proxy for the Wikimedia Enterprise APIs
#[derive(Parser)]
#[command(name = "wme-proxy", version, after_help = EXAMPLES)]
pub struct Args {
    /// The settings file [default: $WME_PROXY_CONFIG, or ./proxy.toml if there is one]
    #[arg(long, short, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the proxy (the default)
    Serve,
    /// Run the proxy against a simulated upstream; no account is needed
    #[cfg(feature = "sandbox")]
    Demo,
    /// Run only the simulated upstream
    #[cfg(feature = "sandbox")]
    Sandbox(SandboxArgs),
    /// Validate the settings and print them, secrets hidden
    #[command(after_help = CHECK_EXAMPLES)]
    Check {
        /// Also try each host with the account
        #[arg(long)]
        online: bool,
        /// Instead, try what the proxy assumes about the service; takes a few minutes
        #[arg(long, conflicts_with = "online")]
        assumptions: bool,
        /// Print the report of --assumptions as JSON
        #[arg(long, requires = "assumptions")]
        json: bool,
    },
    /// Exit with 0 if the local proxy is ready
    Health,
    /// Make a key for a service or an admin, and the settings for it
    #[command(after_help = KEY_EXAMPLES)]
    Key(KeyArgs),
    /// Manage a running proxy: status, clients, usage, caches, tokens, passwords
    #[command(after_help = ADMIN_EXAMPLES)]
    Admin(AdminArgs),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(wme-proxy completions bash)")]
    Completions { shell: clap_complete::Shell },
}

#[cfg(feature = "sandbox")]
#[derive(clap::Args)]
pub struct SandboxArgs {
    /// The auth host's address; API, realtime and storage take the next three ports (0: any free)
    #[arg(long, default_value = "127.0.0.1:8100", value_name = "ADDRESS")]
    pub listen: std::net::SocketAddr,
    /// How long access tokens last
    #[arg(long, default_value_t = 86_400, value_name = "SECONDS")]
    pub token_life: u32,
    /// Make every download random bytes of this size, in place of a small archive
    #[arg(long, value_name = "SIZE")]
    pub file_size: Option<bytesize::ByteSize>,
    /// Start as a new account does: the first login asks for a new password
    #[arg(long)]
    pub challenge: bool,
}

#[derive(clap::Args)]
pub struct KeyArgs {
    /// The service's or admin's name, as logs and usage will show it
    #[arg(default_value = "my-service")]
    pub name: String,
    /// Any of metadata, on_demand, snapshots, batches, realtime, other [default: all]
    #[arg(long, value_name = "LIST")]
    pub apis: Option<String>,
    /// Make an admin with this role instead: read or write
    #[arg(long, value_name = "ROLE", conflicts_with = "apis")]
    pub admin: Option<String>,
    /// Add the section to this settings file, and print only the key
    #[arg(long, value_name = "FILE")]
    pub append: Option<PathBuf>,
    /// Print name, key, key_sha256 and section as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct AdminArgs {
    /// Print the reply as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// The admin port [default: that of the proxy on this machine]
    #[arg(long, global = true)]
    pub url: Option<String>,
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Subcommand)]
pub enum Action {
    /// Show how the token stands, and what to do if it is not ready
    Status,
    /// Print the admin token, which the status page and the API ask for
    ShowToken,
    /// Show the account's quota and a month's use by client
    Usage {
        /// Show an earlier month
        #[arg(long, value_name = "YYYY-MM")]
        month: Option<String>,
    },
    /// Log in now; this ends a suspension
    Login {
        /// Ask for a password instead of using the configured one
        #[arg(long)]
        password: bool,
    },
    /// Refresh the access token now
    #[command(alias = "refresh")]
    TokenRefresh,
    /// Log in anew and revoke the old refresh token
    #[command(alias = "revoke")]
    TokenRevoke {
        /// Do not log in: serve 503 until `admin login`
        #[arg(long, conflicts_with = "refresh_token")]
        suspend: bool,
        /// Ask for another refresh token, and revoke that instead
        #[arg(long)]
        refresh_token: bool,
    },
    /// Change the password; asks for the current one and the new one
    ChangePassword,
    /// Have a confirmation code sent by e-mail
    ForgotPassword,
    /// Set a new password; asks for the code and the password
    ForgotPasswordConfirm,
    /// Answer the challenge of a first login; asks for the new password
    NewPasswordRequired,
    /// Show the replicas, and who is using the account right now
    Activity,
    /// List, make, change and pause clients, and hand out their keys
    #[command(subcommand, after_help = CLIENT_EXAMPLES)]
    Client(ClientAction),
    /// List the cached files, and the totals of the cached lookups
    Cache,
    /// Empty the lookup and download caches
    ClearCache {
        /// Evict only this path, such as /v2/articles/Earth
        #[arg(long)]
        path: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum ClientAction {
    /// List all clients, with their keys' ids and their pauses
    List,
    /// Make a client, or change some of its settings
    #[command(after_help = CLIENT_EXAMPLES)]
    Set {
        name: String,
        /// Settings of [clients.NAME]. An empty value unsets one, and those not named stay
        #[arg(value_name = "SETTING=VALUE")]
        settings: Vec<String>,
    },
    /// Remove a client with its keys, and end its requests
    Remove { name: String },
    /// Make another key for a client, and print it this once
    AddKey {
        name: String,
        /// Such as 90d [default: it does not expire]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<String>,
    },
    /// Remove a key, and end the requests made with it
    RemoveKey { name: String, id: String },
    /// End a client's requests, and refuse new ones
    Pause {
        name: String,
        /// The client is told this
        #[arg(long)]
        reason: Option<String>,
    },
    /// End a pause
    Resume { name: String },
}
