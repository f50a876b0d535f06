//! This program, and starting it again.
//!
//! A server may have to start while the file system is down, and after its program's file has
//! been replaced. So what the start needs is found once, and then reached by descriptor.

use std::ffi::{CStr, CString, OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use keelfs_base::{Errno, Error, Result, about, printable};
use nix::spawn::{PosixSpawnAttr, PosixSpawnFileActions, PosixSpawnFlags, posix_spawnp};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

/// This is the running program, even after an upgrade has replaced its file.
const THROUGH_PROC: &str = "/proc/self/exe";

pub fn has_proc() -> bool {
    Path::new(THROUGH_PROC).exists()
}

pub struct Program {
    path: PathBuf,
    /// The file's device and inode number, where only a name leads to it.
    identity: Option<(u64, u64)>,
    /// Those entries of `LD_LIBRARY_PATH` that a library was really loaded from. The loader
    /// would search the others too, and they may lead into our own mount.
    library_path: Vec<PathBuf>,
    library_folders: Vec<File>,
    /// It is not the one that is running, and may be a name to look up in `PATH`.
    is_installed: bool,
}

impl Program {
    /// For a program that uses the library: `chosen`, or else what the environment variable
    /// `KEELFS` names, or else `keelfs` from `PATH`.
    pub(crate) fn installed(chosen: Option<&Path>) -> Self {
        let named = || std::env::var_os("KEELFS").filter(|path| !path.is_empty()).map(Into::into);
        let library_path = std::env::var_os("LD_LIBRARY_PATH");
        Self {
            path: chosen.map(Path::to_owned).or_else(named).unwrap_or_else(|| "keelfs".into()),
            identity: None,
            library_path: library_path.iter().flat_map(std::env::split_paths).collect(),
            library_folders: Vec::new(),
            is_installed: true,
        }
    }

    /// The one that is running.
    pub fn locate() -> Result<Self> {
        let (path, identity) = if has_proc() {
            (THROUGH_PROC.into(), None)
        } else {
            let path = started_as().canonicalize().and_then(|path| Ok((identify(&path)?, path)));
            let (identity, path) = path
                .map_err(|error| about("without /proc, keelfs cannot find its program", error))?;
            (path, Some(identity))
        };
        let mut program = Self {
            path,
            identity,
            library_path: Vec::new(),
            library_folders: Vec::new(),
            is_installed: false,
        };
        for entry in used_library_path(&loaded_libraries()) {
            let folder = File::options().read(true).custom_flags(libc::O_PATH).open(&entry);
            match folder.ok().filter(|_| identity.is_none()) {
                Some(folder) => {
                    program
                        .library_path
                        .push(format!("/proc/self/fd/{}", folder.as_raw_fd()).into());
                    program.library_folders.push(folder);
                }
                None => program.library_path.push(entry.canonicalize().unwrap_or(entry)),
            }
        }
        Ok(program)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fails if a mount on `directory` would hide something that a start looks up by name.
    pub fn check_not_covered_by(&self, directory: &Path) -> Result<()> {
        let libraries = loaded_libraries();
        let by_descriptor = used_library_path(&libraries);
        let by_name = libraries.iter().filter(|library| {
            self.identity.is_some() || !by_descriptor.iter().any(|it| library.starts_with(it))
        });
        let loader_cache = (!libraries.is_empty()).then(|| PathBuf::from("/etc/ld.so.cache"));
        // A mount on the root hides nothing from those whose root it already is.
        let is_covered = |path: &&PathBuf| {
            let mut steps = path.ancestors().filter_map(|step| step.canonicalize().ok());
            directory.parent().is_some() && steps.any(|step| step == directory)
        };
        let Some(needed) = by_name.chain(&loader_cache).chain([&self.path]).find(is_covered) else {
            return Ok(());
        };
        let needed = printable(needed);
        let cause = format_args!("a mount there would hide {needed}, which a restart needs");
        Err(Error::new(Errno::EINVAL, cause))
    }

    /// Starts it in a process group of its own, out of reach of the terminal's Ctrl-C and Ctrl-Z,
    /// with these as stdin and stdout, no stderr, and no environment but `TMPDIR` and what finds
    /// the program.
    pub fn spawn(
        &self,
        arguments: &[&str],
        streams: [BorrowedFd<'_>; 2],
        temporary: Option<&Path>,
    ) -> Result<Child> {
        if self.identity.is_some() && identify(&self.path).ok() != self.identity {
            let path = printable(&self.path);
            let cause =
                format_args!("{path} was replaced, and only /proc leads to the old program");
            return Err(Error::new(Errno::ESTALE, cause));
        }
        let mut actions = PosixSpawnFileActions::init()?;
        for (stream, number) in streams.iter().zip(0..) {
            actions.add_dup2(stream.as_raw_fd(), number)?;
        }
        actions.add_close(libc::STDERR_FILENO)?;
        for folder in &self.library_folders {
            // To its own number, which keeps it open across the `exec`.
            actions.add_dup2(folder.as_raw_fd(), folder.as_raw_fd())?;
        }
        let mut attributes = PosixSpawnAttr::init()?;
        attributes.set_flags(PosixSpawnFlags::POSIX_SPAWN_SETPGROUP)?;

        let library_path = std::env::join_paths(&self.library_path).unwrap_or_default();
        let temporary = temporary.map(Path::as_os_str).unwrap_or_default();
        // An installed program may be a script that starts the real one.
        let path = std::env::var_os("PATH").filter(|_| self.is_installed).unwrap_or_default();
        let variables =
            [("TMPDIR=", temporary), ("LD_LIBRARY_PATH=", &library_path), ("PATH=", &path)];
        let environment = variables.into_iter().filter(|(_, value)| !value.is_empty());
        let environment = c_strings(
            environment.map(|(name, value)| [name.as_bytes(), value.as_bytes()].concat()),
        )?;
        let arguments =
            c_strings(["keelfs"].iter().chain(arguments).map(|word| word.as_bytes().into()))?;
        let program = CString::new(self.path.as_os_str().as_bytes()).map_err(io::Error::from)?;
        match posix_spawnp(&program, &actions, &attributes, &arguments, &environment)
            .map_err(Error::from)
        {
            Ok(pid) => Ok(Child { pid, status: None }),
            Err(error) if self.is_installed && !error.is_shortage() => {
                let (path, advice) =
                    (printable(&self.path), "install keelfs, or set KEELFS to its path");
                Err(Error::new(error.errno(), format_args!("cannot run {path}: {error}; {advice}")))
            }
            Err(error) => Err(error),
        }
    }
}

/// A process whose number stays its own until it is reaped.
pub struct Child {
    pid: Pid,
    /// Set by [`Self::end`].
    status: Option<ExitStatus>,
}

impl Child {
    pub fn pid(&self) -> Pid {
        self.pid
    }

    pub fn kill(&self) {
        let _ = kill(self.pid, Signal::SIGKILL);
    }

    /// `None` if it has not ended yet.
    pub fn try_reap(&self) -> Option<ExitStatus> {
        self.reap(libc::WNOHANG)
    }

    /// Kills it, unless it is ending by itself, and waits for it.
    pub(crate) fn end(&mut self) -> ExitStatus {
        // If SIGCHLD is ignored, a child that has ended is gone, and its number may be another's.
        let status = self.status.or_else(|| self.try_reap()).or_else(|| {
            self.kill();
            self.reap(0)
        });
        *self.status.insert(status.unwrap_or_default())
    }

    /// nix's `waitpid` loses the number of a real-time signal.
    #[allow(unsafe_code)]
    fn reap(&self, flags: libc::c_int) -> Option<ExitStatus> {
        let mut status = 0;
        loop {
            // SAFETY: the kernel writes one `int`.
            match Errno::result(unsafe { libc::waitpid(self.pid.as_raw(), &raw mut status, flags) })
            {
                Err(Errno::EINTR) => {}
                Ok(0) => return None,
                _ => return Some(ExitStatus::from_raw(status)),
            }
        }
    }

    /// How long all its threads have been computing.
    pub(crate) fn cpu_time(&self) -> Duration {
        let time = nix::time::clock_getcpuclockid(self.pid).and_then(|clock| clock.now());
        time.map(Duration::from).unwrap_or_default()
    }

    pub(crate) fn is_stopped(&self) -> bool {
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        matches!(waitid(Id::Pid(self.pid), flags), Ok(WaitStatus::Stopped(..)))
    }
}

fn c_strings(words: impl Iterator<Item = Vec<u8>>) -> io::Result<Vec<CString>> {
    words.map(|word| Ok(CString::new(word)?)).collect()
}

fn identify(path: &Path) -> io::Result<(u64, u64)> {
    fs::metadata(path).map(|found| (found.dev(), found.ino()))
}

/// The path that the kernel was given to run.
#[allow(unsafe_code)]
fn started_as() -> PathBuf {
    // SAFETY: this entry, if there is one, is a C string that lasts as long as the process.
    let path = unsafe {
        let path = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
        if path.is_null() { c"" } else { CStr::from_ptr(path) }
    };
    OsStr::from_bytes(path.to_bytes()).into()
}

/// Entries with a `$` are kept, since only the loader knows what they stand for.
fn used_library_path(libraries: &[PathBuf]) -> Vec<PathBuf> {
    let variable = std::env::var_os("LD_LIBRARY_PATH").filter(|it| !it.is_empty());
    let entries = variable.iter().flat_map(|it| it.as_bytes().split(|byte| b":;".contains(byte)));
    let entries =
        entries.map(|it| Path::new(OsStr::from_bytes(if it.is_empty() { b"." } else { it })));
    let is_used = |entry: &&Path| {
        entry.as_os_str().as_bytes().contains(&b'$')
            || libraries
                .iter()
                .any(|it| it.starts_with(entry) || Path::new(".").join(it).starts_with(entry))
    };
    entries.filter(is_used).map(Path::to_owned).collect()
}

/// The files of the loader and of the libraries, as the loader spelled them.
#[allow(unsafe_code)]
fn loaded_libraries() -> Vec<PathBuf> {
    unsafe extern "C" fn collect(
        object: *mut libc::dl_phdr_info,
        _: usize,
        names: *mut libc::c_void,
    ) -> libc::c_int {
        // SAFETY: the loader passes a valid record, and `names` is the vector below.
        unsafe {
            if !(*object).dlpi_name.is_null() {
                let name = CStr::from_ptr((*object).dlpi_name).to_bytes().to_vec();
                (*names.cast::<Vec<PathBuf>>()).push(OsString::from_vec(name).into());
            }
        }
        0
    }
    let mut names = Vec::<PathBuf>::new();
    // SAFETY: `collect` uses the pointer only during this call.
    unsafe { libc::dl_iterate_phdr(Some(collect), (&raw mut names).cast()) };
    // The first is the program itself, and the kernel's vDSO has a name but no file.
    names.into_iter().skip(1).filter(|name| name.is_file()).collect()
}
