//! The allocation table: one entry for each cluster, which names the next of its file.

use std::fmt;

use crate::ATOMIC_BYTES;

/// The number of a cluster. A directory entry says 0 for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cluster(pub u32);

impl Cluster {
    /// The table's first two entries stand for no cluster.
    pub const FIRST: Self = Self(2);
}

impl fmt::Display for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One bit for each cluster.
#[derive(Clone, Debug, Default)]
pub(crate) struct ClusterSet(Vec<u64>);

impl ClusterSet {
    /// For the numbers below `end`.
    pub fn new(end: u32) -> Self {
        Self(vec![0; end.div_ceil(64) as usize])
    }

    pub fn contains(&self, cluster: Cluster) -> bool {
        self.0[cluster.0 as usize / 64] >> (cluster.0 % 64) & 1 != 0
    }

    pub fn insert(&mut self, cluster: Cluster) {
        self.0[cluster.0 as usize / 64] |= 1 << (cluster.0 % 64);
    }

    pub fn remove(&mut self, cluster: Cluster) {
        self.0[cluster.0 as usize / 64] &= !(1 << (cluster.0 % 64));
    }
}

/// What the table says of a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Free,
    /// The number comes from the disk, and may be of no cluster.
    Next(Cluster),
    End,
    Bad,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Fat12,
    Fat16,
    Fat32,
}

impl Width {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Fat12 => "fat12",
            Self::Fat16 => "fat16",
            Self::Fat32 => "fat32",
        }
    }

    pub const fn bits(self) -> u64 {
        match self {
            Self::Fat12 => 12,
            Self::Fat16 => 16,
            Self::Fat32 => 32,
        }
    }

    /// FAT32's top four bits are not part of the entry, and are kept.
    const fn mask(self) -> u32 {
        match self {
            Self::Fat12 => 0xfff,
            Self::Fat16 => 0xffff,
            Self::Fat32 => 0x0fff_ffff,
        }
    }

    pub const fn clusters_max(self) -> u32 {
        self.mask() - 11
    }

    /// Where a cluster's entry starts in a table.
    pub const fn offset(self, cluster: Cluster) -> u64 {
        cluster.0 as u64 * self.bits() / 8
    }

    /// How many bytes an entry touches.
    pub const fn entry_bytes(self) -> usize {
        self.bits().div_ceil(8) as usize
    }

    /// Whether a power cut can leave half of this entry written. A few of FAT12's lie so.
    pub const fn can_tear(self, cluster: Cluster) -> bool {
        self.offset(cluster) as usize % ATOMIC_BYTES + self.entry_bytes() > ATOMIC_BYTES
    }

    const fn shift(self, cluster: Cluster) -> u32 {
        if matches!(self, Self::Fat12) { cluster.0 % 2 * 4 } else { 0 }
    }

    #[inline]
    fn word(self, bytes: &[u8]) -> u32 {
        match self {
            Self::Fat32 => u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]),
            _ => u16::from_le_bytes([bytes[0], bytes[1]]).into(),
        }
    }

    /// `bytes` start at the entry's [`Self::offset`], here and below.
    #[inline]
    pub fn value(self, cluster: Cluster, bytes: &[u8]) -> u32 {
        self.word(bytes) >> self.shift(cluster) & self.mask()
    }

    #[inline]
    pub fn set_value(self, cluster: Cluster, bytes: &mut [u8], value: u32) {
        let shift = self.shift(cluster);
        let word = self.word(bytes) & !(self.mask() << shift) | (value & self.mask()) << shift;
        bytes[..self.entry_bytes()].copy_from_slice(&word.to_le_bytes()[..self.entry_bytes()]);
    }

    #[inline]
    pub fn link(self, cluster: Cluster, bytes: &[u8]) -> Link {
        match self.value(cluster, bytes) {
            0 => Link::Free,
            value if value > self.mask() - 8 => Link::End,
            value if value == self.mask() - 8 => Link::Bad,
            value => Link::Next(Cluster(value)),
        }
    }

    #[inline]
    pub fn set_link(self, cluster: Cluster, bytes: &mut [u8], link: Link) {
        let value = match link {
            Link::Free => 0,
            Link::Next(next) => next.0,
            Link::End => self.mask(),
            Link::Bad => self.mask() - 8,
        };
        self.set_value(cluster, bytes, value);
    }

    /// Windows keeps its dirty flag in the second entry of `table`.
    pub fn is_marked_dirty(self, table: &[u8]) -> bool {
        let second = Cluster(1);
        let top_bit = self.mask() / 2 + 1;
        self != Self::Fat12
            && self.value(second, &table[self.offset(second) as usize..]) & top_bit == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_leaves_the_bits_around_it_alone() {
        let mut table = [0; 6];
        Width::Fat12.set_link(Cluster(2), &mut table[3..], Link::Next(Cluster(0x123)));
        Width::Fat12.set_link(Cluster(3), &mut table[4..], Link::Next(Cluster(0xabc)));
        assert_eq!(table[3..], [0x23, 0xc1, 0xab]);
        assert_eq!(Width::Fat12.link(Cluster(2), &table[3..]), Link::Next(Cluster(0x123)));

        let mut entry = [0xff, 0xff, 0xff, 0xaf];
        assert_eq!(Width::Fat32.link(Cluster(2), &entry), Link::End);
        Width::Fat32.set_link(Cluster(2), &mut entry, Link::Free);
        assert_eq!(entry, [0, 0, 0, 0xa0]);
    }

    #[test]
    fn the_limits_are_the_specifications() {
        let limits = [Width::Fat12, Width::Fat16].map(Width::clusters_max);
        assert_eq!(limits, [4084, 65524]);
        let torn: Vec<_> = (0..1400).filter(|it| Width::Fat12.can_tear(Cluster(*it))).collect();
        assert_eq!(torn, [341, 682, 1365]);
    }
}
