//! Deletes what a layer's whiteouts and entries displace.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use keelfs_base::{Error, Stat};
use keelfs_client::queue::{Answer, At, Base, Changes, Operation, Queue};
use nix::errno::Errno;

use super::pipeline::if_present;
use crate::job::{Job, Result};
use crate::listing::Listing;
use crate::path::{self, join, split_last};

/// Bounds their hashes to about 300 MiB.
const PLACED_MAX: usize = 1 << 24;

/// The paths that the current layer has placed, with the directories above them. A whiteout
/// spares them, so it does not matter where in the layer it comes.
#[derive(Default)]
pub struct Placed {
    /// Its key is secret, so no archive can make two paths collide.
    hasher: RandomState,
    hashes: HashSet<u64>,
}

impl Placed {
    pub fn add(&mut self, path: &[u8]) -> Result<()> {
        for path in path::ancestors(path) {
            if !self.hashes.insert(self.hasher.hash_one(path)) {
                break;
            }
        }
        match self.hashes.len() {
            ..=PLACED_MAX => Ok(()),
            _ => Err(Error::new(Errno::EFBIG, format_args!("over {PLACED_MAX} entries"))),
        }
    }

    fn has(&self, path: &[u8]) -> bool {
        self.hashes.contains(&self.hasher.hash_one(path))
    }
}

struct Level {
    directory: Stat,
    path: Vec<u8>,
    names: Listing<()>,
}

fn stat(queue: &mut Queue, directory: &Stat, name: &[u8]) -> Result<Stat> {
    let at = At::child(Base::Inode(directory.ino), name);
    queue.call(Operation::Stat { at }).and_then(Answer::stat)
}

fn list(queue: &mut Queue, directory: Stat, path: Vec<u8>) -> Result<Level> {
    let mut names = Listing::new();
    queue.list(Base::Inode(directory.ino), |name, _| match path::is_plain_name(name) {
        true => names.push(name, ()),
        false => Err(Error::corrupt("an illegal name")),
    })?;
    Ok(Level { directory, path, names: names.sorted() })
}

/// The root's `lost+found` belongs to the file system, and not to a lower layer.
fn is_lost_and_found(queue: &mut Queue, parent: &Stat, name: &[u8], found: &Stat) -> Result<bool> {
    Ok(name == b"lost+found"
        && found.kind.is_dir()
        && stat(queue, parent, b"..")?.ino == parent.ino)
}

/// Removes the tree that is called `only` in the directory at `path`, or with `None` all that the
/// directory holds, except for what is `spared`. Directories that stay keep their times.
pub fn prune(
    job: &Job,
    queue: &mut Queue,
    (path, directory): (&[u8], Stat),
    only: Option<&[u8]>,
    spared: &Placed,
) -> Result<()> {
    let mut levels = vec![match only {
        None => list(queue, directory, path.to_vec())?,
        Some(name) => {
            let mut names = Listing::new();
            names.push(name, ())?;
            Level { directory, path: path.to_vec(), names }
        }
    }];
    let mut entered = HashSet::from([directory.ino]);
    while let Some(level) = levels.last_mut() {
        job.check_interrupt()?;
        let base = Base::Inode(level.directory.ino);
        let Some((name, ())) = level.names.pop() else {
            let (path, modified) = (std::mem::take(&mut level.path), level.directory.modified);
            levels.pop();
            if let Some(parent) = levels.last().filter(|_| !spared.has(&path)) {
                let at = At::child(Base::Inode(parent.directory.ino), split_last(&path).1);
                queue.call(Operation::RemoveDir { at })?;
            } else {
                let changes = Changes { modified: Some(modified), ..Changes::default() };
                // Only its owner may, and not every file system has times.
                let _ = queue.call(Operation::Change { at: At::itself(base), changes });
            }
            continue;
        };
        let path = join(&level.path, &name);
        match if_present(stat(queue, &level.directory, &name))? {
            Some(found) if is_lost_and_found(queue, &level.directory, &name, &found)? => {}
            Some(found) if found.kind.is_dir() => {
                // A corrupt image must not lead the deleting out of the tree.
                let is_stray = stat(queue, &found, b"..")?.ino != level.directory.ino;
                if is_stray || !entered.insert(found.ino) {
                    return Err(Error::corrupt("a directory has more than one name"));
                }
                if levels.len() > path::DEPTH_MAX {
                    return Err(path::too_deep());
                }
                levels.push(list(queue, found, path)?);
            }
            Some(_) if !spared.has(&path) => {
                queue.call(Operation::Unlink { at: At::child(base, &name) })?;
            }
            _ => {}
        }
    }
    Ok(())
}
