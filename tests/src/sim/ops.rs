//! Operations, each done through libfs and to the model, with the results compared.
//!
//! Each is one request, and its client runs as soon as the reply is there. So the model sees
//! the operations of all clients in the order in which the server did them.

use std::cell::RefCell;
use std::io::{self, Write};
use std::rc::Rc;

use keelfs_wire::Errno;
use libfs::{File, OpenOptions, Session};

use super::images::Profile;
use super::model::{Body, Model, NodeId, Outcome, View};

pub const XATTR_NAME: &str = "user.sim";
/// How many files a client keeps open.
pub const SLOTS: usize = 4;

#[derive(Clone)]
pub enum Op {
    Create {
        path: String,
        slot: usize,
        append: bool,
    },
    Open {
        path: String,
        slot: usize,
        append: bool,
    },
    Close {
        slot: usize,
    },
    /// At the end, whatever the offset, if the file was opened to append.
    Write {
        slot: usize,
        offset: usize,
        bytes: Vec<u8>,
    },
    Truncate {
        slot: usize,
        len: usize,
    },
    Read {
        slot: usize,
        offset: usize,
    },
    SetXattr {
        slot: usize,
        value: Vec<u8>,
    },
    Link {
        from: String,
        to: String,
    },
    Unlink {
        path: String,
    },
    Rename {
        from: String,
        to: String,
        is_exchange: bool,
    },
    MakeDir {
        path: String,
    },
    RemoveDir {
        path: String,
    },
    Symlink {
        path: String,
        target: String,
    },
    Sync,
}

/// A state that the volume has been in.
pub struct Moment {
    pub view: View,
    /// If the operation that led here may have taken several steps: where in the file it began.
    pub stepped_from: Option<usize>,
}

pub struct History {
    pub model: Model,
    pub moments: Vec<Moment>,
    /// The last moment that a sync has vouched for.
    pub synced: usize,
    pub operations: u64,
}

impl History {
    pub fn new() -> Rc<RefCell<Self>> {
        let moments = vec![Moment { view: View::new(), stepped_from: None }];
        Rc::new(RefCell::new(Self { model: Model::new(), moments, synced: 0, operations: 0 }))
    }
}

struct Opened {
    file: File,
    id: NodeId,
    append: bool,
}

pub struct Client {
    session: Session,
    profile: &'static Profile,
    history: Rc<RefCell<History>>,
    slots: [Option<Opened>; SLOTS],
}

fn errno<T>(result: io::Result<T>) -> Outcome<T> {
    result.map_err(|error| {
        let errno = Errno::from_raw(libfs::errno(&error).unwrap());
        assert!(
            !matches!(errno, Errno::EUCLEAN | Errno::EROFS | Errno::EIO | Errno::ENOMEM),
            "{error}"
        );
        errno
    })
}

impl Client {
    pub fn new(session: Session, profile: &'static Profile, history: Rc<RefCell<History>>) -> Self {
        Self { session, profile, history, slots: Default::default() }
    }

    /// Applies `change` to the model, and checks that it comes out as the real operation did.
    fn expect<R, T>(
        &self,
        actual: io::Result<R>,
        stepped_from: Option<usize>,
        change: impl FnOnce(&mut Model) -> Outcome<T>,
    ) -> Option<(R, T)> {
        let (actual, history) = (errno(actual), &mut *self.history.borrow_mut());
        history.operations += 1;
        let mut model = history.model.clone();
        match (actual, change(&mut model)) {
            (Ok(real), Ok(modelled)) => {
                history.moments.push(Moment { view: model.view(), stepped_from });
                history.model = model;
                return Some((real, modelled));
            }
            (Err(Errno::ENOSPC), Ok(_)) if self.profile.can_fill => {}
            (actual, expected) => {
                assert_eq!(actual.err(), expected.err(), "operation {}", history.operations);
            }
        }
        None
    }

