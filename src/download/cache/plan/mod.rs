//! The cache's decisions. Nothing here does I/O or reads a clock, so `simulation` can run it at real sizes.

mod layout;
mod peers;
mod planner;
mod progress;
mod report;
mod requests;
mod speed;

pub use planner::{Resources, WINDOW, replan};
pub use progress::{Id, Progress, Step};
pub use report::{LEASE, Report, WaitsFor};
pub use requests::is_long;
