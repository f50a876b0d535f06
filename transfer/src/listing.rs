//! The names in one directory, sorted, in little more memory than the names themselves take.

use keelfs_base::Error;
use nix::errno::Errno;

use crate::job::Result;

/// Far above any real directory. It ends a listing that a corrupt image would never end.
const NAMES_MAX: usize = 1 << 25;

pub struct Listing<T> {
    bytes: Vec<u8>,
    /// Where each name starts and ends in `bytes`, and what is known about it.
    names: Vec<(u32, u32, T)>,
}

impl<T> Listing<T> {
    pub fn new() -> Self {
        Self { bytes: Vec::new(), names: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.names.len()
    }

    pub fn push(&mut self, name: &[u8], known: T) -> Result<()> {
        let end = u32::try_from(self.bytes.len() + name.len()).ok();
        let Some(end) = end.filter(|_| self.len() < NAMES_MAX) else {
            let limit = format_args!("more than {NAMES_MAX} entries, or 4 GiB of names");
            return Err(Error::new(Errno::EFBIG, limit));
        };
        self.names.push((self.bytes.len() as u32, end, known));
        self.bytes.extend_from_slice(name);
        Ok(())
    }

    /// Makes [`Self::pop`] yield the names in rising order of their bytes.
    pub fn sorted(mut self) -> Self {
        let name = |&(start, end, _): &(u32, u32, T)| &self.bytes[start as usize..end as usize];
        self.names.sort_unstable_by(|first, second| name(second).cmp(name(first)));
        self
    }

    /// The names in the order in which [`Self::pop`] will yield them.
    pub fn upcoming(&mut self) -> impl Iterator<Item = (&[u8], &mut T)> {
        let names = self.names.iter_mut().rev();
        names.map(|(start, end, known)| (&self.bytes[*start as usize..*end as usize], known))
    }

    pub fn pop(&mut self) -> Option<(Vec<u8>, T)> {
        let (start, end, known) = self.names.pop()?;
        Some((self.bytes[start as usize..end as usize].to_vec(), known))
    }
}
