//! Directories: finding, listing, adding, removing and moving names.

use keelfs_base::{Errno, Error, Ino, Result, fold_case};
use keelfs_fat::directory::{ANY_DIRECTORY, Listed, NAME_SLOTS_MAX, Reader, SLOTS_MAX};
use keelfs_fat::entry::{Role, SLOT_BYTES, Slot};
use keelfs_fat::name::{Name, ShortName};
use keelfs_fat::{ATOMIC_BYTES, Cluster};
use keelfs_wire::file::DirEntry;

use super::Fat;
use super::allocation::no_space;
use super::files::{File, cannot_hold, kind_of};
use super::index::{Extent, Index, SECTOR_SLOTS, keys_of};
use super::inodes::{Home, ROOT};

/// An entry's cookie is its slot and this. Lower ones are for `.` and `..`.
const FIRST_COOKIE: u64 = 3;
const BATCH_ENTRIES: usize = 128;

/// A name as it was.
pub struct Removed {
    directory: Ino,
    ino: Ino,
    extent: Extent,
    slots: Vec<Slot>,
    listed: Listed,
    keys: [String; 2],
}

/// Reading.
impl Fat {
    fn is_fixed_root(&self, directory: &File) -> bool {
        directory.ino == ROOT && self.geometry.root_cluster.is_none()
    }

    pub(super) fn slots_of(&mut self, directory: &File) -> Result<u32> {
        if self.is_fixed_root(directory) {
            return Ok(self.geometry.root_slots);
        }
        let cluster_slots = self.geometry.cluster_bytes / SLOT_BYTES as u32;
        match self.clusters_of(directory)?.saturating_mul(cluster_slots) {
            slots @ 1..=SLOTS_MAX => Ok(slots),
            slots => {
                let name = directory.entry.short_name().text(0);
                Err(Error::corrupt(format_args!("the directory {name:?} has {slots} slots")))
            }
        }
    }

    /// Where a slot lies in the volume.
    pub(super) fn slot_offset(&mut self, directory: &File, slot: u32) -> Result<u64> {
        let (offset, block_bytes) =
            (u64::from(slot) * SLOT_BYTES as u64, self.cache.block_bytes() as u64);
        if self.is_fixed_root(directory) {
            return Ok(self.geometry.root_offset() + offset);
        }
        Ok(self.blocks_at(directory, offset)?.start.0 * block_bytes + offset % block_bytes)
    }

    fn read_slot(&mut self, directory: &File, slot: u32) -> Result<Slot> {
        let (offset, mut found) = (self.slot_offset(directory, slot)?, Slot::default());
        self.read_bytes(offset, &mut found.0).map(|()| found)
    }

    /// The numbered slots of a sector, as far as they lie below `slots`.
    fn read_sector(
        &mut self,
        directory: &File,
        sector: u32,
        slots: u32,
    ) -> Result<impl Iterator<Item = (u32, Slot)> + use<>> {
        let (first, mut bytes) = (sector * SECTOR_SLOTS, [0; ATOMIC_BYTES]);
        let offset = self.slot_offset(directory, first)?;
        self.read_bytes(offset, &mut bytes)?;
        let all: [Slot; SECTOR_SLOTS as usize] =
            std::array::from_fn(|at| Slot(bytes.as_chunks().0[at]));
        Ok((first..slots).zip(all))
    }

    pub(super) fn index(&mut self, directory: &File) -> Result<&mut Index> {
        if !self.derived.indexes.contains_key(&directory.ino) {
            let (mut index, mut reader) = (Index::default(), Reader::default());
            index.grow_to(self.slots_of(directory)?);
            for sector in 0..index.slots.div_ceil(SECTOR_SLOTS) {
                for (number, slot) in self.read_sector(directory, sector, index.slots)? {
                    if let Some(listed) = reader.take(slot) {
                        let extent = Extent { first: number + 1 - listed.slots, len: listed.slots };
                        index.add(&listed.name, keys_of(&listed), extent);
                        self.derived.items += 1;
                    } else if !slot.is_free() {
                        index.take(Extent { first: number, len: 1 });
                        index.label =
                            index.label.or((slot.role() == Role::Label).then_some(number));
                    }
                }
            }
            self.derived.items += 4;
            self.derived.indexes.insert(directory.ino, index);
        }
        Ok(self.derived.indexes.entry(directory.ino).or_default())
    }

    pub(super) fn index_to_change(&mut self, directory: &File) -> Result<&mut Index> {
        self.derived.changed_indexes.push(directory.ino);
        self.index(directory)
    }

