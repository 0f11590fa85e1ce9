//! A pool's connections that no request has, and the requests that wait for one.

use std::collections::VecDeque;

use tokio::sync::oneshot;

use super::attempts::Opening;
use super::http1::Http1Connection;

const MAX_SPARE: usize = 256;
/// An idle connection is closed at its fifth sweep: before the minute that load balancers allow.
const MAX_SWEEPS: u8 = 5;

/// What a pool keeps under its lock.
#[derive(Default)]
pub struct IdleConnections {
    idle: Vec<Idle>,
    /// Left by requests that were given a freed connection first. Later ones go on with these.
    unfinished: VecDeque<Opening>,
    waiters: VecDeque<oneshot::Sender<Box<Http1Connection>>>,
}

struct Idle {
    connection: Box<Http1Connection>,
    sweeps: u8,
}

impl IdleConnections {
    pub fn take_idle(&mut self) -> Option<Box<Http1Connection>> {
        self.idle.pop().map(|idle| idle.connection)
    }

    /// Joins the queue for a freed connection.
    pub fn wait(&mut self) -> oneshot::Receiver<Box<Http1Connection>> {
        let (waiter, freed) = oneshot::channel();
        self.waiters.retain(|waiter| !waiter.is_closed());
        self.waiters.push_back(waiter);
        freed
    }

    /// Gives a connection to the request that has waited longest, or keeps it.
    pub fn free(&mut self, mut connection: Box<Http1Connection>) {
        if !self.waiters.is_empty() && !connection.is_usable() {
            return;
        }
        while let Some(waiter) = self.waiters.pop_front() {
            match waiter.send(connection) {
                Ok(()) => return,
                Err(unwanted) => connection = unwanted,
            }
        }
        if self.idle.len() < MAX_SPARE {
            self.idle.push(Idle { connection, sweeps: 0 });
        }
    }

    pub fn take_unfinished(&mut self) -> Option<Opening> {
        self.unfinished.pop_front()
    }

    pub fn leave_unfinished(&mut self, opening: Opening) {
        if self.unfinished.len() < MAX_SPARE {
            self.unfinished.push_back(opening);
        }
    }

    pub fn close_all(&mut self) {
        self.idle.clear();
        self.unfinished.clear();
    }

    pub fn sweep(&mut self) {
        self.unfinished.clear();
        self.idle.retain_mut(|idle| {
            idle.sweeps += 1;
            idle.sweeps < MAX_SWEEPS && idle.connection.is_usable()
        });
    }
}
