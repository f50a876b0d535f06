//! What the child sends, as entries for a writer. The image may have taken the child over, so
//! nothing in them is believed that could lead out of the destination.

use std::io::{BufReader, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use keelfs_base::{Errno, Error, Kind, Printable, Result, Stat, decode};
use keelfs_ext4::rescue::{self, Contents, Event};
use keelfs_sandbox::job::Handler;
use transfer::internal::{Body, Entry, Job, Metadata, Reader, Xattr, confine, join, split_last};

use super::work::RescueJob;

/// How soon a cancellation is noticed while the child is silent.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Room for a million runs, and a file's attributes.
const FRAME_MAX_BYTES: usize = 32 << 20;
const BUFFER_BYTES: usize = 64 << 10;

/// Between the thread that writes and the one that watches the child.
#[derive(Default)]
pub struct Shared {
    read_bytes: AtomicU64,
    is_stopped: AtomicBool,
}

impl Shared {
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }
}

impl Handler<RescueJob> for &Shared {
    fn progress(&mut self, bytes: u64) -> Result<()> {
        self.read_bytes.fetch_add(bytes, Relaxed);
        if self.is_stopped.load(Relaxed) { Err(Errno::EINTR.into()) } else { Ok(()) }
    }
}

fn cut_short() -> Error {
    Error::new(Errno::EPIPE, "the rescue job ended early")
}

/// The job's own outcome then says why.
pub fn is_cut_short(error: &Error) -> bool {
    *error == cut_short()
}

fn nonsense() -> Error {
    Error::new(Errno::EPROTO, "the rescue job sent nonsense")
}

pub struct Stream(BufReader<UnixStream>);

impl Stream {
    pub fn new(socket: UnixStream) -> Result<Self> {
        socket.set_read_timeout(Some(POLL_INTERVAL))?;
        Ok(Self(BufReader::with_capacity(BUFFER_BYTES, socket)))
    }

    /// Waits until the child has looked at the whole tree.
    pub fn await_total(&mut self, job: &Job, shared: &Shared) -> Result<u64> {
        let count = &|| job.count_bytes(shared.read_bytes.swap(0, Relaxed));
        count()?;
        let Some(Event::Total(bytes)) = self.frame(count)? else { return Err(nonsense()) };
        Ok(bytes)
    }

