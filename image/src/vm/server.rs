//! One `qemu-nbd` after another, each for a single connection.
//!
//! It exits when that connection closes, and gets SIGTERM if this process dies first. It holds the
//! image's lock until it has written its tables. Its socket is removed as soon as it is connected.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use keelfs_base::temporary::{Folder, Prefer};
use keelfs_base::{Errno, Error, Printable, Result, locked};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{getpid, getppid};

use super::VmFormat;
use crate::access::Access;
use crate::nbd::{OwnServer, deadline};

/// For opening the image, which may mean repairing it, and for closing it.
const SLOW_WORK_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_PAUSE: Duration = Duration::from_millis(1);
/// A server that has ended by itself this often would only do so again.
const CRASHES_MAX: u32 = 3;
const LAST_WORDS_MAX_BYTES: u64 = 600;

type Listener = Box<dyn Fn(&str) + Send + Sync>;

/// What the threads that wait for the servers share with their owner.
#[derive(Default)]
struct Record {
    listener: OnceLock<Listener>,
    is_exit_expected: AtomicBool,
    has_died: AtomicBool,
    has_stored_zeros: AtomicBool,
    crashes: AtomicU32,
}

struct Process {
    child: Arc<Mutex<Child>>,
    /// Says how it ended, once it has been reaped.
    ending: Receiver<String>,
    /// Until somebody takes it.
    connection: Option<UnixStream>,
    is_used: bool,
}

pub(crate) struct Server {
    pub(crate) format: VmFormat,
    program: PathBuf,
    locked: File,
    options: OsString,
    directory: PathBuf,
    read_only: bool,
    record: Arc<Record>,
    current: Mutex<Option<Process>>,
    files: OnceLock<Vec<Metadata>>,
}

impl Server {
    pub(super) fn new(
        format: VmFormat,
        locked: File,
        options: OsString,
        directory: PathBuf,
        Access { read_only, .. }: Access,
    ) -> Result<Self> {
        let program = find_program("qemu-nbd").ok_or_else(|| {
            Error::unsupported(format_args!(
                "a {} image needs qemu-nbd, which is not on PATH; install the package qemu-utils \
                 (qemu-img on Fedora, Arch and Alpine)",
                format.name()
            ))
        })?;
        let (record, current, files) = Default::default();
        Ok(Self { format, program, locked, options, directory, read_only, record, current, files })
    }

    /// The backing files, data files and extents of the whole chain. None without /proc.
    pub(crate) fn files(&self) -> &[Metadata] {
        self.files.get().map_or(&[], Vec::as_slice)
    }

    /// Sets who is told of each death.
    pub(crate) fn report_to(&self, listener: Listener) {
        let _ = self.record.listener.set(listener);
    }

    pub(super) fn expect_exit(&self) {
        self.record.is_exit_expected.store(true, SeqCst);
    }

    /// QEMU's own `detect-zeroes` will not do: a hole does not lengthen the file, so a new grain
    /// of zeros would lie past its end, and be given out a second time.
    pub(super) fn dig_holes_at_the_end(&self) {
        self.record.has_stored_zeros.store(true, SeqCst);
    }

    /// Ends the last server, so that none of its writes lands late, and waits for a new one.
    pub(super) fn start(&self) -> io::Result<()> {
        let mut current = locked(&self.current);
        current.take().into_iter().for_each(|last| last.end(Duration::from_secs(1)));
        let folder = Folder::for_socket(Prefer::Memory)?;
        let (socket, ready) = (folder.path().join("socket"), folder.path().join("pid"));
        let mut command = self.command(&self.program)?;
        command.args(self.read_only.then_some("--read-only")).arg("--socket").arg(&socket);
        // The socket appears before the image is open, and this file after.
        command.arg("--pid-file").arg(&ready).arg("--image-opts").arg(&self.options);
        let is_serving = Arc::new(AtomicBool::new(false));
        let process = current.insert(self.spawn(command, Arc::clone(&is_serving))?);
        let since = Instant::now();
        // It exits if the folder goes before it has filled the file.
        while !ready.metadata().is_ok_and(|it| it.len() > 0) {
            match process.ending.recv_timeout(POLL_PAUSE) {
                Err(RecvTimeoutError::Timeout) if since.elapsed() < SLOW_WORK_TIMEOUT => {
                    deadline::check(since)?;
                }
                ending => {
                    let how = ending.unwrap_or_else(|_| "did not start in time".into());
                    let format = self.format.name();
                    return Err(io::Error::other(format!(
                        "cannot open it as {format}: qemu-nbd {how}"
                    )));
                }
            }
        }
        self.files.get_or_init(|| opened_files(locked(&process.child).id(), &ready));
        is_serving.store(true, SeqCst);
        process.connection = Some(UnixStream::connect(socket)?);
        Ok(())
    }

