//! Warning of a write that the booted system will never see, because fstab mounts a partition
//! over it.
//!
//! No request pays for this. What lies below each such mount point, usually nothing, is listed at
//! the start, after each second in which the servers were used, and at the end.

use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use keelfs_base::{Errno, Printable, Result, Stat, Timestamp, socket};
use keelfs_client::Connected;
use keelfs_client::mounts::find_mount_point;
use keelfs_client::queue::{Base, Operation, Queue};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::{Config, Handle};
use keelfs_wire::Counter;
use keelfs_wire::admin::{Reply, Request};
use libfs::Session;

use super::fstab::{self, Fstab, Line};
use crate::info::read_partitions;

const INTERVAL: Duration = Duration::from_secs(1);
/// Of a larger tree, only this many entries are watched: those nearest to the mount point.
const ENTRIES_MAX: usize = 4096;

/// Inode numbers are a queue's own, and reading may change an access time, so both are blank.
type Listing = Vec<(Vec<u8>, Option<Stat>)>;

/// Dropping it takes the last look.
pub struct Watch {
    running: Option<(Sender<()>, JoinHandle<Option<String>>)>,
}

struct Watcher {
    suite: Handle,
    config: Config,
    fstab: Fstab,
    watched: Vec<(Line, Listing)>,
    warning: Option<String>,
}

impl Watch {
    /// `None` if there is nothing to watch.
    pub fn start(
        suite: &Handle,
        config: &Config,
        session: &Session,
        fstab: Fstab,
    ) -> Result<Option<Self>> {
        let root = session.connection();
        let is_mounted = |line: &&Line| {
            find_mount_point(root, &line.directory).is_ok_and(|point| point.ino == point.parent)
        };
        let mut lines = fstab.lines.iter().filter(|line| !is_mounted(line)).peekable();
        if lines.peek().is_none() {
            return Ok(None);
        }
        let queue = &mut Queue::new(session)?;
        let watched = lines.map(|line| (line.clone(), list(queue, &line.directory))).collect();
        let (suite, config) = (suite.clone(), config.clone());
        let mut watcher = Watcher { suite, config, fstab, watched, warning: None };
        let (end, ended) = bounded(0);
        let thread = std::thread::Builder::new().name("fstab".into());
        let thread = thread.spawn(move || watcher.run(&ended).ok().and(watcher.warning))?;
        Ok(Some(Self { running: Some((end, thread)) }))
    }

    /// Takes the last look. Returns the warning, if one has been logged.
    pub fn end(&mut self) -> Option<String> {
        let (end, thread) = self.running.take()?;
        drop(end);
        thread.join().ok()?
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.end();
    }
}

impl Watcher {
    fn run(&mut self, ended: &Receiver<()>) -> Result<()> {
        // It does not attach, so `status` counts no further client.
        let supervisor = self.suite.connect()?;
        let mut seen = None;
        while !self.watched.is_empty() {
            if ended.recv_timeout(INTERVAL) != Err(RecvTimeoutError::Timeout) {
                return self.look();
            }
            let requests = count_requests(&supervisor)?;
            if seen.replace(requests) != Some(requests) {
                self.look()?;
            }
        }
        Ok(())
    }

    fn look(&mut self) -> Result<()> {
        let session = crate::services::observe(&self.suite)?;
        let queue = &mut Queue::new(&session)?;
        let has_changed =
            |(line, before): &mut (Line, Listing)| list(queue, &line.directory) != *before;
        let changed = Vec::from_iter(self.watched.extract_if(.., has_changed));
        if changed.is_empty() {
            return Ok(());
        }
        let image = self.suite.image()?.sibling(&self.config.image, true)?;
        let partitions = read_partitions(&image, &Sandbox::OwnProgram)?;
        for (line, _) in changed {
            let mut found = self.fstab.find(&line, &partitions).into_iter();
            let Some(other) = found.find(|it| it.offset != image.volume_offset()) else { continue };
            let (place, number) = (Printable(&line.directory), other.number);
            let advice = match (&other.volume, line.noauto) {
                (None, _) => "not even --fstab can open that".to_owned(),
                (_, true) => format!("--fstab skips noauto, so use --mount {number}:{place}"),
                (_, false) => "use --fstab to write there".to_owned(),
            };
            let warning = format!(
                "a change below {place} will be hidden when {} mounts partition {number} over it; {advice}",
                fstab::PATH
            );
            slog::warn!(self.config.log, "{warning}");
            self.warning = Some(warning);
            self.watched.clear();
            break;
        }
        Ok(())
    }
}

fn count_requests(supervisor: &UnixStream) -> Result<u64> {
    socket::send(supervisor, &Request::Status, &[])?;
    let Reply::Status(status) = socket::receive::<Result<Reply>>(supervisor)?.0? else {
        return Err(Errno::EPROTO.into());
    };
    Ok(status.counters.iter().find(|it| it.0 == Counter::Requests).map_or(0, |it| it.1))
}

/// What cannot be read is left out.
fn list(queue: &mut Queue, path: &[u8]) -> Listing {
    let top = queue.at(path, true).and_then(|at| queue.call(Operation::Stat { at })?.stat());
    let (mut listing, mut directories) = (Listing::new(), Vec::from_iter(top.map(|it| it.ino)));
    let mut next = 0;
    while let Some(ino) = directories.get(next).copied().filter(|_| listing.len() < ENTRIES_MAX) {
        next += 1;
        let _ = queue.list(Base::Inode(ino), |name, stat| {
            if listing.len() == ENTRIES_MAX {
                return Err(Errno::E2BIG.into());
            }
            directories.extend(stat.filter(|it| it.kind.is_dir()).map(|it| it.ino));
            let blank =
                |stat| Stat { ino: Default::default(), accessed: Timestamp::default(), ..stat };
            listing.push((name.to_vec(), stat.map(blank)));
            Ok(())
        });
    }
    listing
}