    fn open(&mut self, path: &str, slot: usize, append: bool, is_new: bool) {
        self.slots[slot] = None;
        let mut options = OpenOptions::new();
        let actual = options
            .read(true)
            .write(true)
            .append(append)
            .create_new(is_new)
            .open(&self.session, path);
        let opened = self.expect(actual, None, |model| match is_new {
            true => model.make(path, Body::File(Rc::default())),
            false => model.open(path),
        });
        self.slots[slot] = opened.map(|(file, id)| Opened { file, id, append });
    }

    fn write(&self, Opened { file, id, append }: &Opened, offset: usize, bytes: &[u8]) {
        let size = || self.history.borrow().model.contents(*id).len();
        // Other clients may append first, so leave them room.
        if *append
            && size() + 4 * bytes.len().max(self.profile.write_max_bytes)
                > self.profile.file_max_bytes
        {
            return;
        }
        let actual =
            if *append { (&*file).write(bytes) } else { file.write_at(bytes, offset as u64) };
        let len = *actual.as_ref().unwrap_or(&bytes.len());
        assert!(len == bytes.len() || self.profile.can_fill && len > 0, "a write was short");
        let offset = if *append { size() } else { offset };
        self.expect(actual, Some(offset), |model| {
            model.write(*id, offset, &bytes[..len]);
            Ok(())
        });
    }

    fn use_file(&self, opened: &Opened, op: &Op) {
        let Opened { file, id, .. } = opened;
        match op {
            Op::Write { offset, bytes, .. } => self.write(opened, *offset, bytes),
            Op::Truncate { len, .. } => {
                // Without holes, growing a file is a write of zeros.
                let stepped_from = self.profile.is_xv6().then_some(0);
                self.expect(file.set_len(*len as u64), stepped_from, |model| {
                    model.contents_mut(*id).resize(*len, 0);
                    Ok(())
                });
            }
            Op::SetXattr { value, .. } => {
                self.expect(self.session.set_xattr(file, XATTR_NAME, value), None, |model| {
                    model.set_xattr(*id, value);
                    Ok(())
                });
            }
            Op::Read { offset, .. } => {
                let mut bytes = vec![0xaa; 48 << 10];
                let len = file.read_at(&mut bytes, *offset as u64).unwrap();
                let history = self.history.borrow();
                let rest = history.model.contents(*id).get(*offset..).unwrap_or_default();
                assert!(
                    bytes[..len] == rest[..rest.len().min(bytes.len())],
                    "a read at {offset} is wrong"
                );
            }
            _ => unreachable!(),
        }
    }

    pub fn perform(&mut self, op: &Op) {
        let session = self.session.clone();
        let check = |actual, change: &dyn Fn(&mut Model) -> Outcome| {
            self.expect(actual, None, change);
        };
        match op {
            Op::Create { path, slot, append } => self.open(path, *slot, *append, true),
            Op::Open { path, slot, append } => self.open(path, *slot, *append, false),
            Op::Close { slot } => self.slots[*slot] = None,
            Op::Write { slot, .. }
            | Op::Truncate { slot, .. }
            | Op::Read { slot, .. }
            | Op::SetXattr { slot, .. } => {
                self.slots[*slot].iter().for_each(|opened| self.use_file(opened, op));
            }
            Op::Link { from, to } => check(session.hard_link(from, to), &|it| it.link(from, to)),
            Op::Unlink { path } => check(session.remove_file(path), &|it| it.remove(path, false)),
            Op::RemoveDir { path } => check(session.remove_dir(path), &|it| it.remove(path, true)),
            Op::Rename { from, to, is_exchange } => {
                let actual = if *is_exchange {
                    session.exchange(from, to)
                } else {
                    session.rename(from, to)
                };
                check(actual, &|it| it.rename(from, to, *is_exchange));
            }
            Op::MakeDir { path } => {
                check(session.create_dir(path), &|it| it.make(path, Body::Directory).map(drop));
            }
            Op::Symlink { path, target } => {
                check(session.symlink(target, path), &|it| {
                    it.make(path, Body::Symlink(target.clone())).map(drop)
                });
            }
            Op::Sync => {
                let last = self.history.borrow().moments.len() - 1;
                session.sync().unwrap();
                let mut history = self.history.borrow_mut();
                history.synced = history.synced.max(last);
                history.operations += 1;
            }
        }
    }
}