    /// It is out of reach of the terminal's Ctrl-C, and is told to stop if its thread here ends.
    fn command(&self, program: &Path) -> io::Result<Command> {
        let mut command = Command::new(program);
        command.stdin(self.locked.try_clone()?).stdout(Stdio::null()).stderr(Stdio::piped());
        command.current_dir(&self.directory).env_remove("LISTEN_FDS").process_group(0);
        end_with_this_thread(&mut command);
        Ok(command)
    }

    fn spawn(&self, mut command: Command, is_serving: Arc<AtomicBool>) -> io::Result<Process> {
        let ((started, child), (ended, ending)) = (bounded(1), bounded(1));
        let record = Arc::clone(&self.record);
        std::thread::Builder::new().name("qemu-nbd".into()).spawn(move || {
            let _ = SigSet::all().thread_block();
            let child = command.spawn().map(|child| Arc::new(Mutex::new(child)));
            drop(command);
            let watched = child.as_ref().ok().cloned();
            let _ = started.send(child);
            watched.into_iter().for_each(|child| record.watch(&child, &is_serving, &ended));
        })?;
        let child = child.recv().map_err(io::Error::other)?.map_err(|error| {
            io::Error::other(format!("cannot run qemu-nbd: {}", Error::from(error)))
        })?;
        Ok(Process { child, ending, connection: None, is_used: false })
    }

    /// A killed server may have counted clusters that it never used. They only waste space.
    fn reclaim_leaks(&self) -> io::Result<()> {
        let mut command = self.command(&find_program("qemu-img").ok_or(Errno::ENOENT)?)?;
        command.args(["check", "-q", "-r", "leaks", "--image-opts"]).arg(&self.options);
        command.stderr(Stdio::null()).status().map(drop)
    }
}

/// The files and block devices that a server has open, but for its pid file and what it has inherited.
fn opened_files(pid: u32, pid_file: &Path) -> Vec<Metadata> {
    let opened = |number: OsString| {
        let file = Path::new(&format!("/proc/{pid}/fd")).join(&number).metadata().ok()?;
        let is_same = |other: &Path| {
            other.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (file.dev(), file.ino()))
        };
        let is_other = is_same(pid_file) || is_same(&Path::new("/proc/self/fd").join(number));
        (!is_other && (file.is_file() || file.file_type().is_block_device())).then_some(file)
    };
    let numbers = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    numbers.filter_map(|entry| opened(entry.file_name())).collect()
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "qemu-nbd --image-opts {}", self.options.display())
    }
}

