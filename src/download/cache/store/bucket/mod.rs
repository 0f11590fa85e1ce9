//! The store in `downloads.cache_url`, which replicas share. The bucket alone says what it holds, so
//! nothing is lost track of when Redis forgets.

pub mod block;
mod catalog;
mod copy;
pub mod name;
mod read_ahead;
mod store;
mod window;

pub use copy::BucketCopy;
pub use read_ahead::ReadAhead;
pub use store::BucketStore;
