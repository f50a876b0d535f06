//! What other processes see of the cache, under every interleaving and stale read that loom has.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_base::{BlockNo, Run};
use keelfs_wire::block::{Geometry, LogFormat, RING};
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

#[test]
fn a_copy_of_a_frame_that_is_being_reused_is_whole_or_refused() {
    static SEEN: Mutex<BTreeSet<Option<Vec<u8>>>> = Mutex::new(BTreeSet::new());
    loom::model(|| {
        let (shared, block) = (region(), BlockNo(5));
        let frames = Frames::new(shared.size(), BLOCK_BYTES);
        let mut table = Table::recover(&ModelHost(|| ()), shared.clone(), frames, 0, 0);
        let theirs = shared.clone();
        let block_server = spawn(move || {
            View { blocks: 8, frames, overlay: Default::default() }.cached(&theirs, block, 1)
        });
        // The committed version, another block, and a version that is not committed.
        for (byte, block, sequence) in [(1, block, 1), (2, block + 1, 1), (3, block, 2)] {
            let frame = table.take().unwrap();
            shared.write(frames.span(frame).offset, &[byte; BLOCK_BYTES]);
            let entry = Entry { sequence, ..Entry::new(block, Route::Logged, State::Clean) };
            table.install(frame, entry);
            table.record(frame, Route::Logged);
            table.forget(frame);
        }
        let copy = block_server.join().unwrap();
        SEEN.lock().unwrap().insert(copy);
    });
    assert_eq!(*SEEN.lock().unwrap(), BTreeSet::from([None, Some(vec![1; BLOCK_BYTES])]));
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
        amendment: None,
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
