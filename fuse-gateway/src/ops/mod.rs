//! Each request's fields, and the operation that they go to.
//!
//! What is missing here is answered with `ENOSYS`, after which the kernel stops asking: it polls
//! files and copies ranges by itself.

mod attributes;
mod contents;
mod controls;
mod listing;
mod locks;
mod names;
mod reading;
mod uncached;
mod write_behind;
mod writing;

use keelfs_base::{Errno, Result};
use keelfs_wire::file::{Content, Reply, Request};

use crate::job::{Answer, Fields, Job, handle};
use crate::kernel::abi::{
    AttributesOut, CreateIn, FlushIn, MakeDirectoryIn, MakeNodeIn, OpenOut, SetAttributesIn,
    opcode, valid,
};
use crate::kernel::convert;

pub async fn run(job: &Job<'_>) -> Result<Answer> {
    let (mut fields, node) = (Fields(&job.message.body), job.message.header.node);
    let done = |()| Answer::EMPTY;
    let described = |stat| {
        let attributes = convert::attributes(node, &job.shown(stat));
        Answer::of(&AttributesOut { valid_seconds: job.attribute_lifetime(), _rest: 0, attributes })
    };
    match job.message.header.opcode {
        opcode::LOOKUP => job.look_up(fields.name()?).await,
        opcode::GETATTR => job.stat(job.ino).await.map(described),
        opcode::STATX => {
            let stat = job.shown(job.stat(job.ino).await?);
            Ok(Answer::of(&convert::statx(node, &stat, job.attribute_lifetime())))
        }
        opcode::SETATTR => {
            let asked: SetAttributesIn = fields.next()?;
            let drops_set_id = asked.valid & valid::DROP_SET_ID != 0;
            let is_after_writes = asked.valid == valid::MODIFIED | valid::CHANGED | valid::FILE;
            match job.set_attributes(convert::changes(&asked), drops_set_id).await {
                // `chattr +a` or `+i` forbids it. The cached writes have set the times anyway.
                Err(error) if is_after_writes && error.errno() == Errno::EPERM => {
                    job.stat(job.ino).await.map(described)
                }
                outcome => outcome.map(described),
            }
        }
        opcode::READLINK => job.read_link().await,
        opcode::SYMLINK => {
            let (name, target) = (fields.name()?, fields.name()?);
            job.make(name, Content::Symlink(target), job.creation(0o777, 0)).await
        }
        opcode::MKNOD => {
            let MakeNodeIn { mode, device, umask, .. } = fields.next()?;
            job.make(fields.name()?, convert::content(mode, device)?, job.creation(mode, umask))
                .await
        }
        opcode::MKDIR => {
            let MakeDirectoryIn { mode, umask } = fields.next()?;
            job.make_directory(fields.name()?, job.creation(mode, umask)).await
        }
        opcode::LINK => job.add_link(job.config.ino(fields.next()?), fields.name()?).await,
        opcode::UNLINK => job.remove(fields.name()?, false).await.map(done),
        opcode::RMDIR => job.remove(fields.name()?, true).await.map(done),
        opcode @ (opcode::RENAME | opcode::RENAME2) => {
            let directory = job.config.ino(fields.next()?);
            let [flags, _] = if opcode == opcode::RENAME2 { fields.next()? } else { [0; 2] };
            job.rename(fields.name()?, directory, fields.name()?, flags).await.map(done)
        }
        opcode @ (opcode::CREATE | opcode::TMPFILE) => {
            let CreateIn { flags, mode, umask, .. } = fields.next()?;
            let name = if opcode == opcode::CREATE { fields.name()? } else { b"" };
            job.create(name, flags, job.creation(mode, umask)).await
        }
        opcode::OPEN => job.open_file(fields.next()?).await,
        opcode::READ => job.read(fields.next()?).await,
        opcode::WRITE => job.write(fields.next()?).await,
        opcode::FALLOCATE => job.set_space(fields.next()?).await.map(done),
        // We would call dirty pages a hole. Without us, the kernel finds none.
        opcode::LSEEK if !job.config.writeback => job.seek(fields.next()?).await,
        // Only a process's locks make a close matter before the last.
        opcode::FLUSH if job.config.is_shared => {
            let FlushIn { file, lock_owner, .. } = fields.next()?;
            job.drop_locks_of(lock_owner, handle(file)).await.map(done)
        }
        opcode::RELEASE => job.release(handle(fields.next()?)).await.map(done),
        opcode::FSYNC | opcode::FSYNCDIR | opcode::SYNCFS | opcode::DESTROY => {
            job.sync().await.map(done)
        }
        opcode::OPENDIR if !job.config.kernel_opens_directories => {
            Ok(Answer::of(&OpenOut::default()))
        }
        opcode::RELEASEDIR => Ok(Answer::EMPTY),
        opcode::READDIRPLUS => job.list(fields.next()?).await,
        opcode::STATFS => {
            job.await_freed_space().await;
            let Reply::Volume(volume) = job.call(Request::StatVolume).await? else {
                return Err(Errno::EPROTO.into());
            };
            Ok(Answer::of(&convert::volume(&volume)))
        }
        opcode::ACCESS => job.check_access(fields.next::<u32>()? as u8).await.map(done),
        opcode::GETXATTR => {
            let [room_bytes, _] = fields.next()?;
            sized(room_bytes, job.get_xattr(fields.name()?).await?)
        }
        opcode::LISTXATTR => sized(fields.next()?, job.list_xattrs().await?),
        opcode::SETXATTR => {
            let [len, flags]: [u32; 2] = fields.next()?;
            let name = fields.name()?;
            let value = job.in_ring(job.message.body.len() - fields.0.len(), len as usize)?;
            job.set_xattr(name, value, flags as i32).await.map(done)
        }
        opcode::REMOVEXATTR => job.remove_xattr(fields.name()?).await.map(done),
        opcode::GETLK => job.get_lock(fields.next()?).await,
        opcode::SETLK => job.set_lock(fields.next()?, false).await.map(done),
        opcode::SETLKW => job.set_lock(fields.next()?, true).await.map(done),
        opcode::IOCTL => job.control(fields.next()?, fields).await,
        _ => Err(Errno::ENOSYS.into()),
    }
}

/// With no room, the caller wants only the length.
fn sized(room_bytes: u32, bytes: Vec<u8>) -> Result<Answer> {
    match room_bytes as usize {
        0 => Ok(Answer::of(&[bytes.len() as u32, 0])),
        room_bytes if bytes.len() > room_bytes => Err(Errno::ERANGE.into()),
        _ => Ok(Answer::Bytes(bytes)),
    }
}
