//! What the command line does, done by a program that is not keelfs.

use std::cell::{Cell, RefCell};

use keelfs::transfer::{Compression, Incomplete, Merge, Source, Stage};
use keelfs::{Check, Mkfs, Monitor, Session, Transfer};
use keelfs_tests::debugfs;
use keelfs_tests::suite::keelfs_path;

use crate::site::{Site, tar};

fn mkfs<'a>(site: &Site) -> Mkfs<'a> {
    site.write("in.tar", tar("etc/hostname = keel, bin -> usr/bin, usr/bin/sh = 12345"));
    Mkfs::new(site.join("image")).source(site.join("in.tar")).program(keelfs_path())
}

#[test]
fn a_program_makes_the_same_image_as_the_command_line_and_checks_it() {
    let site = Site::new();
    let reports = RefCell::new(Vec::new());
    let monitor = Monitor::new().on_progress(|progress| reports.borrow_mut().push(*progress));
    mkfs(&site).label("root").epoch(5000).monitor(monitor).run().unwrap();
    site.sh("SOURCE_DATE_EPOCH=5000 keelfs mkfs other --from in.tar --label root; cmp image other");
    let (first, last) = (reports.borrow()[0], *reports.borrow().last().unwrap());
    assert_eq!((first.stage, last.stage), (Stage::Measuring, Stage::Copying));
    assert_eq!((last.entries, last.bytes, last.total_bytes), (3, 9, Some(9)));

    let check = || Check::new(site.join("image")).program(keelfs_path());
    assert!(check().run().unwrap().is_clean());
    debugfs(&site.join("image"), "sif /etc/hostname links_count 3");
    assert!(check().run().unwrap().problems[0].contains("counts 3 links"));
    let asked = Cell::new(0);
    let monitor = Monitor::new().cancel_when(|| asked.replace(asked.get() + 1) > 0);
    assert_eq!(libfs::errno(&check().monitor(monitor).run().unwrap_err()), Some(libc::EINTR));
    assert_eq!(libfs::errno(&mkfs(&site).run().unwrap_err()), Some(libc::EEXIST));
}

#[test]
fn a_cancelled_build_leaves_nothing() {
    let site = Site::new();
    for stage in [Stage::Measuring, Stage::Copying] {
        let is_cancelled = Cell::new(false);
        let monitor = Monitor::new()
            .on_progress(|it| is_cancelled.set(is_cancelled.get() || it.stage == stage));
        let error =
            mkfs(&site).monitor(monitor.cancel_when(|| is_cancelled.get())).run().unwrap_err();
        assert_eq!(
            (libfs::errno(&error), site.sh("ls -A")),
            (Some(libc::EINTR), "in.tar\n".into())
        );
    }
}

#[test]
fn a_program_copies_trees_and_hears_of_each_failure() {
    let site = Site::new();
    mkfs(&site).run().unwrap();
    site.write("over/bin/tool", "tool");
    let fs = Session::options().program(keelfs_path()).start(site.join("image")).unwrap();
    let heard = RefCell::new(String::new());
    let transfer =
        Transfer::new(&fs).monitor(Monitor::new().on_warning(|it| *heard.borrow_mut() += it));
    let overlay = Source::open(site.join("over")).unwrap();
    transfer.clone().merge(Merge::Overlay).import(overlay, "/").unwrap();
    let mut archive = Vec::new();
    transfer.export_stream("/usr", &mut archive, Compression::Zstd).unwrap();
    assert_eq!(transfer.import_stream(&archive[..], "/copy").unwrap().bytes, 9);
    transfer.get("/copy", site.join("out")).unwrap();
    assert_eq!(site.sh("cat out/bin/sh out/bin/tool"), "12345tool");

    let error = transfer.import_stream(&tar("../escape, fine")[..], "/").unwrap_err();
    assert_eq!(error.downcast::<Incomplete>().unwrap().failures, 1);
    assert!(heard.borrow().starts_with("../escape: refused") && fs.exists("/fine").unwrap());
}

#[test]
fn every_command_and_option_is_in_the_manual() {
    let site = Site::new();
    let help = site.sh("keelfs man pages; keelfs --help");
    let lines =
        help.split_once("Commands:\n").unwrap().1.lines().take_while(|line| !line.is_empty());
    let commands = Vec::from_iter(
        lines.filter_map(|it| it.split_whitespace().next()).filter(|it| *it != "help"),
    );
    assert_eq!(site.sh("ls pages").lines().count(), commands.len() + 1);
    for command in commands {
        let page = site.sh(&format!("cat pages/keelfs-{command}.1")).replace("\\-", "-");
        for line in site.sh(&format!("keelfs {command} -h")).lines().map(str::trim) {
            let option = line.split(' ').next().filter(|word| word.starts_with("--"));
            assert!(page.contains(option.unwrap_or_default()), "{command}: {line}");
        }
    }
    assert!(site.sh("cat pages/keelfs-shell.1").contains("whiteouts delete"));
}

#[test]
fn an_image_is_described_without_a_program_that_can_help() {
    let site = Site::new();
    // The script answers a confined job as the releases before those do.
    site.sh(r"keelfs mkfs image --label keel; printf '#!/bin/sh\nexit 2\n' > old; chmod +x old");
    for program in ["missing", "old"] {
        let info = keelfs::Info::new(site.join("image")).program(site.join(program)).run().unwrap();
        assert_eq!(info.volume.unwrap().label, b"keel");
    }
}
