//! What the kernel leaves to the gateway: set-id bits, ext4's own flags, and files without a name.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use keelfs_tests::suite::wait_until;

use crate::fixtures::Mount;

const AS_USER: &str = "setpriv --reuid 7 --regid 7 --clear-groups";

#[test]
#[ignore = "needs root for FUSE"]
fn set_id_bits_go_only_for_those_who_may_change_the_file() {
    let mut mount = Mount::new("16M", "--allow-other");
    let script = format!(
        "mkdir folder own-folder; for name in program own written allocated; do echo a > $name; done
        chown 7:7 own own-folder; chmod 2775 *folder; chmod 6755 program own; chmod 6777 written allocated
        {AS_USER} chown : folder own-folder program own || :
        {AS_USER} sh -ec 'echo b >> written; fallocate -l 9000 allocated'
        stat -c %a folder own-folder program own written allocated"
    );
    assert_eq!(mount.sh(&script).assert_success().stdout, "2775\n2775\n6755\n755\n777\n777\n");
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn only_root_may_have_a_file_s_data_journalled() {
    let mut mount = Mount::new("16M", "--allow-other");
    mount.sh("touch own; chown 7 own").assert_success();
    let refused = mount.sh(&format!("{AS_USER} chattr +j own"));
    assert!(refused.stderr.contains("not permitted"), "{refused:?}");
    mount.sh(&format!("chattr +j own; {AS_USER} chattr +d own")).assert_success();
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_file_without_a_name_lasts_as_long_as_any_descriptor_of_it() {
    let mut mount = Mount::new("16M", "--socket socket");
    let (free, name) =
        (mount.free_inodes(), |file: &File| format!("/proc/self/fd/{}", file.as_raw_fd()));
    let mut file =
        File::options().write(true).custom_flags(libc::O_TMPFILE).open(mount.join("")).unwrap();
    file.write_all(b"kept").unwrap();
    let path = File::options().read(true).custom_flags(libc::O_PATH).open(name(&file)).unwrap();
    drop(file);
    mount.kill_gateway();
    fs::write(mount.join("next"), "other").unwrap();
    assert_eq!(fs::read(name(&path)).unwrap(), b"kept");
    drop(path);
    wait_until("it is freed", || mount.free_inodes() == free - 1);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_removed_file_stays_held_after_more_pins_than_the_gateway_keeps() {
    let mut mount = Mount::new("16M", "");
    let (path, mut only_path) = (mount.join("file"), File::options());
    only_path.read(true).custom_flags(libc::O_PATH);
    for round in 0..18_000 {
        fs::write(&path, "x").unwrap();
        let held = only_path.open(&path).unwrap();
        fs::remove_file(&path).unwrap();
        let read = fs::read(format!("/proc/self/fd/{}", held.as_raw_fd()));
        assert_eq!(read.ok().as_deref(), Some(&b"x"[..]), "in round {round}");
    }
    mount.unmount();
}
