//! The public face: each method pairs a reader with a writer.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use keelfs_base::{Error, Stat};
use keelfs_client::Connected;
use keelfs_client::queue::{Operation, Queue};
use keelfs_image::ModeFrom;
use libfs::Session;
use nix::errno::Errno;

use crate::archive::{ArchiveFormat, read_archive, write_archive};
use crate::entry::{self, Reader};
use crate::host::{HostReader, HostWriter, OutputFile};
use crate::image::{ImageReader, ImageWriter, Settings, warn_if_root_is_closed};
use crate::job::{Job, Named, Result};
use crate::path::{self, split_last};
use crate::source_kind::SourceContext;
use crate::stream::{Input, Output, Polled};
use crate::{Compression, Merge, Monitor, Progress, Source, Stage};

const STREAM_NAME: &[u8] = b"the archive";

/// Copies whole trees into and out of an image, with many requests in flight.
///
/// A copy keeps owners, modes, times, hard links, symlinks, device nodes, holes and extended
/// attributes, as far as its user may. An entry that fails is reported to the [`Monitor`] and
/// the rest are copied; the error is then [`Incomplete`](crate::Incomplete). Lack of space or a
/// damaged archive stops the work at once. Nothing is synced: see [`Session::sync`].
#[derive(Clone, Debug)]
pub struct Transfer<'a> {
    session: Session,
    monitor: Monitor<'a>,
    merge: Merge,
    root_owned: bool,
    follows_symlinks: bool,
    format: Option<ArchiveFormat>,
}

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

impl<'a> Transfer<'a> {
    /// Paths in the image are taken as `session` takes them, and it is the user.
    pub fn new(session: &Session) -> Self {
        let (session, monitor) = (session.clone(), Monitor::new());
        Self {
            session,
            monitor,
            merge: Merge::Plain,
            root_owned: false,
            follows_symlinks: false,
            format: None,
        }
    }

    /// Sets who hears of progress and warnings, and may cancel.
    #[must_use]
    pub fn monitor(self, monitor: Monitor<'a>) -> Self {
        Self { monitor, ..self }
    }

    /// Sets how what goes into the image meets what is there.
    #[must_use]
    pub fn merge(self, merge: Merge) -> Self {
        Self { merge, ..self }
    }

    /// Makes root the owner of everything that goes into the image or into an archive.
    #[must_use]
    pub fn root_owned(self, root_owned: bool) -> Self {
        Self { root_owned, ..self }
    }

    /// Makes [`put`](Self::put) copy what the host's symlinks lead to.
    #[must_use]
    pub fn follow_symlinks(self, follows_symlinks: bool) -> Self {
        Self { follows_symlinks, ..self }
    }

    /// Sets what [`export`](Self::export) and [`export_stream`](Self::export_stream) write. The
    /// default is what the file's ending promises, or else tar.
    #[must_use]
    pub fn archive_format(self, format: ArchiveFormat) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Copies a file or a tree of the host into the image, like `cp -a HOST PATH`.
    pub fn put(&self, host: impl AsRef<Path>, path: impl AsRef<Path>) -> io::Result<Progress> {
        let (host, path) = (host.as_ref(), path.as_ref());
        self.run(|job| {
            let found =
                if self.follows_symlinks { host.metadata() } else { host.symlink_metadata() };
            let is_directory = found.named(bytes(host))?.is_dir();
            let into = self.stat(&mut self.queue()?, path, true).is_ok_and(|it| it.kind.is_dir());
            let (base, top) = destination(bytes(host), is_directory, self.in_image(path)?, into)?;
            let reader = || {
                let mut reader = HostReader::new(job, host, top);
                reader.keeps_access_times = true;
                reader.follows_symlinks = self.follows_symlinks;
                reader.excluded = self.session.connection().host_files();
                reader
            };
            job.estimate(|| entry::total_bytes(&mut reader()));
            let settings = Settings { operand: Some(top), ..Settings::default() };
            self.write(job, &mut reader(), base, settings)
        })
    }

