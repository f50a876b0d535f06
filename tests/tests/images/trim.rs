//! `keelfs trim`: what was deleted is gone, whoever deleted it, and nothing else has changed.

use std::fs;
use std::os::unix::fs::MetadataExt;

use keelfs::transfer::Stage;
use keelfs_client::Connected;
use keelfs_tests::stopped::StoppedServer;
use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{LoopMount, debugfs};
use keelfs_wire::file::{Reply, Request};

use crate::fixtures::{Folder, digest, noise};

const LAYOUTS: [&str; 6] = [
    "-t ext4 -b 4096",
    "-t ext4 -b 1024 -O inline_data,meta_bg,^resize_inode -I 512",
    "-t ext4 -b 1024 -O ^metadata_csum,uninit_bg,inline_data",
    "-t ext4 -b 2048 -I 1024 -O ^has_journal",
    "-t ext3 -b 1024",
    "-t ext2 -b 1024 -I 128",
];

fn traces(folder: &Folder, word: &str) -> usize {
    folder.sh(&format!("tr -s '\\0' '\\n' < image | grep -acF {word} || :")).trim().parse().unwrap()
}

/// Every name, byte, attribute and time that keelfs can show.
fn listing(folder: &Folder) -> String {
    folder.keelfs("run --read-only image export / all.tar").assert_success();
    let times = folder.shell("stat / /* /*/*").stdout;
    digest(&folder.join("all.tar")) + &times
}

#[track_caller]
fn assert_trim_erases(folder: &Folder, words: &[&str]) {
    for word in words {
        assert!(traces(folder, word) > 0, "there is no {word} to erase");
    }
    let before = listing(folder);
    folder.keelfs("trim image --cache 1M").assert_success();
    for word in words {
        assert_eq!(traces(folder, word), 0, "{word}");
    }
    assert_eq!(listing(folder), before);
    folder.assert_clean();
}

#[test]
fn a_trimmed_image_is_small() {
    let folder = Folder::default();
    fs::write(folder.join("large"), noise(1, 40 << 20)).unwrap();
    folder.keelfs("mkfs image --size 200M").assert_success();
    folder.shell("put large large; sync; rm large; echo kept > small").assert_success();
    let stored = || folder.image().metadata().unwrap().blocks() * 512;
    assert!(stored() > 40 << 20);
    keelfs::Trim::new(folder.image()).program(keelfs_path()).run().unwrap();
    let journal: u64 = folder.superblock("Total journal blocks").parse().unwrap();
    assert!(stored() < journal * 4096 + (1 << 20), "{}", stored());
    assert_eq!(folder.shell("cat small").assert_success().stdout, "kept\n");
    folder.assert_clean();
}

#[test]
fn what_debugfs_deleted_and_what_mke2fs_did_not_overwrite_is_erased() {
    for options in LAYOUTS {
        let folder = Folder::with_tree();
        folder.sh(
            "rm tree/islands; cd tree; mkdir doomed tiny; : > tiny/a; : > tiny/GONENAME; : > cut
             for n in $(seq 200); do echo GONEDATA > files/many/GONENAME$n; : > doomed/GONENAME$n-$(seq -s- 30); done
             ln -s GONELINK link; { echo ok; yes GONETAIL | head -c 900; } > cut
             echo okGONETAIL > short; ln -s okGONETAIL alias
             cd ..; { head -c 4096 /dev/zero; yes OLDSTUFF; } | head -c 40M > image",
        );
        folder.sh(&format!(
            "mke2fs -q -F {options} -g 2048 -N 2048 -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 -d tree image"
        ));
        folder.index_directories();
        let long: Vec<_> = (1..=30).map(|number| number.to_string()).collect();
        let mut script: String = (1..=200)
            .map(|n| {
                format!("rm files/many/GONENAME{n}\nrm doomed/GONENAME{n}-{}\n", long.join("-"))
            })
            .collect();
        script += "rm tiny/GONENAME\nrm link\nsif cut size 2\nsif short size 2\n\
                   sif alias block[0] 0x6b6f\nsif alias size 2\n";
        if options.contains("ext4") {
            script += "fallocate files/large 2000 2400\n";
        }
        debugfs(&folder.image(), &script);
        // Inline data keeps its attribute's old size, which e2fsck puts right.
        folder.sh("e2fsck -fy image || test $? = 1");
        assert_trim_erases(&folder, &["GONE", "OLDSTUFF"]);
    }
}

