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
use crate::state::notifications::invalidate_all;
use crate::state::recovery::CHANGE_CURSOR;

const PAGE_BYTES: usize = 256 << 10;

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
    }
    for change in &changes {
        if let (Change::Entry { name, .. }, Some(directory)) = (change, subject(change)) {
            gateway.invalidate(directory, name);
        }
    }
    changed.iter().for_each(|ino| gateway.invalidate(*ino, b""));
    if lost {
        invalidate_all(&gateway.state);
        gateway.notifier.ring();
    }
    gateway.state.set(CHANGE_CURSOR, cursor + 1);
    Ok(!changes.is_empty())
}
