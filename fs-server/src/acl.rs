//! POSIX access control lists: their two encodings, and how they and a file's mode follow each
//! other.

use keelfs_base::Credentials;

pub const ACCESS_NAME: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_NAME: &[u8] = b"system.posix_acl_default";

/// The tags, in the order in which entries must come.
const OWNER: u16 = 0x1;
const USER: u16 = 0x2;
const OWNING_GROUP: u16 = 0x4;
const GROUP: u16 = 0x8;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;
const NO_ID: u32 = u32::MAX;

/// The value is the version number that the bytes start with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    /// On an ext disk, where only named entries have an id.
    Ext = 1,
    /// In Linux's system calls.
    Linux = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Entry {
    tag: u16,
    permissions: u16,
    id: u32,
}

fn is_named(tag: u16) -> bool {
    matches!(tag, USER | GROUP)
}

/// An attribute's value on an ext disk, as Linux's system calls give it. `None` for a malformed ACL.
pub fn value_for_linux(name: &[u8], value: Vec<u8>) -> Option<Vec<u8>> {
    match name {
        ACCESS_NAME | DEFAULT_NAME => {
            Some(Acl::decode(&value, Encoding::Ext)?.encode(Encoding::Linux))
        }
        _ => Some(value),
    }
}

/// A valid list. An empty one stands for no list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acl(Vec<Entry>);

impl Acl {
    pub fn decode(bytes: &[u8], encoding: Encoding) -> Option<Self> {
        let (words, []) = bytes.as_chunks::<4>() else { return None };
        let mut words = words.iter().map(|word| u32::from_le_bytes(*word));
        if words.next().is_some_and(|version| version != encoding as u32) {
            return None;
        }
        let mut entries = Vec::new();
        while let Some(word) = words.next() {
            let (tag, permissions) = (word as u16, (word >> 16) as u16);
            let id =
                if is_named(tag) || encoding == Encoding::Linux { words.next()? } else { NO_ID };
            entries.push(Entry { tag, permissions, id: if is_named(tag) { id } else { NO_ID } });
        }
        let count = |tag| entries.iter().filter(|entry| entry.tag == tag).count();
        let named = count(USER) + count(GROUP);
        let is_valid = [OWNER, OWNING_GROUP, OTHER].map(count) == [1; 3]
            && (usize::from(named > 0)..=1).contains(&count(MASK))
            && entries.len() == 3 + named + count(MASK)
            && entries.is_sorted_by_key(|entry| entry.tag)
            && entries.iter().all(|entry| entry.permissions <= 0o7);
        (is_valid || entries.is_empty()).then_some(Self(entries))
    }

    pub fn encode(&self, encoding: Encoding) -> Vec<u8> {
        let words = self.0.iter().flat_map(|entry| {
            let id = (is_named(entry.tag) || encoding == Encoding::Linux).then_some(entry.id);
            [u32::from(entry.permissions) << 16 | u32::from(entry.tag)].into_iter().chain(id)
        });
        [encoding as u32].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// The entries that the mode mirrors, each with the place of its bits there.
    fn mirrored(&mut self) -> impl Iterator<Item = (&mut Entry, u16)> {
        let group = if self.is_extended() { MASK } else { OWNING_GROUP };
        self.0.iter_mut().filter_map(move |entry| {
            let position = [OTHER, group, OWNER].iter().position(|tag| *tag == entry.tag)?;
            Some((entry, 3 * position as u16))
        })
    }

    /// `mode` with the nine permission bits that this list implies.
    pub fn mode(&self, mode: u16) -> u16 {
        let mut copy = self.clone();
        copy.mirrored()
            .fold(mode & !0o777, |mode, (entry, shift)| mode | entry.permissions << shift)
    }

    /// What `chmod` does to the list.
    pub fn set_mode(&mut self, mode: u16) {
        self.mirrored().for_each(|(entry, shift)| entry.permissions = mode >> shift & 0o7);
    }

    /// Whether a caller who is not the file's owner has all of the `wanted` bits.
    pub fn permits(&self, caller: Credentials, owning_group: u32, wanted: u16) -> bool {
        let find = |tag| self.0.iter().find(|entry| entry.tag == tag).map(|it| it.permissions);
        let grants = |permissions: u16| permissions & wanted == wanted;
        let is_user = |entry: &Entry| entry.tag == USER && entry.id == caller.uid;
        let is_group = |entry: &Entry| match entry.tag {
            OWNING_GROUP => caller.gid == owning_group,
            tag => tag == GROUP && entry.id == caller.gid,
        };
        for class in [&is_user as &dyn Fn(&Entry) -> bool, &is_group] {
            let mut matching = self.0.iter().filter(|entry| class(entry)).peekable();
            if matching.peek().is_some() {
                return matching.any(|entry| grants(entry.permissions & find(MASK).unwrap_or(0o7)));
            }
        }
        find(OTHER).is_some_and(grants)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(entries: &[(u16, u16, u32)]) -> Acl {
        Acl(entries.iter().map(|&(tag, permissions, id)| Entry { tag, permissions, id }).collect())
    }

    #[test]
    fn the_mask_limits_named_entries_and_follows_the_mode() {
        let mut acl = list(&[
            (OWNER, 6, NO_ID),
            (USER, 6, 1000),
            (OWNING_GROUP, 0, NO_ID),
            (MASK, 6, NO_ID),
            (OTHER, 4, NO_ID),
        ]);
        for encoding in [Encoding::Ext, Encoding::Linux] {
            assert_eq!(Acl::decode(&acl.encode(encoding), encoding).as_ref(), Some(&acl));
        }
        assert_eq!(acl.mode(0o2000), 0o2664);
        let (named, member) = (Credentials { uid: 1000, gid: 1 }, Credentials { uid: 7, gid: 50 });
        assert!(acl.permits(named, 50, 2));
        assert!(!acl.permits(member, 50, 4), "a group entry that matches hides `other`");
        acl.set_mode(0o644);
        assert!(!acl.permits(named, 50, 2) && acl.permits(named, 50, 4));
    }

    #[test]
    fn a_named_entry_needs_a_mask() {
        let acl = list(&[(OWNER, 6, 0), (USER, 6, 1), (OWNING_GROUP, 0, 0), (OTHER, 4, 0)]);
        assert_eq!(Acl::decode(&acl.encode(Encoding::Linux), Encoding::Linux), None);
    }
}
