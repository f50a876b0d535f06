//! The gateway as a process on Linux.
//!
//! Not even SIGKILL ends a worker's wait in the kernel: only the successor does, by answering. So
//! a worker's thread keeps none of the process's other descriptors, and their closing tells the
//! supervisor of the death.

use std::cell::RefCell;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use keelfs_base::{Result, Timestamp};
use keelfs_wire::wait::{Doorbell, Poller};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{CloneFlags, unshare};

use crate::host::{Ending, Host};
use crate::kernel::device::Device;
use crate::serve::{FINISH_INTERVAL, serve_on};
use crate::system::{System, Worker};
use crate::takeover::Resources;

/// A worker that takes longer than this after all requests were failed is left behind.
const ABANDON_TIMEOUT: Duration = Duration::from_secs(2);
/// Above every descriptor of a gateway, which starts with none but those that it is given.
const DESCRIPTORS_END: RawFd = 256;

/// Serves the mount until it is gone.
pub fn serve(resources: Resources<Device>, host: &dyn Host) -> Result<Ending> {
    let linux = Linux {
        device: Arc::clone(&resources.device),
        own_bell: Arc::clone(&resources.own_bell),
        for_requests: RefCell::new(Poller::without_spinning()),
        for_replies: RefCell::default(),
        workers: RefCell::default(),
        is_finishing: Arc::default(),
    };
    let ending = serve_on(&linux, resources, host)?;
    // The process cannot end until the workers are out of the kernel.
    let (device, start) = (&linux.device, Instant::now());
    while device.is_connected() && !linux.finish_workers() && start.elapsed() < ABANDON_TIMEOUT {
        device.refuse_requests();
        std::thread::sleep(FINISH_INTERVAL);
    }
    Ok(ending)
}

struct Linux {
    device: Arc<Device>,
    own_bell: Arc<Doorbell>,
    /// The kernel and fs-server are waited for in different company, so each has its own poller.
    for_requests: RefCell<Poller>,
    for_replies: RefCell<Poller>,
    workers: RefCell<Vec<(JoinHandle<()>, Arc<Doorbell>)>>,
    is_finishing: Arc<AtomicBool>,
}

impl System for Linux {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn clock(&self) -> Box<dyn Fn() -> Timestamp> {
        Box::new(|| SystemTime::now().into())
    }

    fn poll(&self, is_reply_due: bool, is_ready: &mut dyn FnMut() -> bool) -> bool {
        match is_reply_due {
            true => self.for_replies.borrow_mut().poll_for_reply(is_ready),
            false => self.for_requests.borrow_mut().poll(is_ready),
        }
    }

    fn sleep(&self, wants_message: bool, timeout: Option<Duration>) -> bool {
        let sources = [self.own_bell.as_fd(), self.device.as_fd()];
        let mut sources = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
        let wanted = &mut sources[..1 + usize::from(wants_message)];
        let _ = ppoll(wanted, timeout.map(Into::into), None);
        if sources[0].any() == Some(true) {
            self.own_bell.sleep(None);
        }
        sources[1].any() == Some(true)
    }

    fn spawn(&self, worker: Box<dyn Worker>) -> io::Result<()> {
        let (device, is_finishing) = (Arc::clone(&self.device), Arc::clone(&self.is_finishing));
        let bell = Arc::clone(worker.bell());
        let kept = [device.as_fd(), bell.as_fd(), self.own_bell.as_fd()].map(|it| it.as_raw_fd());
        let thread = std::thread::Builder::new().name(worker.name().into()).spawn(move || {
            // It may be the last owner of descriptors that this thread no longer has.
            let mut worker = ManuallyDrop::new(worker);
            keep_only(kept);
            while !is_finishing.load(SeqCst) {
                let timeout = worker.round(&*device, Instant::now());
                if timeout != Some(Duration::ZERO) {
                    worker.bell().sleep(timeout);
                }
            }
            worker.finish(&*device);
        })?;
        self.workers.borrow_mut().push((thread, bell));
        Ok(())
    }

    fn finish_workers(&self) -> bool {
        self.is_finishing.store(true, SeqCst);
        let workers = self.workers.borrow();
        workers.iter().for_each(|(_, bell)| bell.ring());
        workers.iter().all(|(thread, _)| thread.is_finished())
    }
}

/// Gives this thread a table of descriptors of its own.
#[allow(unsafe_code)]
fn keep_only(kept: [RawFd; 3]) {
    let (beyond, flags) = (DESCRIPTORS_END as libc::c_uint, libc::CLOSE_RANGE_UNSHARE);
    // SAFETY: the range holds no descriptor. Some sandboxes allow this way and not the other.
    let by_closing = || unsafe { libc::syscall(libc::SYS_close_range, beyond, beyond, flags) } == 0;
    if unshare(CloneFlags::CLONE_FILES).is_ok() || by_closing() {
        for descriptor in (0..DESCRIPTORS_END).filter(|it| !kept.contains(it)) {
            // SAFETY: only this thread's copy is closed, and it uses none but those kept.
            unsafe { libc::close(descriptor) };
        }
    }
}
