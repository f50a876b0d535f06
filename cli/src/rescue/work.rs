//! The confined child's side of a rescue.

use std::os::fd::{AsRawFd, OwnedFd};

use keelfs_base::{Errno, Error, Result, encode, spelled};
use keelfs_ext4::layout::Layout;
use keelfs_ext4::raw::superblock::{self, Superblock};
use keelfs_ext4::rescue::{Event, Rescuer, Sink};
use keelfs_fat::Geometry;
use keelfs_fat::boot::BootSector;
use keelfs_fs_server::{Foreign, IDENTIFY_BYTES, Identity, identify, value_for_linux};
use keelfs_image::{Disk, Extent, Slice, WholeDisk};
use keelfs_sandbox::confine::Profile;
use keelfs_sandbox::job::{Job, Parent};
use nix::sys::socket::{MsgFlags, send};
use serde::{Deserialize, Serialize};

/// Small files go out together.
const BATCH_BYTES: usize = 64 << 10;
const SUPERBLOCK_END_BYTES: usize = superblock::OFFSET as usize + superblock::BYTES;
/// Partitions start at a multiple of this, or on old disks at sector 63.
const ALIGNMENT_BYTES: usize = 1 << 20;
const OLD_START_BYTES: u64 = 63 * 512;
/// How far a volume is looked for on a disk that has lost its table.
const SEARCH_BYTES: u64 = 16 << 30;
const SUGGESTIONS_MAX: usize = 4;

/// Its descriptors are the disk's, and a socket. Down that go frames, each a length and an
/// `Option<Event>`. A file's data follows its frame, and `None` is the last.
#[derive(Serialize, Deserialize)]
pub struct RescueJob {
    pub disk: WholeDisk,
    pub volume: Extent,
}

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    Sent,
    /// FAT or xv6. Nothing was sent.
    OtherFormat,
    /// FAT32 that has lost its boot sector, of which a copy lies at this offset. Nothing was sent.
    FatBackup(u64),
}

impl Job for RescueJob {
    const NAME: &'static str = "rescue";
    const PROFILE: Profile = Profile::Reader;
    type Output = Outcome;
    type Request = ();

    fn run(self, descriptors: Vec<OwnedFd>, parent: &Parent<Self>) -> Result<Outcome> {
        let [disk, socket] = <[_; 2]>::try_from(descriptors).map_err(|_| Errno::EBADF)?;
        let mut disk = Slice::new(self.disk.open(disk)?, self.volume);
        let head = read_head(&mut disk);
        let identity = identify(&head);
        if matches!(identity, Identity::Unknown | Identity::Foreign(Foreign { name: "FAT", .. }))
            && let Some(offset) = find_fat_backup(&head)
        {
            return Ok(Outcome::FatBackup(offset));
        }
        match identity {
            Identity::Fat | Identity::Xv6 => return Ok(Outcome::OtherFormat),
            Identity::Foreign(it) => {
                return Err(Error::invalid(format_args!("this is {}", it.advice)));
            }
            Identity::Ext | Identity::Unknown => {}
        }
        let progress = |bytes| parent.progress(bytes);
        let Some(rescuer) = Rescuer::open(&mut disk, &progress)? else {
            return Err(self.explain_absence(&mut disk, parent)?);
        };
        let mut sender = Sender { socket, batch: Vec::new() };
        rescuer.run(&mut sender)?;
        sender.frame(None)?;
        sender.flush().map(|()| Outcome::Sent)
    }
}

