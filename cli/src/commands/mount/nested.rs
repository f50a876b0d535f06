//! The mounts of a disk's other volumes, inside that of its root.

use std::ffi::OsStr;
use std::path::Path;

use keelfs_base::{Errno, Error, Result};
use keelfs_fuse_gateway::Device;
use keelfs_fuse_gateway::mounting::table::{self, Entry};
use keelfs_fuse_gateway::mounting::{self, Options};
use nix::mount::MsFlags;

use crate::volumes::Joined;

/// Those of the root's mount, for a partition that is mounted in it.
pub(crate) fn options(root: &Options, partition: u32, is_read_only: bool) -> Options {
    let mut flags = root.flags;
    flags.set(MsFlags::MS_RDONLY, is_read_only);
    Options { source: format!("{}:{partition}", root.source), flags, words: root.words.clone() }
}

/// Whether `inner` was mounted with the [`options`] for a partition of `outer`.
pub(super) fn is_part_of(inner: &Entry, outer: &Entry) -> bool {
    let source = inner.source.as_os_str().as_encoded_bytes();
    let rest = source.strip_prefix(OsStr::as_encoded_bytes(outer.source.as_ref()));
    [inner, outer].iter().all(|it| it.kind == table::TYPE)
        && inner.directory.starts_with(&outer.directory)
        && matches!(rest, Some([b':', number @ ..]) if number.iter().all(u8::is_ascii_digit))
}

/// The kernel would follow a symlink in the image to a place on the host.
pub(crate) fn check_place(directory: &Path) -> Result<()> {
    match directory.canonicalize()? == directory {
        true => Ok(()),
        false => Err(Error::new(Errno::ELOOP, "a symbolic link has taken its place")),
    }
}

pub(super) fn mount(top: &Path, volume: &Joined, options: &Options) -> Result<Device> {
    let directory = top.join(&volume.directory);
    check_place(&directory)?;
    let is_private = !options.words.iter().any(|word| word == "allow_other");
    mounting::mount(&directory, options).map(|(device, _)| device).map_err(|error| {
        if error.errno() != Errno::EPERM || !is_private {
            return error;
        }
        let advice =
            "fusermount3 can enter a mount only with --allow-other; `keelfs exec` needs neither";
        Error::new(Errno::EPERM, format_args!("{error}; {advice}"))
    })
}
