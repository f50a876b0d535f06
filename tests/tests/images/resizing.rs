//! `keelfs resize` on a bare volume: what it keeps, what it refuses, and what a crash leaves.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use keelfs_tests::export::{Command, Export};
use keelfs_tests::judges::await_unlocked;
use keelfs_tests::{LoopMount, assert_clean, debugfs, run};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use crate::fixtures::{Folder, assert_same_contents, digest, noise};

const SECTOR_BYTES: usize = 512;
/// For catching a resize at work. On a busy machine it may finish unseen.
const TRIES_MAX: u32 = 200;

/// A volume of 32 MiB whose files lie behind the blocks and inodes of others that are gone.
pub fn aged(options: &str, tuning: &str) -> Folder {
    let folder = Folder::with_tree();
    folder.sh("mkdir tree/0; cd tree/0; touch $(seq 550); head -c 12M /dev/urandom > large");
    folder.mke2fs("32M", &format!("-N 1024 -L kept -d tree {options}"));
    debugfs(&folder.image(), tuning);
    folder.index_directories();
    folder.sh("rm -r tree/0");
    let value = "v".repeat(500);
    let script = format!("setfattr -n user.a -v {value} files/large files/many; rm -r 0");
    folder.shell(&script).assert_success();
    folder
}

/// Covers every name, byte, owner, mode, time and attribute.
pub fn fingerprint(folder: &Folder, image: &str) -> String {
    let script = "export / host:all.tar; stat -c '%n %h %x %z %w' * files/* files/many/*";
    let mut command = folder.command(&format!("shell --read-only {image} -c"));
    run(command.arg(script)).assert_success().stdout + &digest(&folder.join("all.tar"))
}

fn identity(folder: &Folder) -> [String; 3] {
    ["Filesystem features", "Filesystem UUID", "Filesystem volume name"]
        .map(|it| folder.superblock(it))
}

fn number(folder: &Folder, field: &str) -> u64 {
    folder.superblock(field).parse().unwrap()
}

fn volume_bytes(folder: &Folder) -> u64 {
    number(folder, "Block count") * number(folder, "Block size")
}

/// e2fsck accepts the volume also by its first backup.
fn assert_backup_is_current(folder: &Folder) {
    let listed =
        folder.sh("dumpe2fs image | sed -n 's/.*Backup superblock at \\([0-9]*\\).*/\\1/p'");
    if let Some(block) = listed.lines().next() {
        let from_backup =
            format!("-o superblock={block} -o blocksize={}", folder.superblock("Block size"));
        let places = |how: &str| folder.sh(&format!("dumpe2fs -g {how} image"));
        assert_eq!(places(&from_backup), places(""));
    }
}

pub fn grow_and_shrink(options: &str, tuning: &str) {
    let folder = aged(options, tuning);
    let (files, before) = (fingerprint(&folder, "image"), identity(&folder));
    let group_bytes = number(&folder, "Blocks per group") * number(&folder, "Block size");
    let resize = |size: &str| {
        folder.keelfs(&format!("resize image {size}")).assert_success();
        folder.assert_clean();
        assert_backup_is_current(&folder);
        assert!(fingerprint(&folder, "image") == files, "the files changed with {size}");
        assert_eq!(identity(&folder), before, "{size}");
        volume_bytes(&folder)
    };
    folder.sh("cp image theirs; resize2fs -fM theirs");
    let least = resize("min");
    let theirs = folder.join("theirs").metadata().unwrap().len();
    assert!(least <= theirs, "{least} bytes, and resize2fs needs {theirs}");
    assert_eq!(folder.image().metadata().unwrap().len(), least);
    assert_eq!(resize(&format!("+{group_bytes}")), least + group_bytes);
    let large = (group_bytes * 150).min(8 << 30);
    assert!(large - resize(&large.to_string()) <= 1024);
    folder
        .shell("cp -a files copy; rm -r copy; dd if=/dev/zero of=more bs=1M count=20")
        .assert_success();
    folder.keelfs("resize image 64M").assert_success();
    folder.shell("rm more").assert_success();
    folder.assert_clean();
    folder.assert_reads_as("tree");
}

enum Event {
    Write(u64, Vec<u8>),
    Zero(u64, u64),
    Flush,
}

