//! `keelfs repair` on ext, judged by e2fsck and debugfs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use keelfs::transfer::Stage;
use keelfs::{Monitor, Repair};
use keelfs_tests::damage::{self, Generator};
use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{Scratch, assert_clean, debugfs, e2fsck_complaints, keelfs, run, tool};
use serde_json::{Value, json};

use crate::fixtures::{Folder, digest, noise};

/// What debugfs does, and the kind of problem that comes of it. `BLOCK` is the first block of
/// `file`, and `NODE` a node of the index of `many`. After `!` comes a command for the shell.
const MENDED: [(&str, &str); 29] = [
    ("freeb BLOCK", "bitmap"),
    ("setb 8000 3\nfreei file\nseti <1000>", "bitmap"),
    ("set_bg 0 free_blocks_count 60000\nset_bg 0 checksum calc", "descriptor"),
    ("set_bg 1 used_dirs_count 77\nset_bg 1 checksum calc", "count"),
    ("set_bg 0 inode_table 99999\nset_bg 0 checksum calc", "descriptor"),
    ("set_bg 0 itable_unused 250\nset_bg 0 checksum calc", "descriptor"),
    ("set_bg 0 flags 3\nset_bg 0 checksum calc", "descriptor"),
    ("!dd if=/dev/zero of=image bs=1K seek=1 count=1 conv=notrunc", "superblock"),
    ("!dd if=/dev/zero of=image bs=1K seek=2 count=1 conv=notrunc", "descriptor"),
    ("!dd if=/dev/zero of=image bs=1K count=8 conv=notrunc", "superblock"),
    ("sif file links_count 5\nsif a links_count 9", "link-count"),
    ("sif file links_count 0", "link-count"),
    ("sif file blocks 100\nsetb 8000", "block-count"),
    ("sif fifo mode 0140644", "file-type"),
    ("unlink file\nunlink a", "no-name"),
    ("rmdir lost+found\nunlink a/b", "no-name"),
    ("!for n in $(seq 100); do echo unlink many/$n-LONG; done | debugfs -w -f - image", "no-name"),
    ("rmdir lost+found\nsetb 8000", "directory"),
    ("zap_block -f many 0", "index"),
    ("zap_block -f many -p 85 0\nunlink many", "index"),
    ("zap_block -f many -o 36 -l 1 -p 1 0", "index"),
    ("zap_block -f many -p 85 NODE", "index"),
    ("ssv hash_seed 11111111-1111-1111-1111-111111111111", "index"),
    ("zap_block -f <8> 0", "journal"),
    ("clri <8>", "journal"),
    ("sif <8> block[0] 99999", "journal"),
    ("sif file size 1500\nssv last_orphan INODE\nsetb 8000", "orphan"),
    ("unlink file\nsif file links_count 0\nssv last_orphan INODE\nsetb 8000", "orphan"),
    ("ssv state 2\nssv error_count 3\nsetb 8000", "not-clean"),
];

const REFUSED: [(&str, &str); 10] = [
    ("ea_set file user.long LONG\nsif file file_acl 0", "block-count"),
    ("clri file", "entry"),
    ("sif other file_acl BLOCK\nsetb 8000", "attribute"),
    ("zap_block -f many -p 85 2", "directory"),
    ("zap_block -f a 0", "directory"),
    ("ln a/b second", "entry"),
    ("feature needs_recovery\nzap_block -f <8> 0", "journal"),
    // The blocks that are still marked as in use are all that is left of its contents.
    ("sif file block[0] 0xf30a\nsif file flags 0x80000", "block-count"),
    ("sif file block[0] 0xf30a\nsif file flags 0x80000\nsif file size 0", "block-count"),
    ("!truncate -s 7M image", "truncated"),
];

