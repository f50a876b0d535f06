//! Which of an inode's extended attributes go in its slot, and which in its block.
//!
//! If any division fits, one is found. So removing an attribute, or replacing it with one that is
//! no larger, never runs out of room.

use keelfs_ext4::raw::xattr::{Xattr, total_bytes};

/// Every attribute's size is a multiple of this.
const UNIT_BYTES: usize = 4;

#[derive(Clone, Copy)]
pub struct Rooms {
    pub own: usize,
    pub block: usize,
}

#[derive(Default)]
pub struct Placement {
    pub own: Vec<Xattr>,
    pub block: Vec<Xattr>,
}

impl Placement {
    /// Removes the attribute with the name of `like`, and returns the bytes that it took.
    pub fn remove(&mut self, like: &Xattr) -> usize {
        let taken = [&mut self.own, &mut self.block].map(|xattrs| {
            total_bytes(&xattrs.extract_if(.., |it| it.key() == like.key()).collect::<Vec<_>>())
        });
        taken.into_iter().sum()
    }

    /// Finds room for all of them and for `added`. They stay where they are if they can, which
    /// leaves a shared block shared, unless the block can go altogether.
    pub fn arrange(mut self, added: Option<Xattr>, rooms: Rooms) -> Option<Self> {
        let fits_own = total_bytes(self.own.iter().chain(&added)) <= rooms.own;
        if fits_own { &mut self.own } else { &mut self.block }.extend(added);
        let (own, block) = (total_bytes(&self.own), total_bytes(&self.block));
        if own + block <= rooms.own {
            self.own.append(&mut self.block);
        } else if own > rooms.own || block > rooms.block {
            self = Self::fullest_inode(self.own.into_iter().chain(self.block), rooms.own)?;
        }
        self.block.sort_by(|a, b| a.key().cmp(&b.key()));
        (total_bytes(&self.block) <= rooms.block).then_some(self)
    }

    /// Leaves as little for the block as any division can.
    fn fullest_inode(all: impl Iterator<Item = Xattr>, room: usize) -> Option<Self> {
        let (own, rest): (Vec<_>, Vec<_>) = all.partition(Xattr::is_inline_data);
        let units = room.checked_sub(total_bytes(&own))? / UNIT_BYTES;
        let size = |index: usize| rest[index].bytes() / UNIT_BYTES;
        // For each sum that some of them make up, the last of those that first did.
        let mut last_of = vec![None; units + 1];
        for index in 0..rest.len() {
            for sum in (size(index)..=units).rev() {
                let before = sum - size(index);
                if last_of[sum].is_none() && (before == 0 || last_of[before].is_some()) {
                    last_of[sum] = Some(index);
                }
            }
        }
        let mut is_own = vec![false; rest.len()];
        let mut sum = last_of.iter().rposition(Option::is_some).unwrap_or(0);
        while let Some(index) = last_of[sum] {
            is_own[index] = true;
            sum -= size(index);
        }
        let mut placement = Self { own, block: Vec::new() };
        for (xattr, is_own) in rest.into_iter().zip(is_own) {
            if is_own { &mut placement.own } else { &mut placement.block }.push(xattr);
        }
        Some(placement)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sized(name: u8, bytes: usize) -> Xattr {
        Xattr { index: 1, suffix: vec![name], value: vec![7; bytes - 20], value_inode: None }
    }

    #[test]
    fn a_division_is_found_whenever_there_is_one() {
        let rooms = Rooms { own: 88, block: 120 };
        let sizes = [20, 24, 44, 48, 68, 100];
        for choice in 0..sizes.len().pow(4) {
            let size = |at: u32| sizes[choice / sizes.len().pow(at) % sizes.len()];
            let all: Vec<_> = (0..4).map(|at| sized(at as u8, size(at))).collect();
            let total = total_bytes(&all);
            let is_possible = (0..16).any(|subset: u32| {
                let own: usize = (0..4).filter(|at| subset >> at & 1 != 0).map(size).sum();
                own <= rooms.own && total - own <= rooms.block
            });
            let found = Placement { own: Vec::new(), block: all }.arrange(None, rooms);
            assert_eq!(found.is_some(), is_possible, "choice {choice}");
            if let Some(Placement { own, block }) = found {
                assert!(total_bytes(&own) <= rooms.own);
                assert_eq!(total_bytes(own.iter().chain(&block)), total);
            }
        }
    }
}
