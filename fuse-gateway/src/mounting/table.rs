//! The mounts of this process's namespace, found without a request to any of them.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use keelfs_base::DeviceId;

pub const TYPE: &str = "fuse.keelfs";

#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    /// No two file systems have the same at one time.
    pub device: DeviceId,
    pub directory: PathBuf,
    pub kind: String,
    pub source: PathBuf,
    /// Who made a FUSE mount.
    pub owner: Option<u32>,
}

/// The oldest comes first.
pub fn read() -> io::Result<Vec<Entry>> {
    Ok(std::fs::read("/proc/self/mountinfo")?
        .split(|byte| *byte == b'\n')
        .filter_map(parse)
        .collect())
}

fn parse(line: &[u8]) -> Option<Entry> {
    let mut fields = line.split(|byte| *byte == b' ');
    let (major, minor) = str::from_utf8(fields.nth(2)?).ok()?.split_once(':')?;
    let directory = unescape(fields.nth(1)?);
    fields.find(|field| *field == b"-")?;
    let (kind, source) = (String::from_utf8_lossy(fields.next()?).into(), unescape(fields.next()?));
    let options = String::from_utf8_lossy(fields.next()?);
    let owner = options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok());
    let device = DeviceId { major: major.parse().ok()?, minor: minor.parse().ok()? };
    Some(Entry { device, directory, kind, source, owner })
}

/// Spaces and backslashes stand there as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.extend(str::from_utf8(digits).ok().and_then(|it| u8::from_str_radix(it, 8).ok()));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// The file system that a descriptor is on. Asking for no field, it need not answer.
#[allow(unsafe_code)]
pub(super) fn device_of(file: BorrowedFd<'_>) -> io::Result<DeviceId> {
    const DONT_SYNC: libc::c_int = 0x4000;
    /// Where `struct statx` has the two numbers, among its 64 words.
    const DEVICE_WORD: usize = 34;
    #[repr(C, align(8))]
    struct Statx([u32; 64]);
    let (mut found, flags) = (Statx([0; 64]), libc::AT_EMPTY_PATH | DONT_SYNC);
    // SAFETY: the path is a C string, and the kernel writes one `struct statx`.
    let outcome = unsafe {
        libc::syscall(libc::SYS_statx, file.as_raw_fd(), c"".as_ptr(), flags, 0, &raw mut found)
    };
    nix::Error::result(outcome)?;
    Ok(DeviceId { major: found.0[DEVICE_WORD], minor: found.0[DEVICE_WORD + 1] })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_past_its_optional_fields_and_escapes() {
        let line =
            b"2 1 0:41 / /my\\040disk rw shared:1 - fuse.keelfs /a\\134b rw,user_id=7,group_id=8";
        let (directory, source) = ("/my disk".into(), "/a\\b".into());
        let device = DeviceId { major: 0, minor: 41 };
        assert_eq!(
            parse(line),
            Some(Entry { device, directory, kind: TYPE.into(), source, owner: Some(7) })
        );
    }
}