/// At `image` and at `sound`. The index of `many` has two levels.
fn sound_image(options: &str) -> Folder {
    let folder = Folder::default();
    fs::create_dir_all(folder.join("tree/a/b")).unwrap();
    fs::create_dir(folder.join("tree/many")).unwrap();
    fs::write(folder.join("tree/file"), noise(1, 5000)).unwrap();
    for number in 0..420 {
        fs::write(folder.join(&format!("tree/many/{number}-{}", long())), "").unwrap();
    }
    folder.sh("cd tree; echo x > other; echo y > a/b/c; mkfifo fifo");
    folder.mke2fs("8M", &format!("-b 1024 -g 2048 -N 1024 -E resize=32768 -d tree {options}"));
    folder.index_directories();
    folder.sh("cp image sound");
    folder
}

fn long() -> String {
    "n".repeat(250)
}

fn inflict(folder: &Folder, damage: &str) {
    folder.sh("cp sound image");
    let ask = |word, script| if damage.contains(word) { folder.sh(script) } else { String::new() };
    let block = ask("BLOCK", "debugfs -R 'bmap file 0' image");
    let inode = ask("INODE", "debugfs -R 'stat file' image | awk '/^Inode:/ {print $2}'");
    let node = ask("NODE", "debugfs -R 'htree many' image | awk '/^Entry #0/ {print $NF; exit}'");
    let damage = damage.replace("BLOCK", block.trim()).replace("INODE", inode.trim());
    let damage = damage.replace("NODE", node.trim()).replace("LONG", &long());
    match damage.strip_prefix('!') {
        Some(script) => folder.sh(script),
        None => debugfs(&folder.image(), &damage),
    };
}

fn problems(folder: &Folder) -> Vec<Value> {
    let outcome = folder.keelfs("check image --json").assert_failure("found");
    serde_json::from_str::<Value>(&outcome.stdout).unwrap()["problems"].as_array().unwrap().clone()
}

/// How many inodes are in use.
fn used_inodes(folder: &Folder, image: &str) -> String {
    folder.sh(&format!("e2fsck -fn {image} | sed -n 's/.*: \\([0-9]*\\)\\/.*/\\1/p'"))
}

fn assert_mends(options: &str) {
    let folder = sound_image(options);
    let all = used_inodes(&folder, "sound");
    for (damage, kind) in MENDED {
        inflict(&folder, damage);
        let found = problems(&folder);
        assert!(found.iter().any(|it| it["kind"] == kind), "{damage}: {found:#?}");
        assert!(found.iter().all(|it| it["repairable"] == true), "{damage}: {found:#?}");
        let outcome = folder.keelfs("repair image");
        assert!(outcome.code == Some(0) && outcome.stdout.contains("mended"), "{outcome:?}");
        assert_eq!(e2fsck_complaints(&folder.image()), [""; 0], "{damage}");
        if kind != "orphan" {
            assert_eq!(used_inodes(&folder, "image"), all, "{damage}");
        }
        assert_eq!(folder.superblock("Total journal blocks"), "1024", "{damage}");
    }
}

#[test]
fn what_loses_nothing_is_mended_with_checksums() {
    assert_mends("-t ext4");
}

#[test]
fn what_loses_nothing_is_mended_on_ext3() {
    assert_mends("-t ext3");
}

#[test]
fn a_superblock_without_a_checksum_yields_to_its_backup_only_if_it_is_wrong() {
    let folder = sound_image("-t ext3");
    for damage in ["clusters_per_group 1024", "feature_compat 0xbc", "first_ino 15", "rev_level 5"]
    {
        // debugfs writes only the first superblock.
        inflict(&folder, &format!("ssv volume_name kept\nssv {damage}"));
        let said = folder.keelfs("repair image").assert_success().stdout;
        assert!(said.contains("backup"), "{damage}: {said}");
        folder.assert_clean();
        assert_eq!(folder.superblock("Filesystem volume name"), "kept", "{damage}");
    }
    inflict(&folder, "ssv max_mnt_count 7\nsetb 8000");
    folder.keelfs("repair image").assert_success();
    assert_eq!(folder.superblock("Maximum mount count"), "7");
}