impl Event {
    /// Of a write, only the sectors that `lands` picks.
    fn apply(&self, file: &File, mut lands: impl FnMut() -> bool) {
        match self {
            Self::Write(offset, bytes) => {
                let sectors = (*offset..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES));
                sectors.filter(|_| lands()).for_each(|(at, it)| file.write_all_at(it, at).unwrap());
            }
            Self::Zero(offset, len) if lands() => {
                use nix::fcntl::{FallocateFlags as Flags, fallocate};
                let punch = Flags::FALLOC_FL_PUNCH_HOLE | Flags::FALLOC_FL_KEEP_SIZE;
                fallocate(file, punch, *offset as i64, *len as i64).unwrap();
            }
            _ => {}
        }
    }
}

/// Runs `keelfs resize` on `image` as an NBD export. Then calls `judge` for each flush, with
/// `image` as a power cut just before that flush could leave it.
pub fn for_each_cut(folder: &Folder, size: &str, mut judge: impl FnMut()) -> usize {
    folder.sh("cp image durable");
    let events = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&events);
    let export = Export::serve(&folder.image(), move |command| {
        seen.lock().unwrap().extend(match *command {
            Command::Read { .. } => None,
            Command::Write { offset, bytes } => Some(Event::Write(offset, bytes.to_vec())),
            Command::Zero { offset, len } => Some(Event::Zero(offset, len)),
            Command::Flush => Some(Event::Flush),
        });
        true
    });
    run(folder.command("resize").arg(&export.uri).arg(size)).assert_success();
    let open = |name| File::options().write(true).open(folder.join(name)).unwrap();
    let (events, mut cuts) = (events.lock().unwrap(), 0);
    assert!(matches!(events.last(), Some(Event::Flush)));
    let random = &mut fastrand::Rng::with_seed(events.len() as u64);
    for unflushed in events.split(|it| matches!(it, Event::Flush)).filter(|it| !it.is_empty()) {
        folder.sh("rm image; cp durable image");
        let (cut, durable) = (open("image"), open("durable"));
        unflushed.iter().for_each(|event| event.apply(&cut, || random.bool()));
        unflushed.iter().for_each(|event| event.apply(&durable, || true));
        judge();
        cuts += 1;
    }
    cuts
}

/// Enough for more descriptors than there is room for, and for a larger journal.
fn far_larger(folder: &Folder) -> u64 {
    let group_bytes = number(folder, "Blocks per group") * number(folder, "Block size");
    let size = (group_bytes * 140).clamp(160 << 20, 1200 << 20);
    folder.sh(&format!("truncate -s {size} image"));
    size
}

pub fn cut_at_every_flush(options: &str, tuning: &str) {
    let options = options.replace("-t ext3", "-t ext3 -O ^resize_inode");
    let folder = aged(&options, tuning);
    let (files, old) = (fingerprint(&folder, "image"), volume_bytes(&folder));
    let (has_journal, size) = (folder.superblock("Journal inode") == "8", far_larger(&folder));
    let mut turn = 0;
    let cuts = for_each_cut(&folder, "max", || {
        turn += 1;
        // Whoever comes next finds one of the two volumes.
        match has_journal && turn % 2 == 0 {
            true => drop(folder.sh("e2fsck -y -E journal_only image")),
            false => drop(folder.keelfs("run image true").assert_success()),
        }
        assert_clean(&folder.image());
        let bytes = volume_bytes(&folder);
        assert!(bytes == old || size - bytes <= 1024, "{bytes} bytes");
        assert!(fingerprint(&folder, "image") == files, "the files changed at cut {turn}");
        if turn % 3 == 0 {
            folder.keelfs("resize image max").assert_success();
            assert_clean(&folder.image());
            assert!(size - volume_bytes(&folder) <= 1024);
        }
    });
    assert!(cuts >= 8, "{cuts} cuts");
}

#[test]
fn making_room_for_descriptors_survives_a_cut_at_every_flush() {
    cut_at_every_flush("-t ext4 -b 1024 -g 2048 -O ^resize_inode", "");
    cut_at_every_flush("-t ext2 -b 1024 -O ^resize_inode", "");
}

