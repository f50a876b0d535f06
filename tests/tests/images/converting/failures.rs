//! A failure leaves no target, or the old one.

use std::cell::{Cell, RefCell};
use std::fs;
use std::io::Write;
use std::process::Stdio;

use keelfs::transfer::Stage;
use keelfs::{Convert, DiskFormat, Monitor};
use keelfs_tests::suite::keelfs_path;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{convert, used_card};
use crate::fixtures::{Folder, noise};

#[test]
#[ignore = "needs bzip2, img2simg, xz, zip and zstd"]
fn a_source_that_is_cut_or_changed_leaves_the_old_target() {
    let folder = Folder::default();
    fs::write(folder.join("disk.img"), noise(1, 1 << 18)).unwrap();
    for (pack, has_checksum) in [
        ("gzip < disk.img > whole", true),
        ("split -b 100K --filter bzip2 disk.img > whole", true),
        ("xz -0 -T2 --block-size 64K < disk.img > whole", true),
        ("zstd < disk.img > whole", true),
        ("zip -q - disk.img > whole", true),
        ("img2simg disk.img whole", false),
        ("qemu-img convert -O qcow2 disk.img whole", false),
        ("qemu-img convert -O vpc disk.img whole", false),
    ] {
        folder.sh(&format!("rm -f whole; {pack}; echo old > out"));
        let mut bytes = fs::read(folder.join("whole")).unwrap();
        let refused = |bytes: &[u8], cause| {
            fs::write(folder.join("bad"), bytes).unwrap();
            let outcome = folder.keelfs("convert bad out --force --bmap map");
            outcome.assert_failure(cause).assert_failure("; out is unchanged");
            assert_eq!(folder.names() + &folder.sh("cat out"), "bad disk.img out whole old\n");
        };
        refused(&bytes[..bytes.len() * 3 / 4], "truncated");
        if has_checksum {
            refused(&bytes[..bytes.len() - 1], "truncated");
            bytes[150_000] ^= 1;
            refused(&bytes, "damaged");
        }
    }
    // bzip2 itself would pass over a second stream whose magic number is damaged.
    folder.sh("(bzip2 < disk.img; bzip2 < disk.img | tail -c +2) > bad");
    folder.keelfs("convert bad new").assert_failure("garbage").assert_failure("new was not made");
}

#[test]
#[ignore = "needs dosfstools, mtools, sfdisk, zip and zstd"]
fn what_is_no_whole_disk_is_refused_with_what_to_do() {
    let folder = used_card();
    folder.sh("echo a > a.img; cp a.img b.img");
    for (make, cause) in [
        ("head -c 20M image > bad", "partition 3 ends at 26214400 bytes"),
        ("mke2fs -q bad 4M; truncate -s 3M bad", "--all copies what is there"),
        ("qemu-img convert -O vdi tree/noise bad; truncate -s -900K bad", "seems truncated"),
        (": > bad", "it is empty"),
        ("tar cz a.img > bad", "tar archive"),
        ("printf '\\004\\042\\115\\030....' > bad", "lz4 -dc"),
        ("zip -q - a.img b.img > bad", "several images, \"a.img\" and \"b.img\""),
        ("zip -qr - tree > bad", "3 files"),
        ("zip -q -P secret - a.img > bad", "encrypted"),
        ("zstd --long=30 < image > bad", "zstd -dc --long=31"),
        ("gzip < a.img | gzip | gzip | gzip | gzip > bad", "more than 4 times"),
        ("qemu-img create -q -f qcow2 -b image -F raw bad", "--allow-backing"),
    ] {
        folder.sh(&format!("rm -f bad; {make}"));
        folder.keelfs("convert bad out").assert_failure(cause).assert_failure("out was not made");
    }
    convert(&folder, "bad out --allow-backing --all");
    folder.sh("cmp image out; head -c 20M image > bad");
    convert(&folder, "bad out --all --force");
    folder.sh("cmp bad out");
}

#[test]
fn a_target_that_cannot_be_written_is_refused_before_any_work() {
    let folder = Folder::default();
    folder.sh("echo disk > image; ln image link; echo old > old; mkdir folder");
    for (words, cause) in [
        ("image old", "old: it exists already; --force"),
        ("image new --bmap old", "old: it exists already; --force"),
        ("image link --force", "it is the source too"),
        ("image new --bmap ./new", "a name of its own"),
        ("image new --bmap link --force", "a name of its own"),
        ("image folder --force", "Is a directory"),
        ("image missing/new", "missing/new: No such file"),
        ("missing new", "missing: No such file"),
        ("image -", "stdout"),
        (&format!("image old --force --bmap {}", "n".repeat(256)), "File name too long"),
    ] {
        folder.keelfs(&format!("convert {words}")).assert_failure(cause);
    }
    keelfs_tests::run(folder.command("convert image a.vmdk").env("PATH", "/nowhere"))
        .assert_failure("needs qemu-img");
    assert_eq!(folder.names() + &folder.sh("cat image old"), "folder image link old disk\nold\n");
    let warning = folder.keelfs("convert image a.lz4").assert_success().stderr;
    assert_eq!(warning, "keelfs: a.lz4: its name says .lz4, and it is a raw image\n");
}

