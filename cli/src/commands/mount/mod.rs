//! `keelfs mount`, `keelfs unmount`, and the same as helpers of mount(8) and umount(8).

mod args;
mod background;
pub(crate) mod helper;
pub(super) mod nested;
mod options;
mod outcome;
mod run;
pub(crate) mod serving;
mod unmount;

pub(crate) use args::MountArgs;
pub(crate) use run::mount;
pub(crate) use unmount::{UnmountArgs, unmount};
