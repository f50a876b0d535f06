//! What outlives a gateway. Each table lies in the ledger, and keeps in private memory only what
//! it can rebuild or do without.

pub mod handles;
pub mod inodes;
pub mod ledger;
pub mod notices;
pub mod offsets;
pub mod records;
