//! What other processes see of the cache, under every interleaving and stale read that loom has.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use keelfs_base::{BlockNo, Run};
use keelfs_wire::block::{FrameNo, Geometry, LogFormat, RING};
use keelfs_wire::{Context, ControlPage, Memory, ModelHost, Region, Ring, Span};
use loom::thread::{spawn, yield_now};

use super::table::{Entry, State, Table};
use super::{Cache, Link};
use crate::frame_records::Route;
use crate::layout::{Frames, PUBLISHED};
use crate::view::View;

/// Loom follows every byte.
const BLOCK_BYTES: usize = 2;

fn region() -> Region {
    Region::create("loom", Memory::cache_overhead_bytes() + 8192).unwrap()
}

const BLOCK: BlockNo = BlockNo(5);
const COMMITTED: u8 = 1;

/// Puts a version of the block, whose bytes are its sequence number, in the first free frame.
fn fill(table: &mut Table, shared: &Region, sequence: u8) -> FrameNo {
    let (frames, frame) = (Frames::new(shared.size(), BLOCK_BYTES), table.take().unwrap());
    shared.write(frames.span(frame).offset, &[sequence; BLOCK_BYTES]);
    let entry = Entry::new(BLOCK, Route::Logged, State::Clean);
    table.install(frame, Entry { sequence: sequence.into(), ..entry });
    table.record(frame, Route::Logged);
    frame
}

/// block-server copies the block while the frame of one version is reused for another.
fn copy_during_reuse(old: u8, new: u8) {
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let copies = Arc::clone(&seen);
    loom::model(move || {
        let shared = region();
        let frames = Frames::new(shared.size(), BLOCK_BYTES);
        let mut table = Table::recover(&ModelHost(|| ()), shared.clone(), frames, 0, 0);
        let frame = fill(&mut table, &shared, old);
        let theirs = shared.clone();
        let fs_server = spawn(move || {
            table.forget(frame);
            assert_eq!(fill(&mut table, &theirs, new), frame);
        });
        let view = View { blocks: 8, frames, overlay: Default::default() };
        let copy = view.cached(&shared, BLOCK, COMMITTED.into());
        fs_server.join().unwrap();
        copies.lock().unwrap().insert(copy);
    });
    assert_eq!(*seen.lock().unwrap(), BTreeSet::from([None, Some(vec![COMMITTED; BLOCK_BYTES])]));
}

#[test]
fn a_copy_of_a_frame_that_is_being_evicted_is_whole_or_refused() {
    copy_during_reuse(COMMITTED, COMMITTED + 1);
}

#[test]
fn a_copy_of_a_frame_that_is_being_filled_is_whole_or_refused() {
    copy_during_reuse(COMMITTED + 1, COMMITTED);
}

/// Its block-server says to every request that the log holds 64 blocks.
fn open(shared: Region) -> Cache {
    let ring = Ring::create("loom", RING).unwrap();
    let served = ring.clone();
    let host = ModelHost(move || served.complete(served.completed(), &Ok(64u64), &mut Vec::new()));
    let context = Context { host: Rc::new(host), control_page: ControlPage::create().unwrap() };
    let geometry = Geometry {
        block_bytes: BLOCK_BYTES,
        blocks: 8,
        log: LogFormat::None,
        is_log_borrowed: false,
        read_only: false,
        reproducible: false,
        replay_override: None,
    };
    Cache::open(Link::connect(context, ring), shared, &geometry).unwrap()
}

#[test]
fn whoever_sees_a_step_published_sees_all_of_it() {
    let mut model = loom::model::Builder::new();
    model.max_branches = 10_000;
    model.check(|| {
        let (shared, intent) = (region(), Region::create("loom", 1).unwrap());
        let (changed, created, freed) = (BlockNo(1), BlockNo(2), Run::new(BlockNo(3), 2));
        let mut cache = open(shared.clone());
        cache.create(changed).unwrap();
        cache.publish();

        // No `waitpid` orders this one after its predecessor: only the publication does.
        let their_intent = intent.clone();
        let successor = spawn(move || {
            while shared.word(PUBLISHED).load(Relaxed) < 2 {
                yield_now();
            }
            let cache = open(shared);
            let version = |block| cache.table.find(block).map(|it| cache.table[it].sequence);
            assert_eq!([changed, created].map(version), [Some(2); 2]);
            assert_eq!(cache.first_held_back(Run::new(BlockNo(0), 8)), Some(freed));
            assert_eq!(their_intent.to_vec(Span::new(0, 1)), [7]);
        });
        cache.modify(changed).unwrap();
        cache.create(created).unwrap();
        cache.free(freed);
        intent.write(0, &[7]);
        cache.publish();
        successor.join().unwrap();
    });
}
