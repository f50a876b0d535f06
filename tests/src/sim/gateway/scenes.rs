//! Races that chance would hardly bring about. Each is played once, and panics if it goes wrong.

use std::cell::Cell;
use std::io::Write;
use std::rc::Rc;

use fastrand::Rng;
use keelfs_base::{Errno, Ino};
use keelfs_fuse_gateway::MountConfig;

use super::calls::Caller;
use super::process::Mount;
use crate::sim::disk::{Access, Platter};
use crate::sim::images::PROFILES;
use crate::sim::machine::Machine;
use crate::sim::task::block_until;
use crate::sim::world::{Settings, World};

const OLD_BYTES: [u8; 8192] = [1; 8192];

/// A volume with the file `old`, of which nothing is cached, and a gateway that is never killed.
fn mounted(is_shared: bool) -> (World, Rc<Mount>) {
    let profile = PROFILES.iter().find(|it| it.name == "ext4").unwrap();
    let mut world = World::boot(profile.platter(), Settings::calm());
    world.with_session(|it| it.write("old", OLD_BYTES)).unwrap().unwrap();
    let mut world = World::boot(world.stop().unwrap(), Settings::calm());
    let config =
        MountConfig { root: Ino(2), is_shared, kernel_resends: true, ..Default::default() };
    let mount = Rc::new(Mount::new(world.machine.clone(), config, Rng::with_seed(0)));
    let supervise = mount.supervisor(0, Rng::with_seed(0));
    mount.stop_killing();
    world.spawn_client(|_| supervise());
    (world, mount)
}

fn play(world: &mut World, mount: &Rc<Mount>, program: impl FnOnce(&Machine, Caller) + 'static) {
    let mount = mount.clone();
    world.spawn_client(move |machine| {
        program(machine, Caller { kernel: &mount.kernel, dies_in: None });
        mount.end_round();
    });
    world.run_clients();
}

fn read_from(platter: Platter, path: &'static str) -> Vec<u8> {
    World::boot(platter, Settings::calm()).with_session(move |it| it.read(path)).unwrap().unwrap()
}

/// While the gateway reads a file's blocks from the disk, another file gets them.
pub fn blocks_are_reused_during_a_read() {
    let (mut world, mount) = mounted(true);
    mount.is_read_held.set(true);
    let held = mount.clone();
    world.spawn_client(move |machine| {
        block_until(|| held.kernel.tally.borrow().direct_reads > 0);
        let (session, link) = machine.session();
        session.write("old", "").unwrap();
        let mut other = session.create("other").unwrap();
        while other.write_all(&[2; 64 << 10]).is_ok() {}
        session.sync().unwrap();
        held.is_read_held.set(false);
        drop((other, session));
        link.cut();
    });
    play(&mut world, &mount, |_, caller| {
        let old = caller.look_up((&caller.kernel.cache.root, "old")).unwrap();
        let file = caller.open(&old, libc::O_RDWR).unwrap();
        assert_eq!(caller.read(&file).unwrap(), b"");
    });
}

/// A write that has been answered needs a block that cannot be read.
pub fn an_answered_write_fails() {
    let (mut world, mount) = mounted(false);
    play(&mut world, &mount, |machine, caller| {
        let root = &caller.kernel.cache.root;
        let file = caller.open(&caller.look_up((root, "old")).unwrap(), libc::O_RDWR).unwrap();
        caller.write(&file, Some(1 << 20), b"kept").unwrap();
        let is_failing = Rc::new(Cell::new(true));
        let fails = is_failing.clone();
        machine.disk.watch(move |_, access| match access {
            Access::Read { .. } if fails.get() => Err(Errno::EIO.into()),
            _ => Ok(()),
        });
        caller.write(&file, Some(1), b"lost").unwrap();
        assert_eq!(caller.sync(&file), Err(Errno::EIO));
        is_failing.set(false);
        assert_eq!(caller.write(&file, Some(1 << 20), b"more"), Err(Errno::EROFS));
        assert_eq!(caller.create((root, "new")).err(), Some(Errno::EROFS));
    });
    let warnings = mount.warnings.take();
    assert!(warnings[0].contains("the mount had acknowledged"), "{warnings:?}");
    assert!(world.stop().is_err());
    let stored = read_from(world.machine.disk.drive.borrow().cut(|_| false), "old");
    assert!(stored.starts_with(&OLD_BYTES) && stored.ends_with(b"kept"));
}

/// The suite is stopped while writes that have been answered are still in the ring.
pub fn the_suite_stops_behind_the_answers() {
    let (mut world, mount) = mounted(false);
    let (written, kernel) = (Rc::new(Cell::new(0)), mount.kernel.clone());
    let count = written.clone();
    let calls = mount.calls();
    play(&mut world, &mount, move |_, caller| {
        let file = caller.create((&kernel.cache.root, "new")).unwrap();
        while calls.submitted().0 - calls.completed().0 < 20 {
            caller.write(&file, None, b"x").unwrap();
            count.update(|count| count + 1);
            assert!(count.get() < 10_000, "fs-server keeps up");
        }
    });
    assert!(!mount.calls().is_drained());
    assert_eq!(read_from(world.stop().unwrap(), "new").len(), written.get());
}
