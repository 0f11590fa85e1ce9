//! Small parts that every other module may use.

pub mod clock;
pub mod health;
mod origin;
mod secret;
mod sync;

pub use origin::Origin;
pub use secret::{ADMIN_KEY_PREFIX, CLIENT_KEY_PREFIX, Secret, random, sha256};
pub use sync::{blocking, lock};

/// Text that is safe on a terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
