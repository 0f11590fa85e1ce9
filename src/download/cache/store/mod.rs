//! Where the cache keeps bytes: on the `disk`, in the `bucket`, or on the disk in front of the bucket.

pub mod bucket;
mod capacity;
pub mod copies;
pub mod disk;
pub mod manifest;
