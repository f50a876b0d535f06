//! What the superblock asks of whoever makes files: the settings of `tune2fs -u`, `-g`, `-o`
//! and `-E mount_opts`. Those that only tune Linux's own caching and journalling are left out.

use keelfs_base::Credentials;

use crate::raw::superblock::Superblock;

const OPTION_BSD_GROUPS: u32 = 0x2;
const OPTION_UID16: u32 = 0x10;
/// What an id that does not fit 16 bits becomes.
const OVERFLOW_ID: u32 = 65_534;

#[derive(Clone, Copy, Debug)]
pub struct Defaults {
    /// Who besides root may use the reserved blocks. Group 0 means no group.
    reserved_for: Credentials,
    /// A new file always gets the group of its directory.
    pub inherits_group: bool,
    pub has_narrow_ids: bool,
    /// A directory of this size does not grow.
    pub directory_max_bytes: Option<u64>,
}

impl Defaults {
    pub fn new(sb: &Superblock) -> Self {
        let bits = sb.default_mount_options.get();
        let (uid, gid) = (sb.reserved_uid.get().into(), sb.reserved_gid.get().into());
        let mut defaults = Self {
            reserved_for: Credentials { uid, gid },
            inherits_group: bits & OPTION_BSD_GROUPS != 0,
            has_narrow_ids: bits & OPTION_UID16 != 0,
            directory_max_bytes: None,
        };
        let text = sb.mount_options.split(|byte| *byte == 0).next().unwrap_or_default();
        for option in String::from_utf8_lossy(text).split(',') {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            match (name, value.parse::<u32>()) {
                ("grpid" | "bsdgroups", _) => defaults.inherits_group = true,
                ("nogrpid" | "sysvgroups", _) => defaults.inherits_group = false,
                ("nouid32", _) => defaults.has_narrow_ids = true,
                ("resuid", Ok(uid)) => defaults.reserved_for.uid = uid,
                ("resgid", Ok(gid)) => defaults.reserved_for.gid = gid,
                ("max_dir_size_kb", Ok(kib @ 1..)) => {
                    defaults.directory_max_bytes = Some(u64::from(kib) << 10);
                }
                _ => {}
            }
        }
        defaults
    }

    pub fn may_use_reserved(&self, caller: Credentials) -> bool {
        let Credentials { uid, gid } = self.reserved_for;
        caller.is_root() || caller.uid == uid || gid != 0 && caller.gid == gid
    }

    /// The owner as the volume stores it.
    pub fn stored_owner(&self, owner: Credentials) -> Credentials {
        let fit = |id| if self.has_narrow_ids && id > u16::MAX.into() { OVERFLOW_ID } else { id };
        Credentials { uid: fit(owner.uid), gid: fit(owner.gid) }
    }
}
