//! All that the proxy knows of Wikimedia Enterprise. `docs/upstream.md` lists the sources.

mod auth;
mod path;
pub mod realtime;

use std::time::Duration;

pub use auth::{AuthClient, AuthError, Grant, Login, Quotas};
pub use path::{BadPath, Class, Kind, classify};

use crate::clock::{days, secs};

pub const REFRESH_USES: u32 = 90;
pub const REFRESH_LIFE: Duration = days(90);
pub const LINK_LIFE: Duration = secs(60);
