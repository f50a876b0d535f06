//! Waiting inside an operation. Everything runs on one thread, and nothing is polled that has not
//! been woken, so no `Waker` is needed: a task that waits leaves its number behind.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::task::Poll;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct TaskId(pub usize);

/// The tasks that wait for one kind of thing.
#[derive(Default)]
pub struct Queue(RefCell<Vec<TaskId>>);

impl Queue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }
}

#[derive(Default)]
pub struct Scheduler {
    current: Cell<TaskId>,
    ready: RefCell<VecDeque<TaskId>>,
}

impl Scheduler {
    pub fn current(&self) -> TaskId {
        self.current.get()
    }

    /// Waking a task that has ended, or that waits for something else, does no harm.
    #[inline]
    pub fn wake(&self, task: TaskId) {
        self.ready.borrow_mut().push_back(task);
    }

    #[inline]
    pub fn wake_all(&self, queue: &Queue) {
        self.ready.borrow_mut().extend(queue.0.borrow_mut().drain(..));
    }

    /// Makes the task that was woken first the current one.
    #[inline]
    pub fn next(&self) -> Option<TaskId> {
        self.ready.borrow_mut().pop_front().inspect(|task| self.current.set(*task))
    }

    /// Tries now, and again whenever `queue` is woken.
    pub async fn until<T>(&self, queue: &Queue, mut attempt: impl FnMut() -> Option<T>) -> T {
        std::future::poll_fn(|_| {
            attempt().map_or_else(
                || {
                    queue.0.borrow_mut().push(self.current());
                    Poll::Pending
                },
                Poll::Ready,
            )
        })
        .await
    }
}
