//! The ioctls of ext4 that everyday tools use: `chattr`, `lsattr`, `fstrim` and the label.
//!
//! For a file's flags, the kernel has checked the rights that every file system asks for. For the
//! rest it has not.

use keelfs_base::{Errno, Result};
use keelfs_wire::file::{Reply, Request};
use nix::{request_code_read, request_code_readwrite, request_code_write};
use zerocopy::IntoBytes;

use crate::gateway::into_stat;
use crate::job::{Answer, Fields, Job};
use crate::kernel::abi::IoctlIn;
use crate::kernel::connection::ALL_PAGES;

const LONG_BYTES: usize = size_of::<libc::c_long>();
const LABEL_BYTES: usize = 256;
/// `struct fsxattr`: the flags, and six words that ext4 leaves zero without project quotas.
type Extended = [u32; 7];
/// `struct fstrim_range`: a start, a length and the shortest run.
type Range = [u64; 3];

const GET_FLAGS: u32 = request_code_read!(b'f', 1, LONG_BYTES) as u32;
const SET_FLAGS: u32 = request_code_write!(b'f', 2, LONG_BYTES) as u32;
const GET_GENERATION: u32 = request_code_read!(b'v', 1, LONG_BYTES) as u32;
const GET_EXTENDED: u32 = request_code_read!(b'X', 31, size_of::<Extended>()) as u32;
const SET_EXTENDED: u32 = request_code_write!(b'X', 32, size_of::<Extended>()) as u32;
const TRIM: u32 = request_code_readwrite!(b'X', 121, size_of::<Range>()) as u32;
const GET_LABEL: u32 = request_code_read!(0x94, 49, LABEL_BYTES) as u32;
const SET_LABEL: u32 = request_code_write!(0x94, 50, LABEL_BYTES) as u32;

/// An inode's flag and the same as `struct fsxattr` has it: sync, immutable, append, no dump and
/// no access time.
const EXTENDED_FLAGS: [(u32, u32); 5] =
    [(0x08, 0x20), (0x10, 0x08), (0x20, 0x10), (0x40, 0x80), (0x80, 0x40)];
const IMMUTABLE: u32 = 0x10;
/// The flag that sends a file's data through the journal, which everyone shares.
const JOURNALS_DATA: u32 = 0x4000;

impl Job<'_> {
    pub async fn control(&self, asked: IoctlIn, mut input: Fields<'_>) -> Result<Answer> {
        let mut output = match asked.command {
            // These are declared with a `long`, but every program passes an `int`.
            GET_FLAGS => self.flags().await?.as_bytes().to_vec(),
            GET_GENERATION => self.stat(self.ino).await?.generation.as_bytes().to_vec(),
            SET_FLAGS => self.set_flags(input.next()?).await?,
            GET_EXTENDED => {
                let flags = self.flags().await?;
                let set = EXTENDED_FLAGS.iter().filter(|pair| flags & pair.0 != 0);
                let extended: Extended = [set.map(|pair| pair.1).sum(), 0, 0, 0, 0, 0, 0];
                extended.as_bytes().to_vec()
            }
            SET_EXTENDED => {
                let [mut wanted, _, _, project, ..]: Extended = input.next()?;
                let mut flags = self.flags().await?;
                for (ours, theirs) in EXTENDED_FLAGS {
                    flags = if wanted & theirs != 0 { flags | ours } else { flags & !ours };
                    wanted &= !theirs;
                }
                if wanted != 0 || project != 0 {
                    return Err(Errno::EOPNOTSUPP.into());
                }
                self.set_flags(flags).await?
            }
            TRIM | SET_LABEL if !self.is_privileged() => return Err(Errno::EPERM.into()),
            TRIM => {
                let [offset, len, minimum_bytes]: Range = input.next()?;
                self.await_freed_space().await;
                let trimmed =
                    length(self.call(Request::DiscardFree { offset, len, minimum_bytes }).await?)?;
                [offset, trimmed, minimum_bytes].as_bytes().to_vec()
            }
            GET_LABEL => match self.call(Request::StatVolume).await? {
                Reply::Volume(volume) => [&volume.label[..], b"\0"].concat(),
                _ => return Err(Errno::EPROTO.into()),
            },
            SET_LABEL => {
                self.once(Request::SetLabel { label: input.name()? }).await.map(|_| Vec::new())?
            }
            _ => return Err(Errno::ENOTTY.into()),
        };
        output.truncate(asked.out_bytes as usize);
        // The call's result comes first, with three words that only a retry would use.
        Ok(Answer::Bytes([[0u32; 4].as_bytes(), &output].concat()))
    }

    async fn flags(&self) -> Result<u32> {
        let at = self.hold(self.ino).await?.into();
        Ok(length(self.call(Request::GetFlags { at }).await?)? as u32)
    }

    async fn set_flags(&self, flags: u32) -> Result<Vec<u8>> {
        if !self.is_privileged() && (self.flags().await? ^ flags) & JOURNALS_DATA != 0 {
            return Err(Errno::EPERM.into());
        }
        if flags & IMMUTABLE != 0 && self.may_be_mapped(self.ino) {
            self.flush_pages(self.ino, ALL_PAGES).await;
        }
        let at = self.hold(self.ino).await?.into();
        let stat = into_stat(self.once(Request::SetFlags { at, flags }).await)?;
        self.known(self.ino)?.refresh(&stat);
        self.drop_attributes();
        Ok(Vec::new())
    }
}

fn length(reply: Reply) -> Result<u64> {
    match reply {
        Reply::Length(number) => Ok(number),
        _ => Err(Errno::EPROTO.into()),
    }
}
