//! Internal to keelfs: the shell.
