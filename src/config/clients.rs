//! The `[clients.NAME]` sections.

use super::parse::{self, Parsed};
use super::reader::Reader;
use super::{Error, Secret};

/// Also the bound on client labels in metrics and usage.
pub const MAX_CLIENTS: usize = 1000;

#[derive(Clone, Debug)]
pub struct Client {
    pub name: String,
    pub key_sha256: [u8; 32],
    pub apis: Vec<Api>,
    pub rate: Option<f64>,
    /// Indexed by [`Quota`].
    pub budget: [Option<u64>; 3],
}

/// What a permission names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Api {
    Metadata,
    OnDemand,
    Snapshots,
    Batches,
    Realtime,
    Other,
}

/// What the upstream counts against the month's quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quota {
    OnDemand,
    Snapshots,
    Chunks,
}

impl Api {
    pub const ALL: [Self; 6] = [
        Self::Metadata,
        Self::OnDemand,
        Self::Snapshots,
        Self::Batches,
        Self::Realtime,
        Self::Other,
    ];

    pub fn name(self) -> &'static str {
        ["metadata", "on_demand", "snapshots", "batches", "realtime", "other"][self as usize]
    }
}

impl Quota {
    pub const ALL: [Self; 3] = [Self::OnDemand, Self::Snapshots, Self::Chunks];

    pub fn name(self) -> &'static str {
        ["on_demand", "snapshots", "chunks"][self as usize]
    }
}

/// Names go into logs, metric labels and stored counters as they are.
pub fn client_name(name: &str) -> Parsed<String> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let valid = plain && (1..=64).contains(&name.len()) && name != "anonymous" && name != "-";
    valid
        .then(|| name.to_owned())
        .ok_or("a client's name is 1 to 64 letters, digits, - or _, and not `anonymous`")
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

pub(super) fn read(
    reader: &mut Reader,
    admin_token: Option<&Secret>,
) -> Result<Vec<Client>, Error> {
    let names = reader.client_names();
    if names.len() > MAX_CLIENTS {
        return Err(Error(format!(
            "{} clients are defined; the most is {MAX_CLIENTS}",
            names.len()
        )));
    }
    let mut clients: Vec<Client> = Vec::new();
    for name in names {
        let client = read_one(reader, name)?;
        let twin = clients.iter().find(|other| other.key_sha256 == client.key_sha256);
        let admin = admin_token.filter(|token| token.sha256() == client.key_sha256);
        if let Some(other) = twin
            .map(|twin| format!("clients.{}", twin.name))
            .or(admin.map(|_| "admin.token".into()))
        {
            let name = client.name;
            return Err(Error(format!(
                "clients.{name} has the same key as {other}; make it its own with `wme-proxy key {name}`"
            )));
        }
        clients.push(client);
    }
    Ok(clients)
}

fn read_one(reader: &mut Reader, name: String) -> Result<Client, Error> {
    let key = |last: &str| format!("clients.{name}.{last}");
    let hash = reader.optional(&key("key_sha256"), |text| {
        hex::FromHex::from_hex(text)
            .map_err(|_| "must be 64 hexadecimal digits, as `wme-proxy key` prints them")
    })?;
    let key_sha256 = match (reader.bearer(&key("key"))?, hash) {
        (Some(key), None) => key.sha256(),
        (None, Some(hash)) => hash,
        _ => {
            return Err(Error(format!(
                "clients.{name} needs exactly one of key, key_file and key_sha256; `wme-proxy key {name}` makes one"
            )));
        }
    };
    let mut budget = [None; 3];
    for quota in Quota::ALL {
        budget[quota as usize] =
            reader.optional(&key(&format!("budget.{}", quota.name())), parse::count)?;
    }
    Ok(Client {
        key_sha256,
        apis: reader.optional(&key("apis"), apis)?.unwrap_or_else(|| Api::ALL.to_vec()),
        rate: reader.optional(&key("rate"), parse::rate)?,
        budget,
        name,
    })
}
