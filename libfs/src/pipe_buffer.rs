//! The bytes in a pipe without a name, and the waiting for them.

use std::collections::VecDeque;
use std::io;
use std::sync::{Condvar, Mutex, MutexGuard};

use keelfs_client::{WAIT_SLICE, locked};

use crate::interrupt::Call;

#[derive(Default)]
pub(crate) struct PipeBuffer {
    pub contents: Mutex<Contents>,
    changed: Condvar,
}

#[derive(Default)]
pub(crate) struct Contents {
    pub bytes: VecDeque<u8>,
    pub reader_closed: bool,
    pub writer_closed: bool,
    /// Threads that wait for a change. Without any, a change costs no system call.
    sleepers: usize,
}

impl PipeBuffer {
    pub fn wait_until(
        &self,
        call: &Call<'_>,
        ready: impl Fn(&Contents) -> bool,
    ) -> io::Result<MutexGuard<'_, Contents>> {
        let mut contents = locked(&self.contents);
        while !ready(&contents) {
            call.may_wait()?;
            contents.sleepers += 1;
            let woken = self.changed.wait_timeout(contents, WAIT_SLICE);
            contents = keelfs_base::unpoisoned(woken).0;
            contents.sleepers -= 1;
        }
        Ok(contents)
    }

    pub fn announce(&self, contents: MutexGuard<'_, Contents>) {
        let sleepers = contents.sleepers;
        drop(contents);
        if sleepers > 0 {
            self.changed.notify_all();
        }
    }
}
