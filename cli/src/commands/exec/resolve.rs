//! Paths as a program will see them once the image is its root.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Result};

/// As many as Linux follows in one path.
const SYMLINKS_MAX: usize = 40;

/// Where `path` leads, as a path of the host below `root` that has no symlink there. It need not
/// exist. The kernel would follow an absolute symlink out of the image.
pub(super) fn resolve(root: &Path, path: &Path) -> Result<PathBuf> {
    let backwards = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
    let (mut resolved, mut pending, mut links) = (root.to_owned(), backwards(path), 0);
    while let Some(name) = pending.pop() {
        match name.as_encoded_bytes() {
            b"/" => root.clone_into(&mut resolved),
            b".." if resolved != root => drop(resolved.pop()),
            b"." | b".." => {}
            _ => match fs::read_link(resolved.join(&name)) {
                Ok(_) if links == SYMLINKS_MAX => return Err(Errno::ELOOP.into()),
                Ok(target) => {
                    links += 1;
                    pending.extend(backwards(&target));
                }
                Err(_) => resolved.push(name),
            },
        }
    }
    Ok(resolved)
}
