//! A simulated process: a coroutine that pauses wherever a real one could be preempted.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::ptr;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

const STACK_BYTES: usize = 512 << 10;

/// Why a task has paused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pause {
    /// It could go on.
    Preempted,
    /// It has come to wait for another task.
    Blocked,
    /// It has done nothing since it last paused.
    StillBlocked,
    /// It asks to be killed.
    Dying,
}

thread_local! {
    static RUNNING: Cell<*const Yielder<(), Pause>> = const { Cell::new(ptr::null()) };
    /// Mapping a stack costs more than restarting a server.
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// Hands control from the running task back to the scheduler.
pub fn pause(why: Pause) {
    let yielder = RUNNING.replace(ptr::null());
    // SAFETY: the pointer is set only while its task runs, and lives on that task's stack.
    let running = unsafe { yielder.as_ref() }.expect("only a task can pause");
    running.suspend(why);
    RUNNING.set(yielder);
}

/// Pauses the running task until `is_woken` holds. There is no timeout.
pub fn block_until(is_woken: impl Fn() -> bool) {
    let mut why = Pause::Blocked;
    while !is_woken() {
        pause(std::mem::replace(&mut why, Pause::StillBlocked));
    }
}

/// Dropping a task is its SIGKILL: it never runs again, and loses its private memory.
pub struct Task(Option<Coroutine<(), Pause, ()>>);

impl Task {
    pub fn new(body: impl FnOnce() + 'static) -> Self {
        let stack = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack = stack.unwrap_or_else(|| DefaultStack::new(STACK_BYTES).unwrap());
        Self(Some(Coroutine::with_stack(stack, |yielder, ()| {
            struct Running;
            impl Drop for Running {
                fn drop(&mut self) {
                    RUNNING.set(ptr::null());
                }
            }
            RUNNING.set(yielder);
            let _until_the_end = Running;
            body();
        })))
    }

    /// Runs it until it pauses. `None` means that it has ended. One task may run others.
    pub fn resume(&mut self) -> Option<Pause> {
        let (coroutine, outer) = (self.0.as_mut().filter(|it| !it.done())?, RUNNING.get());
        let result = coroutine.resume(());
        RUNNING.set(outer);
        match result {
            CoroutineResult::Yield(pause) => Some(pause),
            CoroutineResult::Return(()) => None,
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let Some(mut coroutine) = self.0.take() else { return };
        if std::thread::panicking() {
            // Unwinding another stack now would abort, and hide the failure.
            return std::mem::forget(coroutine);
        }
        let outer = RUNNING.get();
        coroutine.force_unwind();
        RUNNING.set(outer);
        SPARE_STACKS.with_borrow_mut(|spare| spare.push(coroutine.into_stack()));
    }
}
