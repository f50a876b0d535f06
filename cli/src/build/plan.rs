//! From a disk's file and the measure of its trees to a disk that is ready to be written.
//!
//! Everything is decided here, and whatever does not fit is refused.

use keelfs_base::{Errno, Error, Result};
use keelfs_fat::Width;
use keelfs_image::{
    DiskLayout, ExactSize, Extent, GptEntry, Guid, LayoutRequest, MbrEntry, Misfit, NewTable,
    Placement, Scheme, Setting,
};

use super::ids::{Ids, shorten};
use super::spec::{Contents, DiskId, Kind, PartitionSpec, Sizing, Spec};
use super::trees::Share;
use crate::Free;
use crate::mkfs::Size;
use crate::mkfs::plan::{Family, MkfsOptions, Plan};

const MIB: u64 = 1 << 20;

pub struct DiskPlan {
    pub layout: DiskLayout,
    pub table: NewTable,
    /// For each partition that is formatted.
    pub volumes: Vec<Option<Plan>>,
    /// For a VM's file.
    pub id: Guid,
}

impl DiskPlan {
    pub fn new(spec: &Spec, shares: &[Share], epoch: Option<i64>) -> Result<Self> {
        let layout = lay_out(spec, shares)?;
        let ids = Ids::new(spec, epoch, &Vec::from_iter(shares.iter().map(|it| it.whole)))?;
        let mut volumes = Vec::new();
        for (index, &(number, extent)) in layout.partitions.iter().enumerate() {
            let partition = &spec.partitions[index];
            let Some(mut options) = partition.volume().cloned() else {
                volumes.push(None);
                continue;
            };
            (options.epoch, options.partition) = (epoch, Some(number));
            options.start_bytes = extent.offset;
            match options.family {
                Family::Ext(_) => _ = options.uuid.get_or_insert(ids.volume(number).0),
                Family::Fat(_) => _ = options.serial.get_or_insert(shorten(ids.volume(number))),
                Family::Xv6(_) => {}
            }
            volumes.push(Some(plan_volume(partition, &options, &shares[index], extent.len)?));
        }
        let table = new_table(spec, &layout, &volumes, &ids);
        Ok(Self { layout, table, volumes, id: ids.disk() })
    }

    /// As blkid spells it.
    pub fn partuuid(&self, index: usize) -> String {
        match &self.table {
            NewTable::Gpt(_, entries) => entries[index].id.to_string(),
            NewTable::Mbr(id, _) => format!("{id:08x}-{:02x}", self.layout.partitions[index].0),
        }
    }
}

fn lay_out(spec: &Spec, shares: &[Share]) -> Result<DiskLayout> {
    let mut partitions = Vec::new();
    for (partition, share) in spec.partitions.iter().zip(shares) {
        let len = least_len(partition, share)?.next_multiple_of(spec.sector_bytes.value);
        partitions.push(Placement { offset: partition.offset.value, len });
    }
    let loaders =
        spec.loaders.iter().map(|it| Extent { offset: it.offset.value, len: it.input.len });
    let last = spec.partitions.last().map(|it| it.size.value);
    let request = LayoutRequest {
        scheme: spec.scheme.value,
        sector_bytes: spec.sector_bytes.value,
        disk_bytes: spec.size.value,
        gpt_entries: spec.gpt_entries.value,
        loaders: loaders.collect(),
        partitions,
        last_takes_rest: matches!(last, Some(Sizing::Rest)),
    };
    DiskLayout::new(&request).map_err(|Misfit { setting, cause }| {
        let location = match setting {
            Setting::Scheme => &spec.scheme.location,
            Setting::DiskSize => &spec.size.location,
            Setting::GptEntries => &spec.gpt_entries.location,
            Setting::LoaderOffset(index) => &spec.loaders[index].offset.location,
            Setting::PartitionOffset(index) => &spec.partitions[index].offset.location,
        };
        location.invalid(cause)
    })
}

/// The size that a partition is laid out with. One that is too small is refused first, because
/// mending it moves the others.
fn least_len(partition: &PartitionSpec, share: &Share) -> Result<u64> {
    let free = match (partition.size.value, &partition.contents) {
        (Sizing::Bytes(len), Contents::ReadyMade(input)) if len < input.len => {
            return Err(too_small(partition, share, len));
        }
        (Sizing::Bytes(len), Contents::Volume(options)) => {
            return plan_volume(partition, options, share, len).map(|_| len);
        }
        (Sizing::Bytes(len), _) => return Ok(len),
        (Sizing::Fitted(free), _) => free,
        (Sizing::Rest, _) => Free::Bytes(0),
    };
    fitted_len(partition, share, free)
}

