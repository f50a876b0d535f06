//! Mending what loses nothing: copies of the table that differ, lost clusters, the count of free
//! clusters and the dirty flag.
//!
//! Lost clusters may be all that is left of a file. Unless a chain holds only zeros it becomes
//! `FOUND.000/FILE0000.CHK`, as under Windows. All changes go to a [`Draft`], which is then checked.
//! The table is held in memory, twice while copies are compared.

use keelfs_base::{Error, Result, Timestamp};
use keelfs_image::{Disk, Draft};

use crate::FILE_MAX_BYTES;
use crate::boot::{self, BootSector, InfoSector};
use crate::check::{self, Finding, Flaw, Overlong};
use crate::directory::SLOTS_MAX;
use crate::entry::{ARCHIVE, DIRECTORY, SLOT_BYTES, Slot};
use crate::geometry::Geometry;
use crate::name::ShortName;
use crate::table::{Cluster, ClusterSet, Link, Width};

/// Hears how many more bytes have been read. Its error stops the repair.
pub type Progress<'a> = &'a dyn Fn(u64) -> Result<()>;

/// Their names have four digits.
const FOUND_MAX_FILES: usize = 10_000;
const STEP_BYTES: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Report {
    pub mendable: Vec<Finding>,
    /// If there is one, nothing is mended.
    pub unmendable: Vec<Finding>,
    /// Findings beyond those.
    pub omitted: u64,
    /// The directory that lost clusters were saved in.
    pub found_in: Option<String>,
}

/// Leaves in `draft` the changes that make the volume sound, or none if something is unmendable.
/// An error means that it could not be read.
pub fn repair<D: Disk>(draft: &mut Draft<D>, now: Timestamp, progress: Progress) -> Result<Report> {
    let mut sector = BootSector([0; boot::BYTES]);
    draft.read_at(0, &mut sector.0)?;
    let (geometry, mut report) = (Geometry::of(&sector)?, Report::default());
    let outcome = match draft.size() {
        size if size < geometry.data_end() => {
            Ok(Some(Finding::Truncated(Error::truncated(size, geometry.data_end()))))
        }
        _ if sector.is_half_changed() => Ok(Some(Finding::Obstacle(
            "a change was cut short, and only its redo file can finish it",
        ))),
        _ => {
            let media = sector.get(boot::MEDIA);
            Volume { disk: draft, geometry, media, progress, now }.mend(&mut report)
        }
    };
    report.unmendable.extend(outcome.inspect_err(|_| draft.clear())?);
    if !report.unmendable.is_empty() {
        draft.clear();
    }
    Ok(report)
}

fn is_mendable(finding: &Finding) -> bool {
    !matches!(finding, Finding::File { flaw, .. } if !matches!(flaw, Flaw::SpareClusters { .. }))
}

/// One copy of the table.
struct Table {
    width: Width,
    bytes: Vec<u8>,
}

impl Table {
    fn link(&self, cluster: Cluster) -> Link {
        self.width.link(cluster, &self.bytes[self.width.offset(cluster) as usize..])
    }

    fn set(&mut self, cluster: Cluster, link: Link) {
        self.width.set_link(cluster, &mut self.bytes[self.width.offset(cluster) as usize..], link);
    }

    /// Of a file or a directory that a check has passed.
    fn chain(&self, first: Cluster) -> impl Iterator<Item = Cluster> {
        std::iter::successors(Some(first), |at| match self.link(*at) {
            Link::Next(next) => Some(next),
            _ => None,
        })
    }

    fn join(&mut self, chain: &[Cluster]) {
        for (index, cluster) in chain.iter().enumerate() {
            self.set(*cluster, chain.get(index + 1).map_or(Link::End, |next| Link::Next(*next)));
        }
    }
}

struct Volume<'a> {
    disk: &'a mut dyn Disk,
    geometry: Geometry,
    media: u32,
    progress: Progress<'a>,
    now: Timestamp,
}