impl OwnServer for Server {
    fn connect(&self) -> io::Result<UnixStream> {
        let take = || {
            let mut current = locked(&self.current);
            let process = current.as_mut()?;
            process.connection.take().inspect(|_| process.is_used = true)
        };
        if let Some(connection) = take() {
            return Ok(connection);
        }
        // Unless it has been tried a few times, the client tries again.
        let crashes = || self.record.crashes.load(SeqCst);
        match self.start() {
            Err(error) if crashes() >= CRASHES_MAX => Err(deadline::give_up(error.to_string())),
            Ok(()) if crashes() >= CRASHES_MAX => {
                Err(deadline::give_up("qemu-nbd keeps failing".into()))
            }
            started => started.and_then(|()| Ok(take().ok_or(Errno::ENOTCONN)?)),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.expect_exit();
        if let Some(last) = locked(&self.current).take() {
            // One that has never been greeted does not exit by itself.
            let is_used = last.is_used;
            last.end(if is_used { SLOW_WORK_TIMEOUT } else { Duration::ZERO });
        }
        if self.format == VmFormat::Qcow2 && !self.read_only && self.record.has_died.load(SeqCst) {
            let _ = self.reclaim_leaks();
        }
        if self.record.has_stored_zeros.load(SeqCst) {
            // Without holes they only waste space.
            let _ = crate::holes::dig(&self.locked);
        }
    }
}

impl Process {
    /// Kills it if it has not exited in time.
    fn end(self, time: Duration) {
        let since = Instant::now();
        while self.ending.recv_timeout(20 * POLL_PAUSE) == Err(RecvTimeoutError::Timeout) {
            if since.elapsed() >= time || deadline::check(since).is_err() {
                let _ = locked(&self.child).kill();
            }
        }
    }
}

impl Record {
    fn watch(&self, child: &Mutex<Child>, is_serving: &AtomicBool, ended: &Sender<String>) {
        let (stderr, mut words) = (locked(child).stderr.take(), Vec::new());
        if let Some(mut stderr) = stderr {
            let _ = stderr.by_ref().take(LAST_WORDS_MAX_BYTES).read_to_end(&mut words);
            let _ = io::copy(&mut stderr, &mut io::sink());
        }
        let status = loop {
            let status = locked(child).try_wait().transpose();
            match status {
                Some(status) => break status.ok(),
                None => std::thread::sleep(POLL_PAUSE),
            }
        };
        let how = describe(status, &words);
        let was_stopped =
            status.is_some_and(|it| it.success() || it.signal() == Some(libc::SIGKILL));
        self.crashes.fetch_add((!was_stopped).into(), SeqCst);
        let is_news = !self.is_exit_expected.load(SeqCst) || status.is_some_and(|it| !it.success());
        if is_serving.load(SeqCst) && is_news {
            self.has_died.store(true, SeqCst);
            let sequel = match self.is_exit_expected.load(SeqCst) {
                true => "",
                false => "; a new one takes over, and gets the unflushed writes again",
            };
            self.listener
                .get()
                .into_iter()
                .for_each(|tell| tell(&format!("qemu-nbd {how}{sequel}")));
        }
        let _ = ended.send(how);
    }
}

fn describe(status: Option<ExitStatus>, words: &[u8]) -> String {
    let signal = status.and_then(|it| Signal::try_from(it.signal()?).ok());
    let how = match (signal, status.and_then(|it| it.code())) {
        (Some(signal), _) => format!("was killed by {signal}"),
        (_, Some(code @ 1..)) => format!("exited with status {code}"),
        _ => "exited".to_owned(),
    };
    // Its messages start with its name and our options.
    let text = String::from_utf8_lossy(words);
    let line = text.lines().find(|line| !line.contains("warning:")).unwrap_or_default();
    match line.split_once("': ").map_or(line, |(_, cause)| cause) {
        "" => how,
        cause => format!("{how} ({})", Printable(cause.as_bytes())),
    }
}

/// The program gets SIGTERM when the thread that has started it ends.
#[allow(unsafe_code)]
pub(super) fn end_with_this_thread(command: &mut Command) {
    let parent = getpid();
    let prepare = move || {
        SigSet::empty().thread_set_mask()?;
        set_pdeathsig(Signal::SIGTERM)?;
        if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
    };
    // SAFETY: `prepare` only makes system calls, and allocates nothing.
    unsafe { command.pre_exec(prepare) };
}

/// As an absolute path, so that a restart does not search through a mount of ours.
pub(super) fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    let is_program = |it: &PathBuf| {
        it.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
    };
    std::env::split_paths(&path)
        .map(|it| it.join(name))
        .find(is_program)
        .and_then(|it| std::path::absolute(it).ok())
}
