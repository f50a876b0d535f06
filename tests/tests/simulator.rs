//! A slice of the simulator. `examples/simulate.rs` runs it for longer.
#![allow(clippy::unwrap_used)]

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use keelfs_base::Errno;
use keelfs_tests::sim::disk::{Access, Platter};
use keelfs_tests::sim::images::PROFILES;
use keelfs_tests::sim::world::{Settings, World};
use keelfs_tests::sim::{Tally, applying, exhaustive, gateway, random};
use keelfs_wire::Counter;

fn sum(tallies: impl Iterator<Item = Tally>) -> Tally {
    let mut total = Tally::default();
    tallies.for_each(|tally| total += tally);
    println!("{total:?}");
    total
}

#[test]
fn random_work_survives_kills_and_power_cuts() {
    let tally = sum((0..8 * PROFILES.len() as u64).map(random::run));
    assert!(tally.client_deaths > 100 && tally.warm_boots > 10, "{tally:?}");
    assert!(tally.failed_reads > 500 && tally.refusals > 500, "{tally:?}");
    assert!(tally.late_replies > 500 && tally.early_flushes > 500, "{tally:?}");
    assert!(tally.kills_in_recovery > 1000 && tally.power_cuts > 1000, "{tally:?}");
}

#[test]
fn a_mount_survives_kills_of_its_gateway() {
    let tally = sum((0..16).map(gateway::run));
    assert!(tally.gateway_kills > 3000 && tally.resent_requests > 1500, "{tally:?}");
    assert!(tally.kills > 300 && tally.client_deaths > 10, "{tally:?}");
    assert!(tally.written_behind > 300 && tally.direct_reads > 30, "{tally:?}");
}

/// In 57 a file changes after all names have expired. In 257 two gateways in a row die in a `FORGET`.
/// In 511 a program dies with a gateway after its truncation.
#[test]
fn the_kernel_forgets_what_it_should_and_the_gateway_hears_of_it() {
    assert!(sum([57, 257, 511].into_iter().map(gateway::run)).gateway_kills > 100);
}

#[test]
fn the_gateway_never_passes_on_another_file_s_bytes() {
    gateway::scenes::blocks_are_reused_during_a_read();
}

#[test]
fn an_answer_that_proves_wrong_is_as_loud_as_a_failed_flush() {
    gateway::scenes::an_answered_write_fails();
}

#[test]
fn a_stop_loses_no_write_that_has_been_answered() {
    gateway::scenes::the_suite_stops_behind_the_answers();
}

#[test]
fn applying_a_layer_leaves_the_old_ext_volumes_or_the_new() {
    let tally = sum([0, 7, 4, 5].into_iter().map(applying::run));
    assert!(tally.power_cuts > 50 && tally.e2fsck_runs >= 4, "{tally:?}");
}

