//! File capabilities, from the text that `setcap` takes to the attribute that Linux stores.

pub const XATTR: &[u8] = b"security.capability";

const REVISION_2: u32 = 0x0200_0000;
/// In the order of their numbers.
const NAMES: &str = "chown dac_override dac_read_search fowner fsetid kill setgid setuid setpcap \
    linux_immutable net_bind_service net_broadcast net_admin net_raw ipc_lock ipc_owner sys_module \
    sys_rawio sys_chroot sys_ptrace sys_pacct sys_admin sys_boot sys_nice sys_resource sys_time \
    sys_tty_config mknod lease audit_write audit_control setfcap mac_override mac_admin syslog \
    wake_alarm block_suspend audit_read perfmon bpf checkpoint_restore";

#[derive(Clone, Copy, Default)]
pub struct Capabilities {
    is_effective: bool,
    permitted: u64,
    inheritable: u64,
}

impl Capabilities {
    /// Adds a clause such as `cap_net_raw,cap_net_admin+ep`.
    pub fn add(&mut self, clause: &[u8]) -> Option<()> {
        let clause = str::from_utf8(clause).ok()?.to_lowercase();
        let (names, sets) = clause.split_once(['+', '=']).filter(|parts| !parts.1.is_empty())?;
        let bits = names.split(',').try_fold(0, |bits, name| {
            let name = name.strip_prefix("cap_")?;
            Some(bits | 1u64 << NAMES.split(' ').position(|known| known == name)?)
        })?;
        for set in sets.chars() {
            match set {
                'e' => self.is_effective = true,
                'p' => self.permitted |= bits,
                'i' => self.inheritable |= bits,
                _ => return None,
            }
        }
        Some(())
    }

    pub fn encode(self) -> Vec<u8> {
        let Self { is_effective, permitted, inheritable } = self;
        let halves =
            [permitted, inheritable, permitted >> 32, inheritable >> 32].map(|it| it as u32);
        [REVISION_2 | u32::from(is_effective)]
            .into_iter()
            .chain(halves)
            .flat_map(u32::to_le_bytes)
            .collect()
    }
}
