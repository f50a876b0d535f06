//! Messages, rings and shared memory: everything that crosses a process boundary in keelfs.
//!
//! This crate is internal. It changes in any release; programs use `keelfs-libfs`.
//!
//! | Link | Messages | Carried by |
//! |---|---|---|
//! | client to fs-server | [`file`] | one [`Ring`] for each client |
//! | fs-server to block-server | [`block`] | a [`Ring`] and the shared cache |
//! | block-server to disk-driver | [`disk`] | a [`Ring`] and the shared cache |
//! | client to supervisor | [`admin`] | a Unix [socket](keelfs_base::socket) |

pub mod admin;
pub mod block;
pub mod control_page;
pub mod disk;
pub mod file;
mod host;
mod memory;
mod region;
mod ring;
pub mod wait;

pub use control_page::{ControlPage, Counter, Failpoint};
pub use host::{Context, Host, Notice, Server, Service};
pub use memory::{Limits, Memory};
pub use region::{Region, Span, Window};
pub use ring::{Ring, Shape, Ticket};
