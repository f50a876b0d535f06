//! The confined child's side of a repair. It mends a draft in memory and checks that, so it has
//! written nothing when it refuses.

use std::os::fd::OwnedFd;

use keelfs_base::{Errno, Error, Result, Timestamp};
use keelfs_fat::{Geometry, boot::BootSector};
use keelfs_fs_server::{IDENTIFY_BYTES, Identity, identify, made_over_ext, summarize};
use keelfs_image::{Disk, Draft, Extent, Slice, WholeDisk};
use keelfs_sandbox::confine::Profile;
use keelfs_sandbox::job::{Job, Parent};
use serde::{Deserialize, Serialize};

/// Its descriptor is the disk's.
#[derive(Serialize, Deserialize)]
pub struct RepairJob {
    pub disk: WholeDisk,
    pub volume: Extent,
    /// Otherwise the draft is dropped.
    pub writes: bool,
    pub now: Timestamp,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Diagnosis {
    /// The size that the volume gives itself, if it can be read.
    pub stated_bytes: Option<u64>,
    pub is_fat: bool,
    /// The kind and the message of each.
    pub mendable: Vec<(String, String)>,
    pub unmendable: Vec<(String, String)>,
    pub omitted: u64,
    /// The directory that holds what was saved from lost clusters.
    pub found_in: Option<String>,
}

impl Job for RepairJob {
    const NAME: &'static str = "repair";
    const PROFILE: Profile = Profile::Writer;
    type Output = Diagnosis;
    type Request = ();

    fn run(self, mut descriptors: Vec<OwnedFd>, parent: &Parent<Self>) -> Result<Diagnosis> {
        let whole = self.disk.open(descriptors.pop().ok_or(Errno::EBADF)?)?;
        let mut draft = Draft::new(Slice::new(whole, self.volume));
        let progress = &|bytes| parent.progress(bytes);
        let mut head = vec![0; draft.size().min(IDENTIFY_BYTES as u64) as usize];
        draft.read_at(0, &mut head)?;
        let summary = summarize(&head, draft.size());
        let stated_bytes = summary.map(|it| it.blocks.saturating_mul(it.block_bytes.into()));
        let backup = backup_boot_sector(&head);
        let is_ext = identify(&head) == Identity::Ext;
        let diagnosis = match identify(&head) {
            Identity::Unknown if backup.is_some() => {
                backup.iter().try_for_each(|sector| draft.write_at(0, &sector.0))?;
                let mut found = mend_fat(&mut draft, self.now, progress)?;
                let line =
                    ("superblock".into(), "the boot sector is lost, and has a backup".into());
                found.mendable.insert(0, line);
                found
            }
            Identity::Fat => mend_fat(&mut draft, self.now, progress)?,
            // Without its superblock, nothing says that it is ext.
            Identity::Ext | Identity::Unknown => mend_ext(&mut draft, self.now, progress)?,
            Identity::Xv6 => return Err(Error::unsupported("only ext and FAT can be repaired")),
            Identity::Foreign(it) => {
                return Err(Error::unsupported(format_args!("this is {}", it.advice)));
            }
        };
        if let Some(what) = made_over_ext(&head).filter(|_| is_ext && draft.changed_bytes() > 0) {
            return Err(Error::unsupported(format_args!(
                "it has the signatures of both ext and {what}; mending the ext volume, which may \
                 be the earlier one, would destroy the other"
            )));
        }
        if self.writes && draft.changed_bytes() > 0 {
            draft.apply(progress)?;
        }
        Ok(Diagnosis { stated_bytes, ..diagnosis })
    }
}

/// FAT32 keeps one in its sector 6.
fn backup_boot_sector(head: &[u8]) -> Option<BootSector> {
    [512, 1024, 2048, 4096].into_iter().find_map(|sector_bytes| {
        let sector = BootSector::recognize(head.get(6 * sector_bytes..)?)?;
        (Geometry::of(&sector).ok()?.backup_offset == Some(6 * sector_bytes as u64))
            .then_some(sector)
    })
}

type Progress<'a> = &'a dyn Fn(u64) -> Result<()>;

fn lines<F: ToString>(findings: &[F], kind: fn(&F) -> &'static str) -> Vec<(String, String)> {
    findings.iter().map(|finding| (kind(finding).to_owned(), finding.to_string())).collect()
}

fn mend_ext(draft: &mut Draft<impl Disk>, now: Timestamp, progress: Progress) -> Result<Diagnosis> {
    let report = keelfs_ext4::repair::repair(draft, now, progress)?;
    let [mendable, unmendable] = [&report.mendable, &report.unmendable]
        .map(|findings| lines(findings, keelfs_ext4::finding::Finding::kind));
    Ok(Diagnosis { mendable, unmendable, omitted: report.omitted, ..Diagnosis::default() })
}

fn mend_fat(draft: &mut Draft<impl Disk>, now: Timestamp, progress: Progress) -> Result<Diagnosis> {
    let report = keelfs_fat::repair::repair(draft, now, progress)?;
    let [mendable, unmendable] = [&report.mendable, &report.unmendable]
        .map(|findings| lines(findings, keelfs_fat::check::Finding::kind));
    let (omitted, found_in) = (report.omitted, report.found_in);
    Ok(Diagnosis { is_fat: true, mendable, unmendable, omitted, found_in, stated_bytes: None })
}
