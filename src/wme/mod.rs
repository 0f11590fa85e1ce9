//! All that the proxy knows of Wikimedia Enterprise. `docs/upstream.md` lists the sources.

mod api;
mod auth;
mod escaping;
mod location;
pub mod lookup;
mod path;
mod quotas;
pub mod realtime;

use std::time::Duration;

pub use api::{Api, Quota};
pub use auth::{Auth, AuthClient, AuthError, Grant, Login};
pub use location::{Location, is_redirect};
pub use path::{BadPath, Class, Kind, chunk_paths, classify};
pub use quotas::Quotas;

use crate::base::clock::{days, secs};

pub const REFRESH_USES: u32 = 90;
pub const REFRESH_LIFE: Duration = days(90);
pub const LINK_LIFE: Duration = secs(60);
