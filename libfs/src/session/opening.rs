//! Opening files, and finding the devices that the image has no entry for.
//!
//! A name that may be such a device is looked at before it is opened, so that `O_CREAT` never
//! makes a regular `/dev/null`. Only a device's name or a symbolic link can lead to one, so an
//! ordinary open stays one request: it is tried first without following links.

use std::io::{self, Read, Write};

use keelfs_base::Errno;
use keelfs_client::{WAIT_SLICE, locked};

use crate::driver::{Call, Opening};
use crate::error::{explained, has_errno, unless};
use crate::namespace::{Found, ImagePlace, Location, Namespace, split_last};
use crate::origin::Origin;
use crate::switch::Key;
use crate::target::Name;
use crate::{Fd, File, Metadata, OpenOptions, Session, Target};

/// Enough for the reads and writes of a copy to be pipelined.
const COPY_BUFFER_BYTES: usize = 1 << 20;

/// What a name under `/dev` means when the image does not say.
pub(super) enum Unlisted {
    Device(Metadata),
    Descriptor(Fd),
}

impl OpenOptions {
    /// Opens `target` in a session.
    pub fn open(&self, session: &Session, target: impl Target) -> io::Result<File> {
        self.check().and_then(|()| session.open_with(target.name(), self))
    }
}

/// # Opening, reading and writing
impl Session {
    /// Opens a file to read.
    pub fn open(&self, target: impl Target) -> io::Result<File> {
        OpenOptions::new().read(true).open(self, target)
    }

    /// Opens a file to write, making it or emptying it.
    pub fn create(&self, target: impl Target) -> io::Result<File> {
        OpenOptions::new().write(true).create(true).truncate(true).open(self, target)
    }

    /// Opens a file with one of [Xinu's mode strings](OpenOptions::from_mode).
    pub fn open_mode(&self, target: impl Target, mode: &str) -> io::Result<File> {
        OpenOptions::from_mode(mode)?.open(self, target)
    }

