//! One request to upstream: its token, rate, budget and replay, and the [`Failure`] when there is no reply.

mod call;
mod canary;
pub mod charge;
pub mod failure;
pub mod headers;
mod observe;
mod send;
pub mod spans;

pub use call::Call;
pub use canary::Canary;
pub use failure::Failure;
pub use observe::{HEALTHY, observe};
pub use send::{Claimed, LOOK_EVERY, Permit, Upstream};
