//! Copying whole trees between the host, tar archives and the image.
//!
//! A reader turns a tree into a stream of entries, parents first, and a writer makes them:
//!
//! | Command | Reader | Writer |
//! |---|---|---|
//! | `put`, `mkfs --from DIR` | `host_reader` | `image_writer` |
//! | `import`, `mkfs --from TAR` | `archive::reader` | `image_writer` |
//! | `get` | `image_reader` | `host_writer` |
//! | `export` | `image_reader` | `archive::writer` |
//!
//! Readers pass on only plain names, and writers go down one directory at a time without
//! following symlinks, so no entry leads out of the destination. An entry that fails is
//! reported and the rest are copied; a full or read-only destination stops the transfer.

mod archive;
mod entry;
mod host_reader;
mod host_writer;
mod image_reader;
mod image_writer;
mod job;
mod listing;
mod measure;
mod pipeline;
mod source;

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use libfs::raw::Channel;
use libfs::raw::wire::file::{Node, Place, Request};
use libfs::raw::wire::{Credentials, Errno, Kind, Result as WireResult, Stat};

pub use archive::Compression;
pub use job::{Error, Totals};
pub use measure::Measure;
pub use source::Source;

use archive::{ArchiveReader, ArchiveWriter};
use entry::{Reader, split_last};
use host_reader::HostReader;
use host_writer::HostWriter;
use image_reader::ImageReader;
use image_writer::ImageWriter;
use job::{Job, Named, Result};

/// One copy of a tree. It does not sync.
pub struct Transfer<'a> {
    /// It must have no handle open, and has none afterwards.
    pub channel: &'a mut Channel,
    /// Where relative paths in the image start.
    pub cwd: Node,
    /// Who the channel acts as. Only root gives files to their original owners.
    pub caller: Credentials,
    /// Make root the owner of everything that goes into the image or into an archive.
    pub root_owned: bool,
    /// Draw a progress bar, if stderr is a terminal.
    pub progress: bool,
    pub interrupted: &'a dyn Fn() -> bool,
    /// Gets one line for each warning and each entry that failed.
    pub report: &'a mut dyn FnMut(&str),
}

impl<'a> Transfer<'a> {
    /// Like `cp -a HOST IMAGE`.
    pub fn put(self, host: &Path, image: &[u8]) -> Result<Totals> {
        let (mut side, job) = self.start();
        let from = host.as_os_str().as_bytes();
        let is_directory = host.symlink_metadata().named(from)?.is_dir();
        let into = side.stat(image, true).is_ok_and(|stat| stat.kind == Kind::Directory);
        let (base, top) = destination(from, is_directory, image, into)?;

        job.estimate(|silent| total_bytes(HostReader::new(silent, host, top)));
        let mut reader = HostReader::new(&job, host, top);
        reader.keeps_access_times = true;
        let outcome = side.write(&job, &mut reader, base, false);
        job.conclude(outcome)
    }

    /// Like `cp -a IMAGE HOST`.
    pub fn get(self, image: &[u8], host: &Path) -> Result<Totals> {
        let (mut side, job) = self.start();
        let stat = side.stat(image, false).named(image)?;
        let (to, into) = (host.as_os_str().as_bytes(), host.is_dir());
        let (base, top) = destination(image, stat.kind == Kind::Directory, to, into)?;
        let mut writer = HostWriter::new(&job, Path::new(OsStr::from_bytes(base)))?;
        writer.writes_in_place = !into && stat.kind == Kind::File && host.exists();
        job.estimate(|silent| ImageReader::new(silent, side.channel, image, stat, top).total());
        let mut reader = ImageReader::new(&job, side.channel, image, stat, top);
        job.conclude(writer.write_all(&mut reader))
    }

    /// Unpacks a tar archive, which may be compressed. `directory` is made if it is missing.
    pub fn import(self, archive: &mut dyn Read, directory: &[u8]) -> Result<Totals> {
        let (mut side, job) = self.start();
        let mut reader = ArchiveReader::new(&job, archive, b"the archive")?;
        job.conclude(side.write(&job, &mut reader, directory, true))
    }

