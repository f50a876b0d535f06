//! Jobs in real children. This program is their program too, so it has a `main` of its own.
#![allow(clippy::unwrap_used)]

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::PathBuf;
use std::time::Duration;

use keelfs_base::{Errno, Error, Result};
use keelfs_sandbox::Sandbox;
use keelfs_sandbox::confine::Profile;
use keelfs_sandbox::job::{self, Entry, Handler, Job, Parent};
use nix::sys::signal::{Signal, raise};
use serde::{Deserialize, Serialize};

/// Tries each thing that a child must not do, and lists those that worked.
#[derive(Serialize, Deserialize)]
struct Probe<const WRITES: bool>(PathBuf);

impl<const WRITES: bool> Job for Probe<WRITES> {
    const NAME: &'static str = if WRITES { "probe-writer" } else { "probe-reader" };
    const PROFILE: Profile = if WRITES { Profile::Writer } else { Profile::Reader };
    type Output = Vec<String>;
    type Request = ();

    fn run(self, mut descriptors: Vec<OwnedFd>, parent: &Parent<Self>) -> Result<Vec<String>> {
        parent.report_progress()?;
        let (Self(path), mut given) = (self, File::from(descriptors.remove(0)));
        let on_a_thread = |path: PathBuf| {
            let thread = std::thread::Builder::new().spawn(|| File::open(path).is_ok());
            thread.ok().map(|thread| thread.join().unwrap())
        };
        let tries = [
            ("open", File::open(&path).is_ok()),
            ("stat", fs::metadata(&path).is_ok()),
            ("remove", fs::remove_file(&path).is_ok()),
            ("socket", UnixDatagram::unbound().is_ok()),
            ("process", std::process::Command::new("/bin/true").status().is_ok()),
            ("environment", std::env::var_os("CARGO_MANIFEST_DIR").is_some()),
            ("open on a thread", on_a_thread(path.clone()) == Some(true)),
            ("thread", on_a_thread(path.clone()).is_some()),
            ("read", given.read_exact_at(&mut [0], 0).is_ok()),
            ("pwrite", given.write_all_at(b"x", 0).is_ok()),
            ("write", given.write_all(b"x").is_ok()),
            ("truncate", given.set_len(1).is_ok()),
        ];
        Ok(tries.into_iter().filter(|(_, works)| *works).map(|(name, _)| name.into()).collect())
    }
}

#[derive(Serialize, Deserialize)]
enum Act {
    /// Has the parent make a file, and fills it.
    Work,
    Output(usize),
    Fail(String),
    Sleep,
    ReportForEver,
    IgnoreCancelling,
    Panic,
    Abort,
    Exit,
    Spin,
    Stop,
    Send(Vec<u8>),
}

impl Act {
    /// A busy machine can outlast the short limit, so only what tests that limit has it.
    fn has_short_limit(&self) -> bool {
        matches!(
            self,
            Self::Sleep | Self::IgnoreCancelling | Self::Spin | Self::Stop | Self::Send(_)
        )
    }
}

#[derive(Serialize, Deserialize)]
struct Actor<const HAS_SHORT_LIMIT: bool>(Act);

impl<const HAS_SHORT_LIMIT: bool> Job for Actor<HAS_SHORT_LIMIT> {
    const NAME: &'static str = if HAS_SHORT_LIMIT { "short" } else { "act" };
    const PROFILE: Profile = Profile::Writer;
    const SILENCE_MAX: Duration = Duration::from_millis(if HAS_SHORT_LIMIT { 300 } else { 60_000 });
    type Output = Vec<u8>;
    type Request = u64;

    fn run(self, _: Vec<OwnedFd>, parent: &Parent<Self>) -> Result<Vec<u8>> {
        match self.0 {
            Act::Work => {
                parent.estimate(3000);
                parent.warn("mind \x1b[2J this");
                assert_eq!(parent.ask(0).unwrap_err(), Error::invalid("too small"));
                File::from(parent.ask_for_descriptor(4)?).write_all_at(b"made", 0)?;
                (0..1000).try_for_each(|_| parent.progress(3))?;
            }
            Act::Output(len) => return Ok(vec![7; len]),
            Act::Fail(cause) => return Err(Error::new(Errno::ENOSPC, cause)),
            Act::Sleep => std::thread::sleep(Self::SILENCE_MAX * 2),
            Act::ReportForEver => loop {
                parent.progress(1)?;
            },
            Act::IgnoreCancelling => loop {
                std::thread::park();
            },
            Act::Panic => panic!("on purpose"),
            Act::Abort => std::process::abort(),
            Act::Exit => std::process::exit(0),
            Act::Spin => loop {
                std::hint::spin_loop();
            },
            Act::Stop => raise(Signal::SIGSTOP)?,
            Act::Send(bytes) => {
                UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?).write_all(&bytes)?;
                loop {
                    std::thread::park();
                }
            }
        }
        Ok(Vec::new())
    }
}

#[derive(Default)]
struct Record {
    bytes: u64,
    total_bytes: u64,
    warnings: Vec<String>,
    file: Option<File>,
    cancels: bool,
}

