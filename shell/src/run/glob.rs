//! Finds the paths that a pattern matches.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use keelfs_client::PATH_MAX_BYTES;
use libfs::FileType;
use nix::errno::Errno;

use crate::files::{self, HOST_PREFIX, Place};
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
    let steps = steps(pattern);
    let mut found = Vec::new();
    // Depth first, so that few directories are held open.
    let mut pending = vec![(Place::new(&shell.session, files::path(prefix)), &steps[..])];
    while let Some((place, steps)) = pending.pop() {
        let (path, is_last) = (files::bytes(&place.path), steps.len() == 1);
        let extended =
            |from: &Place, more: &[u8]| from.extended(files::path(&[path, more].concat()).into());
        match steps.split_first() {
            None => found.push(place.path.into_os_string()),
            Some((Step::Text(text), _)) if text.len() >= PATH_MAX_BYTES => {}
            Some((Step::Text(text), rest)) => {
                let place = extended(&place, text);
                if !is_last || place.metadata(false).is_ok() {
                    // What a wildcard matched has been counted.
                    spend(bytes_left, if is_last { text.len() } else { 0 })?;
                    pending.push((place, rest));
                }
            }
            Some((Step::Wildcard(pattern), rest)) => {
                shell.check_interrupt()?;
                let directory = place.entered();
                for (name, file_type) in entries(&extended(&directory, b"."))? {
                    let (name, may_lead_on) =
                        (name.as_bytes(), file_type.is_dir() || file_type.is_symlink());
                    if !(is_last || may_lead_on) || !pattern.matches_file_name(name) {
                        continue;
                    }
                    // A name from the image must never turn into a path of the host.
                    let needs_guard = path.is_empty() && name.starts_with(HOST_PREFIX);
                    let whole = [if needs_guard { b"./" } else { path }, name].concat();
                    spend(bytes_left, whole.len() + size_of::<OsString>())?;
                    pending.push((directory.extended(OsString::from_vec(whole).into()), rest));
                }
            }
        }
    }
    found.sort_unstable();
    Ok(found)
}

enum Step {
    /// Slashes, and components without a wildcard.
    Text(Vec<u8>),
    /// One component.
    Wildcard(Pattern),
}

fn steps(pattern: &[u8]) -> Vec<Step> {
    let (mut steps, mut text) = (Vec::new(), Vec::new());
    for (index, component) in pattern.split(|byte| *byte == b'/').enumerate() {
        text.extend((index > 0).then_some(b'/'));
        let component = Pattern::new(component);
        match component.literal() {
            Some(name) => text.extend(name),
            None => {
                steps.extend([Step::Text(std::mem::take(&mut text)), Step::Wildcard(component)])
            }
        }
    }
    steps.extend((!text.is_empty() || steps.is_empty()).then_some(Step::Text(text)));
    steps
}

/// As in sh, a directory that is missing or denied has no names.
fn entries(directory: &Place) -> Outcome<Vec<(OsString, FileType)>> {
    use Errno::{EACCES, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR};
    let entries = files::entries(&directory.session, &directory.relative);
    match entries.as_ref().map_err(errno) {
        Err(ENOENT | ENOTDIR | EACCES | ELOOP | ENAMETOOLONG) => Ok(Vec::new()),
        _ => entries.about(&directory.path),
    }
}
