//! A program that works at random in a directory of its own. Nobody else changes that, so a model
//! knows every answer: a call that is lost, runs twice or reaches another's file shows.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;
use keelfs_base::Errno;
use keelfs_fuse_gateway::testing::abi::{Attributes, SetAttributesIn, valid};

use super::OPERATIONS_PER_ROUND;
use super::cache::Inode;
use super::calls::{At, Caller, File, Result};
use super::kernel::Kernel;
use super::sharing::{self, Log};
use crate::sim::machine::Machine;

const FILE_NAMES: [&str; 3] = ["a", "b", "c"];
/// An empty directory, which comes, moves and goes.
const FOLDER: &str = "folder";
/// Where a program may be killed. A rename has the most to put right.
const FATAL_OPCODES: [u32; 10] = {
    use keelfs_fuse_gateway::testing::abi::opcode::{
        CREATE, LINK, OPEN, RENAME2, SETATTR, UNLINK, WRITE,
    };
    [RENAME2, RENAME2, RENAME2, RENAME2, CREATE, LINK, OPEN, SETATTR, UNLINK, WRITE]
};
const OPEN_FILES_MAX: usize = 4;
const WRITE_MAX_BYTES: usize = 600;

/// What a file should be.
#[derive(Default)]
struct Model {
    bytes: RefCell<Vec<u8>>,
    links: Cell<u32>,
}

/// One of the program's two directories, and a name in it.
type Place = (usize, &'static str);

struct Opened {
    file: File,
    model: Rc<Model>,
    has_lock: bool,
}

struct Program<'k> {
    machine: &'k Machine,
    caller: Caller<'k>,
    rng: Rng,
    directories: Vec<Rc<Inode>>,
    names: BTreeMap<Place, Rc<Model>>,
    /// Which directory has the [`FOLDER`].
    folder: Option<usize>,
    open: Vec<Opened>,
    /// Held as by `O_PATH`, of which the gateway hears nothing.
    held: Option<(Rc<Inode>, Rc<Model>)>,
}

/// `number` differs from that of every other program of the run.
pub fn work(machine: &Machine, kernel: &Kernel, log: &Log, number: usize, mut rng: Rng) {
    let (directories, names, folder, open, held) = Default::default();
    let caller = Caller { kernel, dies_in: rng.choice(FATAL_OPCODES).filter(|_| rng.u32(..4) > 0) };
    let mut program = Program { machine, caller, rng, directories, names, folder, open, held };
    match program.live(log, number) {
        Ok(()) | Err(Errno::EINTR) => {}
        Err(errno) => panic!("program {number} got {errno}"),
    }
    program.open.into_iter().for_each(|opened| program.caller.close(opened.file));
}

/// Passes a death on, and otherwise checks the error.
#[track_caller]
fn expect_error<T>(outcome: Result<T>, expected: Option<Errno>) -> Result<Option<T>> {
    if !matches!(outcome, Err(Errno::EINTR)) {
        assert_eq!(outcome.as_ref().err(), expected.as_ref());
        return Ok(outcome.ok());
    }
    outcome.map(Some)
}

#[track_caller]
fn expect<T>(outcome: Result<T>) -> Result<T> {
    expect_error(outcome, None).map(Option::unwrap)
}

