//! Paths, commands and transfers across mount points.

use std::fs;
use std::io::Write;

use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{run, tool};
use libfs::{Inode, Session};

use crate::card::{BOOT, Card, DATA, FSTAB, ROOT};

#[test]
fn paths_lead_in_and_out_of_volumes() {
    let card = Card::new(FSTAB);
    let script = "echo one > /boot/a; mkdir /boot/sub; echo two > /etc/b
        ln -s /etc/b /boot/absolute; ln -s ../../etc /boot/sub/relative; ln -s ../boot/new /etc/dangling
        cat /boot/absolute /boot/sub/relative/b /srv/data/../../boot/./sub/../a
        echo three > /etc/dangling; cd /boot/sub; pwd; cat ../../boot/new; readlink -f relative
        cd /srv/data; mv /srv /var; pwd -P; cd ..; ls; stat -c %i /boot /var/data /
        find / -xdev -name '[ab]' ; find / -name '[ab]'; df /etc/dangling | grep -c 'disk:1 .* /boot$'
        df | wc -l; du -x / | grep -c boot || true; du / | grep -c /boot/sub";
    assert_eq!(
        card.shell("--fstab", script).assert_success().stdout,
        "two\ntwo\none\n/boot/sub\nthree\n/etc\n/var/data\ndata\n2\n2\n2\n/etc/b\n/boot/a\n/etc/b\n1\n4\n0\n1\n"
    );
    assert_eq!([card.names(BOOT, "/"), card.names(ROOT, "/boot")], ["a absolute new sub", ""]);
    card.assert_clean(&[BOOT, ROOT, DATA]);
}

#[test]
fn mv_copies_between_volumes_and_a_mount_point_stays() {
    let card = Card::new(FSTAB);
    let script = "mkdir -p /d/e; echo x > /d/f; ln /d/f /d/e/g; chown 5:6 /d/f; mv /d /boot
        mv /boot/d /srv/data/d; stat -c '%h %u:%g' /srv/data/d/e/g; cp -a /srv/data/d /boot/copy";
    assert_eq!(card.shell("--fstab", script).assert_success().stdout, "2 5:6\n");
    assert_eq!([ROOT, BOOT, DATA].map(|it| card.names(it, "/")), ["boot etc srv", "copy", "d"]);
    assert!(card.debugfs(BOOT, "stat /copy/f").contains("Links: 2"));
    card.shell("--fstab", "ln /etc/fstab /boot/link").assert_failure("ross-device");
    for script in ["rmdir /boot", "mv /boot /other", "mkdir /m; mv -T /m /boot", "rm -r /srv"] {
        card.shell("--fstab", script).assert_failure("busy");
    }
    assert_eq!([card.names(ROOT, "/srv"), card.names(DATA, "/")], ["data", ""]);
    card.assert_clean(&[BOOT, ROOT, DATA]);
}

#[test]
fn whole_trees_are_split_and_joined() {
    let card = Card::new(FSTAB);
    let tree = card.make_tree(200);
    for folder in ["boot/sub", "etc"] {
        fs::hard_link(tree.join(folder).join("1"), tree.join(folder).join("link")).unwrap();
    }
    let tar = |words: &str| {
        run(tool("tar").current_dir(card.scratch.path()).args(words.split(' '))).assert_success()
    };
    tar("-cf in.tar -C tree .");
    // The second time, each file takes the place of another.
    let script = "import in.tar /; cd /boot; put tree/boot tree/etc tree/srv tree/usr ..; get / got; export / out.tar";
    card.shell("--fstab", script).assert_success();
    card.assert_holds_tree();
    card.assert_is_tree(&card.scratch.join("got"));
    fs::create_dir(card.scratch.join("out")).unwrap();
    tar("-xf out.tar -C out");
    card.assert_is_tree(&card.scratch.join("out"));
    assert_eq!(tar("-tvf out.tar").stdout.matches(" link to ").count(), 2);

    fs::hard_link(tree.join("etc/2"), tree.join("boot/across")).unwrap();
    tar("-cf across.tar -C tree etc/2 boot/across");
    card.shell("--fstab", "import across.tar /").assert_failure("ross-device");
    tar("-cf over.tar -C tree --transform s,etc/2,srv/data, etc/2");
    card.shell("--fstab", "import over.tar /").assert_failure("busy");
}

#[test]
fn the_library_joins_volumes_too() {
    let card = Card::new(FSTAB);
    let mut options = Session::options();
    let fs = options.program(keelfs_path()).fstab(true).mount(3, "/srv").start(&card.disk).unwrap();
    let mounts = fs.mounts().unwrap();
    let places =
        Vec::from_iter(mounts.iter().map(|it| (it.partition, it.directory.to_str().unwrap())));
    assert_eq!(places, [(Some(2), "/"), (Some(3), "/srv"), (Some(1), "/boot")]);
    let mut file = fs.create("/boot/kept").unwrap();
    assert_eq!(fs.metadata(Inode(file.ino())).unwrap().dev(), mounts[2].dev);
    let errno = |outcome: std::io::Result<()>| libfs::errno(&outcome.unwrap_err()).unwrap();
    assert_eq!(errno(fs.rename("/boot/kept", "/srv/kept")), libc::EXDEV);
    assert_eq!(errno(fs.hard_link(&file, "/kept")), libc::EXDEV);
    assert_eq!(errno(fs.exchange("/etc", "/boot")), libc::EBUSY);
    assert_eq!(errno(options.attach("socket").map(drop)), libc::EINVAL);
    // The file alone keeps the services running.
    drop(fs);
    file.write_all(b"still open").unwrap();
    drop(file);
    assert_eq!(card.debugfs(BOOT, "cat /kept"), "still open");
    card.assert_clean(&[BOOT, ROOT, DATA]);
}