fn fitted_len(partition: &PartitionSpec, share: &Share, free: Free) -> Result<u64> {
    let len = match &partition.contents {
        Contents::Blank => Ok(MIB),
        Contents::ReadyMade(input) => Ok(input.len.next_multiple_of(MIB)),
        Contents::Volume(options) => {
            let room = Size::Fitted(free).room(share.whole);
            Plan::new(options, room).map(|plan| plan.bytes())
        }
    };
    len.map_err(|error| error.about(&partition.size.location))
}

fn plan_volume(
    partition: &PartitionSpec,
    options: &MkfsOptions,
    share: &Share,
    len: u64,
) -> Result<Plan> {
    let tree = share.whole;
    if let Sizing::Fitted(free) = partition.size.value {
        let plan = Plan::new(options, Size::Fitted(free).room(tree));
        return plan.map_err(|error| error.about(&partition.size.location));
    }
    match Plan::new(options, Size::Bytes(len).room(tree)) {
        Ok(plan) if may_hold(&plan, options, share) => Ok(plan),
        Err(error) if fitted_len(partition, share, Free::Bytes(0))? <= len => {
            Err(error.about(&partition.size.location))
        }
        _ => Err(too_small(partition, share, len)),
    }
}

/// A later source may replace what an earlier one has brought, so only each by itself must fit.
fn may_hold(plan: &Plan, options: &MkfsOptions, share: &Share) -> bool {
    let ends = share.steps.iter().skip(1).chain([&share.whole]);
    let taken = |tree| plan.least_bytes_for(options, tree);
    share.steps.iter().zip(ends).all(|(start, end)| taken(end) - taken(start) <= plan.free_bytes())
}

/// The refusal of a partition of `len` bytes, also if it only shows while that is being filled.
pub fn too_small(partition: &PartitionSpec, share: &Share, len: u64) -> Error {
    let enough = match fitted_len(partition, share, Free::Bytes(0)) {
        Ok(fitted) if fitted > len => fitted,
        Ok(_) => len + len / 8,
        Err(error) => return error,
    };
    let [len, enough] = [len, enough.next_multiple_of(MIB)].map(ExactSize);
    let advice = match (partition.size.value, partition.volume().and_then(|it| it.inodes)) {
        (_, Some(inodes)) if u64::from(inodes) < share.whole.inodes + 16 => {
            format!("size = \"{enough}\" with inodes = {} would work", share.whole.inodes + 16)
        }
        (Sizing::Bytes(_), _) => format!("size = \"{enough}\" would work"),
        (Sizing::Fitted(_) | Sizing::Rest, _) => format!("it needs {enough}"),
    };
    let cause = format_args!("{len} is too small for this partition's contents; {advice}");
    Error::new(Errno::ENOSPC, cause).about(&partition.size.location)
}

fn new_table(spec: &Spec, layout: &DiskLayout, volumes: &[Option<Plan>], ids: &Ids) -> NewTable {
    let (mut gpt, mut mbr) = (Vec::new(), Vec::new());
    for ((partition, (number, _)), volume) in
        spec.partitions.iter().zip(&layout.partitions).zip(volumes)
    {
        let is_bootable = partition.is_bootable;
        match partition.kind {
            Kind::Guid(kind) => {
                let id = partition.id.unwrap_or_else(|| ids.partition(*number));
                gpt.push(GptEntry { kind, id, name: partition.name.clone(), is_bootable });
            }
            Kind::Code(kind) => mbr.push(MbrEntry { kind, is_bootable }),
            Kind::Fat(code) => {
                mbr.push(MbrEntry { kind: volume.as_ref().map_or(code, fat_code), is_bootable })
            }
        }
    }
    match (spec.id, spec.scheme.value) {
        (Some(DiskId::Gpt(id)), _) => NewTable::Gpt(id, gpt),
        (Some(DiskId::Mbr(id)), _) => NewTable::Mbr(id, mbr),
        (None, Scheme::Gpt) => NewTable::Gpt(ids.disk(), gpt),
        (None, Scheme::Mbr) => NewTable::Mbr(shorten(ids.disk()), mbr),
    }
}

/// FAT16 and FAT32 get the codes that say "by sector number", which is what boot ROMs look for.
fn fat_code(volume: &Plan) -> u8 {
    match volume {
        Plan::Fat(plan) if plan.geometry().width == Width::Fat12 => 0x01,
        Plan::Fat(plan) if plan.geometry().width == Width::Fat16 => 0x0e,
        _ => 0x0c,
    }
}
