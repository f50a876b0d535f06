//! `keelfs diff`, on every kind of side, and against what Linux shows of two images.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use keelfs::transfer::{Aspect, Change, Source};
use keelfs::{Diff, Monitor, Session};
use keelfs_tests::suite::keelfs_path;
use keelfs_tests::tree::{make_awkward_tree, unlock_tree};
use keelfs_tests::{LoopMount, Scratch, assert_clean, debugfs, keelfs, run};
use nix::sys::stat::{Mode, SFlag, makedev, mknod};
use serde_json::{Value, json};

use crate::site::{Site, member, tar, tar_of};

/// The status, and the lines joined by commas.
fn diff(site: &Site, arguments: &str) -> (i32, String) {
    let outcome = site.run(&format!("keelfs diff {arguments}"));
    assert_eq!(outcome.stderr.is_empty(), outcome.code != Some(2), "{outcome:?}");
    (outcome.code.unwrap(), Vec::from_iter(outcome.stdout.lines()).join(", "))
}

#[track_caller]
fn assert_lines(site: &Site, arguments: &str, lines: &str) {
    assert_eq!(diff(site, arguments), ((!lines.is_empty()).into(), lines.into()), "{arguments}");
}

#[track_caller]
fn assert_trouble(site: &Site, arguments: &str, cause: &str) {
    let outcome = site.run(&format!("keelfs diff {arguments}"));
    assert!(outcome.code == Some(2) && outcome.stderr.contains(cause), "{outcome:?}");
}

#[test]
fn a_tree_equals_its_image_and_its_archives() {
    let site = Site::new();
    make_awkward_tree(&site.join("tree"));
    site.sh("keelfs mkfs image --from tree; tar -C tree --format=pax -S -czf tree.tgz .");
    for sides in ["tree image", "image:image tree.tgz", "- tree < tree.tgz", "image image"] {
        assert_lines(&site, &format!("--times {sides}"), "");
    }
    unlock_tree(&site.join("tree"));
}

