//! File capabilities, from the text that `setcap` takes to the attribute that Linux stores.

pub const XATTR: &[u8] = b"security.capability";

const REVISION_2: u32 = 0x0200_0000;
const OPERATORS: [char; 3] = ['=', '+', '-'];
/// In the order of their numbers.
const NAMES: &str = "chown dac_override dac_read_search fowner fsetid kill setgid setuid setpcap \
    linux_immutable net_bind_service net_broadcast net_admin net_raw ipc_lock ipc_owner sys_module \
    sys_rawio sys_chroot sys_ptrace sys_pacct sys_admin sys_boot sys_nice sys_resource sys_time \
    sys_tty_config mknod lease audit_write audit_control setfcap mac_override mac_admin syslog \
    wake_alarm block_suspend audit_read perfmon bpf checkpoint_restore";

#[derive(Clone, Copy, Default)]
pub struct Capabilities {
    effective: u64,
    permitted: u64,
    inheritable: u64,
}

impl Capabilities {
    /// Applies a clause of cap_from_text(3), such as `cap_net_raw,cap_net_admin=+ep` or `all=p-i`.
    pub fn add(&mut self, clause: &[u8]) -> Option<()> {
        let clause = str::from_utf8(clause).ok()?;
        let (names, mut actions) = clause.split_at(clause.find(OPERATORS)?);
        let bits = match names {
            "" if actions.starts_with('=') => bits_of("all")?,
            _ => names.split(',').try_fold(0, |bits, name| Some(bits | bits_of(name)?))?,
        };
        while let Some((operator, rest)) = actions.split_at_checked(1) {
            let flags;
            (flags, actions) = rest.split_at(rest.find(OPERATORS).unwrap_or(rest.len()));
            let flags = flags.to_ascii_lowercase();
            if flags.is_empty() && operator != "=" || flags.contains(|it| !"eip".contains(it)) {
                return None;
            }
            let Self { effective, inheritable, permitted } = self;
            for (flag, set) in [('e', effective), ('i', inheritable), ('p', permitted)] {
                match (operator, flags.contains(flag)) {
                    ("=" | "+", true) => *set |= bits,
                    ("=", false) | ("-", true) => *set &= !bits,
                    _ => {}
                }
            }
        }
        Some(())
    }

    pub fn encode(self) -> Vec<u8> {
        let Self { effective, permitted, inheritable } = self;
        let halves =
            [permitted, inheritable, permitted >> 32, inheritable >> 32].map(|it| it as u32);
        [REVISION_2 | u32::from(effective != 0)]
            .into_iter()
            .chain(halves)
            .flat_map(u32::to_le_bytes)
            .collect()
    }
}

/// A capability is given by its name or its number.
fn bits_of(name: &str) -> Option<u64> {
    let name = name.to_ascii_lowercase();
    let number = match name.strip_prefix("cap_") {
        Some(name) => NAMES.split(' ').position(|known| known == name)? as u32,
        None if name == "all" => return Some((1 << NAMES.split(' ').count()) - 1),
        None => name.parse().ok()?,
    };
    1u64.checked_shl(number)
}
