//! Internal to keelfs: the FUSE mount.
