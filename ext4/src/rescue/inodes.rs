//! Making what sense there is of an inode and its attributes.

use keelfs_base::{Ino, Kind};

use super::Rescuer;
use super::doubts::{Doubts, Verdict};
use crate::finding::{Finding, InodeDamage, Result};
use crate::inode::Inode;
use crate::layout::Layout;
use crate::raw::extent::Node;
use crate::raw::features::Features;
use crate::raw::inode::{self, BODY_BYTES, FLAG_ENCRYPTED, FLAG_EXTENTS, FLAG_INLINE, RawInode};
use crate::raw::{put_u16, xattr};
use crate::reader::BlockReader;

/// For one file. Only values in inodes of their own can reach it.
const XATTRS_MAX_BYTES: usize = 1 << 20;

pub struct Loaded {
    pub inode: Inode,
    /// Something in its slot is wrong.
    pub is_damaged: bool,
    /// Its type or its size is impossible, so the slot may hold no inode at all.
    pub is_guessed: bool,
    /// If not, it ends with its last block.
    pub has_size: bool,
}

fn can_be(kind: Kind, raw: &RawInode, layout: &Layout) -> bool {
    let len = raw.size_low.get() as usize;
    match kind {
        Kind::File | Kind::Directory => true,
        Kind::Symlink if raw.has(FLAG_ENCRYPTED) || len >= BODY_BYTES => len < layout.block_bytes,
        Kind::Symlink => len > 0 && !raw.body[..len].contains(&0),
        _ => len == 0,
    }
}

/// Makes the flags that say what the body holds agree with the body.
fn correct_flags(raw: &mut RawInode, kind: Kind, spare: &[u8], layout: &Layout) {
    if !layout.has(Features::ENCRYPT) {
        raw.set_flag(FLAG_ENCRYPTED, false);
    }
    if !matches!(kind, Kind::File | Kind::Directory) {
        return;
    }
    let has_root = Node::parse(&raw.body).is_some_and(|root| root.entries_are_valid(layout.blocks));
    let has_attribute =
        xattr::decode_inode(spare).is_some_and(|own| own.iter().any(|it| it.is_inline_data()));
    let is_inline = match raw.has(FLAG_INLINE) {
        true => has_attribute || layout.has(Features::INLINE_DATA) && !has_root,
        false => has_attribute && !has_root && raw.sectors_low == 0,
    };
    raw.set_flag(FLAG_INLINE, is_inline);
    if !is_inline {
        let is_flag_possible = layout.has(Features::EXTENT) || Node::parse(&raw.body).is_some();
        raw.set_flag(FLAG_EXTENTS, has_root || raw.has(FLAG_EXTENTS) && is_flag_possible);
    }
}

impl Rescuer<'_> {
    /// `listed` is the type that its name gives it. It fails only if the slot cannot be read.
    pub(super) fn load(
        &mut self,
        ino: Ino,
        listed: Option<Kind>,
        doubts: &mut Doubts,
    ) -> Result<Loaded> {
        let (block, place) = self.reader.slot_place(ino)?;
        self.reader.cache.check_read(block, place)?;
        let mut slot = self.reader.slot(ino)?.to_vec();
        let layout = &self.reader.layout;
        let mut is_damaged = false;
        match Inode::decode(layout, ino, &slot) {
            Ok(inode) if layout.seed.is_some() => {
                return Ok(Loaded { inode, is_damaged, is_guessed: false, has_size: true });
            }
            Ok(_) => {}
            Err(error) => {
                is_damaged = true;
                doubts.note(Verdict::Doubtful, error);
            }
        }
        if inode::fields_end(&slot).is_none() {
            put_u16(&mut slot, inode::BASE_BYTES, layout.extra_inode_bytes);
        }
        let mut raw =
            RawInode::decode(&slot).ok_or(Finding::Inode(ino, InodeDamage::LargerThanSlot))?;
        let (stated_kind, stated_flags) = (raw.kind(), raw.flags);
        let mut kinds = [stated_kind, listed].into_iter().flatten();
        let kind = kinds.find(|kind| can_be(*kind, &raw, layout)).unwrap_or(Kind::File);
        raw.mode = (kind.mode_bits() | raw.mode.get() & 0o7777).into();
        correct_flags(
            &mut raw,
            kind,
            &slot[inode::fields_end(&slot).unwrap_or(slot.len())..],
            layout,
        );
        if !is_damaged && (stated_kind, stated_flags) != (Some(kind), raw.flags) {
            is_damaged = true;
            doubts.add(
                Verdict::Doubtful,
                format_args!("inode {ino} has a type or flags that do not fit it"),
            );
        }
        raw.encode(&mut slot);
        let (inode, has_size) = match Inode::decode(&self.lenient, ino, &slot) {
            Ok(inode) => (inode, true),
            Err(_) => {
                raw.set_size(0);
                raw.encode(&mut slot);
                (Inode::decode(&self.lenient, ino, &slot)?, false)
            }
        };
        Ok(Loaded {
            inode,
            is_damaged,
            is_guessed: !has_size || stated_kind != Some(kind),
            has_size,
        })
    }

    /// Of a damaged place it keeps only the user's own: the others grant rights.
    pub(super) fn xattrs(
        &mut self,
        loaded: &Loaded,
        doubts: &mut Doubts,
    ) -> Vec<(Vec<u8>, Vec<u8>)> {
        let Loaded { inode, is_damaged, .. } = loaded;
        let mut note = |error| doubts.note(Verdict::Doubtful, error);
        let own = self.reader.own_xattrs(inode).map_err(&mut note).unwrap_or_default();
        let mut places = vec![(own, *is_damaged)];
        if let Some(block) = inode.raw.xattr_block() {
            let whole = self.reader.cache.check_read(block, 0..usize::MAX).map_err(Into::into);
            places.push(match whole.and_then(|()| self.reader.block_xattrs(inode, block)) {
                Ok((xattrs, _)) => (xattrs, *is_damaged),
                Err(error) => {
                    note(error);
                    let bytes = self.reader.cache.read(block).ok();
                    (bytes.and_then(xattr::decode_block).unwrap_or_default(), true)
                }
            });
        }
        let (mut kept, mut bytes) = (Vec::new(), 0);
        for (xattrs, is_doubtful) in places {
            for xattr in xattrs {
                let name = xattr.name().filter(|name| !is_doubtful || name.starts_with(b"user."));
                let Some(name) = name else { continue };
                if bytes > XATTRS_MAX_BYTES {
                    note(inode.corrupt("has over 1 MiB of attributes").into());
                    break;
                }
                match self.reader.xattr_value(inode, xattr) {
                    Ok(value) => {
                        bytes += value.len();
                        kept.push((name, value));
                    }
                    Err(error) => note(error),
                }
            }
        }
        kept
    }
}
