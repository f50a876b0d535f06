//! Internal to keelfs: the file server, and the ext and xv6 formats.