    /// Makes a file with no name, to read and write, like `O_TMPFILE`. It vanishes when it is
    /// closed or the power fails, unless [`hard_link`](Self::hard_link) has named it.
    ///
    /// ```
    /// # include!("../../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
    /// # let _scratch = scratch(); let fs = libfs::Session::start("disk.img")?;
    /// use std::io::Write;
    ///
    /// let mut file = fs.create_unnamed("/")?;
    /// file.write_all(b"never seen half written")?;
    /// fs.hard_link(&file, "/report")?;
    /// # assert_eq!(fs.read("/report")?, b"never seen half written"); Ok(()) }
    /// ```
    pub fn create_unnamed(&self, directory: impl Target) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.unnamed = true;
        options.read(true).write(true).open(self, directory)
    }

    /// Reads a whole file.
    pub fn read(&self, target: impl Target) -> io::Result<Vec<u8>> {
        let mut file = self.open(target)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(file.open.metadata.len().try_into().unwrap_or(usize::MAX))?;
        file.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Reads a whole file, which must be UTF-8.
    pub fn read_to_string(&self, target: impl Target) -> io::Result<String> {
        let text = String::from_utf8(self.read(target)?);
        text.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error.utf8_error()))
    }

    /// Makes `bytes` the whole contents of a file.
    pub fn write(&self, target: impl Target, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.create(target)?.write_all(bytes.as_ref())
    }

    /// Copies the contents of any file, pipe or device to another, and returns their length.
    /// A new file gets the permissions of the old, less the umask. Holes are filled.
    pub fn copy(&self, from: impl Target, to: impl Target) -> io::Result<u64> {
        let mut source = self.open(from)?;
        let metadata = source.metadata()?;
        if metadata.is_dir() {
            return Err(Errno::EISDIR.into());
        }
        let is_source = |target: Metadata| target.is_file() && target.is_same_file(&metadata);
        if self.metadata_of(to.name()).is_ok_and(is_source) {
            return Err(explained(Errno::EINVAL, "a file cannot be copied onto itself"));
        }
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(metadata.permissions() & 0o777);
        let mut target = options.open(self, to)?;
        let (mut buffer, mut copied) = (vec![0; COPY_BUFFER_BYTES], 0);
        while let count @ 1.. = source.read(&mut buffer)? {
            target.write_all(&buffer[..count])?;
            copied += count as u64;
        }
        target.close().map(|()| copied)
    }

    fn open_with(&self, name: Name<'_>, options: &OpenOptions) -> io::Result<File> {
        let location = self.locate(name)?;
        if options.writes() {
            self.refuse_image(&location)?;
        }
        if let Location::Image(place) = &location
            && !options.directory
            && !options.unnamed
        {
            if !self.has_device_name(place.at.path) {
                let found = place.with_path(place.at.path, false).open(options, self.umask());
                if let Some(found) = unless(Errno::ELOOP, found)? {
                    return self.bind(&found, options);
                }
            }
            match self.unlisted(place) {
                Some(_) if options.create_new => return Err(Errno::EEXIST.into()),
                Some(Unlisted::Descriptor(fd)) => return self.descriptor(fd),
                Some(Unlisted::Device(device)) => {
                    let found = Found::new(Key::of(&device), Origin::Unlisted, device);
                    return self.bind(&found, options);
                }
                None => {}
            }
        }
        let call = Call { interrupter: &self.0.interrupter, nonblocking: options.nonblocking };
        loop {
            match unless(Errno::EAGAIN, location.open(options, self.umask()))? {
                Some(found) => return self.bind(&found, options),
                None => call.may_wait()?,
            }
            std::thread::sleep(WAIT_SLICE);
        }
    }

    /// Hands a file to the driver that the switch has for it.
    pub(super) fn bind(&self, found: &Found, options: &OpenOptions) -> io::Result<File> {
        let Found { key, origin, metadata, peers } = found;
        let driver = locked(&self.0.switch).driver(*key)?;
        let opening = Opening { options, metadata, origin, peers: *peers };
        File::bind(driver, &opening, &self.0.interrupter, &self.0.unflushed)
    }

    pub(super) fn has_device_name(&self, path: &[u8]) -> bool {
        let name = split_last(path).1;
        Fd::named(name).is_some() || locked(&self.0.switch).named(name).is_some()
    }

    /// The device that `place` leads to, if it is one that the image has no entry for.
    pub(super) fn unlisted(&self, place: &ImagePlace<'_>) -> Option<Unlisted> {
        // In a root file system these three are links into /proc, which is not there.
        let descriptor = |path: &[u8]| {
            let (parent, name) = split_last(path);
            Fd::named(name).filter(|_| is_dev(place, parent))
        };
        let path = place.follow_last(|path| !place.at.follow || descriptor(path).is_some()).ok()?;
        let (parent, name) = split_last(&path);
        match place.with_path(&path, false).metadata() {
            Ok(entry) if !entry.is_symlink() || !place.at.follow => return None,
            Err(error) if !has_errno(&error, Errno::ENOENT) => return None,
            _ => {}
        }
        if let Some(fd) = descriptor(&path) {
            return Some(Unlisted::Descriptor(fd));
        }
        let device = locked(&self.0.switch).named(name)?.clone();
        is_dev(place, parent).then_some(Unlisted::Device(device))
    }
}

/// Whether `directory`, which is empty or ends in a slash, is `/dev`. That need not exist.
fn is_dev(place: &ImagePlace<'_>, directory: &[u8]) -> bool {
    let stat = |path: &[u8]| place.with_path(path, true).metadata().ok();
    let same = |path: &[u8], other: &[u8]| {
        stat(path).zip(stat(other)).is_some_and(|(one, other)| one.is_same_file(&other))
    };
    let end = directory.iter().rposition(|byte| *byte != b'/').map_or(0, |last| last + 1);
    match split_last(&directory[..end]) {
        (b"/", b"dev") => true,
        (parent, b"dev") if same(parent, b"/") => true,
        _ => same(directory, b"/dev"),
    }
}
