//! What a comparison has found.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use keelfs_base::{Error, printable};
use nix::errno::Errno;

use crate::job::Result;

/// Room for about ten million of them.
const DIFFERENCES_MAX_BYTES: usize = 1 << 30;

/// What a [`Diff`](super::Diff) found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DiffReport {
    /// Sorted by the bytes of their paths. All that is in an added or deleted directory is listed.
    pub differences: Vec<Difference>,
    /// How many entries could not be read, and so were not compared. The
    /// [`Monitor`](crate::Monitor) was told of each.
    pub unreadable: u64,
}

impl DiffReport {
    /// Whether everything was compared, and nothing differs.
    pub fn is_same(&self) -> bool {
        self.differences.is_empty() && self.unreadable == 0
    }
}

/// One path that differs. It is displayed as a line of `keelfs diff`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// From the top of the tree, with a slash in front.
    pub path: PathBuf,
    /// Which sides have it.
    pub change: Change,
    /// What differs, if it is [`Change::Modified`].
    pub aspects: Vec<Aspect>,
}

/// What has become of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Only the new tree has it.
    Added,
    /// Only the old tree has it.
    Deleted,
    /// Both have it.
    Modified,
}

/// Something in which two entries can differ. It is displayed as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aspect {
    /// File, directory, symlink and so on. If this differs, nothing else is compared.
    Type,
    /// A regular file's size or bytes.
    Contents,
    /// Where a symlink leads.
    Target,
    /// A device's numbers.
    Device,
    /// The permissions, with setuid, setgid and the sticky bit. A symlink has none.
    Mode,
    /// The number of the user or of the group.
    Owner,
    /// The extended attributes, among them ACLs, capabilities and labels.
    Attributes,
    /// The time of modification, if that was [asked for](super::Diff::times).
    Time,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter = match self.change {
            Change::Added => 'A',
            Change::Deleted => 'D',
            Change::Modified => 'M',
        };
        write!(f, "{letter} {}", printable(&self.path))
    }
}

impl fmt::Display for Aspect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Type => "type",
            Self::Contents => "contents",
            Self::Target => "target",
            Self::Device => "device",
            Self::Mode => "mode",
            Self::Owner => "owner",
            Self::Attributes => "attributes",
            Self::Time => "time",
        })
    }
}

/// Those found so far, in the order of the walk.
#[derive(Default)]
pub struct Differences {
    found: Vec<Difference>,
    bytes: usize,
    /// Where `found` has a directory named `lost+found` that only one side has.
    lost_and_found: Vec<usize>,
}

impl Differences {
    pub fn push(&mut self, path: &[u8], change: Change, aspects: Vec<Aspect>) -> Result<()> {
        self.bytes += size_of::<Difference>() + path.len();
        if self.bytes > DIFFERENCES_MAX_BYTES {
            return Err(Error::new(Errno::EFBIG, "the list of differences would take over 1 GiB"));
        }
        let path = OsString::from_vec([b"/", path].concat()).into();
        self.found.push(Difference { path, change, aspects });
        Ok(())
    }

    /// For an entry that only one side has.
    pub fn push_unmatched(
        &mut self,
        path: &[u8],
        change: Change,
        is_directory: bool,
    ) -> Result<()> {
        if is_directory && path.rsplit(|byte| *byte == b'/').next() == Some(b"lost+found") {
            self.lost_and_found.push(self.found.len());
        }
        self.push(path, change, Vec::new())
    }

    /// Every ext volume is made with one, so it tells nothing beside a tree that is no volume.
    pub fn forget_empty_lost_and_found(&mut self, change: Change) {
        let mut rest = std::mem::take(&mut self.found).into_iter().enumerate().peekable();
        while let Some((index, this)) = rest.next() {
            let is_forgotten = this.change == change
                && self.lost_and_found.binary_search(&index).is_ok()
                && !rest.peek().is_some_and(|(_, next)| next.path.starts_with(&this.path));
            self.found.extend((!is_forgotten).then_some(this));
        }
    }

    pub fn into_report(self, unreadable: u64) -> DiffReport {
        let mut differences = self.found;
        differences.sort_unstable_by(|first, second| {
            first.path.as_os_str().as_bytes().cmp(second.path.as_os_str().as_bytes())
        });
        DiffReport { differences, unreadable }
    }
}