impl Volume<'_> {
    fn read(&mut self, offset: u64, into: &mut [u8]) -> Result<()> {
        self.disk.read_at(offset, into)?;
        (self.progress)(into.len() as u64)
    }

    fn check(&mut self, active_table: u32) -> Result<check::Report> {
        let geometry = Geometry { active_table, ..self.geometry };
        check::check(&geometry, &mut |offset, into| self.read(offset, into), &[])
    }

    fn clusters(&self) -> impl Iterator<Item = Cluster> + use<> {
        self.geometry.cluster_numbers().map(Cluster)
    }

    fn read_table(&mut self, number: u32) -> Result<Table> {
        let (width, last) = (self.geometry.width, Cluster(self.geometry.cluster_numbers().end - 1));
        let mut bytes = vec![0; width.offset(last) as usize + width.entry_bytes()];
        let offsets = (self.geometry.table_offset(number)..).step_by(STEP_BYTES);
        offsets.zip(bytes.chunks_mut(STEP_BYTES)).try_for_each(|(at, part)| self.read(at, part))?;
        Ok(Table { width, bytes })
    }

    /// The tables that are kept up to date.
    fn mirrors(&self) -> std::ops::Range<u32> {
        match self.geometry.active_table {
            0 => 0..self.geometry.tables,
            only => only..only + 1,
        }
    }

    /// Returns what stands in the way, if that is not in the report yet.
    fn mend(&mut self, report: &mut Report) -> Result<Option<Finding>> {
        let (table, found, differences) = match self.choose_table()? {
            Ok(chosen) => chosen,
            Err(found) => {
                report.omitted = found.omitted;
                let is_blocked = |it: &Finding| !is_mendable(it) || it.kind() == "table";
                (report.unmendable, report.mendable) =
                    found.findings.into_iter().partition(is_blocked);
                let unlisted = Finding::Obstacle("files are damaged beyond those listed");
                return Ok(report.unmendable.is_empty().then_some(unlisted));
            }
        };
        let others = found.findings.iter().filter(|it| it.kind() != "table").cloned();
        (report.mendable, report.omitted) =
            (differences.into_iter().chain(others).collect(), found.omitted);
        let info = self.read_info()?;
        if info.as_ref().is_some_and(|(_, it)| it.free_clusters().is_none()) {
            report.mendable.push(Finding::NoFreeCount);
        }
        if report.mendable.is_empty() {
            return Ok(None);
        }
        if let Some(doubt) = self.doubt_geometry(&table, &found)? {
            return Ok(Some(Finding::Obstacle(doubt)));
        }
        let (mut table, mut owned) = (table, found.owned);
        found.overlong.iter().try_for_each(|it| self.cut(&mut table, &mut owned, it))?;
        self.take_over_chains(&mut table)?;
        let chains = self.collect_lost(&mut table, owned)?;
        if !chains.is_empty() {
            report.found_in = self.save(&mut table, &chains)?;
            if report.found_in.is_none() {
                return Ok(Some(Finding::Obstacle("there is no room to save the lost clusters")));
            }
        }
        self.write_marks(&mut table, info)?;
        for number in self.mirrors() {
            let offsets = (self.geometry.table_offset(number)..).step_by(STEP_BYTES);
            for (offset, part) in offsets.zip(table.bytes.chunks(STEP_BYTES)) {
                self.disk.write_at(offset, part)?;
                (self.progress)(0)?;
            }
        }
        Ok(self.check(self.geometry.active_table)?.findings.into_iter().next())
    }

    /// A wrong boot sector can make sound files look like damage that is easy to mend.
    fn doubt_geometry(
        &mut self,
        table: &Table,
        found: &check::Report,
    ) -> Result<Option<&'static str>> {
        let geometry = self.geometry;
        if let Some(offset) = geometry.backup_offset {
            let mut backup = BootSector([0; boot::BYTES]);
            self.read(offset, &mut backup.0)?;
            let places = |it: Geometry| {
                (it.tables_offset, it.tables, it.data_offset, it.cluster_bytes, it.root_cluster)
            };
            if let Ok(theirs) = Geometry::of(&backup) {
                let doubt = "the boot sector and its backup disagree on where things lie";
                return Ok((places(theirs) != places(geometry)).then_some(doubt));
            }
        }
        let has_only_root = found.files == 1;
        for number in self.mirrors().filter(|_| has_only_root) {
            let mut start = [0; 2];
            self.read(geometry.table_offset(number), &mut start)?;
            if start[0] < 0xf0 || start[1] != 0xff {
                return Ok(Some("no file is where the boot sector says, nor each table"));
            }
        }
        // A power cut leaves chains that are too long.
        if found.findings.contains(&Finding::Dirty) {
            return Ok(None);
        }
        let entries = geometry.table_bytes * 8 / geometry.width.bits();
        let would_fit_if_halved = |times: u32| {
            let cluster_bytes = u64::from(geometry.cluster_bytes >> times);
            let fits = |Overlong { entry, .. }: &Overlong| {
                let len = entry.cluster(table.width).map_or(0, |first| table.chain(first).count());
                entry.size().div_ceil(cluster_bytes) == len as u64
            };
            u64::from(geometry.clusters) << times <= entries && found.overlong.iter().all(fits)
        };
        let halvings = 1..=(geometry.cluster_bytes / geometry.sector_bytes).ilog2();
        let is_too_large =
            !found.overlong.is_empty() && halvings.into_iter().any(would_fit_if_halved);
        Ok(is_too_large.then_some("the files suit smaller clusters than the boot sector gives"))
    }

    /// The table to keep, its check, and how the others differ from it. Failing that, the check of
    /// the table in use.
    fn choose_table(&mut self) -> Result<std::result::Result<Chosen, check::Report>> {
        let (first, mirrors) = (self.geometry.active_table, self.mirrors());
        let (active, mut is_mirrored) = (self.read_table(first)?, true);
        for number in mirrors.clone().skip(1) {
            is_mirrored &= self.read_table(number)?.bytes == active.bytes;
        }
        drop(active);
        let mut sound = Vec::new();
        for number in mirrors.clone().take(if is_mirrored { 1 } else { usize::MAX }) {
            let found = self.check(number)?;
            if !found.has_damaged_files {
                sound.push((number, found));
            }
        }
        let mut chosen = None;
        for (index, candidate) in sound.iter().enumerate() {
            if self.covers(candidate, &sound)? {
                chosen = Some(index);
                break;
            }
        }
        let Some((number, found)) = chosen.map(|index| sound.swap_remove(index)) else {
            return self.check(first).map(Err);
        };
        let table = self.read_table(number)?;
        let mut differences = Vec::new();
        for other in mirrors.filter(|other| !is_mirrored && *other != number) {
            let copy = self.read_table(other)?;
            let value = |table: &Table, at| {
                table.width.value(at, &table.bytes[table.width.offset(at) as usize..])
            };
            let all = (0..self.geometry.cluster_numbers().end).map(Cluster);
            let entries = all.filter(|at| value(&copy, *at) != value(&table, *at)).count() as u32;
            if copy.bytes != table.bytes {
                differences.push(Finding::TableDiffers { table: other, entries });
            }
        }
        Ok(Ok((table, found, differences)))
    }

    /// Whether a sound table gives the files all that the others give them, in the same order. A
    /// stale one can be sound too, if a directory has grown since.
    fn covers(
        &mut self,
        (number, found): &(u32, check::Report),
        sound: &[(u32, check::Report)],
    ) -> Result<bool> {
        for (other, theirs) in sound.iter().filter(|(other, _)| other != number) {
            let (table, rival) = (self.read_table(*number)?, self.read_table(*other)?);
            let is_kept = |it: Cluster| {
                found.owned.contains(it) && [table.link(it), Link::End].contains(&rival.link(it))
            };
            if !self.clusters().filter(|it| theirs.owned.contains(*it)).all(is_kept) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Makes lost clusters of those that only another copy of the table has in use.
    fn take_over_chains(&mut self, table: &mut Table) -> Result<()> {
        for number in self.mirrors() {
            let copy = self.read_table(number)?;
            for cluster in self.clusters() {
                match (table.link(cluster), copy.link(cluster)) {
                    (Link::Free, Link::End) => table.set(cluster, Link::End),
                    (Link::Free, Link::Next(next)) if self.geometry.has(next) => {
                        table.set(cluster, Link::Next(next));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Where each slot of a directory lies. `None` is the root.
    fn slot_offsets(&self, table: &Table, directory: Option<Cluster>) -> Vec<u64> {
        let Geometry { root_slots, root_cluster, cluster_bytes, .. } = self.geometry;
        let slots = |start: u64, len: u32| (start..start + u64::from(len)).step_by(SLOT_BYTES);
        match directory.or(root_cluster) {
            None => slots(self.geometry.root_offset(), root_slots * SLOT_BYTES as u32).collect(),
            Some(first) => {
                let starts = table.chain(first).map(|it| self.geometry.cluster_offset(it));
                starts.flat_map(|start| slots(start, cluster_bytes)).collect()
            }
        }
    }

    /// Ends a chain where its file ends. The rest counts as lost.
    fn cut(&mut self, table: &mut Table, owned: &mut ClusterSet, file: &Overlong) -> Result<()> {
        let mut entry = file.entry;
        let Some(first) = entry.cluster(table.width) else { return Ok(()) };
        let needed = self.geometry.clusters_for(entry.size()) as usize;
        table.chain(first).skip(needed).for_each(|cluster| owned.remove(cluster));
        let last = needed.checked_sub(1).and_then(|index| table.chain(first).nth(index));
        if let Some(last) = last {
            table.set(last, Link::End);
            return Ok(());
        }
        entry.set_cluster(table.width, None);
        let offset = self.slot_offsets(table, file.directory).get(file.slot).copied();
        Ok(offset.map_or(Ok(()), |offset| self.disk.write_at(offset, &entry.0))?)
    }

    /// Frees the lost chains that hold only zeros. Returns the start and the length of each other.
    fn collect_lost(
        &mut self,
        table: &mut Table,
        mut owned: ClusterSet,
    ) -> Result<Vec<(Cluster, u64)>> {
        let geometry = self.geometry;
        let is_lost = |table: &Table, owned: &ClusterSet, it: Cluster| {
            geometry.has(it)
                && !owned.contains(it)
                && !matches!(table.link(it), Link::Free | Link::Bad)
        };
        let mut followers = ClusterSet::new(geometry.cluster_numbers().end);
        for cluster in self.clusters().filter(|it| is_lost(table, &owned, *it)) {
            if let Link::Next(next) = table.link(cluster)
                && geometry.has(next)
            {
                followers.insert(next);
            }
        }
        let most = (FILE_MAX_BYTES / u64::from(geometry.cluster_bytes)) as usize;
        let (mut chains, mut bytes) = (Vec::new(), vec![0; geometry.cluster_bytes as usize]);
        // The second time round, for loops and for what is too long for one file.
        for first in self.clusters().filter(|it| !followers.contains(*it)).chain(self.clusters()) {
            let (mut chain, mut next, mut has_data) = (Vec::new(), Link::Next(first), false);
            while let Link::Next(cluster) = next
                && is_lost(table, &owned, cluster)
                && chain.len() < most
            {
                owned.insert(cluster);
                chain.push(cluster);
                next = table.link(cluster);
                if !has_data {
                    self.read(geometry.cluster_offset(cluster), &mut bytes)?;
                    has_data = bytes.iter().any(|byte| *byte != 0);
                }
            }
            if has_data {
                table.join(&chain);
                chains.push((first, chain.len() as u64));
            } else {
                chain.into_iter().for_each(|cluster| table.set(cluster, Link::Free));
            }
        }
        Ok(chains)
    }

    /// A new chain of zeros with room for so many slots. `None` if too few clusters are free.
    fn allocate(&mut self, table: &mut Table, slots: usize) -> Result<Option<Vec<Cluster>>> {
        let count = self.geometry.clusters_for((slots * SLOT_BYTES) as u64) as usize;
        let chain: Vec<_> =
            self.clusters().filter(|it| table.link(*it) == Link::Free).take(count).collect();
        table.join(&chain);
        for cluster in &chain {
            self.disk
                .zero(self.geometry.cluster_offset(*cluster), self.geometry.cluster_bytes.into())?;
        }
        Ok((chain.len() == count).then_some(chain))
    }

    /// Makes each chain a file in a new directory of the root. Returns its name, if there is room.
    fn save(&mut self, table: &mut Table, chains: &[(Cluster, u64)]) -> Result<Option<String>> {
        let short = |text: String| ShortName(std::array::from_fn(|at| text.as_bytes()[at]));
        let (offsets, mut root) = (self.slot_offsets(table, None), Vec::new());
        for offset in &offsets {
            let mut slot = Slot::default();
            self.read(*offset, &mut slot.0)?;
            root.push(slot);
        }
        let name = |number| short(format!("FOUND   {number:03}"));
        let number = (0..1000).find(|it| root.iter().all(|slot| slot.short_name() != name(*it)));
        let (Some(number), ..=FOUND_MAX_FILES) = (number, chains.len()) else { return Ok(None) };
        let place = match (root.iter().position(Slot::is_free), self.geometry.root_cluster) {
            (Some(index), _) => offsets[index],
            (None, Some(first)) if root.len() < SLOTS_MAX as usize => {
                let Some(more) = self.allocate(table, 1)? else { return Ok(None) };
                table.set(table.chain(first).last().unwrap_or(first), Link::Next(more[0]));
                self.geometry.cluster_offset(more[0])
            }
            (None, _) => return Ok(None),
        };
        let Some(directory) = self.allocate(table, 2 + chains.len())? else { return Ok(None) };
        let entry = |name, attributes, first, size| {
            let mut slot = Slot::new(attributes, self.now).named(name, 0);
            slot.set_cluster(table.width, first);
            slot.set_size(size);
            slot
        };
        let files = chains.iter().enumerate().map(|(index, (first, clusters))| {
            let size = clusters * u64::from(self.geometry.cluster_bytes);
            entry(short(format!("FILE{index:04}CHK")), ARCHIVE, Some(*first), size)
        });
        let first = Some(directory[0]);
        let dots = [
            entry(ShortName::DOT, DIRECTORY, first, 0),
            entry(ShortName::DOT_DOT, DIRECTORY, None, 0),
        ];
        let slots = self.slot_offsets(table, first).into_iter().zip(dots.into_iter().chain(files));
        let slots: Vec<_> =
            slots.chain([(place, entry(name(number), DIRECTORY, first, 0))]).collect();
        slots.iter().try_for_each(|(offset, slot)| self.disk.write_at(*offset, &slot.0))?;
        Ok(Some(format!("/FOUND.{number:03}")))
    }

    fn read_info(&mut self) -> Result<Option<(u64, InfoSector)>> {
        let Some(offset) = self.geometry.info_offset else { return Ok(None) };
        let mut info = InfoSector([0; boot::BYTES]);
        self.read(offset, &mut info.0).map(|()| Some((offset, info)))
    }

    /// Clears both dirty flags, and records the count of free clusters.
    fn write_marks(&mut self, table: &mut Table, info: Option<(u64, InfoSector)>) -> Result<()> {
        // The first two entries hold the media byte and Windows's flags, and otherwise only ones.
        for (number, value) in [(0, !0xff | self.media), (1, !0)] {
            let offset = table.width.offset(Cluster(number)) as usize;
            table.width.set_value(Cluster(number), &mut table.bytes[offset..], value);
        }
        let mut sector = BootSector([0; boot::BYTES]);
        self.read(0, &mut sector.0)?;
        sector.set_dirty(false);
        self.disk.write_at(0, &sector.0)?;
        let Some((offset, mut info)) = info else { return Ok(()) };
        if !info.is_valid() {
            info = InfoSector::new();
            info.set_cursor(Cluster::FIRST.0);
        }
        let free = self.clusters().filter(|it| table.link(*it) == Link::Free).count();
        info.set_free_clusters(Some(free as u32));
        Ok(self.disk.write_at(offset, &info.0)?)
    }
}

type Chosen = (Table, check::Report, Vec<Finding>);
