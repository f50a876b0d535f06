//! Taking a lock whether or not a thread has panicked while it held it.
//!
//! It is for locks under which no step can panic halfway, so that what they guard is whole.

use std::sync::{LockResult, Mutex, MutexGuard, PoisonError};

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    unpoisoned(mutex.lock())
}

/// The same for an `RwLock` or a `Condvar`.
pub fn unpoisoned<T>(outcome: LockResult<T>) -> T {
    outcome.unwrap_or_else(PoisonError::into_inner)
}
