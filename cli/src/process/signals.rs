//! What signals do to the `keelfs` program.
//!
//! Call [`catch`], [`request_on_stop`] or [`relay`] once, before any other thread is started: threads inherit
//! the mask that keeps SIGTERM and SIGHUP for the one thread that waits for them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use keelfs_base::{Errno, Error, Result, about};
use keelfs_image::{Hurry, hurry};
use keelfs_supervisor::StopRequest;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::streams::{self, complain};

/// How long services that are another process's get to answer after a signal to stop.
const FOREIGN_GRACE: Duration = Duration::from_secs(3);

static IS_INTERACTIVE: AtomicBool = AtomicBool::new(false);
static IS_ONLY_A_CLIENT: AtomicBool = AtomicBool::new(false);
static HAS_COME: AtomicBool = AtomicBool::new(false);

/// Whether a signal has asked the whole command to end.
pub fn has_come() -> bool {
    HAS_COME.load(Relaxed)
}

/// For a request to end that has come by another way than a signal to this process.
pub fn note_interruption() {
    HAS_COME.store(true, Relaxed);
}

/// From now on, SIGINT ends only the command that is running.
pub fn become_interactive() {
    IS_INTERACTIVE.store(true, Relaxed);
}

/// This process holds no image, so it may exit if a signal finds it waiting for services that
/// do not answer.
pub fn become_a_client() {
    IS_ONLY_A_CLIENT.store(true, Relaxed);
}

fn receive(is_final: bool, handle: &dyn Fn()) {
    if is_final {
        note_interruption();
        streams::stop_waiting();
    }
    hurry(if is_final { Hurry::ForGood } else { Hurry::ThisOnce });
    handle();
    if is_final && IS_ONLY_A_CLIENT.load(Relaxed) {
        std::thread::sleep(FOREIGN_GRACE);
        complain(
            "stopped by a signal while the services were not answering; changes may not be durable",
        );
        std::process::exit(1);
    }
}

/// Undoes what a parent may have left behind. Servers inherit the result.
pub fn prepare() {
    // With SIGCHLD ignored, nobody would learn how a server died.
    set_ignored(Signal::SIGCHLD, false);
    // A write past `ulimit -f` is then an error with a cause, not a death.
    set_ignored(Signal::SIGXFSZ, true);
}

/// Makes `request` for SIGINT, SIGTERM and SIGHUP.
pub fn request_on_stop(request: &StopRequest) -> Result<()> {
    let (interrupted, terminated) = (request.clone(), request.clone());
    catch(move || interrupted.make(), move || terminated.make())
}

/// Calls `interrupt` for each SIGINT, and `terminate` for each SIGTERM and SIGHUP.
pub fn catch(
    interrupt: impl Fn() + Send + 'static,
    terminate: impl Fn() + Send + 'static,
) -> Result<()> {
    let endings = endings();
    endings.thread_block()?;
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(move || {
            while endings.wait().is_ok() {
                receive(true, &terminate);
            }
        })
        .map_err(|error| about("cannot start a thread", error))?;
    SigSet::from(Signal::SIGINT).thread_unblock()?;
    let interrupt = move || receive(!IS_INTERACTIVE.load(Relaxed), &interrupt);
    ctrlc::set_handler(interrupt).map_err(|error| match error {
        ctrlc::Error::System(error) => about("cannot catch signals", error),
        other => Error::new(Errno::EIO, other),
    })
}

/// For a process that runs a program: calls `pass_on` for each signal to end that the program has
/// not had from the terminal too, and for those whose meaning is the program's own.
pub fn relay(pass_on: impl Fn(Signal) + Send + 'static) -> Result<()> {
    let its_own = Signal::SIGUSR1 | Signal::SIGUSR2 | Signal::SIGALRM;
    let signals = endings() | Signal::SIGINT | Signal::SIGQUIT | its_own;
    // A script starts a job so, and the program has inherited it.
    let is_deaf = set_ignored(Signal::SIGINT, true);
    signals.thread_block()?;
    let source = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC)?;
    let relay = move || {
        while let Ok(Some(found)) = source.read_signal() {
            let signal = Signal::try_from(found.ssi_signo as i32).unwrap_or(Signal::SIGTERM);
            if its_own.contains(signal) {
                pass_on(signal);
                continue;
            }
            note_interruption();
            let is_key = matches!(signal, Signal::SIGINT | Signal::SIGQUIT);
            receive(!is_key, &|| match (
                is_key && found.ssi_code == libc::SI_KERNEL,
                is_key && is_deaf,
            ) {
                (true, _) => {}
                (_, true) => pass_on(Signal::SIGTERM),
                _ => pass_on(signal),
            });
        }
    };
    let thread = std::thread::Builder::new().name("signals".into()).spawn(relay);
    thread.map(drop).map_err(|error| about("cannot start a thread", error))
}

fn endings() -> SigSet {
    let mut endings = SigSet::from(Signal::SIGTERM);
    let under_nohup = set_ignored(Signal::SIGHUP, true);
    if !under_nohup {
        set_ignored(Signal::SIGHUP, false);
        endings.add(Signal::SIGHUP);
    }
    endings
}

/// Says whether the signal was ignored before.
#[allow(unsafe_code)]
fn set_ignored(which: Signal, ignored: bool) -> bool {
    let action = if ignored { SigHandler::SigIgn } else { SigHandler::SigDfl };
    // SAFETY: neither action runs code of ours, and the previous one is only compared.
    matches!(unsafe { signal(which, action) }, Ok(SigHandler::SigIgn))
}