    fn find_name(&mut self, directory: &File, name: &[u8]) -> Result<Option<Extent>> {
        let index = self.index(directory)?;
        Ok(str::from_utf8(name).ok().and_then(|name| index.find(name)))
    }

    fn number_at(&mut self, directory: &File, slot: u32) -> Result<Ino> {
        let offset = self.slot_offset(directory, slot)?;
        self.inodes.number_of(directory.ino, offset)
    }

    pub(super) fn find_entry(&mut self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let directory = self.load(directory)?;
        match (name, directory.home) {
            (b"..", Some(Home::Directory { parent, .. })) => Ok(Some(parent)),
            (b"..", home) => Ok(home.is_none().then_some(ROOT)),
            _ => {
                let found = self.find_name(&directory, name)?;
                found.map(|extent| self.number_at(&directory, extent.entry())).transpose()
            }
        }
    }

    pub(super) fn list_entries(&mut self, directory: Ino, cookie: u64) -> Result<Vec<DirEntry>> {
        let directory = self.load(directory)?;
        let slots = self.index(&directory)?.slots;
        let start = cookie.saturating_sub(FIRST_COOKIE - 1).min(slots.into()) as u32;
        let (mut reader, mut entries) = (Reader::default(), Vec::new());
        // A name that is newer than the cookie can begin before it.
        let first_sector = start.saturating_sub(NAME_SLOTS_MAX as u32) / SECTOR_SLOTS;
        for sector in first_sector..slots.div_ceil(SECTOR_SLOTS) {
            if entries.len() >= BATCH_ENTRIES {
                break;
            }
            if self.index(&directory)?.is_sector_empty(sector) {
                reader = Reader::default();
                continue;
            }
            for (number, slot) in self.read_sector(&directory, sector, slots)? {
                let Some(listed) = reader.take(slot).filter(|_| number >= start) else { continue };
                entries.push(DirEntry {
                    name: listed.name.into_bytes(),
                    ino: self.number_at(&directory, number)?,
                    kind: kind_of(&slot),
                    cookie: u64::from(number) + FIRST_COOKIE,
                    stat: None,
                });
            }
        }
        Ok(entries)
    }
}

/// Making room.
impl Fat {
    /// What `..` says for a parent: nothing for the root, also on FAT32.
    fn cluster_of_parent(&mut self, parent: Ino) -> Result<Option<Cluster>> {
        Ok(self.load(parent)?.entry.cluster(self.geometry.width).filter(|_| parent != ROOT))
    }

    pub(super) fn start_directory(&mut self, ino: Ino, parent: Ino) -> Result<()> {
        let mut directory = self.load(ino)?;
        self.add_cluster(&mut directory)?;
        let mut dots = [ShortName::DOT, ShortName::DOT_DOT].map(|it| directory.entry.named(it, 0));
        dots[1].set_cluster(self.geometry.width, self.cluster_of_parent(parent)?);
        self.write_slots(&directory, 0, &dots)?;
        self.store(&directory)
    }

    fn add_cluster(&mut self, directory: &mut File) -> Result<()> {
        let (had, cluster_bytes) = (self.clusters_of(directory)?, self.geometry.cluster_bytes);
        self.lengthen(directory, had + 1)?;
        let run = self.blocks_at(directory, u64::from(had) * u64::from(cluster_bytes))?;
        (0..run.len).try_for_each(|done| self.cache.create(run.start + done).map(drop))
    }

    pub(super) fn write_slots(
        &mut self,
        directory: &File,
        first: u32,
        slots: &[Slot],
    ) -> Result<()> {
        (first..).zip(slots).try_for_each(|(number, slot)| {
            let offset = self.slot_offset(directory, number)?;
            self.write_bytes(offset, &slot.0)
        })
    }

    /// Finds `len` free slots outside `kept`, and grows the directory if need be.
    pub(super) fn make_room(
        &mut self,
        directory: &mut File,
        len: u32,
        kept: Option<Extent>,
    ) -> Result<Extent> {
        let (ino, is_fixed) = (directory.ino, self.is_fixed_root(directory));
        let kept = |sector| kept.map_or(0, |kept| kept.mask(sector));
        loop {
            self.index_to_change(directory)?;
            let (index, pending) = (self.derived.indexes.entry(ino).or_default(), &self.pending);
            let avoided = |sector| {
                kept(sector) | if self.is_reproducible { 0 } else { pending.held(ino, sector) }
            };
            let found = match len <= SECTOR_SLOTS {
                true => index.whole_room(len, avoided),
                false => index.split_room(len, avoided),
            };
            if let Some(extent) = found {
                return Ok(extent);
            }
            let (slots, is_at_limit) = (index.slots, is_fixed || index.slots == SLOTS_MAX);
            if is_at_limit || self.state.free_blocks == 0 {
                let found = index.whole_room(len, kept).or_else(|| index.split_room(len, kept));
                return found
                    .ok_or_else(|| if is_at_limit { full(is_fixed, slots) } else { no_space() });
            }
            self.add_cluster(directory)?;
            let slots = self.slots_of(directory)?;
            self.derived.indexes.entry(ino).or_default().grow_to(slots);
        }
    }

