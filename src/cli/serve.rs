//! `serve`, and the signals that steer it.

use std::hint::black_box;
use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::warn;

use super::systemd;
use crate::app::{App, Error};
use crate::base::clock::{Clock, secs};
use crate::base::first_to_end;
use crate::config::{Config, Sources};
use crate::telemetry::log;

pub async fn serve(sources: Sources) -> Result<(), Error> {
    // First, or a SIGHUP during the start would end the process.
    let signals = Signals::new()?;
    let config = Config::load(&sources)?;
    let app = start(sources, config).await?;
    tokio::spawn(release_memory());
    signals.steer(app).await
}

pub async fn start(sources: Sources, config: Config) -> Result<App, Error> {
    log::init(&config.log)?;
    let sockets = systemd::sockets(&config).await?;
    App::start(sources, config, sockets, Clock::default()).await
}

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    pub fn new() -> io::Result<Self> {
        // Unhandled, a limit on file size would kill the process instead of failing one write.
        drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    /// SIGHUP reloads. SIGTERM or SIGINT drains, and a second one cuts the drain short. The end of a task
    /// that must run drains too, and is an error.
    pub async fn steer(mut self, app: App) -> Result<(), Error> {
        let reload = async {
            while self.is_hangup().await {
                app.reload();
            }
        };
        let outcome = tokio::select! {
            () = reload => Ok(()),
            task = first_to_end() => Err(Error::Other(format!("the {task} has ended, which is a bug; start the proxy again"))),
            never = systemd::report(&app) => match never {},
        };
        let drain = async { tokio::join!(systemd::report_stopping(), app.stop()) };
        tokio::select! {
            _ = drain => {}
            () = self.stop() => warn!("told again to stop; not waiting for the drain"),
        }
        outcome
    }

    pub async fn stop(&mut self) {
        while self.is_hangup().await {}
    }

    async fn is_hangup(&mut self) -> bool {
        tokio::select! {
            _ = self.terminate.recv() => false,
            _ = self.interrupt.recv() => false,
            _ = self.hangup.recv() => true,
        }
    }
}

/// mimalloc gives a thread's unused memory back to the system once in 10,000 of its allocations of over 1 KiB
/// (the option `generic_collect`), which an idle thread never makes. Asking it directly needs `unsafe`.
async fn release_memory() {
    let threads = tokio::runtime::Handle::current().metrics().num_workers();
    let allocate = || (0..10_000).for_each(|_| drop(black_box(Vec::<u8>::with_capacity(2048))));
    loop {
        tokio::time::sleep(secs(2)).await;
        // Idle threads steal these, so each soon has had one.
        (0..threads).for_each(|_| drop(tokio::spawn(async move { allocate() })));
    }
}