#[test]
#[ignore = "needs root and a loop device"]
fn linux_finishes_a_growth_wherever_it_is_cut() {
    for options in
        ["-t ext4 -b 1024 -O ^resize_inode", "-t ext4 -b 4096 -g 1024", "-t ext3 -b 1024"]
    {
        let folder = aged(options, "");
        far_larger(&folder);
        for_each_cut(&folder, "max", || {
            let mount = LoopMount::new(&folder.image(), "rw");
            assert_same_contents(&folder.join("tree"), mount.path());
            folder.sh(&format!("cp -a tree/files {}/copy", mount.path().display()));
            drop(mount);
            folder.sh("e2fsck -fn image");
        });
    }
}

#[test]
fn an_increment_that_was_cut_short_is_not_added_twice() {
    let folder = aged("-t ext4 -b 1024", "");
    folder.sh("truncate -s 1G image");
    let mut sizes = Vec::new();
    for_each_cut(&folder, "+256M", || {
        folder.keelfs("resize image +256M").assert_success();
        assert_clean(&folder.image());
        assert_backup_is_current(&folder);
        sizes.push((volume_bytes(&folder) >> 20, number(&folder, "Total journal blocks")));
    });
    // After its last write, the job is done.
    sizes.pop();
    assert!(sizes.iter().all(|size| *size == (288, 4096)), "{sizes:?}");
}

#[test]
fn a_kill_leaves_the_old_file_or_the_new_one_and_nothing_else() {
    let folder = aged("-t ext4 -b 4096 -g 1024", "");
    let files = fingerprint(&folder, "image");
    folder.sh("cp image old; chmod 640 image old; ln -s image link");
    let names = folder.names();
    for delay_ms in (0..).step_by(4) {
        folder.sh("cp old image");
        let mut child = folder.command("resize link min").stdout(Stdio::null()).spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(delay_ms));
        child.kill().unwrap();
        let has_finished = child.wait().unwrap().success();
        await_unlocked(&folder.image());
        assert_clean(&folder.image());
        folder.keelfs("resize link min").assert_success();
        assert!(volume_bytes(&folder) < 20 << 20 && fingerprint(&folder, "image") == files);
        assert_eq!(folder.names(), names);
        if has_finished {
            break;
        }
    }
    // The delays may all have missed the copying, which is short. This kill is seen to land in it.
    let is_caught = (0..TRIES_MAX).any(|_| {
        folder.sh("cp old image");
        kill_while_it_copies(&folder)
    });
    assert!(is_caught, "no resize was caught between its first write and its rename");
    assert_clean(&folder.image());
    assert!(volume_bytes(&folder) == 32 << 20 && fingerprint(&folder, "image") == files);
    folder.keelfs("resize link min").assert_success();
    assert!(volume_bytes(&folder) < 20 << 20 && fingerprint(&folder, "image") == files);
    assert_eq!(folder.names(), names);
    assert_eq!(folder.sh("stat -c %a%F link image"), "777symbolic link\n640regular file\n");
}

/// Stops a resize as soon as its new file has data, and kills it. Says whether the image was
/// still the old file then.
fn kill_while_it_copies(folder: &Folder) -> bool {
    let old = folder.image().metadata().unwrap();
    let place = folder.join("").canonicalize().unwrap();
    let mut child = folder.command("resize link min").stdout(Stdio::null()).spawn().unwrap();
    let pid = Pid::from_raw(child.id() as i32);
    let new_file = || {
        let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
        descriptors.find_map(|descriptor| {
            fs::read_link(descriptor.path()).ok().filter(|path| path.starts_with(&place))?;
            descriptor.path().metadata().ok().filter(|it| it.is_file() && it.ino() != old.ino())
        })
    };
    while new_file().is_none_or(|new| new.blocks() == 0) {
        if child.try_wait().unwrap().is_some() {
            return false;
        }
    }
    // Only this process renames, so once it has stopped, what is seen stays true.
    kill(pid, Signal::SIGSTOP).unwrap();
    let ended_or_stopped = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT;
    waitid(Id::Pid(pid), ended_or_stopped).unwrap();
    let has_data = new_file().is_some_and(|new| new.blocks() > 0);
    let is_old = folder.image().metadata().unwrap().ino() == old.ino();
    child.kill().unwrap();
    child.wait().unwrap();
    await_unlocked(&folder.image());
    has_data && is_old
}

