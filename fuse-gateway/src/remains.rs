//! Clearing away the mount of a gateway that has died.

use std::path::Path;
use std::process::{Command, Stdio};

use libfs::raw::wire::{Errno, Result};
use nix::mount::{MntFlags, umount2};

/// Removes the mount on `directory` if its connection has ended, and says whether there was one.
pub fn remove_dead_mount(directory: &Path) -> Result<bool> {
    match nix::sys::statfs::statfs(directory) {
        Err(Errno::ENOTCONN | Errno::ECONNABORTED) => detach(directory).map(|()| true),
        _ => Ok(false),
    }
}

/// Whether a gateway has been killed. Its connection may outlast that: the watcher can be in the
/// kernel, waiting for a directory that a program holds while it waits for the gateway.
pub fn is_killed(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| stat.contains(") Z "))
}

/// Removes the mount of a gateway that is stuck in dying, and fails its requests. Without root,
/// the latter needs the kernel's `fusectl`.
pub fn remove_stuck_mount(directory: &Path) -> Result<()> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    if let Some(number) = connection_number(&table, directory) {
        let _ = std::fs::write(format!("/sys/fs/fuse/connections/{number}/abort"), "1");
    }
    umount2(directory, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH).or_else(|_| detach(directory))
}

/// The minor device number of the last mount on `directory`. `stat` would wait for the gateway.
fn connection_number(table: &[u8], directory: &Path) -> Option<u32> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let wanted: Vec<u8> =
        directory.as_os_str().as_encoded_bytes().iter().flat_map(escape).collect();
    table.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ');
        let (device, place) = fields.nth(2).zip(fields.nth(1))?;
        str::from_utf8(device).ok().filter(|_| place == wanted)?.strip_prefix("0:")?.parse().ok()
    })
}

fn detach(directory: &Path) -> Result<()> {
    let refusal = match umount2(directory, MntFlags::MNT_DETACH) {
        Ok(()) => return Ok(()),
        Err(errno) => errno,
    };
    let removed = ["fusermount3", "fusermount"].into_iter().any(|helper| {
        let mut command = Command::new(helper);
        command.args(["-u", "-z", "-q", "--"]).arg(directory).stdin(Stdio::null());
        command.status().is_ok_and(|status| status.success())
    });
    if removed { Ok(()) } else { Err(refusal.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_topmost_mount_is_found_by_its_escaped_name() {
        let table = b"1 0 0:40 / /my\\040disk rw\n2 1 0:41 / /my\\040disk rw\n3 0 0:42 / /my rw\n";
        assert_eq!(connection_number(table, Path::new("/my disk")), Some(41));
        assert_eq!(connection_number(table, Path::new("/other")), None);
    }
}