    /// Copies a file or a tree of the image to the host, like `cp -a PATH HOST`.
    pub fn get(&self, path: impl AsRef<Path>, host: impl AsRef<Path>) -> io::Result<Progress> {
        let (path, host) = (path.as_ref(), host.as_ref());
        self.run(|job| {
            let (mut queue, served) = (self.queue()?, self.session.connection().host_files());
            let (stat, into) = (self.stat(&mut queue, path, false)?, host.is_dir());
            let (base, top) = destination(bytes(path), stat.kind.is_dir(), bytes(host), into)?;
            let mut writer = HostWriter::new(job, Path::new(OsStr::from_bytes(base)), &served)?;
            writer.writes_through = !into && stat.kind.is_file() && host.exists();
            let copied = entry::copy(job, &mut read(job, &mut queue, path, stat, top), &mut writer);
            copied.and(writer.close())
        })
    }

    /// Copies the contents of `source` into `directory`, which is made if it is missing.
    pub fn import(&self, mut source: Source, directory: impl AsRef<Path>) -> io::Result<Progress> {
        let excluded = self.session.connection().host_files();
        let is_layer = self.merge == Merge::Layer;
        let context = SourceContext {
            excluded,
            is_layer,
            has_files_to_lose: true,
            ..SourceContext::default()
        };
        source.kind.prepare(&Job::new(&self.monitor, Stage::Measuring), &context)?;
        self.run(|job| {
            job.estimate(|| source.kind.total_bytes(job, &context));
            self.unpack(job, &mut *source.kind.reader(job, &context)?, directory.as_ref())
        })
    }

    /// Like [`import`](Self::import), for an archive that comes as a stream.
    pub fn import_stream(
        &self,
        archive: impl Read,
        directory: impl AsRef<Path>,
    ) -> io::Result<Progress> {
        self.run(|job| {
            let input = Input::of_stream(job, archive).unpacked().named(STREAM_NAME)?;
            let mut reader = read_archive(job, input, STREAM_NAME, self.merge == Merge::Layer)?;
            self.unpack(job, &mut *reader, directory.as_ref())
        })
    }

    /// Packs the contents of `directory` as a sorted archive in a file of the host, and makes
    /// that durable. With `None`, the file's ending chooses the compression. An old file is
    /// replaced only if everything was packed.
    pub fn export(
        &self,
        directory: impl AsRef<Path>,
        file: impl AsRef<Path>,
        compression: Option<Compression>,
    ) -> io::Result<Progress> {
        let (directory, file) = (directory.as_ref(), file.as_ref());
        self.run(|job| {
            let name = bytes(file);
            let format =
                self.format.map_or_else(|| ArchiveFormat::for_name(file), Ok).named(name)?;
            let compression =
                compression.map_or_else(|| Compression::for_name(file), Ok).named(name)?;
            let served = self.session.connection().host_files();
            let output = OutputFile::open(job, file, ModeFrom::OldFile, &served).named(name)?;
            if output.file().is_terminal() {
                return Err(Error::invalid("refusing to write an archive to a terminal"))
                    .named(name);
            }
            self.pack(job, directory, &mut Polled(output.file()), format, compression)?;
            if job.failures() > 0 && output.spares_old {
                job.warn(name, "left as it was, because the new archive is incomplete");
                return Ok(());
            }
            if let Some(warning) = output.close_durably().named(name)? {
                job.warn(name, format_args!("it {warning}"));
            }
            Ok(())
        })
    }

    /// Like [`export`](Self::export), to a stream. If it stops early there is no end marker.
    pub fn export_stream(
        &self,
        directory: impl AsRef<Path>,
        mut archive: impl Write,
        compression: Compression,
    ) -> io::Result<Progress> {
        let format = self.format.unwrap_or_default();
        self.run(|job| self.pack(job, directory.as_ref(), &mut archive, format, compression))
    }