    /// Writes into free slots, unless that has to wait for a new transaction.
    pub(super) fn fill_room(
        &mut self,
        directory: &File,
        extent: Extent,
        keys: &[String; 2],
        slots: &[Slot],
    ) -> Result<()> {
        if !self.pending.allows_name(directory.ino, extent, keys) {
            return self.cache.ask_for_new_transaction();
        }
        // Most systems stop reading at a blank slot.
        for skipped in (extent.first.saturating_sub(2 * SECTOR_SLOTS)..extent.first).rev() {
            if self.read_slot(directory, skipped)?.role() != Role::Blank {
                break;
            }
            self.write_slots(directory, skipped, &[Slot::WIPED])?;
        }
        self.write_slots(directory, extent.first, slots)
    }
}

fn full(is_fixed_root: bool, slots: u32) -> Error {
    let what = if is_fixed_root { "the root directory of this volume" } else { ANY_DIRECTORY };
    let cause = format_args!("No space left on device: {what} has only {slots} slots for names");
    Error::new(Errno::ENOSPC, cause)
}

/// Changing names.
impl Fat {
    fn touch_directory(&mut self, mut directory: File) -> Result<()> {
        directory.touch(self.now);
        self.store(&directory)
    }

    fn choose_short_name(
        &mut self,
        directory: &File,
        name: Name<'_>,
        avoided: Option<ShortName>,
    ) -> Result<ShortName> {
        // It is free: the name was looked up, and that finds short names too.
        if let Some(short) = name.as_short() {
            return Ok(short);
        }
        for alias in name.aliases().filter(|it| Some(*it) != avoided) {
            let key = alias.key();
            let would_wait = !self.is_reproducible && self.pending.is_gone(directory.ino, &key);
            if !would_wait && !self.index(directory)?.has_key(&key) {
                return Ok(alias);
            }
        }
        Err(Errno::EEXIST.into())
    }

    /// Gives a nameless file a name that is absent. `old` is what it had in this directory.
    fn attach(
        &mut self,
        directory: Ino,
        name: &[u8],
        ino: Ino,
        old: Option<(Extent, ShortName)>,
    ) -> Result<()> {
        let (name, mut directory) = (Name::new(name)?, self.load(directory)?);
        let (old, old_short) = old.unzip();
        let (len, index) = (name.slots() as u32, self.index(&directory)?);
        // Within one sector, a rename is atomic. Pieces of the old name in the sector before go later,
        // and must not run into the new one meanwhile.
        let beside =
            |old: Extent| index.room_in(old.entry() / SECTOR_SLOTS, len, old.is_split().into());
        let (extent, avoided) = match old.and_then(beside) {
            Some(extent) => (extent, None),
            // A power cut may leave both entries.
            None => (self.make_room(&mut directory, len, old)?, old_short),
        };
        let short = self.choose_short_name(&directory, name, avoided)?;
        let slots = self.load(ino)?.entry.with_name(name, short);
        let keys = [fold_case(name.text()), short.key()];
        self.fill_room(&directory, extent, &keys, &slots)?;
        self.settle(directory, ino, name.text(), keys, extent)
    }

    /// Gives a nameless file the very slots of a removed name. Only the entry changes, so a power
    /// cut leaves the old file or the new. As in Linux, the name keeps its case.
    fn attach_in_place_of(&mut self, removed: Removed, ino: Ino) -> Result<()> {
        let Removed { directory, extent, mut slots, listed, keys, .. } = removed;
        if kind_of(&listed.entry).is_dir() && self.pending.may_have_renamed() {
            return self.cache.ask_for_new_transaction();
        }
        let (directory, old) = (self.load(directory)?, listed.entry);
        slots.pop();
        slots.push(self.load(ino)?.entry.named(old.short_name(), old.case_flags()));
        self.write_slots(&directory, extent.first, &slots)?;
        self.settle(directory, ino, &listed.name, keys, extent)
    }

