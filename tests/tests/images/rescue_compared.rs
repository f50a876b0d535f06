//! `keelfs rescue` against debugfs and `e2fsck -fy`, on randomly damaged images. A file counts if
//! its bytes are all there, under any name.
//!
//! `KEELFS_SEEDS=0..2000` runs other seeds, and `--nocapture` shows the figures.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::Path;

use keelfs_ext4::raw::superblock::Superblock;
use keelfs_tests::damage::{BlockKind, Case, Damage, Generator, Sound, seeds};
use keelfs_tests::tree::unlock_tree;
use keelfs_tests::{Outcome, keelfs, run, tool};

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    images: usize,
    rescued: usize,
    debugfs: usize,
    of_debugfs: usize,
    e2fsck: usize,
    of_e2fsck: usize,
}

/// Damage can make a file or a directory endless.
fn limited(folder: &Path, command: &str) -> Outcome {
    let script = format!("ulimit -c 0; ulimit -t 5; ulimit -f 40000; exec {command}");
    run(tool("sh").args(["-c", &script]).current_dir(folder))
}

/// The block size, and the block of the first backup. A user who knows them gets more.
fn first_backup(sound: &Sound) -> (usize, u32) {
    let superblock = Superblock::parse(&sound.bytes, 1024).unwrap();
    (sound.block_bytes, superblock.first_data_block.get() + superblock.blocks_per_group.get())
}

/// It reads no bitmap and verifies no checksum.
fn dumped_by_debugfs<'a>(folder: &Path, sound: &'a Sound, name: &str) -> BTreeSet<&'a Path> {
    let (block_bytes, backup) = first_backup(sound);
    for (attempt, options) in
        [String::new(), format!("-b {block_bytes} -s {backup}")].iter().enumerate()
    {
        let name = format!("{name}{attempt}");
        fs::create_dir(folder.join(&name)).unwrap();
        let debugfs =
            |request| limited(folder, &format!("debugfs -cn {options} -R '{request}' image"));
        if debugfs(format!("rdump / {name}")).code.is_none() {
            // One file must not cost it the others.
            for (number, path) in sound.files.keys().chain(sound.later_files.keys()).enumerate() {
                debugfs(format!("dump /{} {name}/{number}", path.display()));
            }
        }
        let whole = sound.whole_files(&folder.join(name));
        if !whole.is_empty() {
            return whole;
        }
    }
    BTreeSet::new()
}

fn mend_with_e2fsck(folder: &Path, sound: &Sound) {
    // It gives up on an image that is too short.
    let image = File::options().write(true).open(folder.join("image")).unwrap();
    image.set_len(sound.bytes.len() as u64).unwrap();
    if limited(folder, "e2fsck -fy image").code.is_none_or(|code| code >= 8) {
        let (block_bytes, backup) = first_backup(sound);
        limited(folder, &format!("e2fsck -fy -B {block_bytes} -b {backup} image"));
    }
}

/// Nothing can tell that a block of a file's data has changed. Any other loss must be reported.
fn check_honesty(
    Case { sound, damage }: &Case,
    out: &Path,
    outcome: &Outcome,
) -> Result<(), String> {
    let is_detectable = match damage {
        Damage::Zeroed(kind) | Damage::Noisy(kind) => *kind != BlockKind::Data,
        _ => *damage == Damage::CutTail,
    };
    for (path, bytes) in sound.files.iter().filter(|_| is_detectable) {
        let is_listed = |path: &Path| {
            let name = out.join(path);
            outcome.stderr.contains(&format!("{}: ", name.to_str().unwrap().trim_end_matches('/')))
        };
        let is_told = match fs::read(out.join(path)) {
            Ok(found) if found == *bytes => continue,
            Ok(_) => is_listed(path),
            Err(_) => path.ancestors().any(is_listed),
        };
        if !is_told || outcome.code != Some(1) {
            return Err(format!("{} is lost in silence", path.display()));
        }
    }
    Ok(())
}

#[test]
fn it_gets_all_that_debugfs_gets_and_nearly_all_that_e2fsck_saves() {
    let (generator, mut tallies, mut failures) =
        (Generator::default(), BTreeMap::<_, Tally>::new(), Vec::new());
    for seed in seeds(0..24) {
        // A rescue syncs the file system that it writes to.
        let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let (folder, image, out) =
            (scratch.path(), scratch.path().join("image"), scratch.path().join("out"));
        let case = generator.write(seed, &image);
        let (Case { sound, damage }, before) = (&case, fs::read(&image).unwrap());
        let about = format!("seed {seed}, {}, {damage:?}", sound.name);
        let outcome = run(keelfs().arg("rescue").arg(&image).arg(&out));
        assert!(
            matches!(outcome.code, Some(0 | 1)) && !outcome.stderr.contains(" job "),
            "{about}: {outcome:#?}"
        );
        assert!(fs::read(&image).unwrap() == before, "{about}");
        let ours = sound.whole_files(&out);
        failures
            .extend(check_honesty(&case, &out, &outcome).err().map(|it| format!("{about}: {it}")));

        let theirs = dumped_by_debugfs(folder, sound, "dumped");
        mend_with_e2fsck(folder, sound);
        let mended = dumped_by_debugfs(folder, sound, "mended");
        failures.extend(
            theirs.difference(&ours).next().map(|it| format!("{about}: debugfs gets {it:?}")),
        );
        if let Some(missed) = mended.difference(&ours).next() {
            println!(
                "{about}: e2fsck saves {} more, such as {missed:?}",
                mended.difference(&ours).count()
            );
        }
        let name = format!("{damage:?}");
        for name in [name.split('(').next().unwrap(), "all"] {
            let tally = tallies.entry(name.to_owned()).or_default();
            tally.images += 1;
            tally.rescued += ours.len();
            tally.debugfs += theirs.len();
            tally.of_debugfs += theirs.intersection(&ours).count();
            tally.e2fsck += mended.len();
            tally.of_e2fsck += mended.intersection(&ours).count();
        }
        if !nix::unistd::geteuid().is_root() {
            unlock_tree(folder);
        }
    }
    tallies.iter().for_each(|(name, tally)| println!("{name}: {tally:?}"));
    assert!(failures.is_empty(), "{failures:#?}");
    let all = tallies["all"];
    assert!(all.debugfs > 0 && all.e2fsck > 0 && all.of_e2fsck * 100 >= all.e2fsck * 99, "{all:?}");
}