#[test]
fn the_journal_is_erased_also_under_kills() {
    let folder = Folder::with_tree();
    folder.mke2fs("16M", "-t ext4 -b 1024 -d tree/files");
    folder.shell("mkdir GONE; sync; rmdir GONE").assert_success();
    debugfs(
        &folder.image(),
        &(0..300).step_by(11).map(|n| format!("rm many/{n}-é\n")).collect::<String>(),
    );
    assert!(traces(&folder, "GONE") > 0 && traces(&folder, "297-é") > 0);
    let before = listing(&folder);
    let suite = keelfs_tests::Suite::serve(folder.image(), &["--cache", "1M"]);
    let session = libfs::Session::attach(&suite.socket).unwrap();
    let mut channel = session.connection().further_channel().unwrap();
    let mut call = |request, victim: &str| {
        channel.submit(request).unwrap();
        suite.kill(victim);
        // A copy is a power cut.
        let driver = StoppedServer::new(suite.pid("disk-driver"));
        folder.sh("cp image cut");
        driver.resume();
        folder.sh("e2fsck -y -E journal_only cut");
        keelfs_tests::assert_clean(&folder.join("cut"));
        channel.next_reply().unwrap().unwrap()
    };
    let mut victims = ["fs-server", "block-server", "disk-driver"].into_iter().cycle();
    let mut next = Some(Default::default());
    while let Some(cursor) = next {
        let Reply::Scrubbed(rest) = call(Request::Scrub { cursor }, victims.next().unwrap()) else {
            panic!()
        };
        next = rest;
    }
    victims.take(3).for_each(|victim| drop(call(Request::EraseJournal, victim)));
    suite.stop();
    assert_eq!((traces(&folder, "GONE"), traces(&folder, "297-é")), (0, 0));
    assert_eq!(listing(&folder), before);
    folder.assert_clean();
}

#[test]
fn a_damaged_or_read_only_image_is_refused_and_unchanged() {
    let folder = Folder::with_tree();
    for (options, change, cause) in [
        ("-t ext2", "freeb $(debugfs -R 'bmap large 0' image)", "run e2fsck"),
        ("-t ext4 -O quota", "stats", "quota"),
    ] {
        folder.mke2fs("16M", &format!("{options} -d tree/files"));
        folder.sh(&format!("debugfs -w -R \"{change}\" image"));
        let before = digest(&folder.image());
        folder.keelfs("trim image").assert_failure(cause);
        assert_eq!(digest(&folder.image()), before);
    }
    assert_eq!(folder.keelfs("trim image --read-only").code, Some(2));
}

#[test]
fn a_cancelled_trim_leaves_a_clean_image() {
    let folder = Folder::with_tree();
    folder.mke2fs("600M", "-t ext4 -d tree");
    for stage in [Stage::Checking, Stage::Scrubbing, Stage::Trimming] {
        let is_reached = std::cell::Cell::new(false);
        let monitor = keelfs::Monitor::new()
            .on_progress(|progress| is_reached.set(is_reached.get() || progress.stage == stage))
            .cancel_when(|| is_reached.get());
        let trim = keelfs::Trim::new(folder.image()).program(keelfs_path());
        assert_eq!(libfs::errno(&trim.monitor(monitor).run().unwrap_err()), Some(libc::EINTR));
        folder.assert_clean();
    }
}

#[test]
fn xv6_loses_its_deleted_names_tails_and_log() {
    for format in ["xv6", "xv6-x86"] {
        let folder = Folder::default();
        folder.sh("yes GONEDATA | head -c 20000 > data");
        folder.keelfs(&format!("mkfs image --type {format}")).assert_success();
        folder.shell("put data a; put data b; mkdir d; touch d/kept d/GONENAME; sync; rm a; truncate -s 3 b; rm d/GONENAME").assert_success();
        // As xv6's own unlink would if it cleared only the number.
        let mut bytes = fs::read(folder.image()).unwrap();
        let at = bytes.windows(5).rposition(|it| it == b"kept\0").unwrap();
        bytes[at + 16..][..8].copy_from_slice(b"GONENAME");
        fs::write(folder.image(), bytes).unwrap();
        folder.keelfs("trim image").assert_success();
        assert_eq!(traces(&folder, "GONE") + traces(&folder, "DATA"), 0);
        assert_eq!(folder.shell("cat b; ls d").assert_success().stdout, "GONkept\n");
        folder.keelfs("check image").assert_success();
    }
}

#[test]
#[ignore = "needs root and a loop device"]
fn what_linux_deleted_is_erased_and_linux_reads_the_rest() {
    for options in LAYOUTS {
        let folder = Folder::with_tree();
        folder.mke2fs("40M", &format!("{options} -N 4096"));
        let on_linux = |script: &str| {
            let mount = LoopMount::new(&folder.image(), "rw");
            folder.sh(&format!("top=$PWD; cd {}; {script}", mount.path().display()));
        };
        on_linux(
            "cp -a $top/tree/files .; mkdir doomed; ln -s GONELINK link; echo GONEDATA > tiny
             for n in $(seq 900); do echo GONEDATA > doomed/GONENAME$n; done; : > doomed/kept
             yes GONEDATA | head -c 9M > large; setfattr -n user.a -v GONEVALUE files link -h 2> /dev/null || :
             setfattr -n user.b -v $(yes GONEVALUE | head -50 | tr -d '\\n') tiny files/large
             setfattr -n user.c -v kept files/large; sync -f .
             rm large link tiny doomed/GONE*; setfattr -x user.a files; setfattr -x user.b files/large
             sync -f .; fallocate -l 20M reserved 2> /dev/null || :",
        );
        assert_trim_erases(&folder, &["GONE"]);
        on_linux(
            "diff -r --no-dereference $top/tree/files files; rm -f reserved; cp -a files again",
        );
        folder.assert_clean();
    }
}