    /// Writes the contents of `directory` as a PAX archive.
    pub fn export(
        self,
        directory: &[u8],
        archive: &mut dyn Write,
        compression: Compression,
    ) -> Result<Totals> {
        let (mut side, job) = self.start();
        let stat = side.stat(directory, true).named(directory)?;
        if stat.kind != Kind::Directory {
            return Err(Errno::ENOTDIR).named(directory);
        }
        job.estimate(|silent| ImageReader::new(silent, side.channel, directory, stat, b"").total());
        let mut reader = ImageReader::new(&job, side.channel, directory, stat, b"");
        let writer = ArchiveWriter::new(&job, archive, compression, side.root_owned)?;
        job.conclude(writer.write_all(&mut reader))
    }

    /// Makes the contents of `source` the contents of the image's root.
    pub fn fill(self, mut source: Source) -> Result<Totals> {
        let (mut side, job) = self.start();
        job.estimate(|silent| source.total_bytes(silent));
        let outcome = side.write(&job, &mut *source.reader(&job)?, b"/", false);
        job.conclude(outcome)
    }

    fn start(self) -> (ImageSide<'a>, Job<'a>) {
        let Self { channel, cwd, caller, root_owned, progress, interrupted, report } = self;
        (ImageSide { channel, cwd, caller, root_owned }, Job::new(interrupted, report, progress))
    }
}

struct ImageSide<'a> {
    channel: &'a mut Channel,
    cwd: Node,
    caller: Credentials,
    root_owned: bool,
}

impl ImageSide<'_> {
    fn stat(&mut self, path: &[u8], follow: bool) -> WireResult<Stat> {
        if path.is_empty() {
            return Err(Errno::ENOENT.into());
        }
        let at = Place { base: self.cwd, path, follow };
        pipeline::expect_stat(self.channel.call(Request::Stat { at }))
    }

    fn write(&mut self, job: &Job, reader: &mut dyn Reader, base: &[u8], make: bool) -> Result<()> {
        let at = Place { base: self.cwd, path: base, follow: true };
        ImageWriter::new(job, self.channel, self.caller, self.root_owned)
            .write_all(reader, at, make)
    }
}

/// The rule of `cp`: the directory that gets the copy, and the copy's name in it. The name is
/// empty if the source's contents go straight into the directory, as with `source/.`.
fn destination<'p>(
    from: &'p [u8],
    from_is_directory: bool,
    to: &'p [u8],
    to_is_directory: bool,
) -> Result<(&'p [u8], &'p [u8])> {
    if to_is_directory {
        let (_, name) = split_last(from);
        return Ok((to, if entry::is_plain_name(name) { name } else { b"" }));
    }
    match split_last(to) {
        (_, name) if !entry::is_plain_name(name) => Err(Errno::ENOENT).named(to),
        _ if to.ends_with(b"/") && !from_is_directory => Err(Errno::ENOTDIR).named(to),
        (b"", name) => Ok((b".", name)),
        parts => Ok(parts),
    }
}

fn total_bytes(mut reader: impl Reader) -> Option<u64> {
    let mut total = 0u64;
    while let Some(entry) = reader.next().ok()? {
        total = total.saturating_add(entry.data_bytes());
    }
    Some(total)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_destination_follows_the_rule_of_cp() {
        let place = |from: &'static str, is_directory, to: &'static str, into| {
            let (base, top) =
                destination(from.as_bytes(), is_directory, to.as_bytes(), into).ok()?;
            Some((str::from_utf8(base).unwrap(), str::from_utf8(top).unwrap()))
        };
        assert_eq!(place("a/b//", true, "/d", true), Some(("/d", "b")));
        assert_eq!(place("a/.", true, "/d", true), Some(("/d", "")));
        assert_eq!(place("..", true, "/d", true), Some(("/d", "")));
        assert_eq!(place("/", true, "d", true), Some(("d", "")));
        assert_eq!(place("a", true, "/new/", false), Some(("/", "new")));
        assert_eq!(place("a", false, "new", false), Some((".", "new")));
        assert_eq!(place("a", false, "new/", false), None);
        assert_eq!(place("a", true, "missing/..", false), None);
    }
}
