//! The [`Host`] of a server that runs as a process: real clocks, and doorbells to sleep on.
//!
//! A sleeper sets its word on the control page and then looks for work once more. A waker makes the
//! work visible and then looks at the word. With a fence on each side, one sees the other.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::time::{Duration, SystemTime};

use ipc_channel::ipc::IpcSender;
use keelfs_base::Timestamp;
use keelfs_wire::wait::{Doorbell, Poller};
use keelfs_wire::{ControlPage, Failpoint, Host, Notice, Service};

use super::heartbeat;
use crate::control::Report;

pub struct ProcessHost {
    service: Service,
    control_page: ControlPage,
    doorbells: Arc<[Doorbell; 3]>,
    reports: IpcSender<Report>,
    poller: RefCell<Poller>,
}

impl ProcessHost {
    pub fn new(
        service: Service,
        control_page: ControlPage,
        doorbells: Arc<[Doorbell; 3]>,
        reports: IpcSender<Report>,
    ) -> Self {
        Self { service, control_page, doorbells, reports, poller: RefCell::default() }
    }

    pub fn report(&self, report: Report) {
        // This fails only if the supervisor is dead, and then the kernel is killing us.
        let _ = self.reports.send(report);
    }

    pub fn last_report(&self, report: Report) -> ! {
        super::link::last_report(&self.reports, report)
    }

    /// Polls for a moment if that pays, and then sleeps once. `prepare` says for how long at most.
    pub fn idle(
        &self,
        polls: bool,
        ready: impl Fn() -> bool,
        prepare: impl FnOnce() -> Option<Duration>,
    ) {
        if !polls || !self.poller.borrow_mut().poll(&ready) {
            self.sleep_unless(ready, prepare);
        }
    }

    fn sleep_unless(&self, ready: impl Fn() -> bool, prepare: impl FnOnce() -> Option<Duration>) {
        let asleep = self.control_page.asleep(self.service);
        asleep.store(1, SeqCst);
        let timeout = prepare();
        fence(SeqCst);
        if !ready() {
            heartbeat::waiting(|| self.doorbells[self.service as usize].sleep(timeout));
        }
        asleep.store(0, Relaxed);
    }
}

impl Host for ProcessHost {
    fn now(&self) -> Timestamp {
        SystemTime::now().into()
    }

    fn wake(&self, service: Service) {
        fence(SeqCst);
        // Clearing the word saves later wakers a system call. If this process dies before it
        // has rung, the supervisor rings for it.
        let asleep = self.control_page.asleep(service);
        if asleep.load(Relaxed) != 0 && asleep.swap(0, SeqCst) != 0 {
            self.doorbells[service as usize].ring();
        }
    }

    fn wait(&self, ready: &dyn Fn() -> bool) {
        self.poller.borrow_mut().poll_for_reply(ready);
        while !ready() {
            self.sleep_unless(ready, || None);
        }
        heartbeat::step();
    }

    fn kill_point(&self) {
        heartbeat::step();
    }

    fn die(&self, point: Failpoint) -> ! {
        self.last_report(Report::AtFailpoint(point))
    }

    fn notice(&self, notice: Notice) {
        self.report(Report::Notice(notice));
    }
}
