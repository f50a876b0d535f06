//! Where a layer's files go.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use keelfs_base::{Error, Result, printable};

/// A file with one byte this far in has no holes if it takes this much space.
const PROBE_BYTES: u64 = 1 << 20;

/// An empty, sparse file without a name. It goes into the first of these that can hold one:
/// `folder`, `TMPDIR`, `/var/tmp` and `/tmp`, which comes last because it is often memory.
pub fn temporary_file(folder: Option<&Path>) -> Result<File> {
    let tmpdir = std::env::var_os("TMPDIR").filter(|it| !it.is_empty()).map(PathBuf::from);
    let places = folder.into_iter().chain(tmpdir.as_deref());
    let mut refusals = Vec::new();
    for place in places.chain(["/var/tmp", "/tmp"].map(Path::new)) {
        match create_sparse(place) {
            Ok(file) => return Ok(file),
            Err(error) => refusals.push(format!("{}: {}", printable(place), Error::from(error))),
        }
    }
    let refusals = refusals.join("; ");
    Err(Error::unsupported(format_args!(
        "there is no place for the changes; set TMPDIR ({refusals})"
    )))
}

fn create_sparse(place: &Path) -> io::Result<File> {
    // Not the file itself: ext4 writes out at its close a file that was once cut to nothing.
    let probe = tempfile::tempfile_in(place)?;
    probe.write_all_at(&[1], PROBE_BYTES)?;
    if probe.metadata()?.blocks() * 512 >= PROBE_BYTES {
        return Err(io::Error::other("its files cannot have holes"));
    }
    tempfile::tempfile_in(place)
}
