//! Random commands on random disks. Every sector is compared before and after each.
//!
//! `KEELFS_SEEDS=1000..2000` runs other seeds.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::Path;

use fastrand::Rng;
use keelfs_tests::{Scratch, e2fsck_complaints, keelfs, run, tool};

use crate::generator::{ARRAY_BYTES, FOOTER_BYTES, Label, Layout, MIB, Oddity, get};

const SEEDS: Range<u64> = 0..50;
const COMMANDS_PER_DISK: usize = 3;
const PIECE_BYTES: usize = 512;
/// Most of a disk stays as it is, and is compared in larger steps.
const RUN_BYTES: usize = 64 << 10;

/// A disk at one moment, with util-linux's view of it.
struct State {
    /// Without the footer.
    bytes: Vec<u8>,
    footer: Vec<u8>,
    /// Each entry, extended ones too: its place, and all else that is said of it.
    entries: Vec<(Range<usize>, String)>,
    /// `None` if util-linux cannot read the table, as when the image is cut short.
    own: Option<Range<usize>>,
    complaints: Vec<String>,
}

impl State {
    fn read(layout: &Layout, image: &Path) -> Self {
        let mut bytes = fs::read(image).unwrap();
        let footer_bytes = if layout.has(Oddity::Footer) { FOOTER_BYTES } else { 0 };
        let footer = bytes.split_off(bytes.len() - footer_bytes);
        let plain = image.with_file_name(if footer.is_empty() { "image" } else { "plain" });
        if !footer.is_empty() {
            fs::write(&plain, &bytes).unwrap();
        }
        let columns = if layout.label == Label::Gpt { "UUID" } else { "Id" };
        // This sfdisk cannot be told the size of a file's sectors.
        let verify = if layout.sector == 512 { "sfdisk -V $0" } else { "echo v | fdisk -b $1 $0" };
        let script = format!("fdisk -b $1 -o Device,Start,End,{columns} -l $0; {verify}");
        let said = run(tool("sh").args(["-c", &script]).arg(&plain).arg(layout.sector.to_string()));
        let rows = said.stdout.lines().filter_map(|line| {
            let row = line.strip_prefix(plain.to_str()?)?.split_whitespace().collect::<Vec<_>>();
            let [first, last]: [usize; 2] = [row.get(1)?.parse().ok()?, row.get(2)?.parse().ok()?];
            Some((first * layout.sector..(last + 1) * layout.sector, [row[0], row[3]].join(" ")))
        });
        let entries: Vec<_> = rows.collect();
        let own =
            entries.iter().find(|(place, _)| place.start == layout.partitions[layout.own].start);
        let mut complaints: Vec<_> = said.stderr.lines().map(str::to_owned).collect();
        complaints.retain(|line| !line.is_empty());
        complaints.extend((!said.stdout.contains("No errors detected")).then(|| "errors".into()));
        Self { own: own.map(|it| it.0.clone()), bytes, footer, entries, complaints }
    }

    /// Where the first GPT says that its backup is.
    fn backup(&self, layout: &Layout) -> Range<usize> {
        let header = get(&self.bytes, layout.sector + 32, 8) * layout.sector;
        header - ARRAY_BYTES..header + layout.sector
    }

    /// The sectors that hold the table. A loader that has taken its place is not among them.
    fn table(&self, layout: &Layout) -> Vec<Range<usize>> {
        let records = layout.records().into_iter().chain([0]);
        let mut places: Vec<_> = records.map(|at| at..at + PIECE_BYTES).collect();
        if layout.label == Label::Gpt {
            let backup = self.backup(layout);
            let header = self.bytes.get(backup.end - layout.sector..);
            places.extend(header.is_some_and(|it| it.starts_with(b"EFI PART")).then_some(backup));
            if !layout.has(Oddity::LoaderInArray) {
                let array = layout.first_array();
                places.extend([layout.sector..2 * layout.sector, array..array + ARRAY_BYTES]);
            }
        }
        places
    }

