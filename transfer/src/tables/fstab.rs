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

/// The new lines come first, but each after those that it is mounted below. Of the old ones, those
/// for other mount points stay.
fn merge(old: &[u8], lines: &[FstabLine]) -> Vec<u8> {
    let mut lines: Vec<_> = lines.iter().map(|line| (escape(&line.path), line)).collect();
    lines.sort_by(|one, other| one.0.cmp(&other.0));
    let is_kept =
        |line: &&[u8]| lines.iter().all(|(ours, _)| Some(Path::new(ours)) != mount_point(line));
    let mut merged: Vec<_> =
        old.split_inclusive(|byte| *byte == b'\n').filter(is_kept).map(Vec::from).collect();
    let mut first_old = 0;
    for (path, FstabLine { device, format, options, pass, .. }) in &lines {
        let is_above =
            |line: &Vec<u8>| mount_point(line).is_some_and(|it| Path::new(path).starts_with(it));
        let at = merged.iter().rposition(is_above).map_or(0, |above| above + 1).max(first_old);
        first_old += usize::from(at == first_old);
        if let Some(before) = merged[..at].last_mut().filter(|it| !it.ends_with(b"\n")) {
            before.push(b'\n');
        }
        merged.insert(at, format!("{device} {path} {format} {options} 0 {pass}\n").into_bytes());
    }
    merged.concat()
}

fn mount_point(line: &[u8]) -> Option<&Path> {
    let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
    let is_entry = fields.next().is_some_and(|first| !first.starts_with(b"#"));
    fields.next().filter(|_| is_entry).map(|it| Path::new(OsStr::from_bytes(it)))
}

fn escape(path: &str) -> String {
    path.replace('\\', "\\134").replace(' ', "\\040")
}
