//! Looking at a whole volume, as root and with every sector readable.

use std::collections::BTreeMap;
use std::rc::Rc;

use keelfs_base::{Ino, Kind, Stat, decode};
use keelfs_client::Channel;
use keelfs_wire::Span;
use keelfs_wire::file::{CheckReport, DirEntry, Node, Reply, Request};

use super::images::{FILLER, RENDEZVOUS};
use super::machine::Machine;
use super::model::{Body, Inode, Seen, View};
use super::pages::Pages;

/// Small, so that few pages of a new ring are touched.
const BUFFER_BYTES: usize = 64 << 10;

/// The name that an open file has in a view.
pub fn open_name(ino: Ino) -> String {
    format!("open inode {ino}")
}

pub struct Inspector(Channel);

impl Inspector {
    /// Runs `look` once the volume is open and every dead client is gone. `None` means that the
    /// image was refused.
    pub fn visit<T>(machine: &Machine, look: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let link = machine.attach();
        let mut inspector = Self(Channel::new(link.clone()));
        // A successor serves a ring before it has read its mail, so ask twice.
        for _ in 0..2 {
            let _ = inspector.0.call(Request::StatVolume);
        }
        if link.is_cut() {
            return None;
        }
        machine.disk.defects.borrow_mut().suspensions += 1;
        let seen = look(&mut inspector);
        machine.disk.defects.borrow_mut().suspensions -= 1;
        link.cut();
        Some(seen)
    }

    fn fetch<'a>(&mut self, request: impl FnOnce(Span) -> Request<'a>) -> (&[u8], Reply) {
        let into = self.0.reserve(BUFFER_BYTES).unwrap();
        let request = request(into);
        let reply = self.0.call(request).unwrap_or_else(|error| panic!("{request}: {error}"));
        let len = match reply {
            Reply::Length(len) | Reply::Entries { len, .. } => len as usize,
            _ => 0,
        };
        (&self.0.buffer(into)[..len], reply)
    }

    /// What `keelfs check` finds.
    pub fn problems(&mut self) -> Vec<String> {
        let into = self.0.reserve(1 << 20).unwrap();
        self.0.call(Request::Check { into }).unwrap();
        decode::<CheckReport>(self.0.buffer(into)).unwrap().problems
    }

    /// Everything that has a name, and the inodes `open`.
    pub fn view(&mut self, open: &[Ino]) -> View {
        let (mut view, mut directories) = (View::new(), vec![(String::new(), Node::Root)]);
        while let Some((parent, directory)) = directories.pop() {
            for DirEntry { name, stat, .. } in self.list(directory) {
                let (name, stat) = (String::from_utf8(name).unwrap(), stat.unwrap());
                if [FILLER, RENDEZVOUS, "lost+found"].contains(&name.as_str()) {
                    continue;
                }
                let path = format!("{parent}/{name}");
                if stat.kind == Kind::Directory {
                    directories.push((path.clone(), Node::Inode(stat.ino)));
                }
                assert!(view.insert(path, self.see(&stat)).is_none(), "a name is listed twice");
            }
        }
        for ino in open {
            let reply = self.fetch(|_| Request::Stat { at: Node::Inode(*ino).into() }).1;
            let Reply::Stat(stat) = reply else { panic!("{reply:?}") };
            view.insert(open_name(*ino), self.see(&stat));
        }
        view
    }

    fn list(&mut self, directory: Node) -> Vec<DirEntry> {
        let mut entries = Vec::<DirEntry>::new();
        loop {
            let cookie = entries.last().map_or(0, |entry| entry.cookie);
            let (bytes, reply) =
                self.fetch(|into| Request::ReadDir { directory, cookie, with_stats: true, into });
            entries.extend(decode::<Vec<DirEntry>>(bytes).unwrap());
            if matches!(reply, Reply::Entries { finished: true, .. }) {
                return entries;
            }
        }
    }

    fn see(&mut self, stat: &Stat) -> Seen {
        let (file, mut xattrs) = (Node::Inode(stat.ino), BTreeMap::new());
        let (at, text) = (file.into(), |bytes: &[u8]| str::from_utf8(bytes).unwrap().to_owned());
        let body = match stat.kind {
            Kind::File => Body::File(self.contents(file, stat.size as usize)),
            Kind::Directory => Body::Directory,
            Kind::Symlink => {
                Body::Symlink(text(self.fetch(|into| Request::ReadLink { at, into }).0))
            }
            Kind::Fifo => Body::Fifo,
            other => panic!("nobody made a {other:?}"),
        };
        if stat.has_xattrs {
            let names = text(self.fetch(|into| Request::ListXattrs { at, into }).0);
            for name in names.split_terminator('\0') {
                let value =
                    self.fetch(|into| Request::GetXattr { at, name: name.as_bytes(), into });
                xattrs.insert(name.to_owned(), Pages::new(value.0));
            }
        }
        let links = if body == Body::Directory { 0 } else { stat.links };
        Seen {
            inode: Rc::new(Inode { body, mode: stat.permissions, owner: stat.owner, xattrs }),
            links,
        }
    }

    fn contents(&mut self, file: Node, size: usize) -> Pages {
        let mut contents = Pages::default();
        contents.resize(size);
        for offset in (0..size).step_by(BUFFER_BYTES) {
            let bytes = self.fetch(|into| Request::Read { file, offset: offset as u64, into }).0;
            assert_eq!(bytes.len(), BUFFER_BYTES.min(size - offset), "a read was short");
            contents.write(offset, bytes);
        }
        contents
    }
}
