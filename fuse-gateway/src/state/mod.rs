//! What outlives a gateway. Each table lies in the recovery state, and keeps in private memory only what
//! it can rebuild or do without.

pub mod handles;
pub mod inodes;
pub mod notifications;
pub mod offsets;
pub mod records;
pub mod recovery;
pub mod snapshot;