    /// Notes where a file's new name has been written.
    fn settle(
        &mut self,
        directory: File,
        ino: Ino,
        name: &str,
        keys: [String; 2],
        extent: Extent,
    ) -> Result<()> {
        self.index_to_change(&directory)?.add(name, keys, extent);
        self.derived.items += 1;
        let offset = self.slot_offset(&directory, extent.entry())?;
        self.inodes.set_home(ino, Some(Home::Directory { parent: directory.ino, offset }));
        self.touch_directory(directory)
    }

    /// Makes a file nameless.
    fn detach(&mut self, directory: Ino, name: &[u8]) -> Result<Removed> {
        let directory = self.load(directory)?;
        let extent = self.find_name(&directory, name)?.ok_or(Errno::ENOENT)?;
        let slots = extent.slots().map(|slot| self.read_slot(&directory, slot));
        let (slots, mut reader) = (slots.collect::<Result<Vec<_>>>()?, Reader::default());
        // Only a file that shares the directory's cluster can have changed it.
        let listed = slots.iter().find_map(|slot| reader.take(*slot));
        let listed = listed.ok_or_else(|| Error::corrupt("a directory has been overwritten"))?;
        let (ino, keys) = (self.number_at(&directory, extent.entry())?, keys_of(&listed));
        let deleted: Vec<_> = slots.iter().map(|slot| slot.deleted()).collect();
        let index = self.index_to_change(&directory)?;
        index.remove(&keys, extent);
        if index.has_clashes {
            self.derived.indexes.remove(&directory.ino);
        }
        self.write_slots(&directory, extent.first, &deleted)?;
        self.inodes.set_home(ino, Some(Home::Nameless(listed.entry)));
        let removed = Removed { directory: directory.ino, ino, extent, slots, listed, keys };
        self.touch_directory(directory).map(|()| removed)
    }

    pub(super) fn insert_entry(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        if !self.load(ino)?.is_nameless() {
            return Err(cannot_hold("hard links"));
        }
        let key = || str::from_utf8(name).map(fold_case).unwrap_or_default();
        match self.removed.take().filter(|it| it.directory == directory && it.keys.contains(&key()))
        {
            Some(removed) => {
                self.pending.note_replacement(removed.ino, ino);
                self.attach_in_place_of(removed, ino)
            }
            None => self.attach(directory, name, ino, None),
        }
    }

    pub(super) fn delete_entry(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        let removed = self.detach(directory, name)?;
        let Removed { ino, extent, .. } = removed;
        self.pending.note_removal(directory, ino, extent, removed.keys.clone());
        let is_directory = kind_of(&removed.listed.entry).is_dir();
        if is_directory && self.pending.may_have_renamed() || extent.is_split() {
            self.pending.hold(directory, ino, extent);
        }
        self.removed = Some(removed);
        Ok(())
    }

    pub(super) fn rename_entry(
        &mut self,
        (old_directory, old_name): (Ino, &[u8]),
        (directory, name): (Ino, &[u8]),
        replaces: bool,
    ) -> Result<()> {
        let Removed { ino, extent, keys, listed, .. } = self.detach(old_directory, old_name)?;
        let old_offset =
            self.load(old_directory).and_then(|it| self.slot_offset(&it, extent.entry()))?;
        let mut replaced = None;
        if replaces {
            let victim = self.detach(directory, name)?;
            replaced = Some(victim.ino);
            self.attach_in_place_of(victim, ino)?;
        } else {
            let old = (directory == old_directory).then(|| (extent, listed.entry.short_name()));
            self.attach(directory, name, ino, old)?;
        }
        // A power cut may leave both names. That does no harm if each has clusters of its own.
        let (file, sector) = (self.load(ino)?, |offset| offset / ATOMIC_BYTES as u64);
        if matches!(file.home, Some(Home::Directory { offset, .. }) if sector(offset) != sector(old_offset))
            && self.pending.is_ordered()
            && (self.is_reproducible || self.pending.may_be_on_disk(ino))
        {
            self.relocate_if_small(file)?;
        }
        self.pending.note_rename(old_directory, ino, extent, keys);
        replaced.inspect(|victim| self.pending.note_replacement(*victim, ino));
        Ok(())
    }

    pub(super) fn set_parent(&mut self, directory: Ino, parent: Ino) -> Result<()> {
        if !self.pending.try_moving_directory(directory) {
            return self.cache.ask_for_new_transaction();
        }
        let directory = self.load(directory)?;
        let mut dots = self.read_slot(&directory, 1)?;
        // Some writers put it elsewhere. It is then as wrong as it was.
        if dots.short_name() != ShortName::DOT_DOT {
            return Ok(());
        }
        dots.set_cluster(self.geometry.width, self.cluster_of_parent(parent)?);
        self.write_slots(&directory, 1, &[dots])
    }
}
