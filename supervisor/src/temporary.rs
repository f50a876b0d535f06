//! Private folders for the moment, under any umask and wherever one can be made.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, printable};
use tempfile::TempDir;

/// For a command that makes only files which it has to open again.
pub fn keep_owner_s_rights() {
    use nix::sys::stat::{Mode, umask};
    umask(umask(Mode::S_IRWXG | Mode::S_IRWXO) - Mode::S_IRWXU);
}

pub fn folder_in(place: &Path) -> io::Result<TempDir> {
    let private = Permissions::from_mode(0o700);
    let folder = tempfile::Builder::new()
        .prefix("keelfs-")
        .permissions(private.clone())
        .tempdir_in(place)?;
    fs::set_permissions(&folder, private).map(|()| folder)
}

/// In `TMPDIR`, which is where the user wants large files.
pub fn folder() -> Result<TempDir> {
    first_usable([std::env::temp_dir()], folder_in)
}

/// What `attempt` makes of the first place that it does not fail in.
pub fn first_usable<T>(
    places: impl IntoIterator<Item = PathBuf>,
    attempt: impl Fn(&Path) -> io::Result<T>,
) -> Result<T> {
    let mut refusals = String::new();
    for place in places {
        match attempt(&place).map_err(|error| (error.kind(), Error::from(error))) {
            Ok(made) => return Ok(made),
            Err((_, fault)) if crate::limits::is_shortage(fault.errno()) => return Err(fault),
            Err((kind, fault)) => {
                // tempfile's own text names a folder that was never made.
                let cause = fault.cause().map_or(fault.to_string(), |_| kind.to_string());
                refusals += &format!("; {}: {cause}", printable(&place));
            }
        }
    }
    let cause = format_args!("cannot make a temporary folder, so set TMPDIR{refusals}");
    Err(Error::new(Errno::EIO, cause))
}