    fn fill(&mut self, mut into: &mut [u8], while_idle: &dyn Fn() -> Result<()>) -> Result<()> {
        while !into.is_empty() {
            match self.0.read(into) {
                Ok(0) => return Err(cut_short()),
                Ok(len) => into = &mut into[len..],
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    while_idle()?
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn frame(&mut self, while_idle: &dyn Fn() -> Result<()>) -> Result<Option<Event>> {
        let mut len = [0; 4];
        self.fill(&mut len, while_idle)?;
        let len = Some(u32::from_le_bytes(len) as usize).filter(|len| *len <= FRAME_MAX_BYTES);
        let mut body = vec![0; len.ok_or_else(nonsense)?];
        self.fill(&mut body, while_idle)?;
        decode(&body).map_err(|_| nonsense())
    }
}

pub struct StreamReader<'a> {
    stream: Stream,
    job: &'a Job<'a>,
    image: &'a [u8],
    destination: &'a [u8],
    /// The deepest directory that the next entry may be in.
    directory: Vec<u8>,
    /// Of the current file.
    unread_bytes: u64,
}

impl<'a> StreamReader<'a> {
    pub fn new(stream: Stream, job: &'a Job<'a>, image: &'a Path, destination: &'a Path) -> Self {
        let [image, destination] = [image, destination].map(|path| path.as_os_str().as_bytes());
        Self { stream, job, image, destination, directory: Vec::new(), unread_bytes: 0 }
    }

    fn accept(&mut self, found: rescue::Entry) -> Option<Entry> {
        let rescue::Entry { path, stat, contents, xattrs } = found;
        let Stat { kind, size, permissions, owner, accessed, modified, links, .. } = stat;
        let is_plain = |path: &[u8]| confine(path).is_ok_and(|confined| confined == path);
        let body = match (kind, contents) {
            (_, Contents::HardLink(target)) if is_plain(&target) => Body::HardLink(target),
            (Kind::File, Contents::Runs(runs))
                if runs.iter().flat_map(|it| [it.start, it.end]).chain([size]).is_sorted() =>
            {
                Body::File { size, runs }
            }
            (Kind::Symlink, Contents::Symlink(target)) => Body::Symlink(target),
            (Kind::Directory, Contents::None) => Body::Directory,
            (Kind::CharDevice | Kind::BlockDevice | Kind::Fifo | Kind::Socket, Contents::None) => {
                Body::Special(kind, stat.device)
            }
            _ => return None,
        };
        // With its slash, as `self.directory` has.
        let (parent, _) = split_last(&path);
        let is_directory = body == Body::Directory;
        if !is_plain(&path)
            || !self.directory.starts_with(parent)
            || path.is_empty() && !is_directory
        {
            return None;
        }
        self.directory = if is_directory && !path.is_empty() {
            [&path, &b"/"[..]].concat()
        } else {
            parent.to_vec()
        };
        self.unread_bytes = body.data_bytes();
        let mut xattrs: Vec<_> =
            xattrs.into_iter().map(|(name, value)| Xattr { name, value }).collect();
        xattrs.sort();
        let permissions = permissions & 0o7777;
        let metadata =
            Metadata { permissions, owner, accessed, modified, links, xattrs, names: None };
        Some(Entry { path, body, metadata })
    }
}

impl Reader for StreamReader<'_> {
    fn next(&mut self) -> Result<Option<Entry>> {
        while self.unread_bytes > 0 {
            self.read(0, &mut vec![0; self.unread_bytes.min(BUFFER_BYTES as u64) as usize])?;
        }
        let job = self.job;
        loop {
            job.check_interrupt()?;
            match self.stream.frame(&|| job.count_bytes(0))? {
                None => return Ok(None),
                Some(Event::Entry(entry)) => {
                    return self.accept(entry).ok_or_else(nonsense).map(Some);
                }
                Some(Event::Note(text)) => job.warn(self.image, Printable(text.as_bytes())),
                Some(Event::Problem(path, text)) => {
                    let name =
                        path.map_or(self.image.to_vec(), |path| join(self.destination, &path));
                    job.fail(&name, Error::new(Errno::EUCLEAN, Printable(text.as_bytes())))?;
                }
                Some(Event::Total(_)) => return Err(nonsense()),
            }
        }
    }

    fn read(&mut self, _offset: u64, into: &mut [u8]) -> Result<bool> {
        self.unread_bytes =
            self.unread_bytes.checked_sub(into.len() as u64).ok_or_else(nonsense)?;
        self.stream.fill(into, &|| self.job.count_bytes(0)).map(|()| true)
    }
}

#[cfg(test)]
mod tests {
    use keelfs_base::{Credentials, DeviceId, Ino, Timestamp};
    use transfer::{Monitor, Stage};

    use super::*;

    fn entry(path: &str, kind: Kind, contents: Contents) -> rescue::Entry {
        let time = Timestamp::default();
        let stat = Stat {
            ino: Ino(12),
            generation: 0,
            kind,
            permissions: 0o755,
            links: 1,
            owner: Credentials::default(),
            size: 10,
            sectors: 0,
            device: DeviceId::default(),
            accessed: time,
            modified: time,
            changed: time,
            created: None,
            has_xattrs: false,
            immutable: false,
            append_only: false,
        };
        rescue::Entry { path: path.into(), stat, contents, xattrs: Vec::new() }
    }

    #[test]
    fn an_entry_must_lie_in_a_directory_that_came_before_it() {
        let job = Job::new(&Monitor::new(), Stage::Copying);
        let stream = Stream::new(UnixStream::pair().unwrap().0).unwrap();
        let mut reader = StreamReader::new(stream, &job, Path::new("image"), Path::new("out"));
        let mut accepts =
            |path, kind, contents| reader.accept(entry(path, kind, contents)).is_some();
        assert!(accepts("dir", Kind::Directory, Contents::None));
        assert!(accepts("dir/link", Kind::Symlink, Contents::Symlink(b"/".into())));
        for path in
            ["dir/link/x", "di/x", "other/x", "../x", "dir/..", "/x", "dir//x", "dir/.", "a\0", ""]
        {
            assert!(!accepts(path, Kind::Fifo, Contents::None), "{path}");
        }
        for target in ["../x", "/x"] {
            assert!(!accepts("x", Kind::File, Contents::HardLink(target.into())), "{target}");
        }
        assert!(!accepts("x", Kind::File, Contents::Runs(vec![0..4, 3..5])));
        assert!(!accepts("x", Kind::File, Contents::Runs(vec![0..4, 5..11])));
        assert!(accepts("x", Kind::File, Contents::Runs(vec![0..4, 5..10])));
        assert!(!accepts("dir/late", Kind::Fifo, Contents::None));
    }
}
