//! Hands on the entries of a merged tree, each with its data from its own layer.

use std::iter::Enumerate;
use std::slice::IterMut;

use nix::errno::Errno;

use super::tree::Data;
use crate::entry::{Entry, Reader};
use crate::job::{Job, Named, Result};
use crate::stream::{Input, Packed};

pub struct ContainerReader<'a, E> {
    job: &'a Job<'a>,
    name: &'a [u8],
    /// Their data must come in rising order, since a compressed layer cannot go back.
    entries: E,
    unopened: Enumerate<IterMut<'a, Packed>>,
    open: Option<(usize, Input<'a>)>,
}

impl<'a, E> ContainerReader<'a, E> {
    pub fn new(job: &'a Job<'a>, name: &'a [u8], entries: E, layers: &'a mut [Packed]) -> Self {
        Self { job, name, entries, unopened: layers.iter_mut().enumerate(), open: None }
    }

    /// A layer that is decompressed again is also verified again, at its end.
    fn close_layer(&mut self) -> Result<()> {
        self.open.take().map_or(Ok(()), |(_, mut input)| input.skip_up_to(u64::MAX).map(drop))
    }

    fn seek(&mut self, Data { layer, offset }: Data) -> Result<()> {
        if self.open.as_ref().is_none_or(|open| open.0 != layer) {
            self.close_layer()?;
            let (_, packed) = self.unopened.find(|it| it.0 == layer).ok_or(Errno::ESPIPE)?;
            self.open = Some((layer, packed.open(self.job, None)?));
        }
        let (_, input) = self.open.as_mut().ok_or(Errno::EBADF)?;
        input.skip(offset.checked_sub(input.position()).ok_or(Errno::ESPIPE)?)
    }
}

impl<E: Iterator<Item = (Entry, Data)>> Reader for ContainerReader<'_, E> {
    fn next(&mut self) -> Result<Option<Entry>> {
        let Some((entry, data)) = self.entries.next() else {
            return self.close_layer().named(self.name).map(|()| None);
        };
        if !entry.body.runs().is_empty() {
            self.seek(data).named(self.name)?;
        }
        Ok(Some(entry))
    }

    fn read(&mut self, _offset: u64, into: &mut [u8]) -> Result<bool> {
        let (_, input) = self.open.as_mut().ok_or(Errno::EBADF)?;
        input.fill(into).named(self.name).map(|()| true)
    }
}
