//! The account's tokens. [`policy`] decides, the keeper acts, and requests read through [`Tokens`].

mod credentials;
mod flows;
mod handle;
mod keeper;
mod password;
mod password_flows;
mod policy;
mod proven;
mod record;
mod renew;
mod replica;
mod revoke;
#[cfg(test)]
mod simulation;
mod status;
mod task;

pub use flows::{Flow, FlowError};
pub use handle::{Clearings, Token, Tokens, Unavailable};
pub use keeper::Parts;
#[cfg(test)]
pub use record::Record;
pub use status::State;
pub use task::start;
