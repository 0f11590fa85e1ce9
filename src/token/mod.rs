//! The account's tokens. [`policy`] decides, the keeper acts, and requests read through [`Tokens`].

mod credentials;
mod flows;
mod handle;
mod keeper;
mod lease;
mod password;
mod policy;
mod record;
mod renew;
mod replica;
mod revoke;
mod status;

pub use flows::{Flow, FlowError};
pub use handle::{Token, Tokens, Unavailable};
pub use keeper::start;
pub use status::{State, Status};
