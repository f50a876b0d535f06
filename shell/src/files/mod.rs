//! What several commands do with files: naming, listing, walking, reading and copying them.

mod copy;
mod place;
mod reader;
mod targets;
mod walk;

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::{Error, Printable};
use keelfs_client::mounts::{is_in_image, split_inode};
use libfs::{DirEntry, FileType, Metadata, Session};
pub use transfer::internal::{Accounts, Database};

pub use self::copy::Copier;
pub use self::place::Place;
pub use self::reader::{CHUNK_BYTES, Reader};
pub use self::targets::Targets;
pub use self::walk::{Entry, Follow, LoopCheck, Visit, Walk};

pub const HOST_PREFIX: &[u8] = b"host:";

pub fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

pub fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// `host:` or nothing, and the rest.
pub fn split_host(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(if path.starts_with(HOST_PREFIX) { HOST_PREFIX.len() } else { 0 })
}

/// The directory as written, with its final slash, and the last component. Unlike std, this
/// keeps `.` and `..`, and knows `host:`.
fn split_last(whole: &Path) -> (&[u8], &[u8]) {
    let whole = bytes(whole);
    let first = split_host(whole).0.len();
    let end = whole.iter().rposition(|byte| *byte != b'/').map_or(0, |last| last + 1);
    if end == first {
        return (whole, b"");
    }
    let start = whole[..end].iter().rposition(|byte| *byte == b'/').map_or(first, |at| at + 1);
    (&whole[..start], &whole[start..end])
}

/// The last component. It is empty for a root.
pub fn base_name(whole: &Path) -> &Path {
    path(split_last(whole).1)
}

/// The path of `name` in the directory that holds `whole`.
pub fn beside(whole: &Path, name: impl AsRef<Path>) -> PathBuf {
    path(&[split_last(whole).0, bytes(name.as_ref())].concat()).into()
}

/// The directory that holds `whole`, if `whole` spells it out and it is no root.
pub fn written_parent(whole: &Path) -> Option<PathBuf> {
    let directory = path(split_last(whole).0);
    let name = base_name(directory);
    (!bytes(name).is_empty()).then(|| beside(directory, name))
}

pub fn metadata(session: &Session, path: &Path, follow: bool) -> io::Result<Metadata> {
    if follow { session.metadata(path) } else { session.symlink_metadata(path) }
}

/// As the file's own volume counts, and so as Linux and debugfs show it.
pub fn inode_number(file: &Metadata) -> u64 {
    if is_in_image(file.dev()) { split_inode(file.ino()).1.0.into() } else { file.ino() }
}

/// `path`, or what it leads to if it is a symlink.
pub fn resolved(session: &Session, path: &Path) -> io::Result<PathBuf> {
    if session.symlink_metadata(path)?.is_symlink() {
        session.canonicalize(path)
    } else {
        Ok(path.into())
    }
}

/// A directory's names in byte order. None of them can lead out of the directory.
pub fn entries(session: &Session, directory: &Path) -> io::Result<Vec<(OsString, FileType)>> {
    let (entries, outcome) = readable_entries(session, directory);
    outcome.map(|()| entries)
}

/// Like [`entries`], but damage costs only the names that it hides.
pub fn readable_entries(
    session: &Session,
    directory: &Path,
) -> (Vec<(OsString, FileType)>, io::Result<()>) {
    let listing = session.read_dir(directory).map(|it| it.map(|entry| Ok((entry?, ()))));
    let (entries, outcome) = sorted(session, listing);
    (entries.into_iter().map(|(name, file_type, ())| (name, file_type)).collect(), outcome)
}

/// Checks and sorts a listing, in which each entry comes with a `T`.
fn sorted<T>(
    session: &Session,
    listing: io::Result<impl Iterator<Item = io::Result<(DirEntry, T)>>>,
) -> (Vec<(OsString, FileType, T)>, io::Result<()>) {
    let mut entries = Vec::new();
    let list = || {
        for listed in listing? {
            session.interrupter().check()?;
            let (entry, extra) = listed?;
            let name = entry.file_name().as_bytes();
            if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
                let what = format_args!("an entry is named {:?}", Printable(name));
                return Err(Error::corrupt(what).into());
            }
            entries.push((entry.file_name().to_owned(), entry.file_type(), extra));
        }
        Ok(())
    };
    let outcome = list();
    entries.sort_unstable_by(|left, right| left.0.cmp(&right.0));
    (entries, outcome)
}

/// What last names that differ only in case have in common.
pub fn folded_name(path: &Path) -> String {
    keelfs_base::fold_case(&base_name(path).to_string_lossy())
}

/// Whether two paths end in one name in two cases, on a volume that ignores case.
pub fn is_one_entry(session: &Session, one: &Path, other: &Path) -> bool {
    let is_one = || {
        let (one, other) =
            (session.symlink_metadata(one).ok()?, session.symlink_metadata(other).ok()?);
        Some(one.is_same_file(&other) && one.nlink() == 1)
    };
    base_name(one) != base_name(other)
        && folded_name(one) == folded_name(other)
        && is_one() == Some(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_paths_as_coreutils_does() {
        for (whole, name, sibling, parent) in [
            ("a", "a", "x", None),
            ("a/b//", "b", "a/x", Some("a")),
            ("a/.", ".", "a/x", Some("a")),
            ("/a", "a", "/x", None),
            ("/", "", "/x", None),
            ("host:a", "a", "host:x", None),
            ("host:/", "", "host:/x", None),
            ("host:/a//b", "b", "host:/a//x", Some("host:/a")),
            ("./host:a", "host:a", "./x", Some(".")),
        ] {
            let whole = Path::new(whole);
            assert_eq!(base_name(whole).as_os_str(), name);
            assert_eq!(beside(whole, "x").as_os_str(), sibling);
            assert_eq!(written_parent(whole).as_deref().and_then(Path::to_str), parent);
        }
    }
}
