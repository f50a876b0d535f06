//! What only a program on a mount can do, and has to keep across a gateway's death: a mapping of
//! a file without a name, a directory stream, and the wait for a lock.

use std::collections::BTreeSet;
use std::fs::{self, File, ReadDir};
use std::io;
use std::num::NonZeroUsize;
use std::os::unix::fs::{FileExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use libfs::Session;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};

use crate::model::{expect, expect_bytes};

const MAPPED_BYTES: usize = 64 << 10;
/// With their long names, several times what the C library reads at once.
const LISTED_NAMES: usize = 400;
const NAME_BYTES: usize = 200;

struct Mapping(NonNull<libc::c_void>);

// SAFETY: the memory belongs to no thread.
#[allow(unsafe_code)]
unsafe impl Send for Mapping {}

#[allow(unsafe_code)]
impl Mapping {
    fn of(file: &File) -> io::Result<Self> {
        let len = const { NonZeroUsize::new(MAPPED_BYTES).expect("a length") };
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks the address.
        Ok(Self(unsafe { mmap(None, len, access, MapFlags::MAP_SHARED, file, 0) }?))
    }

    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the file has this length and no name, and nothing else changes it.
        unsafe { std::slice::from_raw_parts_mut(self.0.as_ptr().cast(), MAPPED_BYTES) }
    }

    fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is mapped.
        Ok(unsafe { msync(self.0, MAPPED_BYTES, MsFlags::MS_SYNC) }?)
    }
}

#[allow(unsafe_code)]
impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is mapped, and no borrow of it is left.
        let _ = unsafe { munmap(self.0, MAPPED_BYTES) };
    }
}

pub(crate) struct Mounted {
    /// As the image has it, and as the host does.
    name: String,
    folder: PathBuf,
    mapping: Mapping,
    /// The mapped file, past the kernel's cache.
    direct: File,
    expected: Vec<u8>,
    stream: ReadDir,
    seen: BTreeSet<usize>,
    counter: File,
    has_links: bool,
}

impl Mounted {
    pub fn new(mount: &Path, client: usize, has_links: bool) -> io::Result<Self> {
        let name = format!("mounted-{client}");
        let folder = mount.join(&name);
        fs::create_dir(&folder)?;
        (0..LISTED_NAMES)
            .try_for_each(|it| fs::write(folder.join(format!("{it:0NAME_BYTES$}")), ""))?;
        let open = |path: &Path, flags| {
            File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .custom_flags(flags)
                .open(path)
        };
        let path = folder.join("mapped");
        let (mapped, direct) = (open(&path, 0)?, open(&path, libc::O_DIRECT)?);
        mapped.set_len(MAPPED_BYTES as u64).and(fs::remove_file(&path))?;
        Ok(Self {
            mapping: Mapping::of(&mapped)?,
            direct,
            expected: vec![0; MAPPED_BYTES],
            stream: fs::read_dir(&folder)?,
            seen: BTreeSet::new(),
            counter: open(&mount.join("counter"), 0)?,
            has_links,
            name,
            folder,
        })
    }

    pub fn write_to_mapping(&mut self, random: &mut fastrand::Rng) -> io::Result<()> {
        let start = random.usize(..MAPPED_BYTES);
        let range = start..random.usize(start..=MAPPED_BYTES);
        random.fill(&mut self.expected[range.clone()]);
        self.mapping.bytes()[range.clone()].copy_from_slice(&self.expected[range]);
        if random.u32(..8) == 0 {
            self.mapping.sync()?;
        }
        let mut found = vec![0; MAPPED_BYTES];
        self.direct.read_exact_at(&mut found, 0)?;
        expect_bytes("the mapped file", &found, &self.expected)
    }

    /// Other names come and go meanwhile, but each of the numbered ones must come once.
    pub fn read_stream(&mut self, random: &mut fastrand::Rng) -> io::Result<()> {
        for _ in 0..random.usize(..LISTED_NAMES / 4) {
            let Some(entry) = self.stream.next() else {
                self.stream = fs::read_dir(&self.folder)?;
                return expect(
                    "the names in a stream",
                    std::mem::take(&mut self.seen).len(),
                    LISTED_NAMES,
                );
            };
            if let Some(number) = entry?.file_name().to_str().and_then(|name| name.parse().ok()) {
                expect("whether a name in a stream is new", self.seen.insert(number), true)?;
            }
        }
        Ok(())
    }

    /// The other client's changes have the gateway take names back while the directory is busy.
    pub fn change_from_both_sides(&mut self, session: &Session) -> io::Result<()> {
        let (ours, theirs) = (self.folder.join("link"), format!("/{}/theirs", self.name));
        session.create_dir(&theirs)?;
        if self.has_links { symlink("target", &ours) } else { fs::write(&ours, "") }?;
        session.remove_dir(&theirs)?;
        let on_image = format!("/{}/link", self.name);
        match self.has_links {
            true => expect("a symlink", session.read_link(on_image)?, "target".into())?,
            false => expect("whether a new file is there", session.exists(on_image)?, true)?,
        }
        fs::remove_file(&ours)
    }

    /// Only the file's lock keeps `count` in step with the file.
    pub fn count_under_lock(&mut self, count: &AtomicU64) -> io::Result<()> {
        let lock = |kind: i32| {
            let whole =
                libc::flock { l_type: kind as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
            fcntl(&self.counter, FcntlArg::F_OFD_SETLKW(&whole))
        };
        lock(libc::F_WRLCK)?;
        let (mut found, due) = ([0; 8], count.load(SeqCst));
        let counted = self.counter.read_at(&mut found, 0).and_then(|_| {
            expect("the count under a lock", u64::from_le_bytes(found), due)?;
            self.counter.write_all_at(&(due + 1).to_le_bytes(), 0)?;
            expect("the count before its lock is let go", count.fetch_add(1, SeqCst), due)
        });
        lock(libc::F_UNLCK)?;
        counted
    }
}
