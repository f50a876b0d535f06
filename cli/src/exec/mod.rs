//! `keelfs exec`: a program as root in a mount that nobody else sees.
//!
//! ```text
//! supervisor, servers, gateway      outside, as the user
//!   keeper                          new user and mount namespaces: mounts, and tidies up
//!     init                          first process of a new namespace of processes
//!       the program
//! ```
//!
//! When init ends, the kernel kills whatever the program has left. It ends when the program does,
//! or the keeper, or the supervisor.

mod ids;
mod init;
mod keeper;
mod messages;
mod root;
mod run;

pub(crate) use run::{ExecArgs, exec};