    /// Past the end of the file there are zeros.
    fn piece(&self, at: usize) -> &[u8] {
        self.bytes.get(at..at + PIECE_BYTES).unwrap_or(&[0; PIECE_BYTES])
    }
}

/// A piece may change if it was `owned` or the table's, or if it was zeros and is `gained`.
fn assert_changes_within(
    layout: &Layout,
    [old, new]: [&State; 2],
    owned: Range<usize>,
    gained: &[Range<usize>],
) {
    assert!(old.footer == new.footer && old.bytes[..446] == new.bytes[..446]);
    let table = old.table(layout);
    let differs = |at: &usize| {
        let run = old.bytes.get(*at..at + RUN_BYTES);
        run.is_none() || run != new.bytes.get(*at..at + RUN_BYTES)
    };
    let runs = (0..old.bytes.len().max(new.bytes.len())).step_by(RUN_BYTES).filter(differs);
    for at in runs.flat_map(|start| (start..start + RUN_BYTES).step_by(PIECE_BYTES)) {
        let is_in = |places: &[Range<usize>]| places.iter().any(|place| place.contains(&at));
        assert!(
            old.piece(at) == new.piece(at)
                || owned.contains(&at)
                || is_in(&table)
                || is_in(gained) && old.piece(at) == [0; PIECE_BYTES],
            "the bytes at {at} have changed"
        );
    }
}

fn assert_table_follows(old: &State, new: &State, may_shorten: bool) {
    let is_new = |line: &&String| !old.complaints.contains(line);
    assert_eq!(new.complaints.iter().find(is_new), None, "{:?}", new.complaints);
    assert!(may_shorten || new.bytes.len() >= old.bytes.len(), "the file is shorter");
    if old.own.is_none() {
        return;
    }
    assert_eq!(old.entries.len(), new.entries.len());
    for ((before, identity), (after, same)) in old.entries.iter().zip(&new.entries) {
        assert_eq!((before.start, identity), (after.start, same));
        let follows = before.contains(&old.own.as_ref().unwrap().start);
        assert!(before == after || follows && (may_shorten || after.end > before.end));
    }
}

