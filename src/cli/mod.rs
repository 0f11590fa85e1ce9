//! The command line.

mod admin;
mod args;
pub mod assumptions;
mod check;
mod client;
#[cfg(feature = "sandbox")]
mod demo;
mod guest;
mod installed;
mod key;
mod pinned;
mod port;
mod prompt;
mod report;
mod serve;
#[cfg(feature = "sandbox")]
mod showcase;
mod systemd;
mod table;
mod usage;

use std::io::Write;
use std::process::ExitCode;

use args::{Args, Command};
#[cfg(feature = "internals")]
pub use assumptions::command::try_assumptions;
use clap::{CommandFactory, Parser};

use crate::app::Error;
use crate::config::Sources;
use crate::telemetry::log;

/// Runs the `wme-proxy` command with this process's arguments and environment.
///
/// The exit status is 2 for bad usage or settings, and 1 for any other failure.
pub fn run() -> ExitCode {
    let args = Args::parse();
    let outcome = runtime().map_err(Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(dispatch(args));
        // A blocked name look-up or disk must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    log::flush();
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let _ =
        writeln!(std::io::stderr(), "wme-proxy: {}", crate::base::printable(&error.to_string()));
    ExitCode::from(if matches!(error, Error::Settings(_)) { 2 } else { 1 })
}

async fn dispatch(Args { config, command }: Args) -> Result<(), Error> {
    let command = command.unwrap_or(Command::Serve);
    // Not for `serve` or `demo`, which would leave root's files in the service's state folder.
    let manages_service = matches!(
        command,
        Command::Admin(_) | Command::Check { .. } | Command::Health | Command::Key(_)
    );
    let file = config
        .or_else(Sources::named_file)
        .or_else(|| manages_service.then(installed::settings)?);
    let sources = || installed::sources(file);
    match command {
        Command::Serve => serve::serve(sources()?).await,
        #[cfg(feature = "sandbox")]
        Command::Demo => demo::demo(sources()?).await,
        #[cfg(feature = "sandbox")]
        Command::Sandbox(args) => demo::sandbox(args).await,
        Command::Check { assumptions: true, json, .. } => {
            assumptions::command::check(&sources()?, json).await
        }
        Command::Check { online, .. } => check::check(&sources()?, online).await,
        Command::Health => port::AdminPort::find_any(sources()?).await?.health().await,
        Command::Key(args) => key::key(&args, sources().ok().and_then(|it| it.file).as_deref()),
        Command::Admin(args) => admin::admin(&sources()?, args).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "wme-proxy", &mut script);
            say(String::from_utf8_lossy(&script));
            Ok(())
        }
    }
}

/// One thread for each CPU that the process may use, a container's limit included. With one, the
/// single-threaded scheduler saves the cost of waking others.
fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    builder.max_blocking_threads(crate::base::BLOCKING_THREADS).enable_all().build()
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone.
fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
