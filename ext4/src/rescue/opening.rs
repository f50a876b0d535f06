//! Choosing the superblock to go by, and replaying as much of the journal as is sound.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use keelfs_base::{Error, Result, Run, Timestamp};
use keelfs_image::Disk;

use super::claims::Claims;
use super::source::Source;
use super::{Event, Progress, Rescuer, descriptors};
use crate::backups::find_superblocks;
use crate::jbd2::{LoggedCopies, find_journal, read_logged};
use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::inode::ROOT;
use crate::raw::resize_marks::borrowed_log;
use crate::raw::superblock::{self, STATE_CLEAN, Superblock};
use crate::reader::{BlockReader, OrphanRecords, Reader};

/// How many descriptors are read to judge a superblock.
const SAMPLED_GROUPS: u32 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    First,
    /// It says nothing of the volume's state. It is confirmed if what is left of the first
    /// superblock or descriptor belongs with it.
    Backup {
        group: u32,
        is_confirmed: bool,
    },
    /// The first, with its checksum and its magic number put right.
    Forced,
}

struct Candidate {
    superblock: Superblock,
    layout: Layout,
    origin: Origin,
}

impl Candidate {
    fn new(superblock: Superblock, origin: Origin) -> Result<Self> {
        Ok(Self { layout: Layout::new(&superblock)?, superblock, origin })
    }

    fn groups_per_flex(&self) -> u32 {
        let is_flex = self.layout.has(Features::FLEX_BG);
        1 << if is_flex { self.superblock.log_groups_per_flex.min(16) } else { 0 }
    }
}

/// The best first.
fn candidates(disk: &mut dyn Disk, progress: Progress) -> Result<Vec<Candidate>> {
    let mut bytes = [0; superblock::BYTES];
    if disk.size() < superblock::OFFSET + bytes.len() as u64
        || disk.read_with_retries(superblock::OFFSET, &mut bytes).is_err()
    {
        bytes.fill(0);
    }
    let mut stated = Superblock::parse(&bytes, 0)?;
    let first = Candidate::new(stated.clone(), Origin::First);
    if stated.seed().is_some()
        && stated.checksum == stated.expected_checksum()
        && !first.as_ref().is_err_and(Error::is_corruption)
    {
        return first.map(|first| vec![first]);
    }
    let has_magic = stated.magic == superblock::MAGIC;
    let first = first.or_else(|error| {
        if !error.is_corruption() {
            return Err(error);
        }
        stated.magic = superblock::MAGIC.into();
        stated.set_features(stated.features() & Features::all());
        stated.checksum = stated.expected_checksum().into();
        Candidate::new(stated.clone(), Origin::Forced).map_err(|_| error)
    });
    let backups = find_superblocks(disk, &|| progress(0))?.into_iter().filter_map(|it| {
        // An earlier file system on the same disk may have left it.
        let is_related =
            it.superblock.uuid == stated.uuid || it.superblock.made_at == stated.made_at;
        let origin = Origin::Backup { group: it.group, is_confirmed: is_related && has_magic };
        (is_related || first.is_err()).then_some(Candidate {
            superblock: it.superblock,
            layout: it.layout,
            origin,
        })
    });
    let mut all: Vec<_> = backups.collect();
    match first {
        Ok(first) => all.insert(0, first),
        Err(_) if !all.is_empty() || !has_magic => {}
        Err(error) if !error.is_corruption() => return Err(error),
        Err(error) => {
            return Err(Error::new(error.errno(), format_args!("{error}, and no backup")));
        }
    }
    Ok(all)
}

/// Without a checksum a superblock can be valid and wrong. So each is tried on the volume.
fn choose(mut source: Source, candidates: Vec<Candidate>) -> (Source, Option<Candidate>) {
    let mut best: Option<(_, Candidate)> = None;
    for mut candidate in candidates {
        let layout = &candidate.layout;
        source.reset(layout.block_bytes, LoggedCopies::new());
        let mut reader = Reader::new(source, layout.clone(), Vec::new());
        let has_root = reader.load(ROOT).is_ok_and(|root| root.kind.is_dir());
        let sampled = 0..layout.groups.min(SAMPLED_GROUPS);
        let damaged = sampled.filter(|number| reader.group(*number).is_err()).count();
        let merit = (has_root, Reverse(damaged), candidate.origin != Origin::Forced);
        if let Origin::Backup { is_confirmed, .. } = &mut candidate.origin {
            *is_confirmed |= reader.group(0).is_ok();
        }
        if best.as_ref().is_none_or(|(best, _)| merit > *best) {
            best = Some((merit, candidate));
        }
        source = reader.cache;
    }
    (source, best.map(|(_, candidate)| candidate))
}

/// After an error, `logged` has the transactions before it.
fn read_journal(source: &mut Source, chosen: &Candidate, logged: &mut LoggedCopies) -> Result<()> {
    let Candidate { superblock, layout, .. } = chosen;
    let runs = match borrowed_log(superblock) {
        Some(runs) => runs,
        None if layout.has(Features::HAS_JOURNAL) && superblock.journal_inode == 0 => {
            return Err(Error::unsupported("it is external"));
        }
        None => find_journal(superblock, layout, &mut |block| Ok(source.read(block)?.to_vec()))?,
    };
    if runs.iter().fold(0, |sum: u64, run| sum.saturating_add(run.len)) > source.disk_blocks() {
        return Err(Error::invalid("it is larger than the image"));
    }
    read_logged(&runs, layout.block_bytes, source, logged)
}

