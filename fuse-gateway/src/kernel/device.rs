//! One connection to the kernel. The mount lives for as long as any process has it open.

use std::io::IoSlice;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use keelfs_base::{Errno, Error, Result};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use zerocopy::{FromBytes, IntoBytes};

use super::abi::{self, InHeader, InitIn, InitOut, feature, opcode};
use super::connection::Connection;
use crate::config::MountConfig;

/// The kernel's own limit unless it is tuned.
pub const TRANSFER_MAX_BYTES: usize = 1 << 20;
/// The kernel refuses to deliver any message into less than a write and its headers take.
pub const MESSAGE_MAX_BYTES: usize = TRANSFER_MAX_BYTES + WRITE_HEADER_BYTES;
pub const WRITE_HEADER_BYTES: usize = size_of::<InHeader>() + size_of::<abi::TransferIn>();
/// Closes and read-ahead queue up to this before the kernel holds programs back.
const BACKGROUND_REQUESTS_MAX: u16 = 64;
/// The kernel queues its first request before the mount call returns.
const GREETING_MILLISECONDS: u16 = 5000;

/// Each is taken if the kernel offers it. Atomic truncation is not among them: with it, a running
/// program can be emptied before the kernel refuses the open with `ETXTBSY`.
const WANTED: u64 = feature::ASYNC_READ
    | feature::BIG_WRITES
    | feature::MAX_PAGES
    | feature::READDIRPLUS
    | feature::EXPORT_SUPPORT
    | feature::DONT_MASK
    | feature::PARALLEL_DIROPS
    | feature::CACHE_SYMLINKS
    | feature::KILLPRIV_V2;

pub struct Device(OwnedFd);

impl From<OwnedFd> for Device {
    fn from(descriptor: OwnedFd) -> Self {
        Self(descriptor)
    }
}

impl AsFd for Device {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Device {
    /// Answers the first request of a new mount, and adds to `config` what the kernel can do.
    pub fn negotiate(&self, config: &mut MountConfig) -> Result<()> {
        fcntl(self, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        while self.wait(GREETING_MILLISECONDS) == Err(Errno::EINTR) {}
        let mut message = vec![0; MESSAGE_MAX_BYTES];
        let greeting = self.receive(&mut message).ok().flatten().and_then(|_| {
            let (header, rest) = InHeader::read_from_prefix(&message).ok()?;
            let (offer, rest) = InitIn::read_from_prefix(rest).ok()?;
            // An older kernel's message ends before these flags, and leaves zeros.
            let (more_flags, _) = u32::read_from_prefix(rest).ok()?;
            (header.opcode == opcode::INIT).then_some((header.unique, offer, more_flags))
        });
        let unmounted =
            || Error::new(Errno::EPROTO, "the descriptor is not that of a new FUSE mount");
        let (unique, offer, more_flags) = greeting.ok_or_else(unmounted)?;
        if offer.major != abi::MAJOR || offer.minor < abi::OLDEST_MINOR {
            self.reply(unique, Err(Errno::EPROTO));
            let (major, minor) = (offer.major, offer.minor);
            return Err(Error::unsupported(format_args!(
                "this kernel's FUSE is version {major}.{minor}"
            )));
        }
        let offered = u64::from(offer.flags) | u64::from(more_flags) << 32;
        config.kernel_opens_directories = offered & feature::NO_OPENDIR != 0;
        config.kernel_resends = offered & feature::RESEND != 0;
        // Taking ACLs makes the kernel check permissions. Without it, they are only stored.
        let acls = if config.enforces_permissions { feature::POSIX_ACL } else { 0 };
        let locks = if config.is_shared { feature::POSIX_LOCKS } else { 0 };
        config.writeback &= offered & feature::WRITEBACK_CACHE != 0;
        let writeback = if config.writeback { feature::WRITEBACK_CACHE } else { 0 };
        let page_bytes = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE)?.unwrap_or(4096);
        let answer = InitOut {
            major: abi::MAJOR,
            minor: abi::MINOR,
            read_ahead_bytes: offer.read_ahead_bytes,
            flags: (offered & (WANTED | acls | locks | writeback)) as u32,
            background_max: BACKGROUND_REQUESTS_MAX,
            congestion_threshold: BACKGROUND_REQUESTS_MAX / 4 * 3,
            write_max_bytes: TRANSFER_MAX_BYTES as u32,
            time_unit_nanoseconds: 1,
            pages_max: (TRANSFER_MAX_BYTES / page_bytes as usize) as u16,
            ..InitOut::default()
        };
        Ok(self.send(0, unique, [answer.as_bytes(), &[]])?)
    }

    fn wait(&self, milliseconds: u16) -> nix::Result<PollFlags> {
        let mut device = [PollFd::new(self.as_fd(), PollFlags::POLLIN)];
        poll(&mut device, milliseconds).map(|_| device[0].revents().unwrap_or(PollFlags::empty()))
    }

    /// False once the file system is unmounted everywhere, or its connection was aborted.
    pub fn is_connected(&self) -> bool {
        !self.wait(0).is_ok_and(|state| state.contains(PollFlags::POLLERR))
    }

    /// Fails the requests that wait, with those that a dead gateway took if the kernel can.
    pub fn refuse_requests(&self) {
        let _ = self.resend();
        let mut message = vec![0; MESSAGE_MAX_BYTES];
        // Programs may never stop asking.
        for _ in 0..u16::MAX {
            let Ok(Some(_)) = self.receive(&mut message) else { return };
            if let Ok((header, _)) = InHeader::read_from_prefix(&message) {
                self.reply(header.unique, Err(Errno::ENOTCONN));
            }
        }
    }
}

impl Connection for Device {
    #[inline]
    fn read(&self, into: &mut [u8]) -> nix::Result<usize> {
        nix::unistd::read(self, into)
    }

    #[inline]
    fn write(&self, message: &[IoSlice<'_>]) -> nix::Result<()> {
        nix::sys::uio::writev(self, message).map(drop)
    }
}