#[test]
fn a_volume_grows_and_shrinks_a_thousand_times() {
    for make in
        ["mkfs image --size 16M", "mkfs image --size 40M", "mkfs image --size 16M --type ext3"]
    {
        let folder = Folder::default();
        fs::write(folder.join("file"), noise(1, 3 << 20)).unwrap();
        folder.keelfs(make).assert_success();
        folder.shell("put file file").assert_success();
        let (before, bytes, journal) =
            (identity(&folder), volume_bytes(&folder), number(&folder, "Total journal blocks"));
        for (size, journal) in [(bytes * 1000, 32_768), (bytes, journal)] {
            folder.keelfs(&format!("resize image {size}")).assert_success();
            assert_eq!((identity(&folder), volume_bytes(&folder)), (before.clone(), size));
            assert_eq!(number(&folder, "Total journal blocks"), journal);
            assert_clean(&folder.image());
            folder.shell("cmp file host:file").assert_success();
        }
    }
}

#[test]
fn descriptors_that_find_no_room_on_a_full_device_are_scattered() {
    let folder = Folder::default();
    folder.keelfs("mkfs image --size 16M").assert_success();
    folder.shell("dd if=/dev/urandom of=fill bs=1k").assert_failure("No space");
    let files = folder.shell("sha256sum fill").assert_success().stdout;
    folder.sh("truncate -s 2G image");
    let export = Export::serve(&folder.image(), |_| true);
    let said = run(folder.command("resize").arg(&export.uri).arg("max")).assert_success().stderr;
    assert!(said.contains("gains meta_bg"), "{said}");
    assert!(folder.superblock("Filesystem features").contains("meta_bg"));
    assert_eq!(folder.shell("sha256sum fill").assert_success().stdout, files);
    folder.assert_clean();
    for (size, cause) in [("3G", "the largest size is 2G"), ("1G", "the smallest size is 2G")] {
        run(folder.command("resize").arg(&export.uri).arg(size)).assert_failure(cause);
    }
}

/// Asserts that nothing is written, and returns the size that the refusal names.
#[track_caller]
pub fn refused(folder: &Folder, words: &str, cause: &str) -> String {
    let before = digest(&folder.image());
    let said = folder.keelfs(&format!("resize image {words}")).assert_failure(cause).stderr;
    assert_eq!(digest(&folder.image()), before);
    said.split_whitespace().last().unwrap().to_owned()
}

#[test]
fn what_cannot_be_done_is_refused_with_a_size_that_works() {
    let folder = aged("-t ext4 -b 1024 -I 256 -O ^64bit,^metadata_csum", "");
    assert_eq!(refused(&folder, "5T", "without 64bit"), "4294967295K");
    assert_eq!(refused(&folder, "+18446744073709551615", "without 64bit"), "4294967295K");
    folder.sh("cp image plain");
    let least = refused(&folder, "2M", "the files do not fit; the smallest size is");
    folder.keelfs(&format!("resize image {least}")).assert_success();
    let least = volume_bytes(&folder);

    folder.sh("cp plain image");
    debugfs(&folder.image(), "feature stable_inodes");
    let size = refused(&folder, &least.to_string(), "(stable_inodes), and would have to move");
    folder.keelfs(&format!("resize image {size}")).assert_success();
    assert!((least + 1..32 << 20).contains(&volume_bytes(&folder)));

    for (damage, cause) in
        [("freeb 2", "e2fsck"), ("ssv state 3", "e2fsck"), ("feature read-only", "read-only")]
    {
        folder.sh("cp plain image");
        debugfs(&folder.image(), damage);
        refused(&folder, "64M", cause);
    }
}

#[test]
fn an_encrypted_file_moves_with_its_context() {
    let folder = aged("-t ext4 -b 1024 -I 256 -O ^metadata_csum,encrypt", "");
    debugfs(&folder.image(), "sif islands flags 0x80800\nea_set islands c context");
    // debugfs has no prefix for the context, so this sets the index of the inode's first attribute.
    folder
        .sh("set -- $(debugfs -R 'imap islands' image | sed -n 's/.*block \\(.*\\), offset/\\1/p')
         debugfs -w -R \"zap_block -o $(($2 + 165)) -l 1 -p 9 $1\" image");
    let ask = |what: &str| folder.sh(&format!("debugfs -R '{what}' image"));
    let (place, slot) = (ask("bmap islands 0"), ask("imap islands"));
    folder.keelfs("resize image min").assert_success();
    folder.assert_clean();
    assert!(ask("bmap islands 0") != place && ask("imap islands") != slot);
    assert!(ask("ea_list islands").contains("context"));
    folder.sh("debugfs -R 'cat islands' image | cmp - tree/islands");
}