/// The first superblock as a replay has left it, if that is valid.
fn replayed(source: &mut Source, layout: &Layout) -> Option<Candidate> {
    let (block, offset) = layout.superblock_place();
    let superblock = Superblock::parse(source.read(block).ok()?, offset).ok()?;
    Candidate::new(superblock, Origin::First)
        .ok()
        .filter(|it| it.layout.block_bytes == layout.block_bytes)
}

impl<'a> Rescuer<'a> {
    /// `None` if the disk has no superblock, and no copy of one.
    pub fn open(disk: &'a mut dyn Disk, progress: Progress<'a>) -> Result<Option<Self>> {
        let candidates = candidates(disk, progress)?;
        let (mut source, chosen) = choose(Source::new(disk, progress), candidates);
        let Some(mut chosen) = chosen else { return source.report(0).map(|()| None) };
        let (origin, block_bytes, mut remarks) =
            (chosen.origin, chosen.layout.block_bytes, Vec::new());
        let is_unclean = chosen.superblock.state.get() & STATE_CLEAN == 0
            && borrowed_log(&chosen.superblock).is_none();
        let problem = |text: String| Event::Problem(None, text);
        remarks.extend(match origin {
            Origin::First => is_unclean.then(|| {
                problem(
                    "it was not closed cleanly, so the files that were written last may be wrong"
                        .into(),
                )
            }),
            Origin::Backup { group, is_confirmed } => {
                let text = format!("the superblock is damaged; using the backup in group {group}");
                let doubt =
                    "nothing shows that it is not that of an earlier file system on this disk";
                Some(if is_confirmed {
                    Event::Note(text)
                } else {
                    problem(format!("{text}, but {doubt}"))
                })
            }
            Origin::Forced => Some(problem(
                "the superblock is damaged, and no backup does better; using it as it is".into(),
            )),
        });

        source.reset(block_bytes, LoggedCopies::new());
        let mut notes = descriptors::mend(&mut source, &chosen.layout, chosen.groups_per_flex())?;
        let mut logged = LoggedCopies::new();
        let mut journal = read_journal(&mut source, &chosen, &mut logged);
        // Where the superblock is not to be believed, only the journal says whether it is empty.
        if origin == Origin::First
            && !chosen.layout.has(Features::NEEDS_RECOVERY)
            && borrowed_log(&chosen.superblock).is_none()
        {
            journal = Ok(());
            if !std::mem::take(&mut logged).is_empty() {
                let text = "the journal holds changes that the superblock does not know of; they are left out, as Linux would";
                remarks.push(problem(text.into()));
            }
        }
        if let Err(error) = &journal {
            let cause = error.to_string();
            let cause =
                cause.trim_start_matches("the image is corrupt: ").split("; run e2fsck").next();
            remarks.push(problem(format!(
                "the journal cannot be replayed{} ({}), so the latest changes may be missing or half made",
                if logged.is_empty() { "" } else { " to its end" },
                cause.unwrap_or_default()
            )));
        }
        if !logged.is_empty() {
            source.reset(block_bytes, logged);
            let newer = replayed(&mut source, &chosen.layout);
            // One without a checksum that was passed over is still wrong, unless the log had it.
            let is_better = |it: &Candidate| origin == Origin::First || it.layout.seed.is_some();
            chosen = newer.filter(is_better).unwrap_or(chosen);
            notes = descriptors::mend(&mut source, &chosen.layout, chosen.groups_per_flex())?;
        }
        remarks.extend(notes);

        let Candidate { superblock, layout, .. } = chosen;
        let needs_bytes = layout.blocks * block_bytes as u64;
        if source.disk_bytes() < needs_bytes {
            remarks
                .push(Event::Note(Error::truncated(source.disk_bytes(), needs_bytes).to_string()));
        }
        let mut lenient = layout.clone();
        (lenient.seed, lenient.features) = (None, layout.features | Features::INLINE_DATA);
        let mut this = Self {
            reader: Reader::new(source, layout, Vec::new()),
            lenient,
            claims: Claims::default(),
            may_be_unclean: origin != Origin::First || is_unclean || journal.is_err(),
            orphans: BTreeMap::new(),
            written_at: Timestamp::from_seconds(superblock.written_at.get().into()),
            remarks,
        };
        this.claim_tables()?;
        if superblock.last_orphan != 0 || superblock.features().contains(Features::ORPHAN_PRESENT) {
            // Those behind damage count as ordinary files.
            let _ = this.reader.read_orphans(OrphanRecords::ListAndFile, &mut this.orphans);
        }
        Ok(Some(this))
    }

    /// A file that reaches into one of them is doubtful.
    fn claim_tables(&mut self) -> Result<()> {
        let table_blocks = self.lenient.inode_table_blocks();
        for number in 0..self.lenient.groups {
            self.poll()?;
            if self.lenient.descriptor_place(number).0.0 >= self.reader.cache.disk_blocks() {
                break;
            }
            self.claims.tables.insert(self.lenient.overhead(number));
            let table = self.reader.inode_table(number).ok();
            self.claims.tables.extend(table.map(|start| Run::new(start, table_blocks)));
        }
        Ok(())
    }
}
