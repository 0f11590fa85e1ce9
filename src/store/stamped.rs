//! Values that merge: of two copies, the one that was written last stands.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;

/// The time of a write, and a random number to break ties.
pub type Stamp = (Time, u32);

/// A value of which the latest write wins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stamped<T> {
    pub stamp: Stamp,
    pub value: T,
}

impl<T: PartialEq + Clone> Stamped<T> {
    /// A write outranks the one it replaces even if this machine's clock is behind.
    pub fn set(&mut self, value: T, at: Time) {
        *self = Self {
            stamp: (at.max(self.stamp.0 + Duration::from_millis(1)), fastrand::u32(..)),
            value,
        };
    }

    /// Writes only if `change` changes something.
    pub fn update(&mut self, at: Time, change: impl FnOnce(&mut T)) {
        let mut value = self.value.clone();
        change(&mut value);
        if value != self.value {
            self.set(value, at);
        }
    }

    pub fn merge(&mut self, other: &Self) {
        if other.stamp > self.stamp {
            self.clone_from(other);
        }
    }
}
