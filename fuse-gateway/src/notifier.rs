//! The thread that makes the kernel drop what it has cached. The kernel may first wait for a
//! request to be answered, so this cannot be the loop's work.
//!
//! Not even SIGKILL ends such a wait: only the successor does, by answering. So the thread keeps
//! none of the process's other descriptors, and their closing tells the supervisor of the death.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use keelfs_base::Ino;
use keelfs_wire::wait::Doorbell;
use nix::sched::{CloneFlags, unshare};
use rustc_hash::FxHashSet;

use crate::config::MountConfig;
use crate::kernel::device::Device;
use crate::state::handles::{self, Use};
use crate::state::inodes;
use crate::state::notifications::{CACHED_NAMES, Entry, INVALIDATIONS};
use crate::state::recovery::{INVALIDATE_ALL_DONE, INVALIDATE_ALL_WANTED, RecoveryState};

/// The kernel ignores news of an inode that it is still setting up from an older answer, so each
/// is invalidated a second time, after this long.
const REPEAT_AFTER: Duration = Duration::from_millis(25);
/// How many cached names are expired before more urgent work is looked for.
const NAMES_AT_ONCE: usize = 4096;
/// Above every descriptor of a gateway, which starts with none but those that it is given.
const DESCRIPTORS_END: RawFd = 256;

pub struct Notifier {
    thread: JoinHandle<()>,
    bell: Arc<Doorbell>,
    is_to_end: Arc<AtomicBool>,
}

struct Work {
    device: Arc<Device>,
    state: RecoveryState,
    config: MountConfig,
    to_repeat: FxHashSet<Ino>,
    repeat_at: Option<Instant>,
}

impl Notifier {
    pub fn start(
        device: Arc<Device>,
        state: RecoveryState,
        config: MountConfig,
        bell: Arc<Doorbell>,
    ) -> io::Result<Self> {
        let mut work =
            Work { device, state, config, to_repeat: FxHashSet::default(), repeat_at: None };
        let is_to_end = Arc::new(AtomicBool::new(false));
        let (their_bell, their_end) = (Arc::clone(&bell), Arc::clone(&is_to_end));
        let thread = std::thread::Builder::new().name("notifier".into()).spawn(move || {
            keep_only([work.device.as_fd().as_raw_fd(), their_bell.as_fd().as_raw_fd()]);
            while !their_end.load(SeqCst) {
                if !work.round() {
                    their_bell.sleep(
                        work.repeat_at.map(|at| at.saturating_duration_since(Instant::now())),
                    );
                }
            }
            work.write_back_mappings();
        })?;
        Ok(Self { thread, bell, is_to_end })
    }

    /// Has it write back what is mapped, and end. Says whether it has. Requests must be answered
    /// until then.
    pub fn finish(&self) -> bool {
        self.is_to_end.store(true, SeqCst);
        self.bell.ring();
        self.thread.is_finished()
    }
}

/// Gives this thread a table of descriptors of its own.
#[allow(unsafe_code)]
fn keep_only(kept: [RawFd; 2]) {
    let beyond = DESCRIPTORS_END as libc::c_uint;
    // SAFETY: the range holds no descriptor. Some sandboxes allow this way and not the other.
    let by_closing = || unsafe { libc::syscall(libc::SYS_close_range, beyond, beyond, libc::CLOSE_RANGE_UNSHARE) } == 0;
    if unshare(CloneFlags::CLONE_FILES).is_ok() || by_closing() {
        for descriptor in (0..DESCRIPTORS_END).filter(|it| !kept.contains(it)) {
            // SAFETY: only this thread's copy is closed, and it uses none but those kept.
            unsafe { libc::close(descriptor) };
        }
    }
}

fn open_files(state: &RecoveryState) -> impl Iterator<Item = Ino> {
    handles::all(state).filter_map(|(_, purpose)| match purpose {
        Use::File { ino, .. } => Some(ino),
        _ => None,
    })
}

/// Drops the names of the stale files that nobody has open, so that the kernel forgets them.
fn evict(device: &Device, state: &RecoveryState, config: &MountConfig, end: u64) {
    let (mut files, mut names) = (FxHashSet::default(), FxHashSet::default());
    INVALIDATIONS.peek(state, end, |it| files.extend(it.name.is_empty().then_some(it.ino)));
    if files.is_empty() {
        return;
    }
    open_files(state).for_each(|ino| _ = files.remove(&ino));
    CACHED_NAMES.peek(state, CACHED_NAMES.end(state), |it| {
        let is_stale = it.file.is_some_and(|file| files.contains(&file));
        // A name is in the log once for each time that it was looked up.
        if is_stale && names.insert((it.ino, it.name.to_vec())) {
            device.drop_name(config.node(it.ino), it.name, false);
        }
    });
}

impl Work {
    /// Says whether more is waiting.
    fn round(&mut self) -> bool {
        let Self { device, state, config, to_repeat, repeat_at } = self;
        if repeat_at.take_if(|at| *at <= Instant::now()).is_some() {
            to_repeat.drain().for_each(|ino| device.drop_attributes(config.node(ino)));
        }
        let end = INVALIDATIONS.end(state);
        if config.writeback && config.is_shared {
            evict(device, state, config, end);
        }
        let mut invalidate = |ino, name: &[u8]| {
            if name.is_empty() {
                device.drop_pages(config.node(ino));
                to_repeat.insert(ino);
                repeat_at.get_or_insert_with(|| Instant::now() + REPEAT_AFTER);
            } else {
                device.drop_name(config.node(ino), name, false);
            }
        };
        let expire = |it: Entry<'_>| device.drop_name(config.node(it.ino), it.name, true);
        while INVALIDATIONS.pop(state, end, |it| invalidate(it.ino, it.name)) {}
        let (wanted, end) = (state.get(INVALIDATE_ALL_WANTED), CACHED_NAMES.end(state));
        if wanted != state.get(INVALIDATE_ALL_DONE) {
            while CACHED_NAMES.pop(state, end, expire) {}
            inodes::all(state).for_each(|ino| invalidate(ino, b""));
            state.store(INVALIDATE_ALL_DONE, wanted);
        }
        let is_crowded = CACHED_NAMES.is_crowded(state);
        if is_crowded {
            (0..NAMES_AT_ONCE).all(|_| CACHED_NAMES.pop(state, end, expire));
        }
        is_crowded
    }

    /// Only an open file has pages that we have not seen. The kernel writes a page that it drops.
    fn write_back_mappings(&self) {
        for ino in open_files(&self.state).collect::<FxHashSet<_>>() {
            self.device.drop_pages(self.config.node(ino));
        }
    }
}