impl Program<'_> {
    fn live(&mut self, log: &Log, number: usize) -> Result<()> {
        let kernel = self.caller.kernel;
        for side in ["left", "right"] {
            let made = self.caller.make_directory((&kernel.cache.root, &format!("{side}{number}")));
            self.directories.push(expect(made)?);
        }

        for _ in 0..OPERATIONS_PER_ROUND {
            match self.rng.u32(..16) {
                0..=5 => self.use_names()?,
                6..=10 => self.use_open_file()?,
                11 => self.use_folder()?,
                12 => self.shrink_cache(),
                13 if !kernel.config.writeback => self.unpack()?,
                _ if kernel.config.is_shared => {
                    sharing::take_turn(&self.caller, log, &mut self.rng)?
                }
                _ => self.use_names()?,
            }
        }
        self.check_all()
    }

    fn at(&self, (directory, name): Place) -> At<'_> {
        (&self.directories[directory], name)
    }

    fn place(&mut self) -> Place {
        (usize::from(self.rng.u32(..3) == 0), FILE_NAMES[self.rng.usize(..FILE_NAMES.len())])
    }

    fn set_name(&mut self, place: Place, model: Option<Rc<Model>>) {
        if let Some(old) = self.names.remove(&place) {
            old.links.update(|links| links - 1);
        }
        if let Some(model) = model {
            model.links.update(|links| links + 1);
            self.names.insert(place, model);
        }
    }

    fn keep_open(&mut self, file: File, model: Rc<Model>) {
        self.open.push(Opened { file, model, has_lock: false });
        if self.open.len() > OPEN_FILES_MAX {
            self.caller.close(self.open.remove(0).file);
        }
    }

    fn use_names(&mut self) -> Result<()> {
        let (place, other, choice) = (self.place(), self.place(), self.rng.u32(..12));
        let Some(model) = self.names.get(&place).cloned() else {
            return self.make(place, choice);
        };
        let target = self.names.get(&other).cloned();
        let is_taken = target.is_some().then_some(Errno::EEXIST);
        let rename = |flags| self.caller.rename(self.at(place), self.at(other), flags);
        match choice {
            0..=3 => {
                expect(rename(0))?;
                if !target.is_some_and(|target| Rc::ptr_eq(&target, &model)) {
                    self.set_name(place, None);
                    self.set_name(other, Some(model));
                }
            }
            4 if target.is_some() => {
                expect(rename(libc::RENAME_EXCHANGE))?;
                self.set_name(place, target);
                self.set_name(other, Some(model));
            }
            4 => {
                expect(rename(libc::RENAME_NOREPLACE))?;
                self.set_name(place, None);
                self.set_name(other, Some(model));
            }
            5 | 6 => {
                expect(self.caller.remove(self.at(place)))?;
                self.set_name(place, None);
            }
            _ => {
                let inode = expect(self.caller.look_up(self.at(place)))?;
                match choice {
                    7 => {
                        expect_error(self.caller.link(&inode, self.at(other)), is_taken)?;
                        self.set_name(other, target.or(Some(model)));
                    }
                    8 => expect(self.caller.add_and_remove_xattr(&inode))?,
                    9 => {
                        self.check_held()?;
                        self.held = Some((inode, model));
                    }
                    _ => self.keep_open(expect(self.caller.open(&inode, libc::O_RDWR))?, model),
                }
            }
        }
        Ok(())
    }

    fn make(&mut self, place: Place, choice: u32) -> Result<()> {
        let model = Rc::<Model>::default();
        match choice {
            0 => {
                let file = expect(self.caller.create_unnamed(self.at(place).0))?;
                self.keep_open(file, model);
                return Ok(());
            }
            1 => expect(self.caller.make_file(self.at(place)))?,
            _ => self.keep_open(expect(self.caller.create(self.at(place)))?, model.clone()),
        }
        self.set_name(place, Some(model));
        Ok(())
    }

    fn use_open_file(&mut self) -> Result<()> {
        let Some(index) = self.rng.choice(0..self.open.len()) else { return Ok(()) };
        let (caller, rng, Opened { file, model, .. }) =
            (&self.caller, &mut self.rng, &self.open[index]);
        let size = model.bytes.borrow().len();
        let (offset, len) = (rng.usize(..=size), rng.usize(1..WRITE_MAX_BYTES));
        let bytes = vec![rng.u8(..sharing::BYTE); len];
        let store = |offset: usize, bytes: &[u8]| {
            let replaced = offset..size.min(offset + bytes.len());
            model.bytes.borrow_mut().splice(replaced, bytes.iter().copied());
        };
        match rng.u32(..14) {
            0..=2 => expect(caller.write(file, None, &bytes)).map(|()| store(size, &bytes))?,
            3 | 4 => {
                expect(caller.write(file, Some(offset as u64), &bytes))?;
                store(offset, &bytes);
            }
            5 if offset < size => {
                let bytes = &bytes[..len.min(size - offset)];
                caller.dirty(file, offset as u64, bytes);
                store(offset, bytes);
                if rng.bool() {
                    assert_eq!(expect(caller.set_time(&file.inode, 1000))?, 1000);
                }
            }
            6 => {
                expect(caller.truncate(&file.inode, offset as u64))?;
                model.bytes.borrow_mut().truncate(offset);
            }
            7 => expect(caller.sync(file))?,
            8 if caller.kernel.config.is_shared => {
                let mut holders = self.open.iter().enumerate().filter(|(_, it)| it.has_lock);
                let is_held = holders.any(|(at, it)| at != index && Rc::ptr_eq(&it.model, model));
                expect_error(caller.try_lock(file), is_held.then_some(Errno::EAGAIN))?;
                self.open[index].has_lock = !is_held;
            }
            9 | 10 => caller.close(self.open.remove(index).file),
            _ => self.check_file(&self.open[index].file, &self.open[index].model)?,
        }
        Ok(())
    }

    /// Makes files as `tar` does, in a run that needs no reply from fs-server. Then it holds the
    /// answers against what was stored, and removes them.
    fn unpack(&mut self) -> Result<()> {
        let directory = expect(self.caller.make_directory(self.at((0, "unpacked"))))?;
        let names = Vec::from_iter((0..self.rng.usize(1..12)).map(|number| number.to_string()));
        let mut made = Vec::new();
        for name in &names {
            let file = expect(self.caller.create_as((&directory, name), libc::O_WRONLY))?;
            let filled = self.fill(&file);
            let inode = file.inode.clone();
            self.caller.close(file);
            made.push((inode, filled?));
        }
        // A listing tells the gateway what it may remove without waiting.
        assert_eq!(expect(self.caller.list(&directory))?.len(), names.len());
        for (name, (inode, (bytes, told))) in names.iter().zip(made) {
            let file = expect(self.caller.open(&inode, libc::O_RDONLY))?;
            let read = expect(self.caller.read(&file));
            self.caller.close(file);
            assert!(read? == bytes, "an unpacked file has wrong bytes");
            let facts =
                |it: Attributes| (it.size, it.mode, it.uid, it.gid, it.seconds, it.nanoseconds);
            assert_eq!(facts(expect(self.caller.attributes(&inode))?), facts(told));
            expect(self.caller.remove((&directory, name)))?;
        }
        expect(self.caller.remove(self.at((0, "unpacked"))))
    }

    /// Returns the bytes, and the attributes in the last answer.
    fn fill(&mut self, file: &File) -> Result<(Vec<u8>, Attributes)> {
        let mut contents = Vec::new();
        for _ in 0..self.rng.usize(..4) {
            let len = self.rng.usize(16..WRITE_MAX_BYTES);
            let bytes = Vec::from_iter((0..len).map(|_| self.rng.u8(..sharing::BYTE)));
            expect(self.caller.write(file, None, &bytes))?;
            contents.extend(bytes);
        }
        if !contents.is_empty() && self.rng.u32(..12) == 0 {
            expect(self.caller.sync(file))?;
            // The smallest block has 1 KiB. A copy in the journal counts.
            let last = &contents[((contents.len() - 1) & !1023).max(contents.len() - 16)..];
            let durable = self.machine.disk.drive.borrow().cut(|_| false).to_vec();
            assert!(memchr::memmem::find(&durable, last).is_some(), "fsync passed a write");
        }
        let (seconds, nanoseconds) = ([0, self.rng.i64(0..1 << 31), 0], [0, 7, 0]);
        let (mode, uid, gid) = (self.rng.u32(..0o1000), self.rng.u32(..1 << 20), self.rng.u32(..9));
        let values = SetAttributesIn { seconds, nanoseconds, mode, uid, gid, ..Default::default() };
        let mut told = Attributes::default();
        for valid in [valid::MODIFIED, valid::UID | valid::GID, valid::MODE] {
            told = expect(
                self.caller.set_attributes(&file.inode, SetAttributesIn { valid, ..values }),
            )?;
        }
        Ok((contents, told))
    }

    fn use_folder(&mut self) -> Result<()> {
        let moves = self.rng.bool();
        let at = |directory| self.at((directory, FOLDER));
        self.folder = match self.folder {
            None => expect(self.caller.make_directory(at(0))).map(|_| Some(0))?,
            Some(old) if moves => {
                expect(self.caller.rename(at(old), at(1 - old), 0)).map(|()| Some(1 - old))?
            }
            Some(old) => expect(self.caller.remove(at(old))).map(|()| None)?,
        };
        Ok(())
    }

    /// The kernel runs short of memory. A name in a directory of this program is not in use.
    fn shrink_cache(&mut self) {
        self.caller.kernel.cache.names.borrow_mut().retain(|(node, _), _| {
            self.directories.iter().all(|directory| directory.node != *node) || self.rng.bool()
        });
    }

    fn check_attributes(&self, inode: &Rc<Inode>, model: &Model) -> Result<()> {
        let expected = (model.bytes.borrow().len() as u64, model.links.get());
        assert_eq!(expect(self.caller.stat(inode))?, expected, "the size and the links");
        Ok(())
    }

    fn check_held(&self) -> Result<()> {
        self.held.iter().try_for_each(|(inode, model)| self.check_attributes(inode, model))
    }

    fn check_file(&self, file: &File, model: &Model) -> Result<()> {
        assert!(expect(self.caller.read(file))? == *model.bytes.borrow(), "a file has wrong bytes");
        self.check_attributes(&file.inode, model)
    }

    fn check_all(&mut self) -> Result<()> {
        self.check_held()?;
        self.open.iter().try_for_each(|it| self.check_file(&it.file, &it.model))?;
        for (index, directory) in self.directories.iter().enumerate() {
            let files = self.names.keys().filter(|place| place.0 == index).map(|place| place.1);
            let expected = files.chain((self.folder == Some(index)).then_some(FOLDER));
            assert_eq!(expect(self.caller.list(directory))?, Vec::from_iter(expected));
        }
        for (place, model) in &self.names {
            let inode = expect(self.caller.look_up(self.at(*place)))?;
            let file = expect(self.caller.open(&inode, libc::O_RDONLY))?;
            let checked = self.check_file(&file, model);
            self.caller.close(file);
            checked?;
        }
        Ok(())
    }
}
