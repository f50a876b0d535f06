//! The worker that makes the kernel drop what it has cached.

use std::sync::Arc;
use std::time::{Duration, Instant};

use keelfs_base::Ino;
use keelfs_wire::wait::Doorbell;
use rustc_hash::FxHashSet;

use crate::config::MountConfig;
use crate::kernel::connection::{ALL_PAGES, Connection};
use crate::state::handles::{self, Use};
use crate::state::inodes;
use crate::state::notifications::{CACHED_NAMES, Entry, INVALIDATIONS};
use crate::state::recovery::{INVALIDATE_ALL_DONE, INVALIDATE_ALL_WANTED, RecoveryState};
use crate::system::Worker;

/// The kernel ignores news of an inode that it is still setting up from an older answer, so each
/// is invalidated a second time, after this long.
const REPEAT_AFTER: Duration = Duration::from_millis(25);
/// How many cached names are expired before more urgent work is looked for.
const NAMES_AT_ONCE: usize = 4096;

pub struct Notifier {
    state: RecoveryState,
    config: MountConfig,
    bell: Arc<Doorbell>,
    to_repeat: FxHashSet<Ino>,
    repeat_at: Option<Instant>,
}

impl Notifier {
    pub fn new(state: RecoveryState, config: MountConfig, bell: Arc<Doorbell>) -> Self {
        Self { state, config, bell, to_repeat: FxHashSet::default(), repeat_at: None }
    }

    fn open_files(&self) -> impl Iterator<Item = Ino> {
        handles::all(&self.state).filter_map(|(_, purpose)| match purpose {
            Use::File(file) => Some(file.ino),
            _ => None,
        })
    }

    /// Drops the names of the stale files that nobody has open, so that the kernel forgets them.
    fn evict(&self, kernel: &dyn Connection, end: u64) {
        let Self { state, config, .. } = self;
        let (mut files, mut names) = (FxHashSet::default(), FxHashSet::default());
        INVALIDATIONS.peek(state, end, |it| files.extend(it.name.is_empty().then_some(it.ino)));
        if files.is_empty() {
            return;
        }
        self.open_files().for_each(|ino| _ = files.remove(&ino));
        CACHED_NAMES.peek(state, CACHED_NAMES.end(state), |it| {
            let is_stale = it.file.is_some_and(|file| files.contains(&file));
            // A name is in the log once for each time that it was looked up.
            if is_stale && names.insert((it.ino, it.name.to_vec())) {
                kernel.drop_name(config.node(it.ino), it.name, false);
            }
        });
    }
}

impl Worker for Notifier {
    fn name(&self) -> &'static str {
        "notifier"
    }

    fn bell(&self) -> &Arc<Doorbell> {
        &self.bell
    }

    fn round(&mut self, kernel: &dyn Connection, now: Instant) -> Option<Duration> {
        let end = INVALIDATIONS.end(&self.state);
        if self.config.evicts_changed_files() {
            self.evict(kernel, end);
        }
        let Self { state, config, to_repeat, repeat_at, .. } = self;
        if repeat_at.take_if(|at| *at <= now).is_some() {
            to_repeat.drain().for_each(|ino| kernel.drop_attributes(config.node(ino)));
        }
        let mut invalidate = |ino, name: &[u8]| {
            if name.is_empty() {
                kernel.drop_pages(config.node(ino), ALL_PAGES);
                to_repeat.insert(ino);
            } else {
                kernel.drop_name(config.node(ino), name, false);
            }
        };
        let expire = |it: Entry<'_>| kernel.drop_name(config.node(it.ino), it.name, true);
        while INVALIDATIONS.pop(state, end, |it| invalidate(it.ino, it.name)) {}
        let (wanted, end) = (state.get(INVALIDATE_ALL_WANTED), CACHED_NAMES.end(state));
        if wanted != state.get(INVALIDATE_ALL_DONE) {
            if config.evicts_changed_files() {
                // An expired name still holds its file, which a later change must be able to evict.
                CACHED_NAMES.peek(state, end, expire);
            } else {
                while CACHED_NAMES.pop(state, end, expire) {}
            }
            inodes::all(state).for_each(|ino| invalidate(ino, b""));
            state.store(INVALIDATE_ALL_DONE, wanted);
        }
        if !to_repeat.is_empty() {
            repeat_at.get_or_insert(now + REPEAT_AFTER);
        }
        if CACHED_NAMES.is_crowded(state) {
            (0..NAMES_AT_ONCE).all(|_| CACHED_NAMES.pop(state, end, expire));
            return Some(Duration::ZERO);
        }
        repeat_at.map(|at| at.saturating_duration_since(now))
    }

    /// Only an open file has pages that we have not seen. The kernel writes a page that it drops.
    fn finish(&mut self, kernel: &dyn Connection) {
        for ino in self.open_files().collect::<FxHashSet<_>>() {
            kernel.drop_pages(self.config.node(ino), ALL_PAGES);
        }
    }
}
