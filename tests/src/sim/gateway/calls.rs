//! System calls, as the requests that Linux makes of them and what their replies do to its caches.

use std::cell::Cell;
use std::rc::Rc;

use keelfs_base::Errno;
use keelfs_fuse_gateway::testing::abi::{
    Attributes, AttributesOut, CreateIn, DirectoryEntry, EntryOut, FileLock, FlushIn, LockIn,
    MakeDirectoryIn, MakeNodeIn, OpenOut, SetAttributesIn, TransferIn, opcode, valid,
};
use zerocopy::IntoBytes;

use super::cache::{Cache, Inode, Name};
use super::kernel::{Kernel, parse};
use crate::sim::task::block_until;

/// `EINTR` says that the program has been killed, and the call may or may not have taken effect.
pub type Result<T> = std::result::Result<T, Errno>;

/// A directory, and a name in it.
pub type At<'a> = (&'a Rc<Inode>, &'a str);

/// More than any file or listing of a run.
const TRANSFER_BYTES: u32 = 64 << 10;

pub struct File {
    pub inode: Rc<Inode>,
    handle: u64,
}

impl File {
    fn opened(cache: &Cache, inode: Rc<Inode>, reply: &[u8]) -> Self {
        let handle = parse::<OpenOut>(reply).0.file;
        let other = cache.files.borrow_mut().insert(handle, inode.clone());
        assert!(other.is_none(), "two open files have handle {handle}");
        Self { inode, handle }
    }
}

/// A thread in the kernel.
pub struct Caller<'k> {
    pub kernel: &'k Kernel,
    /// It is killed if it finds a request with this opcode waiting to be sent again.
    pub dies_in: Option<u32>,
}

