//! What a copy keeps, and what it replaces. The writers of the image and of the host follow
//! these rules, and so does the shell's `cp`.

use keelfs_base::{Credentials, Error, Timestamp};
use nix::errno::Errno;

use crate::entry::{ACCESS_ACL, DEFAULT_ACL, LABEL, Metadata, Xattr};
use crate::path::is_plain_name;

pub const SET_ID_BITS: u16 = 0o6000;
const SETGID: u16 = 0o2000;
/// What a copy's failure says if there was a file to replace.
const NO_ROOM_FOR_BOTH: &str = "there is no room for both versions, so the old one is kept";

/// How a tree meets what is in its destination.
///
/// In every case a file is replaced only once the new one is whole, and the symlinks on the
/// way to an entry are followed as if the destination were the root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Merge {
    /// As GNU tar unpacks: an entry replaces anything but a directory that has entries, and a
    /// directory that exists gets the new one's owner, mode and attributes.
    #[default]
    Plain,
    /// The same, but a directory that exists stays as it is, and so does a symlink to one.
    Overlay,
    /// As one layer of a container image: whiteouts delete, an entry replaces whatever has its
    /// name, and owners go by number.
    Layer,
}

/// One thing that a copy is given.
#[derive(Clone, Copy)]
pub enum Kept<'a> {
    Xattr(&'a Xattr),
    Owner(Credentials),
    Permissions(u16),
    Times { accessed: Timestamp, modified: Timestamp },
}

/// Has `give` put all of `metadata` on a copy, in an order in which nothing undoes what came
/// before. It says whether it could.
pub fn keep<E>(
    metadata: &Metadata,
    is_symlink: bool,
    mut give: impl FnMut(Kept<'_>) -> Result<bool, E>,
) -> Result<(), E> {
    // A `user.` attribute needs write permission. The owner and the mode would clear or change
    // the others.
    let is_early = |xattr: &&Xattr| xattr.name.starts_with(b"user.");
    for xattr in metadata.xattrs.iter().filter(is_early) {
        give(Kept::Xattr(xattr))?;
    }
    // A program must not run as whoever happens to own its copy.
    let lost_bits = if give(Kept::Owner(metadata.owner))? { 0 } else { SET_ID_BITS };
    if !is_symlink {
        give(Kept::Permissions(metadata.permissions & !lost_bits))?;
    }
    give(Kept::Times { accessed: metadata.accessed, modified: metadata.modified })?;
    for xattr in metadata.xattrs.iter().filter(|xattr| !is_early(xattr)) {
        give(Kept::Xattr(xattr))?;
    }
    Ok(())
}

/// Whether a copy counts as made without an owner or an attribute that was refused so.
pub fn may_do_without(errno: Errno, is_privileged: bool) -> bool {
    match errno {
        Errno::EOPNOTSUPP => true,
        Errno::EPERM | Errno::EACCES | Errno::EINVAL => !is_privileged,
        _ => false,
    }
}

/// Whether Linux's ext4 has a namespace for an attribute. macOS's have none.
pub fn has_namespace(name: &[u8]) -> bool {
    [&b"user."[..], b"trusted.", b"security."].iter().any(|prefix| name.starts_with(prefix))
        || [ACCESS_ACL, DEFAULT_ACL].contains(&name)
}

/// A label belongs to the place, so a file's replacement gets it unless it brings its own.
pub fn inherit<E>(
    replacement: &mut Metadata,
    old_xattr: impl FnOnce(&[u8]) -> Result<Option<Vec<u8>>, E>,
) -> Result<(), E> {
    if replacement.xattr(LABEL).is_none()
        && let Some(label) = old_xattr(LABEL)?
    {
        replacement.set_xattr(LABEL, label);
    }
    Ok(())
}

/// What a directory gets that a layer needs and does not describe: it is root's, and has the time
/// of the entry that needs it.
pub fn implied_directory(parent_permissions: u16, parent_gid: u32, time: Timestamp) -> Metadata {
    let setgid = parent_permissions & SETGID;
    Metadata {
        permissions: 0o755 | setgid,
        owner: Credentials { uid: 0, gid: if setgid == 0 { 0 } else { parent_gid } },
        accessed: time,
        modified: time,
        ..Metadata::default()
    }
}

pub fn not_a_directory() -> Error {
    let cause = "a file or a symlink is in the way of a directory, so nothing is put below it";
    Error::new(Errno::ENOTDIR, cause)
}

/// Adds what became of the old file to a replacement's lack of room.
pub fn explain_replacing(failure: Error) -> Error {
    match failure.errno() {
        errno @ (Errno::ENOSPC | Errno::EDQUOT) => {
            Error::new(errno, format_args!("{failure}; {NO_ROOM_FOR_BOTH}"))
        }
        _ => failure,
    }
}

/// A layer's order to delete what lower layers left in a directory.
#[derive(Clone, Copy)]
pub enum Whiteout<'a> {
    Name(&'a [u8]),
    Everything,
}

impl<'a> Whiteout<'a> {
    pub const PREFIX: &'static [u8] = b".wh.";

    /// What an entry with this last name orders, if anything.
    pub fn of(name: &'a [u8]) -> Result<Option<Self>, Error> {
        match name.strip_prefix(Self::PREFIX) {
            None => Ok(None),
            Some(b".wh..opq") => Ok(Some(Self::Everything)),
            Some(name) if is_plain_name(name) => Ok(Some(Self::Name(name))),
            Some(_) => Err(Error::invalid("a whiteout that names nothing")),
        }
    }
}

/// Whether FAT could have made up `name` for an entry with a long name, as it does `LONGFI~1.TXT`.
pub fn may_be_short_name(name: &[u8]) -> bool {
    name.windows(2).any(|pair| pair[0] == b'~' && pair[1].is_ascii_digit())
        && String::from_utf8_lossy(name).chars().count() <= "LONGFI~1.TXT".len()
}

pub fn short_name_is_taken() -> Error {
    Error::new(Errno::EEXIST, "it is the short name of another entry")
}
