//! What is settled when a mount is made, and holds for each of its gateways.

use keelfs_base::Ino;
use serde::{Deserialize, Serialize};

/// When reading changes a file's access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum AccessTimes {
    #[default]
    Never,
    /// If it is not later than the last change, or is a day old.
    Relative,
    Always,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct MountConfig {
    pub root: Ino,
    /// A change to one name is a change to all its spellings, so the kernel may remember none.
    pub ignores_case: bool,
    /// The kernel checks permissions. Otherwise whoever may enter acts as root.
    pub enforces_permissions: bool,
    /// A new file belongs to whoever makes it, and not to root.
    pub maker_owns: bool,
    /// fs-server may have other clients. Otherwise nothing changes behind the kernel's back,
    /// and it keeps the locks itself.
    pub is_shared: bool,
    pub access_times: AccessTimes,
    pub directory_access_times: bool,
    /// A change to a directory is durable before it is answered.
    pub syncs_directories: bool,
    /// The kernel's writeback cache is on. It then trusts its own idea of a regular file's size
    /// and times over ours, until it forgets the inode.
    pub writeback: bool,
    /// Set by [`Device::negotiate`](crate::Device::negotiate), like the next.
    pub kernel_opens_directories: bool,
    /// The kernel can deliver unanswered requests again, as Linux can since 6.9.
    pub kernel_resends: bool,
}

impl MountConfig {
    /// Whether the kernel can learn of a change to a file only by forgetting it. The change is
    /// another client's, or that of a program that died together with a gateway.
    pub(crate) fn evicts_changed_files(&self) -> bool {
        self.writeback
    }

    /// Whether a change may be [answered before it is made](crate::leases).
    pub(crate) fn writes_behind(&self) -> bool {
        !self.is_shared && !self.writeback && !self.syncs_directories
    }

    /// Whether new files [bypass the kernel's cache](crate::ops) if they are only written. Linux
    /// has written back and dropped the pages under such a write since before it could resend.
    pub(crate) fn bypasses_cache(&self) -> bool {
        self.kernel_resends && !self.writeback
    }
}

/// FUSE's root is number 1, so the two swap places. Every other inode keeps its number.
impl MountConfig {
    fn swap(&self, number: u32) -> u32 {
        match number {
            1 => self.root.0,
            _ if number == self.root.0 => 1,
            _ => number,
        }
    }

    /// A file handle can hold any number. One that is too large becomes 0, which is no inode.
    pub(crate) fn ino(&self, node: u64) -> Ino {
        Ino(self.swap(node.try_into().unwrap_or(0)))
    }

    pub(crate) fn node(&self, ino: Ino) -> u64 {
        self.swap(ino.0).into()
    }
}
