//! The limits that a process inherits: keeping room under them, and naming the one that was hit.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};

use keelfs_base::{Errno, Error};
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

/// For the stacks and buffers of a restart, or of a shell. Rust aborts when those fail.
const SPARE_MEMORY_BYTES: usize = 48 << 20;

fn limit(resource: Resource) -> Option<u64> {
    getrlimit(resource).ok().map(|(soft, _)| soft).filter(|soft| *soft != RLIM_INFINITY)
}

fn memory_limit() -> Option<(u64, char)> {
    let limits = [(Resource::RLIMIT_AS, 'v'), (Resource::RLIMIT_DATA, 'd')];
    limits.into_iter().filter_map(|(resource, flag)| Some((limit(resource)?, flag))).min()
}

/// Call it before any thread is started.
#[allow(unsafe_code)]
pub fn prepare() {
    // Otherwise glibc reserves 64 MiB of address space for each thread.
    #[cfg(target_env = "gnu")]
    if memory_limit().is_some() {
        // SAFETY: it only sets a parameter of the allocator.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

/// Each client takes two descriptors, and more if it lives in this process.
pub fn raise_descriptor_limit() {
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
}

/// Adds the limit to an error that one has caused.
pub fn name_limit(error: Error) -> Error {
    let memory = memory_limit().map(|(bytes, flag)| {
        format!("memory is limited to {} MiB (ulimit -{flag}); try a smaller --cache", bytes >> 20)
    });
    let hint = match error.errno() {
        _ if error.to_string().contains("(ulimit -") => None,
        Errno::EMFILE | Errno::ETOOMANYREFS => limit(Resource::RLIMIT_NOFILE)
            .map(|count| format!("open files are limited to {count} (ulimit -n)")),
        Errno::EFBIG => limit(Resource::RLIMIT_FSIZE)
            .map(|bytes| format!("the size of a file is limited to {bytes} bytes (ulimit -f)")),
        Errno::ENOMEM => memory,
        // A thread's stack is memory, but its failure has this number too.
        Errno::EAGAIN => match check_memory() {
            Ok(()) => Some("too many processes or threads (ulimit -u, or pids.max)".into()),
            Err(_) => memory,
        },
        _ => None,
    };
    hint.map_or(error.clone(), |hint| Error::new(error.errno(), format_args!("{error}; {hint}")))
}

/// Fails if a limit leaves too little memory to go on safely.
#[allow(unsafe_code)]
pub fn check_memory() -> io::Result<()> {
    let Some(size) = memory_limit().and(NonZeroUsize::new(SPARE_MEMORY_BYTES)) else {
        return Ok(());
    };
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_NORESERVE;
    // SAFETY: the kernel picks an unused address, and the mapping is gone before anyone sees it.
    Ok(unsafe { munmap(mmap_anonymous(None, size, access, flags)?, size.get()) }?)
}

/// Descriptors that are held only so that nothing else can take their numbers.
#[derive(Default)]
pub struct ReservedDescriptors(Vec<OwnedFd>);

impl ReservedDescriptors {
    /// Fails unless `count` more descriptors could be opened now.
    pub fn check(count: usize) -> io::Result<()> {
        Self::default().fill(count)
    }

    /// Keeps those that it got, also if it fails.
    pub fn fill(&mut self, count: usize) -> io::Result<()> {
        while self.0.len() < count {
            self.0.push(match self.0.first() {
                Some(first) => first.as_fd().try_clone_to_owned()?,
                None => nix::sys::eventfd::EventFd::from_flags(
                    nix::sys::eventfd::EfdFlags::EFD_CLOEXEC,
                )?
                .into(),
            });
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn release(&mut self) {
        self.0.clear();
    }
}