    /// Gives the regular file at `path` the contents of `host`, and that file's times. The rest of
    /// its metadata stays.
    #[doc(hidden)]
    pub fn rewrite(&self, path: &Path, host: &Path) -> io::Result<Progress> {
        self.run(|job| {
            let mut queue = self.queue()?;
            let stat = self.stat(&mut queue, path, false)?;
            let (base, top) = destination(bytes(host), false, bytes(path), false)?;
            let old = read(job, &mut queue, path, stat, top).without_data().next()?;
            // Attributes that could not be read would be lost.
            let Some(old) = old.filter(|_| job.failures() == 0) else { return Ok(()) };
            let mut reader = HostReader::new(job, host, top);
            (reader.follows_symlinks, reader.metadata_override) = (true, Some(old.metadata));
            self.write(
                job,
                &mut reader,
                base,
                Settings { operand: Some(top), ..Settings::default() },
            )
        })
    }

    fn run(&self, work: impl FnOnce(&Job) -> Result<()>) -> io::Result<Progress> {
        let job = Job::new(&self.monitor, Stage::Copying);
        job.conclude(job.check_interrupt().and_then(|()| work(&job)))
    }

    fn queue(&self) -> Result<Queue> {
        Queue::new(&self.session).named(b"cannot reach the services")
    }

    fn in_image<'p>(&self, path: &'p Path) -> Result<&'p [u8]> {
        match self.session.host_path(path) {
            Some(_) => Err(Error::new(Errno::EXDEV, "is on the host, and must be in the image"))
                .named(bytes(path)),
            None => Ok(bytes(path)),
        }
    }

    fn stat(&self, queue: &mut Queue, path: &Path, follow: bool) -> Result<Stat> {
        let at = queue.at(self.in_image(path)?, follow);
        at.and_then(|at| queue.call(Operation::Stat { at })?.stat()).named(bytes(path))
    }

    fn unpack(&self, job: &Job, reader: &mut dyn Reader, directory: &Path) -> Result<()> {
        let settings = Settings { makes_destination: true, ..Settings::default() };
        self.write(job, reader, self.in_image(directory)?, settings)
    }

    fn write(
        &self,
        job: &Job,
        reader: &mut dyn Reader,
        base: &[u8],
        settings: Settings<'_>,
    ) -> Result<()> {
        let settings = Settings { root_owned: self.root_owned, ..settings };
        let mut writer = ImageWriter::new(job, &self.session, base, settings)?;
        writer.write(reader, self.merge)?;
        if writer.close()? { warn_if_root_is_closed(job, &self.session) } else { Ok(()) }
    }

    fn pack(
        &self,
        job: &Job,
        directory: &Path,
        archive: &mut dyn Write,
        format: ArchiveFormat,
        compression: Compression,
    ) -> Result<()> {
        let mut queue = self.queue()?;
        let stat = self.stat(&mut queue, directory, true)?;
        if !stat.kind.is_dir() {
            return Err(Errno::ENOTDIR).named(bytes(directory));
        }
        let output = Output::new(job, STREAM_NAME, archive, compression)?;
        let mut reader = read(job, &mut queue, directory, stat, b"");
        reader.root_owned = self.root_owned;
        write_archive(job, &mut reader, format, output)
    }
}

fn read<'r>(
    job: &'r Job<'r>,
    queue: &'r mut Queue,
    path: &'r Path,
    stat: Stat,
    top: &'r [u8],
) -> ImageReader<'r> {
    job.estimate(|| {
        entry::total_bytes(&mut ImageReader::new(job, queue, bytes(path), stat, top).without_data())
    });
    ImageReader::new(job, queue, bytes(path), stat, top)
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
        return Ok((to, if path::is_plain_name(name) { name } else { b"" }));
    }
    match split_last(to) {
        (_, name) if !path::is_plain_name(name) => Err(Errno::ENOENT).named(to),
        _ if to.ends_with(b"/") && !from_is_directory => Err(Errno::ENOTDIR).named(to),
        (b"", name) => Ok((b".", name)),
        parts => Ok(parts),
    }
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
