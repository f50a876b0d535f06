//! Finds the paths that a pattern matches.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use nix::errno::Errno;

use crate::files::{self, HOST_PREFIX};
use crate::outcome::{About, Outcome, errno, usage};
use crate::state::Shell;
use crate::text::Pattern;

/// What one command's words may expand to. A million file names fit.
pub(super) const EXPANSION_MAX_BYTES: usize = 64 << 20;

pub(super) fn spend(bytes_left: &mut usize, bytes: usize) -> Outcome {
    match bytes_left.checked_sub(bytes) {
        Some(left) => *bytes_left = left,
        None => return usage(format!("an expansion is over {} MiB", EXPANSION_MAX_BYTES >> 20)),
    }
    Ok(())
}

/// The matches in byte order. Their size is taken from `bytes_left`.
pub fn matches(shell: &Shell, pattern: &[u8], bytes_left: &mut usize) -> Outcome<Vec<OsString>> {
    let (prefix, pattern) = files::split_host(pattern);
    let mut found = vec![prefix.to_vec()];
    let mut components = pattern.split(|byte| *byte == b'/').peekable();
    let mut unchecked = false;
    while let Some(component) = components.next() {
        let component = Pattern::new(component);
        let literal = component.literal();
        unchecked = literal.is_some();
        match literal {
            Some(name) => found.iter_mut().for_each(|path| path.extend(&name)),
            None => {
                for directory in std::mem::take(&mut found) {
                    for path in children(shell, &directory, &component)? {
                        spend(bytes_left, path.len() + size_of::<OsString>())?;
                        found.push(path);
                    }
                }
            }
        }
        if components.peek().is_some() {
            found.iter_mut().for_each(|path| path.push(b'/'));
        }
    }
    let mut found: Vec<_> = found.into_iter().map(OsString::from_vec).collect();
    found.retain(|path| !unchecked || shell.session.symlink_metadata(path).is_ok());
    found.sort_unstable();
    Ok(found)
}

/// `directory` is empty, the host prefix, or ends with a slash.
fn children(shell: &Shell, directory: &[u8], pattern: &Pattern) -> Outcome<Vec<Vec<u8>>> {
    shell.check_interrupt()?;
    let place = [directory, b"."].concat();
    let place = Path::new(OsStr::from_bytes(&place));
    let entries = match files::entries(&shell.session, place) {
        Ok(entries) => entries,
        Err(error) => {
            return match errno(&error) {
                Errno::ENOENT
                | Errno::ENOTDIR
                | Errno::EACCES
                | Errno::ELOOP
                | Errno::ENAMETOOLONG => Ok(Vec::new()),
                _ => Err(error).about(place),
            };
        }
    };
    let names = entries.iter().map(|(name, _)| name.as_bytes());
    let paths = names.filter(|name| pattern.matches_file_name(name)).map(|name| {
        // A name from the image must never turn into a path of the host.
        let needs_guard = directory.is_empty() && name.starts_with(HOST_PREFIX);
        [if needs_guard { b"./" } else { directory }, name].concat()
    });
    Ok(paths.collect())
}
