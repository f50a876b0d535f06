//! Carries out a device table in a new image.

use std::path::Path;

use keelfs_base::{DeviceId, Error, Kind, Printable, Stat};
use keelfs_client::queue::{Answer, At, Base, Changes, New, Operation, Queue};
use nix::errno::Errno;

use super::capabilities::{self, Capabilities};
use super::device_table::{DeviceTable, Row, Subject};
use crate::accounts::{Accounts, Database};
use crate::image::{if_present, read_xattr, walk};
use crate::job::{Job, Named, Result};
use crate::mounts::{Place, Volumes};
use crate::path::{join, split_last};

/// The table's paths start at the mount point `top`.
pub fn apply_table(
    job: &Job,
    volumes: &Volumes<'_>,
    top: &[u8],
    table: &DeviceTable,
) -> Result<()> {
    let Some(first) = volumes.sessions.iter().flatten().next() else { return Ok(()) };
    let mut accounts = Accounts::new(first);
    let queues = volumes.sessions.iter().map(|session| session.map(Queue::new).transpose());
    let mut queues = queues.collect::<Result<Vec<_>, _>>()?;
    for row in &table.rows {
        let mut id = |database, file, name: &str| {
            accounts.id(database, Path::new("/"), name).ok_or_else(|| {
                let name = Printable(name.as_bytes());
                row.location
                    .invalid(format_args!("{name:?} is no number, and not in the image's {file}"))
            })
        };
        let changes = Changes {
            uid: Some(id(Database::Users, "/etc/passwd", &row.user)?),
            gid: Some(id(Database::Groups, "/etc/group", &row.group)?),
            permissions: row.permissions,
            ..Changes::default()
        };
        for (path, device) in table.nodes(row) {
            job.check_interrupt()?;
            let path = join(top, &path);
            let apply = |Place { volume, path }| {
                let queue = queues[volume].as_mut();
                let queue = queue.ok_or_else(|| volumes.mounts.has_no_volume(volume))?;
                let mut writer = RowWriter { job, queue, table, row, changes };
                volumes.on(volume, |_| writer.apply(&[b"/", &path[..]].concat(), device))
            };
            let applied =
                places(volumes, row, &path).and_then(|it| it.into_iter().try_for_each(apply));
            applied.named(&[b"/", &path[..]].concat()).named(&row.location.name())?;
        }
    }
    Ok(())
}

/// Where a row's `path` lies. A row for a whole tree also reaches the volumes that are mounted in it.
fn places(volumes: &Volumes<'_>, row: &Row, path: &[u8]) -> Result<Vec<Place>> {
    let own = volumes.mounts.locate(path, row.subject != Subject::One(Kind::Symlink))?;
    let mounted =
        volumes.from(path).filter(|it| row.subject == Subject::Tree && it.0 != own.volume);
    let mut places: Vec<_> =
        mounted.map(|(volume, _)| Place { volume, path: Vec::new() }).collect();
    places.insert(0, own);
    Ok(places)
}

/// One row at work.
struct RowWriter<'a> {
    job: &'a Job<'a>,
    queue: &'a mut Queue,
    table: &'a DeviceTable,
    row: &'a Row,
    changes: Changes,
}

fn at(path: &[u8]) -> At<'_> {
    At { base: Base::Root, path, follow: true }
}

impl RowWriter<'_> {
    fn stat(&mut self, path: &[u8]) -> Result<Option<Stat>> {
        if_present(self.queue.call(Operation::Stat { at: at(path) }).and_then(Answer::stat))
    }

    /// The symlink that has this very name.
    fn symlink(&mut self, path: &[u8]) -> Result<Option<Stat>> {
        let at = At { follow: false, ..at(path) };
        let found = if_present(self.queue.call(Operation::Stat { at }).and_then(Answer::stat))?;
        Ok(found.filter(|found| found.kind.is_symlink()))
    }

    fn apply(&mut self, path: &[u8], device: DeviceId) -> Result<()> {
        let wanted = match self.row.subject {
            Subject::One(file_type) => file_type,
            Subject::OptionalFile => Kind::File,
            Subject::Tree => Kind::Directory,
        };
        let named = if wanted.is_symlink() { self.symlink(path)? } else { None };
        let found = if named.is_some() { named } else { self.stat(path)? };
        let found = match (found, self.row.subject) {
            (Some(found), Subject::OptionalFile) if !found.kind.is_file() => return Ok(()),
            (Some(found), _) => found,
            (None, Subject::OptionalFile) => return Ok(()),
            (None, Subject::Tree) => return Err(Errno::ENOENT.into()),
            (None, Subject::One(_)) => match self.symlink(path)? {
                Some(_) if self.table.is_buildroots => {
                    return Err(Error::new(Errno::ENOENT, "a symlink that leads nowhere"));
                }
                Some(dangling) => dangling,
                None => self.make(path, wanted, device)?,
            },
        };
        let is_device = matches!(wanted, Kind::CharDevice | Kind::BlockDevice);
        if found.kind != wanted || is_device && found.device != device {
            if self.table.is_buildroots {
                return Err(Error::new(Errno::EEXIST, "it exists with another type or number"));
            }
            self.warn(path, "exists with another type or number, and gets only the owner and mode");
        }
        if self.row.subject != Subject::Tree {
            return give(self.queue, found, self.changes, self.row.capabilities);
        }
        let changes = self.changes;
        walk(self.job, self.queue, found, &mut |queue, _, stat| give(queue, stat, changes, None))
    }

    fn warn(&self, path: &[u8], what: &str) {
        self.job.warn(&self.row.location.name(), format_args!("{} {what}", Printable(path)));
    }

    fn make(&mut self, path: &[u8], file_type: Kind, device: DeviceId) -> Result<Stat> {
        if file_type.is_symlink() || file_type.is_file() && self.table.is_buildroots {
            return Err(Errno::ENOENT.into());
        } else if file_type.is_file() {
            self.warn(path, "is missing, and is made empty");
        }
        let ends = (1..path.len()).filter(|&end| file_type.is_dir() && path[end] == b'/');
        for parent in ends.map(|end| &path[..end]) {
            if self.stat(parent)?.is_none() {
                self.queue.call(Operation::Make {
                    at: at(parent),
                    new: New::Directory,
                    permissions: 0o755,
                })?;
            }
        }
        let make =
            Operation::Make { at: at(path), new: New::Node(file_type, device), permissions: 0o755 };
        if_present(self.queue.call(make).and_then(Answer::stat))?.ok_or_else(|| {
            let parent = Printable(split_last(path).0);
            Error::new(Errno::ENOENT, format_args!("{parent} is missing; add a d line for it"))
        })
    }
}

/// A change of owner clears capabilities and set-ID bits, so what the row leaves alone is put back.
fn give(
    queue: &mut Queue,
    stat: Stat,
    changes: Changes,
    wanted: Option<Capabilities>,
) -> Result<()> {
    let (at, name) = (At::itself(Base::Inode(stat.ino)), capabilities::XATTR);
    let value = match wanted {
        None if stat.has_xattrs => read_xattr(queue, at, name)?,
        wanted => wanted.map(Capabilities::encode),
    };
    let permissions = changes.permissions.unwrap_or(stat.permissions);
    let permissions = Some(permissions).filter(|_| !stat.kind.is_symlink());
    queue.call(Operation::Change { at, changes: Changes { permissions, ..changes } })?;
    value.map_or(Ok(()), |value| queue.set_xattr(at, name, &value))
}