impl<const HAS_SHORT_LIMIT: bool> Handler<Actor<HAS_SHORT_LIMIT>> for Record {
    fn progress(&mut self, bytes: u64) -> Result<()> {
        self.bytes += bytes;
        if self.cancels { Err(Error::new(Errno::EINTR, "interrupted")) } else { Ok(()) }
    }

    fn estimate(&mut self, total_bytes: u64) {
        self.total_bytes = total_bytes;
    }

    fn warn(&mut self, line: &str) {
        self.warnings.push(line.into());
    }

    fn answer(&mut self, len: u64) -> Result<Vec<OwnedFd>> {
        if len == 0 {
            return Err(Error::invalid("too small"));
        }
        Ok(vec![self.file.insert(tempfile::tempfile()?).try_clone()?.into()])
    }
}

fn act(what: Act, record: &mut Record) -> Result<Vec<u8>> {
    let outcome = match what.has_short_limit() {
        true => Sandbox::OwnProgram.run(&Actor::<true>(what), Vec::new(), record),
        false => Sandbox::OwnProgram.run(&Actor::<false>(what), Vec::new(), record),
    };
    assert_eq!(nix::sys::wait::wait(), Err(Errno::ECHILD), "the child is left");
    outcome
}

fn a_child_reaches_only_its_descriptors() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "secret").unwrap();
    let given = || vec![file.reopen().unwrap().into()];
    let (own, path) = (Sandbox::OwnProgram, file.path());
    for program in [&own, &Sandbox::Installed(std::env::current_exe().ok())] {
        let worked = program.run(&Probe::<false>(path.into()), given(), &mut ()).unwrap();
        assert_eq!(worked, ["read"]);
        assert_eq!(fs::read(path).unwrap(), b"secret");
    }
    let worked = own.run(&Probe::<true>(path.into()), given(), &mut ()).unwrap();
    assert_eq!(worked, ["thread", "read", "pwrite", "write", "truncate"]);
}

fn progress_requests_and_results_get_through() {
    let record = &mut Record::default();
    act(Act::Work, record).unwrap();
    assert_eq!((record.bytes, record.total_bytes), (3000, 3000));
    assert_eq!(record.warnings, ["mind ?[2J this"]);
    assert_eq!(io::read_to_string(record.file.as_ref().unwrap()).unwrap(), "made");
    assert!(act(Act::Output(2 << 20), record).unwrap() == vec![7; 2 << 20]);
    for cause in [String::new(), "a line\n".repeat(500)] {
        assert_eq!(act(Act::Fail(cause.clone()), record), Err(Error::new(Errno::ENOSPC, cause)));
    }
}

fn a_child_that_waits_is_not_hung() {
    act(Act::Sleep, &mut Record::default()).unwrap();
}

fn a_cancelled_child_ends_or_is_killed() {
    let record = &mut Record { cancels: true, ..Record::default() };
    assert_eq!(act(Act::ReportForEver, record).unwrap_err().errno(), Errno::EINTR);
    assert_eq!(act(Act::Work, record).map_err(drop), Err(()));
    assert!(record.file.is_none(), "a request was granted after the cancellation");
    let killed =
        Error::new(Errno::EINTR, "interrupted; the short job did not stop, and was killed");
    assert_eq!(act(Act::IgnoreCancelling, record), Err(killed));
}

fn every_bad_end_is_an_error_that_names_it() {
    let hung = "made no progress for 300ms, and was killed";
    for (what, cause) in [
        (Act::Panic, "on purpose"),
        (Act::Abort, "died of SIGABRT"),
        (Act::Exit, "ended early (exit status: 0)"),
        (Act::Spin, hung),
        (Act::Stop, hung),
        (Act::Send(vec![9, 0, 0, 0, 1]), hung),
        (Act::Send(vec![1, 0, 0, 0, 99]), "sent nonsense"),
        (Act::Send(vec![0xff; 4]), "sent nonsense (the message is over 16 MiB)"),
    ] {
        let start = if what.has_short_limit() { "the short job " } else { "the act job " };
        let error = act(what, &mut Record::default()).unwrap_err().to_string();
        assert!(error.starts_with(start) && error.contains(cause), "{cause}: {error}");
    }
}

fn only_a_missing_program_leaves_the_job_to_a_thread() {
    let run = |program: &str| {
        Sandbox::Installed(Some(program.into())).run(
            &Actor::<false>(Act::Output(2)),
            Vec::new(),
            &mut (),
        )
    };
    assert_eq!(run("/nowhere").unwrap(), [7, 7]);
    assert_eq!(run("false").unwrap_err().to_string(), "the act job did not start (exit status: 1)");
}

fn main() {
    job::serve(&[
        Entry::of::<Actor<false>>(),
        Entry::of::<Actor<true>>(),
        Entry::of::<Probe<false>>(),
        Entry::of::<Probe<true>>(),
    ]);
    if std::env::args().any(|word| word == "--list" || word == "--ignored") {
        return;
    }
    // A crash on purpose leaves no core file.
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_CORE, 0, 0).unwrap();
    a_child_reaches_only_its_descriptors();
    progress_requests_and_results_get_through();
    a_child_that_waits_is_not_hung();
    a_cancelled_child_ends_or_is_killed();
    every_bad_end_is_an_error_that_names_it();
    only_a_missing_program_leaves_the_job_to_a_thread();
    println!("jobs: ok");
}