#[test]
fn each_aspect_is_named_and_the_lines_are_sorted() {
    let site = Site::new();
    let script = "mkdir -p a/deep gone/below; echo one > a/x; touch a.b mode owner group time type
        ln -s a link; mknod device c 1 3; mknod disk b 8 0; touch -d @5 a/x";
    site.write("first", script);
    let script = "echo two > a/x; touch -d @5 a/x; echo longer > a.b; rm -r gone link device type
        chmod u+s mode; chown 1 owner; chown :1 group; touch -d @9 time; ln -s b link
        mknod device c 1 5; mkdir type; touch type/new 'a/deep/line\nend'; chmod 700 /";
    site.write("second", script);
    site.sh("keelfs mkfs image --size 8M; keelfs shell image < first; cp image old
        keelfs shell image < second");
    debugfs(&site.join("image"), "ea_set disk trusted.note x");
    let lines = "M /, M /a.b, A /a/deep/line\\nend, M /a/x, M /device, M /disk, D /gone, \
        D /gone/below, M /group, M /link, M /mode, M /owner, M /type, A /type/new";
    assert_lines(&site, "old image", lines);
    assert!(diff(&site, "old image --times").1.contains("M /time"));
    let report: Value = serde_json::from_str(&diff(&site, "old image --json").1).unwrap();
    let modified = |path, aspect| json!({"path": path, "change": "modified", "differs": [aspect]});
    let other = |path, change| json!({"path": path, "change": change, "differs": []});
    let expected = [
        modified("/", "mode"),
        modified("/a.b", "contents"),
        other("/a/deep/line\\nend", "added"),
        modified("/a/x", "contents"),
        modified("/device", "device"),
        modified("/disk", "attributes"),
        other("/gone", "deleted"),
        other("/gone/below", "deleted"),
        modified("/group", "owner"),
        modified("/link", "target"),
        modified("/mode", "mode"),
        modified("/owner", "owner"),
        modified("/type", "type"),
        other("/type/new", "added"),
    ];
    assert_eq!(report, json!({"differences": expected, "unreadable": 0}));
    assert_eq!(diff(&site, "old old --json"), (0, r#"{"differences":[],"unreadable":0}"#.into()));
}

#[test]
fn holes_equal_zeros_and_each_name_counts_alone() {
    let site = Site::new();
    site.sh("mkdir old new; truncate -s 3M old/same old/other; truncate -s 1T old/vast new/vast
        head -c 3M /dev/zero | tee new/same > new/other
        printf x | dd of=new/other bs=1 seek=3000000 conv=notrunc status=none
        echo one > old/a; ln old/a old/b; ln old/a old/c; echo one > new/a; echo two > new/b; ln new/b new/c
        echo one > old/x; echo one > old/y; echo one > new/w; ln new/w new/x; ln new/w new/y
        keelfs mkfs old.img --from old; keelfs mkfs new.img --from new; tar -C new -Scf new.tar .");
    for sides in ["old new", "old.img new.img", "old.img new.tar"] {
        assert_lines(&site, sides, "M /b, M /c, M /other, A /w");
    }
}

#[test]
#[ignore = "needs cpio"]
fn an_archive_is_the_tree_that_it_unpacks_to() {
    let site = Site::new();
    let mut members = Vec::from_iter(
        ["z/late = 1", "usr/bin/", "bin -> usr/bin", "bin/sh = old", "keep => usr/bin/sh"]
            .map(member),
    );
    members.extend(["usr/bin/sh = new", ".wh.z", "z/"].map(member));
    members.push(member("home").with("uname", "ann"));
    let acl = "user::rwx,user:ann:r--,group::r-x,mask::r-x,other::r-x";
    members.push(member("shared").with("SCHILY.acl.access", acl));
    members.push(member("etc/passwd = ann:x:1234:1::/:\n"));
    site.write("odd.tar", tar_of(&members));
    site.sh("keelfs mkfs image --from odd.tar; k export / sorted.tar.zst");
    assert_eq!(site.sh("k stat -c %u home; k cat keep"), "1234\nold");
    assert_lines(&site, "odd.tar image", "");
    assert_lines(&site, "image sorted.tar.zst --times", "");
    site.sh("k touch lost+found/#12; head -c 10240 /dev/zero > empty.tar");
    assert_lines(&site, "image odd.tar", "D /lost+found, D /lost+found/#12");
    site.sh(
        "keelfs mkfs second --size 4M; keelfs shell second -c 'rmdir lost+found; touch lost+found'",
    );
    assert_lines(&site, "empty.tar second", "A /lost+found");
    site.write("one.tar", tar("a/b = 1"));
    assert_lines(&site, "empty.tar one.tar", "A /a, A /a/b");
    site.sh("mkdir -p tree/a; printf 1 > tree/a/b; chmod 755 tree/a/b
        (cd tree; find . -depth | cpio --quiet -o -H newc -R 7:7) | gzip > one.cpio.gz");
    assert_lines(&site, "one.tar one.cpio.gz", "M /a, M /a/b");
    assert_lines(&site, "one.tar one.cpio.gz --root-owned", "");
}

#[test]
fn whole_disks_are_compared_by_partition_or_as_one_tree() {
    let site = Site::new();
    site.sh(
        "mkdir -p tree/boot tree/data tree/etc; echo a | tee tree/boot/config tree/data/a > tree/a",
    );
    let spec = "table = 'mbr'; from = ['tree']; root-owned = true; write-fstab = true; \
        [[partition]]; format = 'fat16'; size = '16M'; mount = '/boot'; \
        [[partition]]; format = 'ext4'; size = '8M'; mount = '/'; \
        [[partition]]; format = 'ext2'; size = '8M'; mount = '/data'";
    site.build(spec).assert_success();
    site.sh("cp image old; keelfs shell image --fstab -c 'echo b > /boot/config; rm /data/a'");
    assert_lines(&site, "old image --fstab", "M /boot/config, D /data/a");
    assert_lines(&site, "old image --partition 2", "");
    assert_lines(&site, "old image --partition 2 --mount 1:/boot", "M /boot/config");
    assert_lines(&site, "old image --offset 1M", "M /config");
    let lines = "D /boot, D /data, D /etc, D /etc/fstab";
    assert_lines(&site, "old old --old-partition 2 --new-partition 3", lines);
}

#[test]
fn trouble_has_status_2_and_hides_no_other_difference() {
    let site = Site::new();
    site.sh("mkdir -p tree/bad; echo a | tee tree/a tree/z > tree/bad/inside; head -c 99999 /dev/urandom > tree/noise
        keelfs mkfs old --from tree; cp old image; k rm a z; tar -C tree -czf whole.tgz .
        head -c 50000 whole.tgz > cut.tgz");
    assert_trouble(&site, "old missing", "missing: No such file");
    assert_trouble(&site, "old tree/noise", "tree/noise");
    assert_trouble(&site, "cut.tgz old", "truncated");
    assert_trouble(&site, "tree whole.tgz --fstab", "neither side is an image");
    assert_trouble(&site, "tree old --old-partition 1", "no image");
    assert_trouble(&site, "tree old --platform linux/arm64", "neither side is a container");
    assert_trouble(&site, "old image > /dev/full", "standard output");
    debugfs(&site.join("image"), "zap_block -f bad -p 255 0");
    assert_eq!(diff(&site, "old image"), (2, "D /a, D /z".into()));
    assert_trouble(&site, "image old", "image/bad");
}

#[test]
fn the_library_compares_running_sessions() {
    let site = Site::new();
    site.sh("keelfs mkfs old --size 8M; cp old image");
    let start = |name| Session::options().program(keelfs_path()).start(site.join(name)).unwrap();
    let (old, new) = (start("old"), start("image"));
    let diff =
        || Diff::new(Source::image(&old, "old").unwrap(), Source::image(&new, "new").unwrap());
    assert!(diff().run().unwrap().is_same());
    old.write("/a", "one").unwrap();
    new.write("/a", "two").unwrap();
    let [only] = &diff().run().unwrap().differences[..] else { panic!("not one difference") };
    assert_eq!(only.path, Path::new("/a"));
    assert_eq!((only.change, &only.aspects[..]), (Change::Modified, &[Aspect::Contents][..]));
    let cancelled = diff().monitor(Monitor::new().cancel_when(|| true)).run().unwrap_err();
    assert_eq!(libfs::errno(&cancelled), Some(libc::EINTR));
}

/// Each aspect of each path, as Linux shows it.
type View = BTreeMap<String, BTreeMap<&'static str, Vec<u8>>>;

fn paths_in(top: &Path) -> Vec<PathBuf> {
    let mut paths = vec![top.to_owned()];
    for index in 0.. {
        let Some(path) = paths.get(index) else { break };
        if path.symlink_metadata().unwrap().is_dir() {
            let children = fs::read_dir(path).unwrap().map(|it| it.unwrap().path());
            paths.extend(BTreeSet::from_iter(children));
        }
    }
    paths
}

fn view(image: &Path) -> View {
    let linux = LoopMount::new(image, "ro");
    let describe = |path: PathBuf| {
        let found = path.symlink_metadata().unwrap();
        let value = |name| (xattr::get(&path, &name).unwrap(), name);
        let xattrs = BTreeSet::from_iter(xattr::list(&path).unwrap().map(value));
        let text = |value: &dyn std::fmt::Debug| format!("{value:?}").into_bytes();
        let aspects = [
            ("type", text(&(found.mode() >> 12))),
            ("contents", if found.is_file() { fs::read(&path).unwrap() } else { Vec::new() }),
            ("target", text(&fs::read_link(&path).ok())),
            ("device", text(&found.rdev())),
            ("mode", text(&(found.mode() & 0o7777))),
            ("owner", text(&(found.uid(), found.gid()))),
            ("attributes", text(&xattrs)),
            ("time", text(&found.modified().unwrap())),
        ];
        (format!("/{}", path.strip_prefix(linux.path()).unwrap().display()), aspects.into())
    };
    paths_in(linux.path()).into_iter().map(describe).collect()
}

/// One change by Linux. It may fail, as when a name is taken.
fn change(top: &Path, random: &mut Rng) -> std::io::Result<()> {
    let paths = paths_in(top);
    let pick = |random: &mut Rng, wanted: fn(fs::Metadata) -> bool| {
        let fitting = paths.iter().filter(|it| wanted(it.symlink_metadata().unwrap()));
        random.choice(Vec::from_iter(fitting)).ok_or(std::io::ErrorKind::NotFound)
    };
    // These sort differently as names and as paths.
    let name = random.choice(["a", "a.b", "a-", "a0", "b", "é", "c d"]).unwrap();
    let fresh = pick(random, |it| it.is_dir())?.join(name);
    let (any, file) = (pick(random, |_| true)?, pick(random, |it| it.is_file()));
    let writable = || File::options().read(true).write(true).open(file?);
    let kind = random.u8(..22);
    if kind < 7 {
        let _ = fs::remove_file(&fresh);
    }
    match kind {
        0..3 => {
            let mut bytes = vec![0; random.choice([0, 50, 5000, 300_000]).unwrap()];
            random.fill(&mut bytes);
            fs::write(fresh, bytes)
        }
        3 => symlink(random.choice(["x", "y", &"z".repeat(100)]).unwrap(), fresh),
        4 => {
            let kind = random.choice([SFlag::S_IFCHR, SFlag::S_IFBLK, SFlag::S_IFIFO]).unwrap();
            Ok(mknod(&fresh, kind, Mode::S_IRUSR, makedev(240, random.u64(..2)))?)
        }
        5 => fs::hard_link(file?, fresh),
        6 | 7 => fs::create_dir(fresh),
        8 if any != top => fs::remove_dir(any).or_else(|_| fs::remove_file(any)),
        9 => fs::rename(any, fresh),
        // One bit, with the size and the time as they were.
        10..13 => {
            let (file, mut byte) = (writable()?, [0]);
            let before = file.metadata()?;
            let offset = random.u64(..before.len().max(1));
            file.read_exact_at(&mut byte, offset)?;
            file.write_all_at(&[byte[0] ^ 1], offset)?;
            file.set_modified(before.modified()?)
        }
        13 => writable()?.set_len(random.u64(..600_000)),
        // The same bytes, without their holes.
        14 => writable()?.write_all_at(&fs::read(file?)?, 0),
        15 => {
            let mode = fs::Permissions::from_mode(random.u32(..0o10000));
            fs::set_permissions(pick(random, |it| !it.is_symlink())?, mode)
        }
        16 => lchown(any, Some(random.u32(..2) * 70_000), Some(random.u32(..2))),
        17 => xattr::set(any, "trusted.note", &vec![random.u8(..2); random.usize(..2) * 300]),
        18 => xattr::remove(any, "trusted.note"),
        // The same name for another target, or another device.
        19 => {
            let link = pick(random, |it| it.is_symlink())?;
            fs::remove_file(link).and_then(|()| symlink(random.u8(..).to_string(), link))
        }
        20 => {
            let node = pick(random, |it| it.rdev() != 0)?;
            let (kind, device) = (node.metadata()?.mode(), makedev(240, random.u64(..9)));
            fs::remove_file(node)?;
            Ok(mknod(node, SFlag::from_bits_truncate(kind & libc::S_IFMT), Mode::S_IRUSR, device)?)
        }
        _ => Ok(()),
    }
}

fn expected_differences(old: &View, new: &View, compares_times: bool) -> Vec<Value> {
    let difference = |path: &String| {
        let (change, differs) = match (old.get(path), new.get(path)) {
            (None, _) => ("added", Vec::new()),
            (_, None) => ("deleted", Vec::new()),
            (Some(old), Some(new)) if old["type"] != new["type"] => ("modified", vec!["type"]),
            (Some(old), Some(new)) => {
                let all = ["contents", "target", "device", "mode", "owner", "attributes", "time"];
                let asked = all.into_iter().filter(|it| compares_times || *it != "time");
                ("modified", asked.filter(|it| old[it] != new[it]).collect())
            }
        };
        (change != "modified" || !differs.is_empty())
            .then(|| json!({"path": path, "change": change, "differs": differs}))
    };
    BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter().filter_map(difference).collect()
}

/// `KEELFS_SEEDS=0..500` runs more.
#[test]
#[ignore = "needs root for a loop device"]
fn it_agrees_with_two_loop_mounts_on_random_changes() {
    let seeds = std::env::var("KEELFS_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let (mut count, mut met) = (0, BTreeSet::new());
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let (scratch, mut random) = (Scratch::new(), Rng::with_seed(seed));
        let options = ["-t ext4 -b 4096", "-t ext2 -b 1024", "-t ext4 -O inline_data"];
        let old = scratch.mke2fs("old", "48M", options[seed as usize % options.len()]);
        let mut alter = |image: &Path, changes| {
            let linux = LoopMount::new(image, "rw");
            (0..changes).for_each(|_| drop(change(linux.path(), &mut random)));
        };
        alter(&old, 250);
        let new = scratch.join("new");
        run(keelfs_tests::tool("cp").arg(&old).arg(&new)).assert_success();
        alter(&new, 60);
        assert_clean(&new);
        let (before, after) = (view(&old), view(&new));
        for times in [None, Some("--times")] {
            let expected = expected_differences(&before, &after, times.is_some());
            let outcome = run(keelfs().args(["diff", "--json"]).args([&old, &new]).args(times));
            assert_eq!(outcome.code, Some(1), "seed {seed}: {outcome:?}");
            let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
            assert_eq!(report["differences"], json!(expected), "seed {seed}");
            count += expected.len();
            let aspects = expected.iter().flat_map(|it| it["differs"].as_array().unwrap());
            met.extend(aspects.map(Value::to_string));
        }
    }
    println!("{count} differences");
    assert!(met.len() == 8 || std::env::var("KEELFS_SEEDS").is_ok(), "only {met:?} were met");
}
