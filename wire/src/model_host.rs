//! The host of a server in a loom test.

use keelfs_base::Timestamp;

use crate::{Failpoint, Host, Notice, Service};

/// A host that orders nothing. Its closure is what to do while it waits.
pub struct ModelHost<F>(pub F);

impl<F: Fn()> Host for ModelHost<F> {
    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    fn wake(&self, _: Service) {}

    fn wait(&self, ready: &dyn Fn() -> bool) {
        while !ready() {
            self.0();
        }
    }

    fn kill_point(&self) {}

    fn die(&self, point: Failpoint) -> ! {
        panic!("{point:?} is not armed")
    }

    fn notice(&self, _: Notice) {}
}
