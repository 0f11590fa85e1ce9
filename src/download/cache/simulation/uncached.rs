//! The proxy without the cache: a connection for each request, resumed when it is cut.

use std::collections::BTreeMap;
use std::ops::Range;

use super::world::{Connection, World};
use super::{Aborted, Request, Way};

#[derive(Default)]
pub struct Uncached {
    transfers: BTreeMap<Request, Transfer>,
    requests: u64,
}

#[derive(Default)]
struct Transfer {
    connection: Option<Connection>,
    version: Option<u32>,
}

impl Way for Uncached {
    fn open(&mut self, _: &World, _: Range<u64>) -> Request {
        self.requests += 1;
        self.transfers.insert(self.requests, Transfer::default());
        self.requests
    }

    fn step(&mut self, world: &mut World) {
        let count = self.transfers.len();
        for (number, transfer) in self.transfers.values_mut().enumerate() {
            if world.cuts(number, count) {
                transfer.connection = None;
            }
            if transfer.connection.is_none() {
                world.buy();
                transfer.connection = world.link_life().map(|_| world.connect());
            }
        }
    }

    fn read(&mut self, world: &mut World, request: Request, most: u64) -> Result<u64, Aborted> {
        let transfer = self.transfers.get_mut(&request).unwrap();
        let Some(connection) = &transfer.connection else { return Ok(0) };
        if *transfer.version.get_or_insert(connection.version) != connection.version {
            return Err(Aborted);
        }
        let bytes = world.supply(connection).min(most);
        world.bytes += bytes;
        Ok(bytes)
    }

    fn close(&mut self, _: &World, request: Request) {
        self.transfers.remove(&request);
    }

    fn connections(&self) -> usize {
        self.transfers.len()
    }
}
