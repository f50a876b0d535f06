//! Keeps a copy or a move from landing on another file that FAT finds under the same name.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use libfs::Session;
use nix::errno::Errno;
use transfer::internal::{may_be_short_name, short_name_is_taken};

use super::{Place, base_name, beside, bytes, entries, folded_name, is_one_entry};
use crate::outcome::{About, Outcome, errno, failed, shown};

/// What one command has made of its operands in one directory, by their folded names.
#[derive(Default)]
pub struct Targets(HashMap<String, Vec<PathBuf>>);

impl Targets {
    /// Fails if `source` would replace an earlier target, or an entry with another name.
    pub fn check(&self, session: &Session, source: &Path, target: &Path) -> Outcome {
        let is_replaced = |earlier: &PathBuf| match earlier == target {
            true => session.symlink_metadata(target).is_ok_and(|it| !it.is_dir()),
            false => is_one_entry(session, earlier, target),
        };
        if self.0.get(&folded_name(target)).is_some_and(|made| made.iter().any(is_replaced)) {
            let cause = format_args!("just made; not replacing it with {}", shown(source));
            return failed(target, cause);
        }
        refuse_short_name(&Place::new(session, target))
    }

    pub fn add(&mut self, target: PathBuf) {
        self.0.entry(folded_name(&target)).or_default().push(target);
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