struct Trial {
    rng: Rng,
    layout: Layout,
    scratch: Scratch,
    state: State,
    own: Range<usize>,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let (mut rng, scratch) = (Rng::with_seed(seed), Scratch::new());
        let layout = Layout::random(&mut rng);
        println!("seed {seed}: {layout:?}");
        fs::create_dir(scratch.join("tree")).unwrap();
        let text: String = (0..997).map(|_| rng.lowercase()).collect();
        fs::write(scratch.join("tree/file"), text.repeat(rng.usize(1..2000))).unwrap();
        layout.write(&mut rng, &scratch.join("image"), &scratch.join("tree"));
        let (state, own) =
            (State::read(&layout, &scratch.join("image")), layout.partitions[layout.own].clone());
        Self { rng, layout, scratch, state, own }
    }

    fn volume(&self) -> Range<usize> {
        let superblock = &self.state.bytes[self.own.start + 1024..];
        self.own.start..self.own.start + (get(superblock, 4, 4) << (10 + get(superblock, 24, 4)))
    }

    /// Runs one command, and says which kind it was and whether it worked.
    fn step(&mut self) -> (&'static str, bool) {
        let (on, volume) = (format!("--partition {}", self.layout.number), self.volume());
        let (more, gap) = (self.rng.usize(1..=12) * MIB / 4, self.own.end + MIB / 4);
        let gap_end =
            self.layout.partitions.get(self.layout.own + 1).map_or(usize::MAX, |it| it.start);
        let has_slack = self.own.end - volume.end >= MIB;
        let (kind, words) = match self.rng.u8(..12) {
            0..5 if has_slack => ("grow", format!("resize image {on} +{}", more / 16)),
            0..3 => ("grow", format!("resize image {on} +{more}")),
            3..5 => ("max", format!("resize image {on} max")),
            5 => ("same", format!("resize image {on} {}", volume.len())),
            6 => (
                "shrink",
                format!("resize image {on} {}", volume.len() - more.min(volume.len() / 2)),
            ),
            7 => ("min", format!("resize image {on} min")),
            8 => ("trim", format!("trim image {on}")),
            9 => ("mkfs", format!("mkfs image {on} --force --from tree")),
            10 if gap < gap_end => {
                ("gap", format!("mkfs image --offset {gap} --force --type ext2"))
            }
            _ => ("put", format!("run {on} image put tree/file /file")),
        };
        let outcome = run(keelfs().current_dir(self.scratch.path()).args(words.split(' ')));
        println!("  {words}: {}{}", outcome.stdout.trim(), outcome.stderr.trim());
        let new = State::read(&self.layout, &self.scratch.join("image"));
        let old = std::mem::replace(&mut self.state, new);
        let (layout, new, worked) = (&self.layout, &self.state, outcome.code == Some(0));
        assert!(worked || outcome.code == Some(1));
        let old_own = self.own.clone();
        self.own = new.own.clone().unwrap_or(old_own.clone());
        let may_shorten = matches!(kind, "shrink" | "min");
        let resizes = may_shorten || matches!(kind, "grow" | "max" | "same");
        if resizes && worked {
            let mut gained = vec![self.own.clone()];
            gained.extend((layout.label == Label::Gpt).then(|| new.backup(layout)));
            let reach = if may_shorten { old_own.end } else { self.volume().end.min(old_own.end) };
            assert_changes_within(layout, [&old, new], old_own.start..reach, &gained);
            assert_table_follows(&old, new, may_shorten);
            assert!(self.volume().end <= self.own.end || new.own.is_none());
        } else {
            let owned = match kind {
                "gap" => gap..gap_end,
                "mkfs" => old_own,
                "put" | "trim" => volume,
                _ => 0..0,
            };
            assert_changes_within(layout, [&old, new], owned, &[]);
            let is_same = |place: Range<usize>| old.bytes[place.clone()] == new.bytes[place];
            assert!(
                old.bytes.len() == new.bytes.len() && old.table(layout).into_iter().all(is_same)
            );
        }
        if kind != "put" || worked {
            self.assert_volume_is_whole();
        }
        (kind, worked)
    }

    fn assert_volume_is_whole(&self) {
        let volume = self.scratch.join(format!("image?offset={}", self.own.start));
        assert_eq!(e2fsck_complaints(&volume), [""; 0]);
        let found = run(tool("debugfs").args(["-R", "cat /file"]).arg(&volume)).stdout;
        assert!(found == fs::read_to_string(self.scratch.join("tree/file")).unwrap());
        let block_bytes = 1024 << get(&self.state.bytes, self.own.start + 1024 + 24, 4);
        assert!(block_bytes >= self.layout.sector);
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn no_command_changes_a_byte_that_is_not_its_own() {
    let seeds = std::env::var("KEELFS_SEEDS").map_or(SEEDS, |range| {
        let (start, end) = range.split_once("..").unwrap();
        start.parse().unwrap()..end.parse().unwrap()
    });
    let (mut outcomes, mut resized) = (BTreeMap::<_, usize>::new(), BTreeMap::<_, usize>::new());
    for seed in seeds {
        let mut trial = Trial::new(seed);
        for _ in 0..COMMANDS_PER_DISK {
            let (kind, worked) = trial.step();
            *outcomes.entry((kind, worked)).or_default() += 1;
            if worked && matches!(kind, "grow" | "max" | "shrink" | "min") {
                trial.layout.oddities.iter().for_each(|it| *resized.entry(*it).or_default() += 1);
            }
            // Neither leaves a disk that the next step could judge.
            if kind == "gap" && worked || kind == "put" && !worked {
                break;
            }
        }
    }
    println!("{outcomes:?}\n{resized:?}");
    // Refusing everything would change no byte either.
    for kind in ["grow", "max", "same", "shrink", "min", "trim", "mkfs", "gap", "put"] {
        assert!(outcomes.get(&(kind, true)) >= Some(&2), "{kind} hardly ever worked");
    }
    assert!(outcomes[&("grow", false)] >= 2 && resized.len() >= 10);
}
