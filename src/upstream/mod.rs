//! One request to upstream: its token, rate, budget and replay, and the [`Failure`] when there is no reply.

mod canary;
pub mod charge;
pub mod failure;
pub mod headers;
mod observe;
pub mod once;
mod send;
pub mod spans;

pub use canary::Canary;
pub use failure::Failure;
pub use observe::HEALTHY;
pub use send::{Call, Permit, Upstream};
