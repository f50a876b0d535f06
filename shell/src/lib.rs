//! Internal to keelfs: the shell.

pub mod transfer;