impl RescueJob {
    /// A card that has lost its first sectors has lost its partition table, and often nothing else.
    fn explain_absence(&self, disk: &mut dyn Disk, parent: &Parent<Self>) -> Result<Error> {
        let (end, mut bytes) = (disk.size().min(SEARCH_BYTES), [0; SUPERBLOCK_END_BYTES]);
        let starts = [OLD_START_BYTES].into_iter().chain((0..end).step_by(ALIGNMENT_BYTES).skip(1));
        let (mut found, mut covered) = (Vec::new(), 0);
        for start in starts {
            parent.progress(0)?;
            if start < covered
                || found.len() == SUGGESTIONS_MAX
                || disk.read_at(start, &mut bytes).is_err()
            {
                continue;
            }
            let superblock = Superblock::parse(&bytes, superblock::OFFSET as usize)?;
            if let Some(layout) = Layout::new(&superblock).ok().filter(|_| superblock.group == 0) {
                covered = start.saturating_add(layout.blocks * layout.block_bytes as u64);
                found.push(format!("--offset {}", spelled(self.volume.offset + start)));
            }
        }
        let advice = match found.is_empty() {
            true => String::new(),
            false => format!("; there is one further on, so try {}", found.join(" or ")),
        };
        Ok(Error::invalid(format_args!(
            "it starts with no ext2, ext3 or ext4 superblock, and has no backup of one{advice}"
        )))
    }
}

/// It is the sixth sector after the first, whatever their size.
fn find_fat_backup(head: &[u8]) -> Option<u64> {
    [512, 1024, 2048, 4096].map(|sector_bytes| 6 * sector_bytes).into_iter().find(|offset| {
        let sector = head.get(*offset as usize..).and_then(BootSector::recognize);
        sector.is_some_and(|it| Geometry::of(&it).is_ok_and(|it| it.backup_offset == Some(*offset)))
    })
}

/// As much as can be read.
fn read_head(disk: &mut dyn Disk) -> Vec<u8> {
    let read = |len: usize| {
        let mut head = vec![0; disk.size().min(len as u64) as usize];
        disk.read_at(0, &mut head).ok().map(|()| head)
    };
    [IDENTIFY_BYTES, SUPERBLOCK_END_BYTES].into_iter().find_map(read).unwrap_or_default()
}

struct Sender {
    socket: OwnedFd,
    batch: Vec<u8>,
}

impl Sender {
    fn frame(&mut self, event: Option<Event>) -> Result<()> {
        let mut body = Vec::new();
        encode(&event, &mut body);
        self.data(&(body.len() as u32).to_le_bytes())?;
        self.data(&body)
    }

    fn flush(&mut self) -> Result<()> {
        send_all(&self.socket, &self.batch).map(|()| self.batch.clear())
    }
}

/// A job that only reads may not call `write`.
fn send_all(socket: &OwnedFd, mut bytes: &[u8]) -> Result<()> {
    while !bytes.is_empty() {
        match send(socket.as_raw_fd(), bytes, MsgFlags::MSG_NOSIGNAL) {
            Err(Errno::EINTR) => {}
            sent => bytes = &bytes[sent?..],
        }
    }
    Ok(())
}

impl Sink for Sender {
    fn event(&mut self, mut event: Event) -> Result<()> {
        if let Event::Entry(entry) = &mut event {
            let count = entry.xattrs.len();
            let converted = |(name, value): (Vec<u8>, _)| {
                value_for_linux(&name, value).map(|value| (name, value))
            };
            entry.xattrs =
                std::mem::take(&mut entry.xattrs).into_iter().filter_map(converted).collect();
            if entry.xattrs.len() < count {
                let text = "doubtful: it has a malformed ACL".to_owned();
                self.frame(Some(Event::Problem(Some(entry.path.clone()), text)))?;
            }
        }
        let is_awaited = !matches!(event, Event::Entry(_));
        self.frame(Some(event))?;
        if is_awaited { self.flush() } else { Ok(()) }
    }

    fn data(&mut self, bytes: &[u8]) -> Result<()> {
        if self.batch.len() + bytes.len() <= BATCH_BYTES {
            self.batch.extend_from_slice(bytes);
            return Ok(());
        }
        self.flush().and_then(|()| send_all(&self.socket, bytes))
    }
}
