//! The `[admins.NAME]` sections.

use super::Error;
use super::credentials::{Credential, Register};
use super::parse::Parsed;
use super::reader::Reader;

const MAX_ADMINS: usize = 1000;

/// An admin besides the holder of `admin.token`.
pub struct NamedAdmin {
    pub name: String,
    pub role: Role,
    pub credentials: Vec<Credential>,
}

/// What an admin may do.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// See the status and the usage.
    Read,
    Write,
}

impl Role {
    pub fn parse(text: &str) -> Parsed<Self> {
        let mut roles = [Self::Read, Self::Write].into_iter();
        roles.find(|role| role.name().eq_ignore_ascii_case(text)).ok_or("must be read or write")
    }

    pub fn name(self) -> &'static str {
        ["read", "write"][self as usize]
    }
}

pub(super) fn read(reader: &mut Reader, register: &mut Register) -> Result<Vec<NamedAdmin>, Error> {
    let mut admins = Vec::new();
    for name in reader.names("admins", MAX_ADMINS)? {
        let credentials = register.read(reader, "admins", &name)?;
        let role = reader.optional(&format!("admins.{name}.role"), Role::parse)?;
        admins.push(NamedAdmin { name, role: role.unwrap_or(Role::Read), credentials });
    }
    Ok(admins)
}