#[test]
fn a_journal_whose_map_leads_into_a_file_is_not_erased_there() {
    let folder = sound_image("-t ext3");
    inflict(&folder, "sif <8> block[0] BLOCK");
    folder.keelfs("repair image").assert_failure("nothing was changed");
    // It also claims a backup of the superblock, which shows that it is the one that is wrong.
    inflict(&folder, "sif <8> block[0] BLOCK\nsif <8> block[1] 2049");
    folder.keelfs("repair image").assert_success();
    folder.assert_clean();
    folder.sh("debugfs -R 'cat file' image | cmp - tree/file");
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn backups_of_an_earlier_volume_or_an_earlier_size_are_not_used() {
    let folder = Folder::default();
    let zero = |sector| format!("dd if=/dev/zero of=image seek={sector} count=1 conv=notrunc");
    for later in [
        format!("seq 999 > file; mkfs.vfat image; mcopy -i image file ::; {}", zero(0)),
        "mke2fs -qF -t ext4 -b 4096 -E nodiscard image; printf X | dd of=image bs=1 seek=1154 conv=notrunc".into(),
    ] {
        folder.mke2fs("64M", "-t ext4 -b 1024");
        folder.sh(&later);
        let before = digest(&folder.image());
        folder.keelfs("repair image").assert_failure("nothing was changed");
        assert_eq!(digest(&folder.image()), before);
    }
    folder.mke2fs("80M", "-t ext2 -b 1024");
    folder.sh(&format!(
        "cp image small; resize2fs small 20M; dd if=small of=image bs=1M conv=notrunc; {}",
        zero(2)
    ));
    folder.keelfs("repair image").assert_success();
    assert_eq!(folder.superblock("Block count"), "20480");
}

#[test]
fn what_has_been_made_over_a_volume_is_not_written() {
    let folder = Folder::default();
    // Only the first table's partition starts with a signature.
    let [table, unknown] = [8192u32, 10240].map(|start| {
        let entry = [0, 0x83, start, 2048].map(u32::to_le_bytes).concat();
        [&entry[..], &[0; 48], &[0x55, 0xaa]].concat()
    });
    for (offset, bytes, commands, cause) in [
        (
            446,
            &table[..],
            &["trim image", "run --output new image true"][..],
            "both a file system and partitioned",
        ),
        (446, &unknown, &["repair image", "repair --dry-run image"], "may be the partitions"),
        (4096, b"\xfc\x4e\x2b\xa9", &["repair image"], "both ext and RAID"),
    ] {
        folder.mke2fs("16M", "-t ext4 -b 4096 -g 1024");
        debugfs(&folder.image(), "setb 4000");
        let mut image = fs::read(folder.image()).unwrap();
        image[offset..][..bytes.len()].copy_from_slice(bytes);
        image[4 << 20..][..6].copy_from_slice(b"LUKS\xba\xbe");
        fs::write(folder.image(), &image).unwrap();
        for command in commands {
            folder.keelfs(command).assert_failure(cause);
        }
        assert!(fs::read(folder.image()).unwrap() == image);
    }
}

#[test]
fn a_volume_that_overruns_its_room_is_checked_in_a_copy() {
    let folder = Folder::default();
    folder.mke2fs("8M", "-t ext2");
    folder.sh("head -c 4096 /dev/zero | cat - image | head -c 4M > disk; cp disk before");
    let said = folder.keelfs("repair disk --offset 4096").assert_failure("a copy, disk-volume.raw");
    let (_, commands) = said.stderr.split_once("what is damaged:").unwrap();
    folder.sh(&format!(
        "e2fsck() {{ command e2fsck -y \"$@\" || test $? = 1; }}{commands} cmp disk before"
    ));
    assert_clean(&folder.join("disk-volume.raw"));
}

#[test]
fn a_sound_volume_passes_without_room_for_lost_and_found_and_with_a_fixed_time() {
    let folder = Folder::default();
    folder.mke2fs("200K", "-t ext2 -N 16");
    let script: String = (0..6).map(|number| format!("\nmknod {number} p")).collect();
    debugfs(&folder.image(), &format!("rmdir lost+found{script}"));
    let outcome = run(folder.command("repair image").env("SOURCE_DATE_EPOCH", "1000000"));
    assert_eq!(outcome.assert_success().stdout, "image: clean, with nothing to mend\n");
}

#[test]
fn anything_else_is_refused_and_unchanged() {
    let folder = sound_image("-t ext4 -O ^metadata_csum");
    for (damage, kind) in REFUSED {
        inflict(&folder, damage);
        let (before, found) = (digest(&folder.image()), problems(&folder));
        let is_obstacle = |it: &Value| it["kind"] == kind && it["repairable"] == false;
        assert!(found.iter().any(is_obstacle), "{damage}: {found:#?}");
        let outcome = folder.keelfs("repair image").assert_failure("keelfs rescue image rescued");
        assert!(outcome.stdout.contains("cannot mend: "), "{outcome:?}");
        let subject = if kind == "truncated" { "image-volume.raw" } else { "image" };
        assert!(outcome.stderr.ends_with(&format!("  e2fsck -f {subject}\n")), "{outcome:?}");
        assert_eq!(digest(&folder.image()), before, "{damage}");
    }
}

#[test]
fn lost_files_keep_their_contents_in_lost_and_found() {
    let folder = sound_image("-t ext4 -O inline_data");
    let [file, directory] = ["file", "a"].map(|name| {
        folder.sh(&format!("debugfs -R 'stat {name}' image | awk '/^Inode:/ {{printf $2}}'"))
    });
    inflict(&folder, "unlink file\nunlink a");
    folder.keelfs("repair image").assert_success();
    folder.assert_clean();
    folder.sh(&format!("debugfs -R 'cat lost+found/#{file}' image | cmp - tree/file"));
    assert_eq!(
        folder.sh(&format!("debugfs -R 'cat lost+found/#{directory}/b/c' image | head -c 2")),
        "y\n"
    );
}

#[test]
fn the_journal_is_replayed_also_without_the_first_superblock() {
    let folder = sound_image("-t ext4");
    fs::write(folder.join("new"), [b'z'; 1024]).unwrap();
    // The boot block, the superblock and the descriptors.
    for block in 0..3 {
        inflict(&folder, &format!("jo\njw -b BLOCK {}\njc", folder.join("new").display()));
        folder.sh(&format!("dd if=/dev/zero of=image bs=1K seek={block} count=1 conv=notrunc"));
        assert!(folder.keelfs("repair image").assert_success().stdout.contains("replayed"));
        folder.assert_clean();
        folder.sh("debugfs -R 'cat file' image | head -c 1024 | cmp - new");
    }
}

#[test]
fn a_sound_image_and_a_dry_run_are_not_written() {
    let folder = sound_image("-t ext4");
    assert_eq!(folder.keelfs("repair image").stdout, "image: clean, with nothing to mend\n");
    let said = folder.keelfs("check image --json").assert_success().stdout;
    assert_eq!(serde_json::from_str::<Value>(&said).unwrap(), json!({ "problems": [] }));
    folder.sh("cmp image sound");

    inflict(&folder, "setb 8000");
    let before = digest(&folder.image());
    assert_eq!(
        folder.keelfs("repair image --dry-run").assert_success().stdout,
        "would mend: block 8000 is marked as in use, but not used\nimage: would mend 1 problem\n"
    );
    for command in ["resize image 16M", "trim image"] {
        folder.keelfs(command).assert_failure("mend it with `keelfs repair image`");
    }
    folder.keelfs("repair image --output new").assert_success();
    assert_clean(&folder.join("new"));
    folder.keelfs("repair image --output new").assert_failure("--force");
    assert_eq!(digest(&folder.image()), before);

    inflict(&folder, "clri file");
    assert!(!folder.keelfs("trim image").assert_failure("e2fsck").stderr.contains("repair"));
    folder.keelfs("repair image --output other").assert_failure("nothing was changed");
    assert_eq!(folder.names(), "image new sound tree ");
}

#[test]
#[ignore = "needs sfdisk and qemu-img"]
fn a_partition_of_a_qcow2_file_is_mended_or_gets_commands_that_work() {
    let folder = sound_image("-t ext4");
    let pack = |damage| {
        inflict(&folder, damage);
        folder.sh(
            "rm -f disk; truncate -s 12M disk; printf '64,2048\n4096,16384\n' | sfdisk -q --no-tell-kernel disk
                   dd if=image of=disk bs=1M seek=2 conv=notrunc
                   qemu-img convert -O qcow2 disk \"it's.qcow2\"",
        );
    };
    let assert_mended = |name: &str| {
        folder.sh(&format!(
            "qemu-img convert -O raw \"{name}\" after; cmp -n 2M disk after; cmp -i 10M disk after"
        ));
        assert_clean(&folder.join("after?offset=2097152"));
    };
    pack("!dd if=/dev/zero of=image bs=1K count=3 conv=notrunc");
    folder.keelfs("repair it's.qcow2 --partition 2").assert_success();
    assert_mended("it's.qcow2");

    pack("clri file");
    let before = digest(&folder.join("it's.qcow2"));
    let said =
        folder.keelfs("repair it's.qcow2 --partition 2").assert_failure("rescued --partition 2");
    assert_eq!(digest(&folder.join("it's.qcow2")), before);
    let (_, commands) = said.stderr.split_once("what is damaged:").unwrap();
    let program = keelfs_path();
    folder.sh(&format!(
        "keelfs() {{ {program:?} \"$@\"; }}; e2fsck() {{ command e2fsck -y \"$@\" || test $? = 1; }}{commands}"
    ));
    assert_mended("it's-mended.raw");
    assert_eq!(digest(&folder.join("it's.qcow2")), before);
    // A copy that is there already stops all of it.
    let again = format!("keelfs() {{ {program:?} \"$@\"; }}; e2fsck() {{ echo ran; }}{commands}");
    assert_eq!(folder.sh(&format!("({again}) || true")), "");
}

#[test]
fn the_library_reports_progress_and_can_be_cancelled() {
    let folder = sound_image("-t ext4");
    inflict(&folder, "sif file links_count 5");
    let (before, stages) = (digest(&folder.image()), RefCell::new(Vec::new()));
    let repair = || Repair::new(folder.image()).program(keelfs_path());
    let watching = || Monitor::new().on_progress(|it| stages.borrow_mut().push(it.stage));
    let cancelling = watching().cancel_when(|| stages.borrow().contains(&Stage::Repairing));
    repair().monitor(cancelling).run().unwrap_err();
    assert_eq!(digest(&folder.image()), before);

    let report = repair().monitor(watching()).run().unwrap();
    assert!(report.is_sound() && stages.borrow().contains(&Stage::Checking));
    assert_eq!(report.problems.iter().map(|it| &it.kind).collect::<Vec<_>>(), ["link-count"]);
    folder.assert_clean();
}

/// The regular files that debugfs copies out. A flipped bit can make one huge, so it has limits.
fn readable_files(image: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (copy, mut files) = (Scratch::new(), BTreeMap::new());
    let script =
        "trap '' XFSZ; ulimit -f 4096; timeout 10 debugfs -c -R 'rdump / .' \"$0\" >/dev/null 2>&1";
    run(tool("sh").args(["-c", script]).arg(image).current_dir(copy.path()));
    let mut unvisited = vec![copy.path().to_owned()];
    while let Some(path) = unvisited.pop() {
        let found = path.symlink_metadata().unwrap();
        if !found.is_symlink() {
            fs::set_permissions(&path, fs::Permissions::from_mode(0o700)).unwrap();
        }
        // A damaged `..` is a loop to debugfs.
        if found.is_dir() && path.components().count() < copy.path().components().count() + 8 {
            unvisited.extend(fs::read_dir(&path).unwrap().map(|it| it.unwrap().path()));
        } else if found.is_file() {
            files.insert(path.strip_prefix(copy.path()).unwrap().into(), fs::read(&path).unwrap());
        }
    }
    files
}

/// `KEELFS_SEEDS=0..2000` gives the figures in docs/damage.md, with `--nocapture`.
#[test]
fn a_damaged_card_is_mended_whole_or_not_touched() {
    let (generator, scratch) = (Generator::default(), Scratch::new());
    let (image, original) = (scratch.join("image"), scratch.join("original"));
    // For each kind of damage: the images, those that e2fsck complains of, and those of them mended.
    let (mut counts, mut failures) = (BTreeMap::<_, [u32; 3]>::new(), Vec::new());
    for seed in damage::seeds(0..40) {
        let case = generator.write(seed, &image);
        let (before, needs_repair) =
            (fs::read(&image).unwrap(), !e2fsck_complaints(&image).is_empty());
        let outcome = run(keelfs().arg("repair").arg(&image));
        let is_changed = fs::read(&image).unwrap() != before;
        let mut wrong = Vec::new();
        match outcome.code {
            Some(0) if is_changed => {
                wrong = e2fsck_complaints(&image);
                fs::write(&original, before).unwrap();
                let (old, new) = (readable_files(&original), readable_files(&image));
                // What a wrong descriptor makes debugfs read is no file.
                let is_restored = |path: &Path| {
                    let mut below =
                        case.sound.files.iter().filter(|it| it.0.starts_with(path)).peekable();
                    below.peek().is_some()
                        && below.all(|(name, bytes)| new.get(name) == Some(bytes))
                };
                // Nor is a path that leads through a damaged `..`, and on to a file that is there.
                let is_detour = |path: &Path, bytes| {
                    new.iter()
                        .any(|(end, same)| path != end && path.ends_with(end) && same == bytes)
                        && !case.sound.files.contains_key(path)
                };
                let changed = old.iter().filter(|(path, bytes)| {
                    new.get(*path) != Some(bytes) && !is_restored(path) && !is_detour(path, *bytes)
                });
                wrong.extend(changed.map(|(path, _)| format!("{path:?} has changed")));
                wrong.extend(
                    (new.len() < case.sound.files.len() / 2).then(|| "files are gone".into()),
                );
            }
            Some(0) if needs_repair => wrong = e2fsck_complaints(&image),
            Some(0) => {}
            Some(1) if !is_changed && outcome.stderr.contains("keelfs rescue") => {}
            _ => wrong.push(format!("changed: {is_changed}")),
        }
        if !wrong.is_empty() {
            wrong.truncate(6);
            failures.push(format!(
                "seed {seed}, {}, {:?}: {wrong:?} {outcome:?}",
                case.sound.name, case.damage
            ));
        }
        let marks = [true, needs_repair, needs_repair && outcome.code == Some(0)];
        for name in [format!("{:?}", case.damage), "All".to_owned()] {
            let counts = counts.entry(name).or_default();
            counts.iter_mut().zip(marks).for_each(|(count, mark)| *count += u32::from(mark));
        }
    }
    for (name, [images, damaged, mended]) in &counts {
        println!(
            "{name}: {images} images, e2fsck complains of {damaged}, of which {mended} are mended"
        );
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let [_, damaged, mended] = counts["All"];
    assert!(mended > 0 && mended < damaged || damaged < 10, "{mended} of {damaged}");
}
