//! What keelfs's own programs need beyond the public API. It changes in any release.

pub use crate::accounts::{Accounts, Database};
pub use crate::archive::is_archive;
pub use crate::contents::ImageContents;
pub use crate::entry::{Body, Entry, Metadata, Reader, Xattr, copy};
pub use crate::host::HostWriter;
pub use crate::job::Job;
pub use crate::mounts::{Accepts, MountPoint};
pub use crate::path::{confine, join, split_last};
pub use crate::rules::{
    Kept, inherit, keep, may_be_short_name, may_do_without, short_name_is_taken,
};
pub use crate::source_kind::SourceContext;
pub use crate::stream::disk::{ParallelCompressor, SparseWriter, is_packed, is_zeros, unpack};
pub use crate::stream::open_without_waiting;
pub use crate::tables::{FstabLine, Location, Text};
