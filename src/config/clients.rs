//! The `[clients.NAME]` sections.

use super::Error;
use super::credentials::{Credential, Register};
use super::parse::{self, Parsed};
use super::reader::Reader;
use crate::wme::{Api, Quota};

/// Also the bound on client labels in metrics and usage.
pub const MAX_CLIENTS: usize = 1000;

/// One service behind the proxy.
#[derive(Clone, Debug)]
pub struct Client {
    pub name: String,
    pub credentials: Vec<Credential>,
    pub apis: Vec<Api>,
    pub rate: Option<f64>,
    /// Indexed by [`Quota`].
    pub budget: [Option<u64>; 3],
    pub byte_budget: Option<u64>,
}

impl Client {
    /// Every caller of a proxy that is open to all.
    pub fn anonymous() -> Self {
        Self {
            name: "anonymous".to_owned(),
            credentials: Vec::new(),
            apis: Api::ALL.to_vec(),
            rate: None,
            budget: [None; 3],
            byte_budget: None,
        }
    }
}

pub fn apis(text: &str) -> Parsed<Vec<Api>> {
    let text = text.to_lowercase().replace('-', "_");
    if text == "all" {
        return Ok(Api::ALL.to_vec());
    }
    text.split([',', ' ', '[', ']', '"', '\''])
        .filter(|word| !word.is_empty())
        .map(|word| Api::ALL.into_iter().find(|api| api.name() == word))
        .collect::<Option<_>>()
        .ok_or("must list any of metadata, on_demand, snapshots, batches, realtime and other")
}

pub(super) fn read(reader: &mut Reader, register: &mut Register) -> Result<Vec<Client>, Error> {
    let names = reader.names("clients", MAX_CLIENTS)?;
    names.into_iter().map(|name| read_one(reader, register, name)).collect()
}

fn read_one(reader: &mut Reader, register: &mut Register, name: String) -> Result<Client, Error> {
    let key = |last: &str| format!("clients.{name}.{last}");
    let credentials = register.read(reader, "clients", &name)?;
    let mut budget = [None; 3];
    for quota in Quota::ALL {
        budget[quota as usize] =
            reader.optional(&key(&format!("budget.{}", quota.name())), parse::count)?;
    }
    Ok(Client {
        credentials,
        apis: reader.optional(&key("apis"), apis)?.unwrap_or_else(|| Api::ALL.to_vec()),
        rate: reader.optional(&key("rate"), parse::rate)?,
        budget,
        byte_budget: reader.optional(&key("budget.bytes"), parse::size)?,
        name,
    })
}
