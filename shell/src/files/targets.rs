//! Keeps a copy or a move from landing on another file that FAT finds under the same name.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use libfs::Session;
use nix::errno::Errno;
use transfer::internal::{may_be_short_name, short_name_is_taken};

use super::{Place, base_name, beside, bytes, entries, folded_name, is_one_entry};
use crate::outcome::{About, Outcome, errno, failed, shown};

/// What one command has made of its operands in one directory.
#[derive(Default)]
pub struct Targets {
    /// By their folded names.
    made: HashMap<String, Vec<PathBuf>>,
    merged: Merged,
}

/// The names that earlier sources have brought to one directory. A source is listed only when a
/// later one reaches the same place.
#[derive(Default)]
struct Merged {
    unlisted: Vec<PathBuf>,
    /// By their folded names.
    names: HashMap<String, Vec<(OsString, Merged)>>,
}

impl Merged {
    fn below(&mut self, name: &OsStr) -> &mut Self {
        let spellings = self.names.entry(folded_name(name.as_ref())).or_default();
        let index = spellings.iter().position(|(it, _)| it == name).unwrap_or(spellings.len());
        if index == spellings.len() {
            spellings.push((name.to_owned(), Self::default()));
        }
        &mut spellings[index].1
    }

    /// What cannot be listed has not been copied either, and the copy has said so.
    fn list(&mut self, session: &Session) {
        for directory in std::mem::take(&mut self.unlisted) {
            for (name, kind) in entries(session, &directory).unwrap_or_default() {
                self.below(&name).unlisted.extend(kind.is_dir().then(|| directory.join(&name)));
            }
        }
    }

    /// `target` is this directory, and is to get the entries of `source`.
    fn check_entries(&mut self, session: &Session, source: &Path, target: &Path) -> Outcome {
        self.list(session);
        if self.names.is_empty() {
            return Ok(());
        }
        let names = entries(session, source).unwrap_or_default();
        names.iter().try_for_each(|(name, _)| {
            self.check_entry(session, &source.join(name), &target.join(name))
        })
    }

    /// `target` lies in this directory.
    fn check_entry(&mut self, session: &Session, source: &Path, target: &Path) -> Outcome {
        self.list(session);
        for (name, below) in self.names.get_mut(&folded_name(target)).into_iter().flatten() {
            if name == base_name(target).as_os_str() {
                below.check_entries(session, source, target)?;
            } else if is_one_entry(session, &beside(target, &name), target) {
                return just_made(&beside(target, name), source);
            }
        }
        Ok(())
    }
}

fn just_made(target: &Path, source: &Path) -> Outcome {
    failed(target, format_args!("just made; not replacing it with {}", shown(source)))
}

/// Whether a source's entries go into the destination itself.
fn is_nameless(source: &Path) -> bool {
    matches!(bytes(base_name(source)), b"" | b"." | b"..")
}

impl Targets {
    /// Fails if `source` would replace an earlier target, or an entry with another name. So it does
    /// if anything below it would replace what an earlier source has in another case.
    pub fn check(&mut self, session: &Session, source: &Path, target: &Path) -> Outcome {
        let is_replaced = |earlier: &PathBuf| match earlier == target {
            true => session.symlink_metadata(target).is_ok_and(|it| !it.is_dir()),
            false => is_one_entry(session, earlier, target),
        };
        if self.made.get(&folded_name(target)).is_some_and(|made| made.iter().any(is_replaced)) {
            return just_made(target, source);
        }
        match is_nameless(source) {
            true => self.merged.check_entries(session, source, target)?,
            false => self.merged.check_entry(session, source, target)?,
        }
        refuse_short_name(&Place::new(session, target))
    }

    pub fn add(&mut self, source: &Path, target: PathBuf) {
        let merged = match is_nameless(source) {
            true => &mut self.merged,
            false => self.merged.below(base_name(source).as_os_str()),
        };
        merged.unlisted.push(source.to_owned());
        self.made.entry(folded_name(&target)).or_default().push(target);
    }
}

/// Fails if `target` exists only as the short name of an entry with a long one.
pub fn refuse_short_name(target: &Place) -> Outcome {
    if !may_be_short_name(bytes(base_name(&target.path))) || target.metadata(false).is_err() {
        return Ok(());
    }
    let names = match entries(&target.session, &beside(&target.relative, ".")) {
        // FAT has no directory that can be searched but not listed.
        Err(error) if errno(&error) == Errno::EACCES => return Ok(()),
        names => names.about(&target.path)?,
    };
    let folded = folded_name(&target.path);
    if names.iter().any(|(name, _)| keelfs_base::fold_case(&name.to_string_lossy()) == folded) {
        return Ok(());
    }
    Err(std::io::Error::from(short_name_is_taken())).about(&target.path)
}
