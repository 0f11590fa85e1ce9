//! Who a caller is, by a key or by a token from an issuer. Clients and admins are found the same way.

mod authorization;
mod directory;
mod discovery;
mod issuer;
mod issuers;
mod refusal;
mod remembered;
mod verify;

pub use authorization::credential;
pub use directory::{Directory, Principal};
pub use discovery::Fetcher;
pub use issuers::Issuers;
pub use refusal::{Reason, Refusal};
