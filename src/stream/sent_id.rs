//! When a quiet SSE reader needs a new id.

use std::time::Duration;

use super::cursor::Cursor;
use crate::base::clock::{Time, secs};

/// A quiet reader's id is renewed this often, so that it does not pass retention.
const ID_LIFE: Duration = secs(60 * 60);

/// What the last id that the reader got says.
#[derive(Clone, Copy)]
pub struct SentId {
    reached: Time,
    has_unread_offsets: bool,
}

impl SentId {
    pub fn of(cursor: &Cursor) -> Self {
        Self { reached: cursor.reached(), has_unread_offsets: cursor.has_unread_offsets() }
    }

    pub fn is_outdated_by(self, cursor: &Cursor) -> bool {
        cursor.reached() - self.reached >= ID_LIFE
            || self.has_unread_offsets != cursor.has_unread_offsets()
    }
}
