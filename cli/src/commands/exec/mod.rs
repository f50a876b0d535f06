//! `keelfs exec`: a program as root in a mount that nobody else sees.
//!
//! ```text
//! supervisor, servers, gateway      outside, as the user
//!   shim                            new user and mount namespaces: mounts, and tidies up
//!     init                          first process of a new namespace of processes
//!       the program
//! ```
//!
//! When init ends, the kernel kills whatever the program has left. It ends when the program does,
//! or the shim, or the supervisor.

mod binds;
mod elf;
mod emulation;
mod ids;
mod init;
mod messages;
mod program;
mod resolve;
mod root;
mod run;
mod shim;

pub(crate) use run::{ExecArgs, exec};
