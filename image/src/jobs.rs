//! The parsing that opening an image takes. It runs in a confined child, and the process that
//! holds the image sees only the results. It starts no child unless a magic number calls for one.

use std::fs::File;
use std::marker::PhantomData;
use std::os::fd::OwnedFd;

use keelfs_base::{Errno, Result};
use keelfs_sandbox::confine::Profile;
use keelfs_sandbox::job::{Job, Parent};
use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::extent::Extent;
use crate::grant::WholeDisk;
use crate::locate::{Holds, PROBE_MIN_BYTES, Part, Probe, locate};
use crate::map::DiskMap;
use crate::table::Partition;
use crate::vm::{VmSurvey, vhd_footer_bytes};

/// The file systems to look for among partitions. It is a type, so that a child has it too.
pub trait Formats {
    const PROBE: Probe;

    /// The size that a volume with these first bytes gives itself.
    fn stated_bytes(_head: &[u8]) -> Option<u64> {
        None
    }
}

/// What a disk's table says.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Layout {
    /// `mbr` or `gpt`.
    pub table: Option<String>,
    /// The disk's id, as blkid spells it.
    pub id: Option<String>,
    /// What is wrong with a table that can still be read.
    pub trouble: Option<String>,
    /// The whole disk was chosen unasked, although a table lists partitions inside its volume.
    pub overrides_table: bool,
    /// The volume's blocks must be no smaller.
    pub sector_bytes: u64,
    /// Empty if there is no table that can be read.
    pub partitions: Vec<Partition>,
}

/// Reads the partition table, and finds the volume by it. Its descriptor is the disk's.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct ReadTable<F> {
    pub(crate) disk: WholeDisk,
    pub(crate) part: Part,
    pub(crate) read_only: bool,
    pub(crate) formats: PhantomData<F>,
}

impl<F: Formats> ReadTable<F> {
    pub(crate) fn read(&self, disk: &mut dyn Disk) -> (Layout, Result<Extent>) {
        let map = self.disk.read_map(disk);
        let mut head = [0; PROBE_MIN_BYTES];
        let stated = disk.read_at(0, &mut head).ok().and_then(|()| F::stated_bytes(&head));
        self.conclude(disk, &map, F::PROBE, stated.unwrap_or(u64::MAX))
    }

    /// The whole disk is then the only candidate, so nothing has to be identified either.
    pub(crate) fn without_table(&self, disk: &mut dyn Disk) -> (Layout, Result<Extent>) {
        self.conclude(disk, &self.disk.map_without_table(), |_| Holds::Volume, u64::MAX)
    }

    fn conclude(
        &self,
        disk: &mut dyn Disk,
        map: &DiskMap,
        probe: Probe,
        first_volume_end: u64,
    ) -> (Layout, Result<Extent>) {
        let volume = locate(disk, map, self.part, probe, first_volume_end, self.read_only);
        let layout = Layout {
            table: map.table_name().map(str::to_owned),
            id: map.id(),
            trouble: map.trouble().map(str::to_owned),
            overrides_table: self.part == Part::Automatic
                && volume.as_ref().is_ok_and(|it| it.offset == 0)
                && map.possible_partitions().any(|it| it.extent.offset < first_volume_end),
            sector_bytes: map.sector_bytes_at(volume.as_ref().map_or(0, |it| it.offset)),
            partitions: map.partitions().unwrap_or_default().to_vec(),
        };
        (layout, volume)
    }
}

impl<F: Formats> Job for ReadTable<F> {
    const NAME: &'static str = "read-table";
    const PROFILE: Profile = Profile::Reader;
    type Output = (Layout, Result<Extent>);
    type Request = ();

    fn run(self, mut descriptors: Vec<OwnedFd>, _: &Parent<Self>) -> Result<Self::Output> {
        Ok(self.read(&mut self.disk.open(descriptors.pop().ok_or(Errno::EBADF)?)?))
    }
}

/// Reads the header and the tables of a virtual machine's disk, or its footer. Its descriptor is
/// the file's.
#[derive(Serialize, Deserialize)]
pub struct ReadVm {
    pub(crate) file_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub enum FileForm {
    Raw { footer_bytes: u64 },
    Vm(VmSurvey),
}

impl ReadVm {
    pub(crate) fn read(&self, file: &File) -> Result<FileForm> {
        let raw = || FileForm::Raw { footer_bytes: vhd_footer_bytes(file, self.file_bytes) };
        Ok(VmSurvey::read(file)?.map_or_else(raw, FileForm::Vm))
    }
}

impl Job for ReadVm {
    const NAME: &'static str = "read-vm";
    const PROFILE: Profile = Profile::Reader;
    type Output = FileForm;
    type Request = ();

    fn run(self, mut descriptors: Vec<OwnedFd>, _: &Parent<Self>) -> Result<FileForm> {
        self.read(&descriptors.pop().ok_or(Errno::EBADF)?.into())
    }
}
