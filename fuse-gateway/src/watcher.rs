//! The task that hears what other clients change, and has the notifier invalidate it.
//!
//! It asks on the gateway's own ring, because fs-server reports to each client the changes of all
//! the others. Its place in their log moves only once the invalidations are in the recovery state.

use std::convert::Infallible;

use keelfs_base::{Errno, Ino, Result, decode};
use keelfs_wire::file::{Change, Reply, Request};
use rustc_hash::FxHashSet;

use crate::gateway::Gateway;
use crate::state::handles::{self, Use};

use crate::state::notifications;
use crate::state::recovery::CHANGE_CURSOR;

const PAGE_BYTES: usize = 256 << 10;
/// For a look ahead of the watcher. A page with fewer changes than this was not full.
const UNHEARD_PAGE_BYTES: usize = 32 << 10;
const UNHEARD_PAGE_MIN_CHANGES: usize = 100;
const UNHEARD_MAX_PAGES: usize = 32;

/// Its first call starts the recording, and so must come before the kernel learns anything.
pub async fn watch(gateway: &Gateway) -> Result<Infallible> {
    let ring = &gateway.link.ring;
    loop {
        let seen = ring.events();
        if !hear(gateway).await? {
            let has_news = || (ring.events() != seen).then_some(());
            gateway.scheduler.until(&gateway.volatile.for_events, has_news).await;
        }
    }
}

/// Whether a change that the watcher has not finished with may be one that is meant.
pub async fn has_unheard(gateway: &Gateway, is_meant: impl Fn(&Change) -> bool) -> Result<bool> {
    let mut cursor = gateway.state.get(CHANGE_CURSOR).checked_sub(1);
    for _ in 0..UNHEARD_MAX_PAGES {
        let ask = |into| Request::Changes { cursor, into };
        let (page, Reply::Changes { cursor: next, lost: false, .. }) =
            gateway.fetch(UNHEARD_PAGE_BYTES, ask).await?
        else {
            break;
        };
        let changes: Vec<Change> = decode(page.bytes())?;
        let is_found = changes.iter().any(&is_meant);
        if is_found || changes.len() < UNHEARD_PAGE_MIN_CHANGES {
            return Ok(is_found);
        }
        cursor = Some(next);
    }
    Ok(true)
}

/// Whether another client has changed a name, and the kernel may not have dropped it yet.
pub async fn may_be_stale(gateway: &Gateway, directory: Ino, name: &[u8]) -> bool {
    let change = Change::Entry { directory, name: name.to_vec() };
    // In this order, since a change moves on from the one log to the other.
    has_unheard(gateway, |it| *it == change).await.unwrap_or(true)
        || notifications::is_pending(&gateway.state, directory, name)
}

/// Says whether there were any changes, after which there may be more.
async fn hear(gateway: &Gateway) -> Result<bool> {
    let cursor = gateway.state.get(CHANGE_CURSOR).checked_sub(1);
    let ask = |into| Request::Changes { cursor, into };
    let (page, Reply::Changes { cursor, lost, .. }) = gateway.fetch(PAGE_BYTES, ask).await? else {
        return Err(Errno::EPROTO.into());
    };
    let changes: Vec<Change> = decode(page.bytes())?;
    drop(page);
    let subject = |change: &Change| {
        let (Change::Inode(ino) | Change::Entry { directory: ino, .. }) = *change;
        gateway.inodes.generation(ino).map(|_| ino)
    };
    let changed: FxHashSet<Ino> = changes.iter().filter_map(subject).collect();
    changed.iter().for_each(|ino| gateway.inodes.touch(*ino));
    let mut doubted = changed.clone();
    if lost {
        gateway.inodes.touch_all();
        doubted.extend(handles::all(&gateway.state).filter_map(|(_, purpose)| match purpose {
            Use::Pin { ino, .. } => Some(ino),
            _ => None,
        }));
    }
    // First, so that a name which the kernel looks up in a removed directory after the invalidation is
    // known to be in one.
    for ino in doubted {
        if gateway.inodes.known(ino).is_some_and(|known| known.pin.is_some())
            && let Ok(stat) = gateway.stat(ino).await
        {
            gateway.set_unlinked(ino, stat.links == 0);
        }
        gateway.end_holds();
    }
    for change in &changes {
        if let (Change::Entry { name, .. }, Some(directory)) = (change, subject(change)) {
            gateway.invalidate(directory, name);
        }
    }
    changed.iter().for_each(|ino| gateway.invalidate(*ino, b""));
    if lost {
        gateway.invalidate_all();
    }
    gateway.state.set(CHANGE_CURSOR, cursor + 1);
    Ok(!changes.is_empty())
}
