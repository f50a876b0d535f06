//! What a server needs from the world around it. A process provides it in the product, and
//! the simulator in tests; the server's code is the same in both.

use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{ControlPage, Failpoint, Service};
use keelfs_base::Timestamp;

/// Something that the user should hear about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    /// What the server recovered while it started, as a phrase such as "replayed 2
    /// transactions (14 blocks) from the journal". It belongs in the restart report.
    Recovered(String),
    Warning(String),
}

pub trait Host {
    /// The time of day.
    fn now(&self) -> Timestamp;

    /// Wakes another server, if it sleeps, after a submission or a completion.
    fn wake(&self, service: Service);

    /// Waits for the server below until `ready` holds. That server may be restarted meanwhile.
    fn wait(&self, ready: &dyn Fn() -> bool);

    /// Marks the gap between two accesses to shared memory or the disk. A process counts it as
    /// progress for its heartbeat; the simulator may kill the server here.
    fn kill_point(&self);

    /// Dies at an armed failpoint.
    fn die(&self, point: Failpoint) -> !;

    fn notice(&self, notice: Notice);
}

/// A server as its main loop sees it.
pub trait Server {
    /// Does a bounded amount of the work that is ready, and says whether there was any.
    fn poll(&mut self) -> bool;

    /// Whether a ring holds something for [`Self::poll`]. Cheap enough to spin on.
    fn has_work(&self) -> bool;

    /// Whether a client is likely to be waiting soon, so that polling pays.
    fn is_awaited(&self) -> bool {
        true
    }

    /// Called before the last look at [`Self::has_work`] ahead of a sleep. Returns how long
    /// the sleep may last if nobody wakes the server.
    fn prepare_to_sleep(&self) -> Option<Duration> {
        None
    }
}

/// A server's host and the control page, which nearly every layer needs together.
#[derive(Clone)]
pub struct Context {
    pub host: Rc<dyn Host>,
    pub control_page: ControlPage,
}

impl Context {
    /// A kill point with a name: the server dies here if the point is armed.
    #[inline]
    pub fn failpoint(&self, point: Failpoint) {
        self.host.kill_point();
        if self.control_page.trip(point) {
            self.host.die(point);
        }
    }
}
