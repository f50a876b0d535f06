//! Listing a directory, with the attributes of its entries.

use keelfs_base::{Errno, Kind, Result, decode};
use keelfs_wire::file::{DirEntry, Reply, Request};
use zerocopy::IntoBytes;

use crate::gateway::into_stat;
use crate::job::{Answer, Job};
use crate::kernel::abi::{DirectoryEntry, EntryOut, TransferIn};
use crate::state::recovery::STEP_MAX_CHANGES;

/// An entry takes about as much in fs-server's page as in the kernel's. This much more leaves
/// one over, whose cookie says what offset the one before it can have.
const SPARE_BYTES: usize = 1024;
/// More would be asked for again, if the program's own buffer is the usual one.
const PAGE_MAX_BYTES: usize = 128 << 10;
const _: () = assert!(PAGE_MAX_BYTES / size_of::<DirectoryEntry>() < STEP_MAX_CHANGES / 2);
/// `.` and `..` take the first two offsets, and fs-server's cookies come after them.
const DOTS: u64 = 2;

struct Page {
    bytes: Vec<u8>,
    room_bytes: usize,
}

impl Page {
    fn has_room_for(&self, name: &[u8]) -> bool {
        self.bytes.len() + size_of::<DirectoryEntry>() + name.len().next_multiple_of(8)
            <= self.room_bytes
    }

    fn add(&mut self, name: &[u8], node: u64, kind: Kind, offset: u64, entry: EntryOut) {
        let (name_bytes, kind) = (name.len() as u32, u32::from(kind.mode_bits() >> 12));
        self.bytes.extend(DirectoryEntry { entry, ino: node, offset, name_bytes, kind }.as_bytes());
        self.bytes.extend(name);
        self.bytes.resize(self.bytes.len().next_multiple_of(8), 0);
    }
}

impl Job<'_> {
    pub async fn list(&self, TransferIn { offset, len, .. }: TransferIn) -> Result<Answer> {
        let room_bytes = PAGE_MAX_BYTES.min(len as usize);
        let mut page = Page { bytes: Vec::with_capacity(room_bytes), room_bytes };
        if offset == 0 {
            self.note_access_now().await;
            page.add(b".", self.message.header.node, Kind::Directory, 1, EntryOut::default());
        }
        if offset < DOTS {
            let at = self.child(self.ino, b"..").await?;
            let ino = match into_stat(self.call(Request::Stat { at }).await) {
                // A damaged first block must not hide the names in the others.
                Err(error) if error.is_corruption() => self.ino,
                parent => parent?.ino,
            };
            page.add(b"..", self.config.node(ino), Kind::Directory, DOTS, EntryOut::default());
        }
        let Some(cookie) = self.offsets.cookie(if offset > DOTS { offset } else { 0 }) else {
            return Ok(Answer::EMPTY);
        };
        let directory = self.hold(self.ino).await?;
        let read = |into| Request::ReadDir { directory, cookie, with_stats: true, into };
        let (buffer, Reply::Entries { finished, .. }) =
            self.fetch(room_bytes + SPARE_BYTES, read).await?
        else {
            return Err(Errno::EPROTO.into());
        };
        let entries: Vec<DirEntry> = decode(buffer.bytes())?;
        // The last entry of a page waits for the next page, which shows what follows it. An only
        // one cannot, since an empty page would end the listing: it comes just before damage.
        let last = match &entries[..] {
            _ if finished => Some(u64::MAX),
            [only] => Some(only.cookie),
            _ => None,
        };
        let following = entries.iter().skip(1).map(|next| next.cookie).chain(last);
        for (entry, next) in entries.iter().zip(following) {
            if !page.has_room_for(&entry.name) {
                break;
            }
            // Without attributes the entry is only listed. Using it gives the error.
            let found = entry.stat.and_then(|stat| self.found(&entry.name, &stat).ok());
            let (node, offset) =
                (self.config.node(entry.ino), self.offsets.offset(entry.cookie, next));
            page.add(&entry.name, node, entry.kind, offset, found.unwrap_or_default());
        }
        Ok(Answer::Bytes(page.bytes))
    }
}