#[test]
fn a_signal_leaves_the_old_target_and_nothing_else() {
    let folder = Folder::default();
    folder.sh("echo old > out.zst");
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let mut command = folder.command("convert - out.zst --force --bmap map");
        let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // It is more than a pipe holds, so the work has begun.
        let mut stdin = child.stdin.take().unwrap();
        stdin.write_all(&noise(1, 2 << 20)).unwrap();
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        let output = child.wait_with_output().unwrap();
        if signal != Signal::SIGKILL {
            let said = String::from_utf8(output.stderr).unwrap();
            assert_eq!(said, "keelfs: interrupted; out.zst is unchanged\n");
            assert_eq!(output.status.code(), Some(1));
        }
        assert_eq!(folder.names() + &folder.sh("cat out.zst"), "out.zst old\n");
    }
}

#[test]
fn a_program_follows_each_stage_and_can_cancel_in_each() {
    let folder = Folder::default();
    folder.mke2fs("4M", "-t ext4");
    folder.sh("gzip -1 image");
    let start = |monitor| {
        let convert = Convert::new(folder.join("image.gz"), folder.join("out"));
        convert
            .format(DiskFormat::Gzip)
            .bmap(folder.join("map"))
            .program(keelfs_path())
            .monitor(monitor)
    };
    let (stages, is_cancelled) =
        ([Stage::Unpacking, Stage::Checking, Stage::Converting], Cell::new(false));
    let reports = RefCell::new(Vec::new());
    for stage in stages {
        let is_cancelled = &is_cancelled;
        is_cancelled.set(false);
        let monitor = Monitor::new()
            .on_progress(move |it| is_cancelled.set(is_cancelled.get() || it.stage == stage))
            .cancel_when(|| is_cancelled.get());
        assert_eq!(libfs::errno(&start(monitor).run().unwrap_err()), Some(libc::EINTR));
        assert_eq!(folder.names(), "image.gz ");
    }
    let converted =
        start(Monitor::new().on_progress(|it| reports.borrow_mut().push(*it))).run().unwrap();
    let last = *reports.borrow().last().unwrap();
    assert_eq!(
        (last.bytes, last.total_bytes),
        (converted.mapped_bytes, Some(converted.mapped_bytes))
    );
    assert!(converted.bytes == 4 << 20 && converted.mapped_bytes < 2 << 20, "{converted:?}");
    reports.borrow_mut().dedup_by_key(|it| it.stage);
    assert!(reports.borrow().iter().map(|it| it.stage).eq(stages));
    folder.sh("gzip -dc < out > image");
    folder.assert_clean();
}

#[test]
#[ignore = "needs sfdisk and zip"]
fn a_bad_download_is_refused_and_a_doubtful_one_is_named() {
    let folder = Folder::default();
    fs::write(folder.join("disk"), noise(1, 1 << 18)).unwrap();
    folder.sh("seq 9999 > page.img.xz; qemu-img convert -O qcow2 disk cut.qcow2; truncate -s -40K cut.qcow2
        truncate -s 8M short; printf 'label: gpt\\n,4096\\n' | sfdisk -q --no-tell-kernel short; truncate -s 6M short
        cp disk a.img; echo attributes > ._a.img; zip -q mac.zip a.img ._a.img");
    folder.keelfs("convert page.img.xz out").assert_failure("its name says .xz");
    convert(&folder, "page.img.xz out --all");
    convert(&folder, "mac.zip out --force --bmap out.bmap");
    for (source, warning) in
        [("cut.qcow2", "seems truncated"), ("short", "GPT"), ("disk", "earlier disk")]
    {
        let said = folder.keelfs(&format!("convert {source} out --force")).assert_success().stderr;
        assert!(said.contains(warning), "{said}");
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_cut_that_no_partition_reaches_past_is_found() {
    let folder = Folder::default();
    folder.sh("truncate -s 24M chain; mke2fs -qF -t ext4 -E offset=1048576 volume 20M
        printf '2048,4M\\n10240,,5\\n12288,6M\\n26624\\n' | sfdisk -q --no-tell-kernel chain
        head -c 5M chain > first; head -c 12M chain > second
        truncate -s 12M volume; echo 2048 | sfdisk -q --no-tell-kernel volume");
    convert(&folder, "chain whole");
    for source in ["first", "second"] {
        folder.keelfs(&format!("convert {source} out")).assert_failure("truncated");
    }
    folder.sh("mke2fs -qF -t ext4 -b 4096 huge 8M; debugfs -w -R 'ssv blocks_count 0x7000000000004000' huge");
    folder.keelfs("convert huge out").assert_failure("truncated");
    // All that the table lists is there, and the superblock may be a leftover.
    let warning = folder.keelfs("convert volume out").assert_success().stderr;
    assert!(warning.contains("copied whole: the image is truncated"), "{warning}");
}
