//! What a gateway reads from the kernel and writes to it, over the device or in the simulator.

use std::io::IoSlice;
use std::ops::Range;

use keelfs_base::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, OutHeader, notify};

/// Every byte of a file.
pub const ALL_PAGES: Range<u64> = 0..u64::MAX;

/// A notification fails only if the kernel has nothing to drop, or the mount is gone. So those
/// methods return nothing.
pub trait Connection {
    /// As `read` on the device, which does not block.
    fn read(&self, into: &mut [u8]) -> nix::Result<usize>;

    /// As `writev` on the device.
    fn write(&self, message: &[IoSlice<'_>]) -> nix::Result<()>;

    /// The length of the next message, if one waits. `ENODEV` if none can come any more.
    #[inline]
    fn receive(&self, into: &mut [u8]) -> nix::Result<Option<usize>> {
        match self.read(into) {
            Err(Errno::EAGAIN | Errno::EINTR | Errno::ENOENT) => Ok(None),
            Err(Errno::ECONNABORTED) => Err(Errno::ENODEV),
            outcome => outcome.map(Some),
        }
    }

    fn send(&self, error: i32, unique: u64, parts: [&[u8]; 2]) -> nix::Result<()> {
        let len = (size_of::<OutHeader>() + parts[0].len() + parts[1].len()) as u32;
        let header = OutHeader { len, error, unique };
        self.write(&[header.as_bytes(), parts[0], parts[1]].map(IoSlice::new))
    }

    /// This fails only if the mount is gone, which the next [`Self::receive`] tells.
    fn reply(&self, unique: u64, answer: Result<&[u8], Errno>) {
        let error = answer.err().map_or(0, |errno| -(errno as i32));
        let _ = self.send(error, unique, [answer.unwrap_or_default(), &[]]);
    }

    /// Whether a request has been delivered and not answered. The question has the form of an
    /// answer to an interruption, which changes nothing.
    fn awaits_reply(&self, unique: u64) -> bool {
        self.send(0, unique | abi::INTERRUPTION, [&[], &[]]).is_ok()
    }

    /// Puts every unanswered request back at the head of the kernel's queue.
    fn resend(&self) -> nix::Result<()> {
        self.send(notify::RESEND, 0, [&[], &[]])
    }

    fn drop_attributes(&self, node: u64) {
        let _ = self.send(notify::STALE_INODE, 0, [[node, u64::MAX, 0].as_bytes(), &[]]);
    }

    /// Drops the attributes and the pages with these bytes, and first writes back those that are
    /// dirty. It may wait for requests to be answered.
    fn drop_pages(&self, node: u64, bytes: Range<u64>) {
        // To the kernel, a length of zero is the rest of the file.
        let len = if bytes.end > i64::MAX as u64 { 0 } else { bytes.end - bytes.start };
        let _ = self.send(notify::STALE_INODE, 0, [[node, bytes.start, len].as_bytes(), &[]]);
    }

    /// A name that is only `suspect` is checked on its next use. One that is dropped is cut off
    /// from the programs that are working below it. It may wait for requests to be answered.
    fn drop_name(&self, directory: u64, name: &[u8], is_suspect: bool) {
        let fields = [name.len() as u32, is_suspect.into()];
        let message = [directory.as_bytes(), fields.as_bytes(), name, b"\0"].concat();
        let _ = self.send(notify::STALE_NAME, 0, [&message, &[]]);
    }

    /// Puts the first bytes of a file in the kernel's cache.
    fn store(&self, node: u64, bytes: &[u8]) {
        let fields = [[node, 0].as_bytes(), [bytes.len() as u32, 0].as_bytes()].concat();
        let _ = self.send(notify::STORE, 0, [&fields, bytes]);
    }
}
