//! The confined child's side of a repair. It mends a draft in memory and checks that, so it has
//! written nothing when it refuses.

use std::os::fd::OwnedFd;

use keelfs_base::{Errno, Error, Result, Timestamp};
use keelfs_fs_server::{IDENTIFY_BYTES, Identity, identify};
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

#[derive(Serialize, Deserialize)]
pub struct Diagnosis {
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
        let diagnosis = match identify(&head) {
            Identity::Fat => mend_fat(&mut draft, self.now, progress)?,
            // Without its superblock, nothing says that it is ext.
            Identity::Ext | Identity::Unknown => mend_ext(&mut draft, self.now, progress)?,
            Identity::Xv6 => return Err(Error::unsupported("only ext and FAT can be repaired")),
            Identity::Foreign(it) => {
                return Err(Error::unsupported(format_args!("this is {}", it.advice)));
            }
        };
        if self.writes && draft.changed_bytes() > 0 {
            draft.apply(progress)?;
        }
        Ok(diagnosis)
    }
}

type Progress<'a> = &'a dyn Fn(u64) -> Result<()>;

fn lines<F: ToString>(findings: &[F], kind: fn(&F) -> &'static str) -> Vec<(String, String)> {
    findings.iter().map(|finding| (kind(finding).to_owned(), finding.to_string())).collect()
}

fn mend_ext(draft: &mut Draft<impl Disk>, now: Timestamp, progress: Progress) -> Result<Diagnosis> {
    let report = keelfs_ext4::repair::repair(draft, now, progress)?;
    let [mendable, unmendable] = [&report.mendable, &report.unmendable]
        .map(|findings| lines(findings, keelfs_ext4::finding::Finding::kind));
    Ok(Diagnosis { is_fat: false, mendable, unmendable, omitted: report.omitted, found_in: None })
}

fn mend_fat(draft: &mut Draft<impl Disk>, now: Timestamp, progress: Progress) -> Result<Diagnosis> {
    let report = keelfs_fat::repair::repair(draft, now, progress)?;
    let [mendable, unmendable] = [&report.mendable, &report.unmendable]
        .map(|findings| lines(findings, keelfs_fat::check::Finding::kind));
    let (omitted, found_in) = (report.omitted, report.found_in);
    Ok(Diagnosis { is_fat: true, mendable, unmendable, omitted, found_in })
}
