//! Visits a tree of an image that is being made, and so is trusted to be a tree.

use keelfs_base::Stat;
use keelfs_client::queue::{Answer, At, Base, Operation, Queue};

use crate::job::{Job, Result};
use crate::listing::Listing;
use crate::path::join;

/// Calls `visit` with each path from `top` down, in sorted order. That of `top` is empty.
pub fn walk(
    job: &Job,
    queue: &mut Queue,
    top: Stat,
    visit: &mut impl FnMut(&mut Queue, &[u8], Stat) -> Result<()>,
) -> Result<()> {
    let (mut levels, mut next) = (Vec::new(), Some((Vec::new(), top)));
    loop {
        job.check_interrupt()?;
        if let Some((path, stat)) = next.take() {
            visit(queue, &path, stat)?;
            if stat.kind.is_dir() {
                let mut names = Listing::new();
                queue.list(Base::Inode(stat.ino), |name, _| names.push(name, ()))?;
                levels.push((Base::Inode(stat.ino), path, names.sorted()));
            }
        }
        let Some((directory, path, names)) = levels.last_mut() else { return Ok(()) };
        match names.pop() {
            Some((name, ())) => {
                let stat = queue.call(Operation::Stat { at: At::child(*directory, &name) });
                next = Some((join(path, &name), stat.and_then(Answer::stat)?));
            }
            None => drop(levels.pop()),
        }
    }
}
