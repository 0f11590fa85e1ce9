//! The `[admins.NAME]` sections.

use super::Error;
use super::credentials::{Credential, Hashes, Holder, Register, Subjects};
use super::section::section;
use super::settings::Settings;
use super::values::{Parsed, Value};
use crate::base::Secret;

pub const MAX_ADMINS: usize = 1000;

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
    pub fn name(self) -> &'static str {
        ["read", "write"][self as usize]
    }
}

impl Value for Role {
    fn parse(text: &str) -> Parsed<Self> {
        let mut roles = [Self::Read, Self::Write].into_iter();
        roles
            .find(|role| role.name().eq_ignore_ascii_case(text))
            .ok_or("must be read or write".into())
    }
}

section! {
    pub(super) struct AdminSection {
        key: Option<Secret> => reloads,
        key_sha256: Option<Hashes> => reloads,
        issuer: Option<String> => reloads,
        subject: Option<Subjects> => reloads,
        role: Option<Role> => reloads,
    }
}

impl AdminSection {
    pub fn finish(
        self,
        name: &str,
        register: &mut Register,
        settings: &Settings,
    ) -> Result<NamedAdmin, Error> {
        let Self { key, key_sha256, issuer, subject, role } = self;
        let holder = Holder { kind: "admins", name, key, key_sha256, issuer, subject };
        let credentials = register.add(holder, settings)?;
        Ok(NamedAdmin { name: name.to_owned(), role: role.unwrap_or(Role::Read), credentials })
    }
}
