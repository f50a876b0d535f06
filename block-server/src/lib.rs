//! Internal to keelfs: the buffer cache and the journal.
