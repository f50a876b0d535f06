//! Messages, rings and shared memory: everything that crosses a process boundary in keelfs.
//!
//! This crate is internal, and its Rust API changes in any release; programs use `keelfs-libfs`.
//! But the bytes that a client exchanges, in [`file`] and [`admin`], are only ever
//! [added to](admin::PROTOCOL_VERSION). The servers are one program, so theirs may change.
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
#[cfg(feature = "loom")]
mod model_host;
mod region;
mod ring;
mod service;
mod span;
pub mod sync;
mod ticket;
pub mod wait;

pub use control_page::{ControlPage, Counter, Failpoint};
pub use host::{Context, Host, Notice, Server};
pub use memory::{Limits, Memory};
#[cfg(feature = "loom")]
pub use model_host::ModelHost;
pub use region::{Region, Window};
pub use ring::{Ring, RingClient, ServerLink, Shape};
pub use service::Service;
pub use span::Span;
pub use ticket::Ticket;