#[test]
fn bad_blocks_past_the_new_end_are_struck_from_the_list() {
    // With over twelve, the list has an indirect block.
    for (kept, struck) in [
        ("", "30000"),
        ("5000 5001", "$(seq 30000 2 30600)"),
        ("$(seq 5000 2 5040)", "$(seq 18425 18440)"),
    ] {
        let folder = Folder::with_tree();
        folder.sh(&format!("printf '%s\\n' {kept} {struck} > bad"));
        folder.mke2fs("32M", "-t ext4 -b 1024 -l bad -d tree");
        for size in ["18M", "min"] {
            folder.keelfs(&format!("resize image {size}")).assert_success();
            folder.assert_clean();
            let blocks = number(&folder, "Block count");
            assert!(blocks <= 18 << 10);
            assert_eq!(
                folder.sh("dumpe2fs -b image"),
                folder.sh(&format!("awk '$1 < {blocks}' bad"))
            );
        }
        folder.assert_reads_as("tree");
    }
}

#[test]
fn what_cannot_make_way_for_descriptors_limits_a_growth() {
    let folder = Folder::default();
    // Just behind the backup of the descriptors in the second group.
    folder.sh("echo 8200 > bad");
    folder.mke2fs("32M", "-t ext4 -b 1024 -O ^resize_inode -l bad");
    let before = identity(&folder);
    let most = refused(&folder, "2G", "lists bad blocks, and would have to move; the largest size");
    folder.keelfs(&format!("resize image {most}")).assert_success();
    assert_eq!((identity(&folder), volume_bytes(&folder) >> 20), (before, 128));
    assert_clean(&folder.image());
}

#[test]
fn data_behind_a_volume_is_not_cut_off() {
    let (folder, stray) = (Folder::default(), noise(3, 100_000));
    // Without a journal, growing makes a new file too.
    for (kind, offset, sizes) in
        [("ext4", 0, "16M +1M"), ("ext2", 0, "+1M"), ("ext4", 1 << 20, "+1M min")]
    {
        folder.sh(&format!(
            "rm -f image; truncate -s 40M image; mke2fs -qF -t {kind} -E offset={offset} image 16M"
        ));
        let image = || File::options().read(true).write(true).open(folder.image()).unwrap();
        image().write_all_at(&stray, 30 << 20).unwrap();
        for size in sizes.split(' ') {
            let words = format!("resize image --offset {offset} {size}");
            let said = folder.keelfs(&words).assert_success().stderr;
            assert_eq!(said.contains("keeps its length"), size == "min");
            assert_eq!(image().metadata().unwrap().len(), 40 << 20);
            let mut found = vec![0; stray.len()];
            image().read_exact_at(&mut found, 30 << 20).unwrap();
            assert!(found == stray, "{kind} at {offset}: {size}");
            assert!(!folder.sh(&format!("e2fsck -fn 'image?offset={offset}'")).contains("? no"));
        }
        image().write_all_at(&vec![0; stray.len()], 30 << 20).unwrap();
        for (size, file_bytes) in [("24M", 40 << 20), ("20M", offset + (20 << 20))] {
            folder.keelfs(&format!("resize image --offset {offset} {size}")).assert_success();
            assert_eq!(image().metadata().unwrap().len(), file_bytes);
        }
    }
}

#[test]
fn the_smallest_volume_leaves_what_is_asked_for() {
    let folder = aged("-t ext4 -b 1024", "");
    for (free, kib) in [("3M", 3 << 10), ("60M", 60 << 10), ("50%", 0)] {
        folder.keelfs(&format!("resize image min --free {free}")).assert_success();
        let said = folder.shell("df").assert_success().stdout;
        let available: u64 = said.split_whitespace().rev().nth(2).unwrap().parse().unwrap();
        let wanted = if kib > 0 { kib } else { volume_bytes(&folder) >> 11 };
        assert!((wanted..wanted + 600).contains(&available), "{free}: {said}");
        folder.assert_clean();
    }
    assert_eq!(folder.keelfs("resize image 1G --free 1M").code, Some(2));
}
