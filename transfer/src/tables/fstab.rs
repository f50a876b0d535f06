//! Gives a new tree's /etc/fstab the lines for its own volumes.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use keelfs_base::Error;
use libfs::Session;

use crate::job::{Named, Result};
use crate::mounts::Volumes;

const OLD_MAX_BYTES: u64 = 1 << 20;

pub struct FstabLine {
    pub device: String,
    pub path: String,
    pub format: &'static str,
    pub options: String,
    /// When fsck checks it.
    pub pass: u8,
}

pub fn write_fstab(volumes: &Volumes<'_>, lines: &[FstabLine]) -> Result<()> {
    let name = b"/etc/fstab";
    let place = volumes.mounts.locate(&name[1..], true).named(name)?;
    let path = Path::new("/").join(OsStr::from_bytes(&place.path));
    volumes.on(place.volume, |session| Ok(update(session, &path, lines)?)).named(name)
}

fn update(session: &Session, path: &Path, lines: &[FstabLine]) -> io::Result<()> {
    let old = match session.metadata(path) {
        Ok(old) if old.is_file() && old.len() <= OLD_MAX_BYTES => session.read(path)?,
        Ok(_) => return Err(Error::invalid("it is no regular file, or is over 1 MiB").into()),
        Err(_) => {
            path.parent().map_or(Ok(()), |parent| session.create_dir_all(parent))?;
            Vec::new()
        }
    };
    session.write(path, merge(&old, lines))
}

/// The new lines come first, each after the one that it is mounted on. Of the old ones, those for
/// other mount points stay.
fn merge(old: &[u8], lines: &[FstabLine]) -> Vec<u8> {
    let mut lines: Vec<_> = lines.iter().map(|line| (escape(&line.path), line)).collect();
    lines.sort_by(|one, other| one.0.cmp(&other.0));
    let mut text = Vec::new();
    for (path, FstabLine { device, format, options, pass, .. }) in &lines {
        text.extend(format!("{device} {path} {format} {options} 0 {pass}\n").bytes());
    }
    for line in old.split_inclusive(|byte| *byte == b'\n') {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let is_entry = fields.next().is_some_and(|first| !first.starts_with(b"#"));
        let path = fields.next().filter(|_| is_entry).map(|it| Path::new(OsStr::from_bytes(it)));
        if lines.iter().all(|(ours, _)| Some(Path::new(ours)) != path) {
            text.extend(line);
        }
    }
    text
}

fn escape(path: &str) -> String {
    path.replace('\\', "\\134").replace(' ', "\\040")
}
