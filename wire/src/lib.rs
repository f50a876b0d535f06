//! Messages, rings and shared memory: everything that crosses a process boundary in keelfs.
//!
//! This crate is internal. It changes in any release; programs use `keelfs-libfs`.
//!
//! | Link | Messages | Carried by |
//! |---|---|---|
//! | client to fs-server | [`file`] | one [`Ring`] for each client |
//! | fs-server to block-server | [`block`] | a [`Ring`] and the shared cache |
//! | block-server to disk-driver | [`disk`] | a [`Ring`] and the shared cache |
//! | client to supervisor | [`admin`] | a Unix [`socket`] |

pub mod admin;
pub mod block;
pub mod board;
pub mod disk;
mod fault;
pub mod file;
mod host;
mod memory;
mod region;
mod ring;
pub mod socket;
mod stat;
mod text;
pub mod wait;

pub use board::{Board, Counter, Failpoint};
pub use fault::{Errno, Fault, Result};
pub use host::{Context, Host, Notice, Server, Service};
pub use memory::{Limits, Memory};
pub use region::{Region, Span, Window};
pub use ring::{Ring, Shape, Ticket, decode, encode};
pub use stat::{Credentials, DeviceId, Ino, Kind, Stat, Summary, Timestamp, VolumeStat};
pub use text::Printable;
