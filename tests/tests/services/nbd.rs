//! A qcow2 image, through a real qemu-nbd on a Unix socket.

use std::fs;
use std::path::PathBuf;

use keelfs_tests::suite::wait_until;
use keelfs_tests::{Scratch, Suite, run, tool};

use crate::fixtures::{Background, assert_holds, make_tree, put_under_fire, run_on, text};

struct Qcow2 {
    scratch: Scratch,
    file: PathBuf,
    uri: PathBuf,
}

impl Qcow2 {
    fn new() -> Self {
        let scratch = Scratch::new();
        let (raw, file) = (scratch.mke2fs("raw", "64M", "-t ext4 -b 1024"), scratch.join("qcow2"));
        run(tool("qemu-img").args(["convert", "-O", "qcow2"]).args([&raw, &file])).assert_success();
        let uri = format!("nbd+unix:///?socket={}", text(&scratch.join("socket"))).into();
        Self { scratch, file, uri }
    }

    fn serve(&self, options: &[&str], image: &str) -> Background {
        let (socket, ready) = (self.scratch.join("socket"), self.scratch.join("pid"));
        let _ = (fs::remove_file(&socket), fs::remove_file(&ready));
        let mut command = tool("qemu-nbd");
        command.args(["--socket", text(&socket), "--pid-file", text(&ready)]);
        let mut server = Background::start(command.args(options).arg(image));
        wait_until("qemu-nbd is ready", || {
            assert!(server.is_running(), "{}", server.stderr());
            ready.exists()
        });
        server
    }

    fn to_raw(&self) -> PathBuf {
        let raw = self.scratch.join("raw");
        run(tool("qemu-img").args(["convert", "-O", "raw"]).args([&self.file, &raw]))
            .assert_success();
        raw
    }
}

#[test]
fn the_connection_outlives_the_driver_and_honours_the_servers_limits() {
    let disk = Qcow2::new();
    let tree = make_tree(&disk.scratch, 200);
    let strict = "driver=blkdebug,align=4096,max-transfer=65536,image.driver=qcow2";
    // Without --persistent, qemu-nbd exits when its one connection closes.
    let image = format!("{strict},image.file.filename={}", text(&disk.file));
    let server = disk.serve(&["--image-opts"], &image);
    let log = put_under_fire(&disk.uri, &tree, &["disk-driver"], 40).assert_success().stderr;
    assert!(log.contains("disk-driver was killed"), "{log}");
    assert_eq!(server.finish().assert_success().stderr, "");
    assert_holds(&disk.to_raw(), &tree);
}

#[test]
fn a_killed_server_loses_no_write() {
    let disk = Qcow2::new();
    let tree = make_tree(&disk.scratch, 200);
    let server = disk.serve(&[], text(&disk.file));
    // With a small cache, file data goes to the server long before a flush.
    let suite = Suite::serve(&disk.uri, &["--cache", "1M"]);
    let session = libfs::Session::options().host_paths(true).attach(&suite.socket).unwrap();
    for name in crate::fixtures::read_tree(&tree).keys() {
        let copy = PathBuf::from("/tree").join(name);
        session.create_dir_all(copy.parent().unwrap()).unwrap();
        session.copy(format!("host:{}", text(&tree.join(name))), copy).unwrap();
    }
    drop(server);
    let server = disk.serve(&[], text(&disk.file));
    assert_eq!(suite.stop(), "");
    server.finish().assert_success();
    assert_holds(&disk.to_raw(), &tree);
}

#[test]
fn what_the_server_refuses_is_explained() {
    let disk = Qcow2::new();
    assert_eq!(run_on(&disk.file, &[], &["ls"]).assert_success().stdout, "lost+found\n");
    run_on(&disk.uri, &[], &["ls"]).assert_failure("cannot use the NBD server");
    let _server = disk.serve(&["--read-only", "--persistent"], text(&disk.file));
    run_on(&disk.uri, &[], &["ls"]).assert_failure("try --read-only");
    assert_eq!(run_on(&disk.uri, &["--read-only"], &["ls"]).stdout, "lost+found\n");
    let other = text(&disk.uri).replace("?", "other?");
    run_on(other, &["--read-only"], &["ls"]).assert_failure("refuses the export \"other\"");
    run_on(&disk.file, &[], &["ls"]).assert_failure("such as QEMU");
}