#[test]
#[ignore = "needs dosfstools"]
fn applying_a_layer_leaves_the_old_fat_or_the_new() {
    let tally = sum([2, 3, 9].into_iter().map(applying::run));
    assert!(tally.power_cuts > 50 && tally.e2fsck_runs >= 3, "{tally:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let run = || format!("{:?}", (random::run(1), gateway::run(1)));
    assert_eq!(run(), run());
}

#[test]
fn every_short_sequence_recovers_to_a_prefix_at_every_flush() {
    let run = |number: usize| exhaustive::run(&PROFILES[1], number, number.is_multiple_of(16));
    let tally = sum((0..exhaustive::SEQUENCES).map(run));
    assert!(tally.power_cuts > 5 * exhaustive::SEQUENCES as u64, "{tally:?}");
}

#[test]
fn a_restart_writes_no_older_data_over_a_commit() {
    let tally = sum((0..100).map(|seed| exhaustive::rewrite(&PROFILES[1], seed)));
    assert!(tally.kills > 100 && tally.power_cuts > 1000, "{tally:?}");
}

/// Does a little work on a disk whose `nth` write or flush fails. Returns whether it got there.
fn work_on_a_failing_disk(nth: u32, settings: Settings) -> bool {
    let mut world = World::boot(PROFILES[0].platter(), settings);
    let accesses = Rc::new(Cell::new(0));
    let seen = accesses.clone();
    world.machine.disk.watch(move |_, access| {
        if matches!(access, Access::Read { .. }) {
            return Ok(());
        }
        seen.set(seen.get() + 1);
        assert!(seen.get() <= nth, "the disk was written after it had failed");
        if seen.get() == nth { Err(io::Error::from(Errno::EIO)) } else { Ok(()) }
    });
    let contents = |number: usize| vec![number as u8; 5000];
    let synced = world.with_session(move |session| {
        let store = |n: &usize| {
            session.write(format!("/{n}"), contents(*n)).and_then(|()| session.sync()).is_ok()
        };
        let synced = (0..3).take_while(store).count();
        if synced < 3 {
            assert!(session.sync().is_err(), "a failure turned into a success");
            let refusal = session.create_dir("/more").unwrap_err();
            assert_eq!(libfs::errno(&refusal), Some(Errno::EROFS as i32));
        }
        (0..synced).for_each(|n| assert_eq!(session.read(format!("/{n}")).unwrap(), contents(n)));
        synced
    });
    let (synced, is_clean) = (synced.unwrap(), world.stop().is_ok());
    let has_failed = accesses.get() == nth;
    assert_eq!(is_clean, !has_failed);

    let durable: Platter = world.machine.disk.drive.borrow().cut(|_| false);
    let read_back = World::boot(durable, Settings::calm()).with_session(move |session| {
        (0..synced).all(|n| session.read(format!("/{n}")).unwrap() == contents(n))
    });
    assert_eq!(read_back, Some(true));
    has_failed
}

#[test]
fn a_failure_of_any_write_or_flush_is_loud_and_loses_nothing_synced() {
    for (round, early_flush_bytes) in (0..).zip([None, Some(1), Some(1), Some(8192)]) {
        let fails = |nth: &u32| {
            let seed = round << 32 | u64::from(*nth);
            let settings =
                Settings { seed, steps_per_kill: 50, early_flush_bytes, ..Settings::calm() };
            work_on_a_failing_disk(*nth, settings)
        };
        let failures = (1..500).take_while(fails).count();
        assert!(failures > 15, "only {failures} accesses were failed");
    }
}

/// People copy an image after a sync, and a checkpoint during the copy would tear it.
#[test]
fn nothing_is_written_after_a_sync_has_returned() {
    let checkpoints = (100..330).step_by(10).map(|directories| {
        let mut world = World::boot(PROFILES[0].platter(), Settings::calm());
        world.with_session(move |session| {
            (0..directories).for_each(|number| session.create_dir(format!("/{number}")).unwrap());
            session.sync().unwrap();
        });
        let checkpoints = world.machine.control_page.counter(Counter::Checkpoints);
        world.machine.disk.watch(|_, access| {
            assert_ne!(access, Access::Write);
            Ok(())
        });
        let look = |session: &libfs::Session| (0..100).all(|_| session.exists("/0").unwrap());
        assert_eq!(world.with_session(look), Some(true));
        checkpoints
    });
    assert!(checkpoints.sum::<u64>() > 5);
}

#[test]
fn a_log_emptied_at_boot_is_flushed_whenever_its_server_is_killed() {
    let xv6 = PROFILES.iter().find(|profile| profile.is_xv6()).unwrap();
    let mut world = World::boot(xv6.platter(), Settings::calm());
    world.with_session(|it| it.write("/a", "logged").and_then(|()| it.sync())).unwrap().unwrap();
    let dirty = world.machine.disk.drive.borrow().current.clone();
    for seed in 0..300 {
        let settings = Settings { seed, steps_per_kill: 60, ..Settings::calm() };
        // Stopping asserts that no write is left unflushed.
        assert!(World::boot(dirty.clone(), settings).stop().unwrap() != dirty);
    }
}
