//! A directory and a log that programs on the mount share with a second client. No answer can be
//! predicted in the directory, but the kernel's caches must come right. The log must get each
//! record once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io::Write;

use fastrand::Rng;
use keelfs_base::Errno;
use libfs::{OpenOptions, Session};

use super::OPERATIONS_PER_ROUND;
use super::calls::{Caller, Result};
use crate::sim::machine::Machine;
use crate::sim::task::{Pause, pause};

/// What the files in the directory hold. A program's own files have only lower bytes.
pub const BYTE: u8 = 0xee;
pub const LOG: &str = "log";
const DIRECTORY: &str = "shared";
const NAMES: [&str; 3] = ["x", "y", "z"];

/// Each record is a number of its own.
#[derive(Default)]
pub struct Log {
    begun: Cell<u64>,
    acknowledged: RefCell<BTreeSet<u64>>,
}

impl Log {
    fn append(&self, write: impl FnOnce(&[u8]) -> Result<()>) -> Result<()> {
        let number = self.begun.replace(self.begun.get() + 1);
        write(&number.to_le_bytes())?;
        self.acknowledged.borrow_mut().insert(number);
        Ok(())
    }

    /// The record of a program that was killed may be missing.
    pub fn check(&self, bytes: &[u8]) {
        let mut found = BTreeSet::new();
        for number in bytes.chunks(8).map(|it| u64::from_le_bytes(it.try_into().unwrap())) {
            assert!(found.insert(number), "record {number} was appended twice");
        }
        let lost = Vec::from_iter(self.acknowledged.borrow().difference(&found).copied());
        assert!(lost.is_empty(), "records {lost:?} were lost");
    }
}

pub fn prepare(session: &Session) {
    session.create_dir(DIRECTORY).and_then(|()| session.write(LOG, "")).unwrap();
}

/// What a race for a name can give.
fn is_lost_race(errno: Errno) -> bool {
    use Errno::{EEXIST, EISDIR, ENOENT, ENOTDIR, ESTALE};
    matches!(errno, EEXIST | EISDIR | ENOENT | ENOTDIR | ESTALE)
}

/// One operation of a program on the mount.
pub fn take_turn(caller: &Caller<'_>, log: &Log, rng: &mut Rng) -> Result<()> {
    let root = &caller.kernel.cache.root;
    // With the writeback cache, two clients must not write to one file.
    if !caller.kernel.config.writeback && rng.bool() {
        let file = caller.open(&caller.look_up((root, LOG))?, libc::O_RDWR | libc::O_APPEND)?;
        let appended = log.append(|record| caller.write(&file, None, record));
        caller.close(file);
        return appended;
    }
    let directory = caller.look_up((root, DIRECTORY))?;
    let [at, other] = [(); 2].map(|()| (&directory, NAMES[rng.usize(..NAMES.len())]));
    let outcome = match rng.u32(..10) {
        0 => caller.make_directory(at).map(drop),
        1 => caller.make_file(at),
        2 => caller.create(at).map(|file| caller.close(file)),
        3 => caller.remove(at),
        4 | 5 => caller.rename(at, other, 0),
        6 => caller.list(&directory).map(drop),
        _ => caller.look_up(at).and_then(|inode| {
            caller.stat(&inode)?;
            if inode.is_directory {
                return Ok(());
            }
            let file = caller.open(&inode, libc::O_RDONLY)?;
            let bytes = caller.read(&file);
            caller.close(file);
            assert!(bytes?.iter().all(|byte| *byte == BYTE), "a shared file has foreign bytes");
            Ok(())
        }),
    };
    outcome.or_else(|errno| if is_lost_race(errno) { Ok(()) } else { Err(errno) })
}

pub fn work_as_second_client(machine: &Machine, log: &Log, mut rng: Rng) {
    let (session, link) = machine.session();
    let mut file = OpenOptions::new().append(true).open(&session, LOG).unwrap();
    for _ in 0..OPERATIONS_PER_ROUND {
        // It is quicker than the mount, and would be done long before.
        (0..rng.u32(..40)).for_each(|_| pause(Pause::Blocked));
        let [path, other] =
            [(); 2].map(|()| format!("{DIRECTORY}/{}", NAMES[rng.usize(..NAMES.len())]));
        let outcome = match rng.u32(..8) {
            0..=2 => session.write(path, vec![BYTE; rng.usize(..3000)]),
            3 => session.create_dir(path),
            4 => session.remove_file(&path).or_else(|_| session.remove_dir(&path)),
            5 => session.rename(path, other),
            _ => {
                let append = |record: &[u8]| {
                    file.write_all(record).and_then(|()| file.flush()).map_err(|_| Errno::EIO)
                };
                log.append(append).unwrap();
                continue;
            }
        };
        if let Err(error) = outcome {
            assert!(libfs::errno(&error).map(Errno::from_raw).is_some_and(is_lost_race), "{error}");
        }
    }
    drop((file, session));
    link.cut();
}
