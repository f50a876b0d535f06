//! What must hold once the programs have ended and the gateway has fallen asleep.

use std::collections::BTreeMap;

use keelfs_base::{Errno, Ino, Stat};
use keelfs_client::Channel;
use keelfs_fuse_gateway::testing::Snapshot;
use keelfs_wire::file::{Node, Place, Reply, Request};

use super::cache::Inode;
use super::process::Mount;
use super::sharing::{LOG, Log};
use crate::sim::machine::Machine;
use crate::sim::model::Body;
use crate::sim::view::Inspector;

pub struct Audit {
    /// Those that are free, and those that have a name.
    inodes: u64,
}

fn ino(mount: &Mount, inode: &Inode) -> Ino {
    if inode.node == 1 { mount.kernel.config.root } else { Ino(inode.node as u32) }
}

fn ask(machine: &Machine, request: Request<'_>) -> keelfs_base::Result<Reply> {
    let link = machine.attach();
    let reply = Channel::new(link.clone()).call(request);
    link.cut();
    reply
}

fn stat(machine: &Machine, base: Ino, path: &[u8]) -> Option<Stat> {
    let at = Place { base: Node::Inode(base), path, follow: false };
    match ask(machine, Request::Stat { at }) {
        Ok(Reply::Stat(stat)) => Some(stat),
        Err(error) if matches!(error.errno(), Errno::ENOENT | Errno::ESTALE) => None,
        other => panic!("{other:?}"),
    }
}

fn count_inodes(machine: &Machine) -> u64 {
    let view = Inspector::visit(machine, |inspector| inspector.view(&[])).unwrap();
    let share = |body: &Body, links| if *body == Body::Directory { 1.0 } else { 1.0 / links };
    let named: f64 = view.values().map(|it| share(&it.inode.body, f64::from(it.links))).sum();
    let Ok(Reply::Volume(volume)) = ask(machine, Request::StatVolume) else { panic!() };
    volume.free_inodes + named.round() as u64
}

/// fs-server wakes a client a moment after its reply, and has done so once it has served another.
fn settle(machine: &Machine, mount: &Mount) {
    let mut calls = None;
    while calls.replace(mount.await_idle()) != calls {
        Inspector::visit(machine, |_| ()).unwrap();
    }
}

impl Audit {
    pub fn new(machine: &Machine) -> Self {
        Self { inodes: count_inodes(machine) }
    }

    /// The gateway's counts are the kernel's, and what the kernel has cached is true.
    pub fn check_kernel(&self, machine: &Machine, mount: &Mount) {
        settle(machine, mount);
        assert_eq!(*mount.warnings.borrow(), [""; 0], "the gateway's warnings");
        let (cache, snapshot) = (&mount.kernel.cache, Snapshot::take(&mount.state));
        assert!(cache.files.borrow().is_empty() && snapshot.open_files.is_empty(), "{snapshot:?}");
        assert_eq!((snapshot.unassigned_handles, snapshot.changes_in_flight), (0, 0));
        assert!(snapshot.pins.iter().all(|ino| snapshot.lookups.contains_key(ino)), "{snapshot:?}");

        let (inodes, names) = (cache.inodes(), cache.names.borrow().clone());
        // An inode that has lost its node to another lives on while a name leads to it.
        let all = inodes.iter().chain(names.values().filter_map(|name| name.target.as_ref()));
        let mut lookups = BTreeMap::<Ino, u64>::new();
        for inode in BTreeMap::from_iter(all.map(|it| (std::rc::Rc::as_ptr(it), it))).values() {
            *lookups.entry(ino(mount, inode)).or_default() += inode.lookups.get();
        }
        assert_eq!(snapshot.lookups, lookups, "the gateway's counts of lookups, and the kernel's");

        for ((_, name), known) in &names {
            if known.is_valid && !known.target.iter().any(|it| cache.is_bad(it)) {
                let cached = known.target.as_ref().map(|it| (ino(mount, it), it.generation));
                let found = stat(machine, ino(mount, &known.directory), name);
                let name = String::from_utf8_lossy(name);
                let found = found.map(|it| (it.ino, u64::from(it.generation)));
                assert_eq!(cached, found, "the kernel's name {name} is stale");
            }
        }
        for inode in inodes.iter().filter(|inode| inode.node != 1) {
            let found = stat(machine, ino(mount, inode), b"");
            let Some(found) = found.filter(|it| u64::from(it.generation) == inode.generation)
            else {
                continue;
            };
            let (node, is_valid) = (inode.node, inode.has_valid_attributes.get());
            if is_valid {
                assert_eq!(inode.links.get(), found.links, "the kernel's links of {node}");
            }
            if is_valid || cache.keeps_own_size(inode) {
                assert_eq!(inode.size.get(), found.size, "the kernel's size of {node}");
            }
        }
    }

    /// Once the kernel has forgotten everything, nothing is held, and the volume is sound.
    pub fn check_end(&self, machine: &Machine, mount: &Mount, log: &Log) {
        mount.kernel.cache.names.take();
        self.check_kernel(machine, mount);
        assert_eq!(count_inodes(machine), self.inodes, "a file without a name is still held");
        let problems = Inspector::visit(machine, Inspector::problems).unwrap();
        assert!(problems.is_empty(), "{problems:?}");
        let (session, link) = machine.session();
        log.check(&session.read(LOG).unwrap());
        link.cut();
    }
}