impl Caller<'_> {
    fn request<T: 'static>(
        &self,
        opcode: u32,
        inode: &Rc<Inode>,
        body: &[&[u8]],
        on_success: impl FnOnce(&Cache, &[u8]) -> T + 'static,
    ) -> Result<T> {
        if self.kernel.cache.is_bad(inode) {
            return Err(Errno::ESTALE);
        }
        let slot = Rc::new(Cell::new(None));
        let theirs = slot.clone();
        let unique = self.kernel.submit(opcode, inode, body, move |cache, reply| {
            theirs.set(Some(reply.map(|bytes| on_success(cache, bytes))));
        });
        let is_answered = || Rc::strong_count(&slot) == 1;
        let is_doomed = self.dies_in == Some(opcode);
        block_until(|| is_answered() || is_doomed && self.kernel.waits_to_be_resent(unique));
        slot.take().unwrap_or_else(|| {
            self.kernel.withdraw(unique);
            Err(Errno::EINTR)
        })
    }

    /// For a request that ends with a name, and whose reply begins with that name's entry.
    fn request_entry<T: 'static>(
        &self,
        opcode: u32,
        (directory, name): At<'_>,
        fields: &[u8],
        rest: impl FnOnce(&Cache, Option<Rc<Inode>>, &[u8]) -> T + 'static,
    ) -> Result<T> {
        let (parent, owned, version) =
            (directory.clone(), name.to_owned(), self.kernel.cache.version());
        self.request(opcode, directory, &[fields, name.as_bytes(), b"\0"], move |cache, reply| {
            if opcode != opcode::LOOKUP {
                cache.invalidate_attributes(&parent);
            }
            let (entry, reply) = parse::<EntryOut>(reply);
            rest(cache, cache.enter(&parent, owned.as_bytes(), &entry, version), reply)
        })
    }

    /// The caller holds the directory's lock.
    fn find(&self, at: At<'_>) -> Result<Option<Rc<Inode>>> {
        let cache = &self.kernel.cache;
        let known = cache.names.borrow().get(&(at.0.node, at.1.into())).cloned();
        match known.filter(|it| it.is_valid && !it.target.iter().any(|it| cache.is_bad(it))) {
            Some(known) => Ok(known.target),
            None => self.request_entry(opcode::LOOKUP, at, &[], |_, target, _| target),
        }
    }

    pub fn look_up(&self, at: At<'_>) -> Result<Rc<Inode>> {
        let _lock = at.0.lock();
        self.find(at)?.ok_or(Errno::ENOENT)
    }

    fn make<T: 'static>(
        &self,
        opcode: u32,
        at: At<'_>,
        fields: &[u8],
        rest: impl FnOnce(&Cache, Rc<Inode>, &[u8]) -> T + 'static,
    ) -> Result<T> {
        let _lock = at.0.lock();
        if self.find(at)?.is_some() {
            return Err(Errno::EEXIST);
        }
        self.request_entry(opcode, at, fields, |cache, made, reply| {
            rest(cache, made.unwrap(), reply)
        })
    }

    pub fn make_directory(&self, at: At<'_>) -> Result<Rc<Inode>> {
        let fields = MakeDirectoryIn { mode: 0o755, umask: 0 };
        self.make(opcode::MKDIR, at, fields.as_bytes(), |_, made, _| made)
    }

    pub fn make_file(&self, at: At<'_>) -> Result<()> {
        let fields = MakeNodeIn { mode: libc::S_IFREG | 0o644, ..MakeNodeIn::default() };
        self.make(opcode::MKNOD, at, fields.as_bytes(), |_, _, _| ())
    }

    pub fn link(&self, inode: &Rc<Inode>, at: At<'_>) -> Result<()> {
        self.make(opcode::LINK, at, inode.node.as_bytes(), |_, _, _| ())
    }

    pub fn create(&self, at: At<'_>) -> Result<File> {
        self.create_as(at, libc::O_RDWR)
    }

    pub fn create_as(&self, at: At<'_>, access: i32) -> Result<File> {
        let fields = CreateIn { flags: access | libc::O_EXCL, mode: 0o666, umask: 0o22, _rest: 0 };
        self.make(opcode::CREATE, at, fields.as_bytes(), File::opened)
    }

    pub fn create_unnamed(&self, directory: &Rc<Inode>) -> Result<File> {
        let fields = CreateIn { flags: libc::O_RDWR, mode: 0o644, ..CreateIn::default() };
        let version = self.kernel.cache.version();
        self.request(opcode::TMPFILE, directory, &[fields.as_bytes()], move |cache, reply| {
            let (entry, reply) = parse::<EntryOut>(reply);
            File::opened(cache, cache.count_lookup(&entry, version), reply)
        })
    }

    pub fn remove(&self, at: At<'_>) -> Result<()> {
        let _lock = at.0.lock();
        let victim = self.find(at)?.ok_or(Errno::ENOENT)?;
        let opcode = if victim.is_directory { opcode::RMDIR } else { opcode::UNLINK };
        let (directory, name) = (at.0.clone(), at.1.to_owned());
        self.request(opcode, at.0, &[at.1.as_bytes(), b"\0"], move |cache, _| {
            cache.invalidate_attributes(&victim);
            cache.invalidate_name(&directory, name.as_bytes(), false);
        })
    }

    /// No two programs rename between the same two directories, so any order of the locks will do.
    pub fn rename(&self, from: At<'_>, to: At<'_>, flags: u32) -> Result<()> {
        let _locks = (from.0.lock(), (from.0.node != to.0.node).then(|| to.0.lock()));
        let (source, target) = (self.find(from)?.ok_or(Errno::ENOENT)?, self.find(to)?);
        let is_exchange = flags == libc::RENAME_EXCHANGE;
        match &target {
            None if is_exchange => return Err(Errno::ENOENT),
            Some(_) if flags == libc::RENAME_NOREPLACE => return Err(Errno::EEXIST),
            Some(target) if Rc::ptr_eq(target, &source) => return Ok(()),
            _ => {}
        }
        let (node, flags) = (to.0.node, [flags, 0]);
        let names = [from.1, "\0", to.1, "\0"].concat();
        let ends = [from, to].map(|(directory, name)| (directory.clone(), Vec::from(name)));
        let body = [node.as_bytes(), flags.as_bytes(), names.as_bytes()];
        self.request(opcode::RENAME2, from.0, &body, move |cache, _| {
            let changed = [&source, &ends[0].0, &ends[1].0].into_iter().chain(&target);
            changed.for_each(|inode| cache.invalidate_attributes(inode));
            let [moved, other] = ends.each_ref().map(|(at, name)| cache.take_name(at, name));
            let arriving = [other.filter(|_| is_exchange), moved];
            for ((directory, name), known) in ends.into_iter().zip(arriving) {
                let entry = known.map(|it| ((directory.node, name), Name { directory, ..it }));
                cache.names.borrow_mut().extend(entry);
            }
        })
    }

    /// The names but for `.` and `..`. Like Linux, it counts a lookup of each.
    pub fn list(&self, directory: &Rc<Inode>) -> Result<Vec<String>> {
        let _lock = directory.lock();
        let asked = TransferIn { len: TRANSFER_BYTES, ..TransferIn::default() };
        let (parent, version) = (directory.clone(), self.kernel.cache.version());
        self.request(opcode::READDIRPLUS, directory, &[asked.as_bytes()], move |cache, mut page| {
            let mut names = Vec::new();
            while !page.is_empty() {
                let (DirectoryEntry { entry, name_bytes, .. }, rest) = parse(page);
                let name = &rest[..name_bytes as usize];
                if entry.node != 0 {
                    cache.enter(&parent, name, &entry, version);
                    names.push(String::from_utf8(name.to_vec()).unwrap());
                }
                page = &rest[name.len().next_multiple_of(8)..];
            }
            names.sort();
            names
        })
    }

    /// The size and the count of links. It asks even if the kernel has them cached.
    pub fn stat(&self, inode: &Rc<Inode>) -> Result<(u64, u32)> {
        let (held, version) = (inode.clone(), self.kernel.cache.version());
        self.request(opcode::GETATTR, inode, &[], move |cache, reply| {
            let AttributesOut { attributes, valid_seconds, .. } = parse(reply).0;
            cache.update(&held, &attributes, valid_seconds, version);
            let size = if cache.keeps_own_size(&held) { held.size.get() } else { attributes.size };
            (size, attributes.links)
        })
    }

    /// The attributes that the gateway reports, without a look at the kernel's cache.
    pub fn attributes(&self, inode: &Rc<Inode>) -> Result<Attributes> {
        self.request(opcode::GETATTR, inode, &[], |_, it| parse::<AttributesOut>(it).0.attributes)
    }

    /// Returns those in the answer.
    pub fn set_attributes(&self, inode: &Rc<Inode>, asked: SetAttributesIn) -> Result<Attributes> {
        let (held, version) = (inode.clone(), self.kernel.cache.version());
        self.request(opcode::SETATTR, inode, &[asked.as_bytes()], move |cache, reply| {
            let AttributesOut { attributes, valid_seconds, .. } = parse(reply).0;
            cache.update(&held, &attributes, valid_seconds, version);
            attributes
        })
    }

    pub fn truncate(&self, inode: &Rc<Inode>, size: u64) -> Result<()> {
        self.kernel.write_back(inode);
        let asked = SetAttributesIn { valid: valid::SIZE, size, ..SetAttributesIn::default() };
        let held = inode.clone();
        self.request(opcode::SETATTR, inode, &[asked.as_bytes()], move |cache, _| {
            cache.invalidate_attributes(&held);
            held.size.set(size);
        })
    }

    /// Sets the time of modification, writes back, and returns the time that the file then has.
    pub fn set_time(&self, inode: &Rc<Inode>, seconds: i64) -> Result<i64> {
        if self.kernel.config.writeback {
            self.kernel.write_back(inode);
        }
        let (valid, seconds) = (valid::MODIFIED, [0, seconds, 0]);
        let asked = SetAttributesIn { valid, seconds, ..SetAttributesIn::default() };
        self.request(opcode::SETATTR, inode, &[asked.as_bytes()], |_, _| ())?;
        self.kernel.write_back(inode);
        let time = |_: &Cache, reply: &[u8]| parse::<AttributesOut>(reply).0.attributes.seconds[1];
        self.request(opcode::GETATTR, inode, &[], time)
    }

    /// Makes an attribute and removes it. Each of the two fails if it runs twice.
    pub fn add_and_remove_xattr(&self, inode: &Rc<Inode>) -> Result<()> {
        let fields = [1, libc::XATTR_CREATE];
        self.request(opcode::SETXATTR, inode, &[fields.as_bytes(), b"user.a\0b"], |_, _| ())?;
        self.request(opcode::REMOVEXATTR, inode, &[b"user.a\0"], |_, _| ())
    }

    pub fn open(&self, inode: &Rc<Inode>, flags: i32) -> Result<File> {
        let held = inode.clone();
        let opened = move |cache: &Cache, reply: &[u8]| File::opened(cache, held, reply);
        self.request(opcode::OPEN, inode, &[[flags, 0].as_bytes()], opened)
    }

    /// Not even a program that has been killed gives this up. It does not wait for the release.
    pub fn close(&self, File { inode, handle }: File) {
        self.kernel.write_back(&inode);
        if self.kernel.config.is_shared {
            let asked = FlushIn { file: handle, lock_owner: handle, ..FlushIn::default() };
            self.request(opcode::FLUSH, &inode, &[asked.as_bytes()], |_, _| ()).unwrap();
        }
        self.kernel.submit(opcode::RELEASE, &inode, &[handle.as_bytes()], move |cache, reply| {
            assert_eq!(reply.err(), None, "the release of handle {handle}");
            cache.files.borrow_mut().remove(&handle);
        });
    }

    pub fn read(&self, file: &File) -> Result<Vec<u8>> {
        self.kernel.write_back(&file.inode);
        let asked = TransferIn { file: file.handle, len: TRANSFER_BYTES, ..TransferIn::default() };
        self.request(opcode::READ, &file.inode, &[asked.as_bytes()], |_, bytes| bytes.to_vec())
    }

    /// A store into a mapping, or a write that ends in the writeback cache.
    pub fn dirty(&self, file: &File, offset: u64, bytes: &[u8]) {
        file.inode.size.update(|size| size.max(offset + bytes.len() as u64));
        file.inode.dirty.borrow_mut().push_back((file.handle, offset, bytes.to_vec()));
    }

    /// Without an offset it appends, at what the kernel takes for the end.
    pub fn write(&self, file: &File, offset: Option<u64>, bytes: &[u8]) -> Result<()> {
        let _lock = file.inode.lock();
        let open_flags =
            if offset.is_some() { libc::O_RDWR } else { libc::O_RDWR | libc::O_APPEND };
        let (offset, len) = (offset.unwrap_or(file.inode.size.get()), bytes.len() as u32);
        if self.kernel.config.writeback {
            self.dirty(file, offset, bytes);
            return Ok(());
        }
        self.kernel.write_back(&file.inode);
        let asked = TransferIn { file: file.handle, offset, len, open_flags, ..Default::default() };
        let inode = file.inode.clone();
        self.request(opcode::WRITE, &file.inode, &[asked.as_bytes(), bytes], move |cache, reply| {
            assert_eq!(parse::<u32>(reply).0, len);
            cache.invalidate_attributes(&inode);
            inode.size.update(|size| size.max(offset + u64::from(len)));
        })
    }

    pub fn sync(&self, file: &File) -> Result<()> {
        self.kernel.write_back(&file.inode);
        self.request(opcode::FSYNC, &file.inode, &[], |_, _| ())
    }

    /// An exclusive lock of the whole file, which the open file owns until it is closed.
    pub fn try_lock(&self, file: &File) -> Result<()> {
        let lock = FileLock { first: 0, last: u64::MAX, kind: libc::F_WRLCK, pid: 0 };
        let asked = LockIn { file: file.handle, owner: file.handle, lock, _rest: 0 };
        self.request(opcode::SETLK, &file.inode, &[asked.as_bytes()], |_, _| ())
    }
}
