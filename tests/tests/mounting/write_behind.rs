//! A mount without a socket, which answers before fs-server has made a change.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use keelfs_tests::stopped::StoppedServer;
use keelfs_tests::suite::wait_until;
use keelfs_tests::{debugfs, run, tool};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixtures::{Mount, spawn_blocked};

/// Finds the processes of the mount's own suite, which has no socket to ask.
struct Suite(String);

impl Suite {
    fn of(mount: &Mount) -> Self {
        let image = mount.bench.image().canonicalize().unwrap();
        let holds_image = |process: &fs::DirEntry| {
            let mut open = fs::read_dir(process.path().join("fd")).into_iter().flatten().flatten();
            fs::read(process.path().join("comm")).is_ok_and(|name| name == b"disk-driver\n")
                && open.any(|it| fs::read_link(it.path()).is_ok_and(|path| path == image))
        };
        let driver = fs::read_dir("/proc").unwrap().flatten().find(holds_image).unwrap();
        let status = fs::read_to_string(driver.path().join("status")).unwrap();
        Self(status.lines().find_map(|it| it.strip_prefix("PPid:")).unwrap().trim().to_owned())
    }

    fn find(&self, name: &str) -> Option<Pid> {
        let found = run(tool("pgrep").args(["--newest", "--exact", "--parent", &self.0, name]));
        found.stdout.trim().parse().ok().map(Pid::from_raw)
    }
}

/// What Linux or e2fsck would find after a power cut now.
fn after_a_power_cut(mount: &Mount, request: &str) -> String {
    let copy = mount.bench.0.join("copy");
    fs::copy(mount.bench.image(), &copy).unwrap();
    run(tool("e2fsck").args(["-y", "-E", "journal_only"]).arg(&copy));
    debugfs(&copy, request).split_once('\n').unwrap().1.to_owned()
}

#[test]
#[ignore = "needs root for FUSE"]
fn changes_are_answered_while_fs_server_is_stopped_and_fsync_is_not() {
    let mut mount = Mount::new("32M", "");
    fs::write(mount.join("first"), "takes the lease").unwrap();
    let stopped = StoppedServer::new(Suite::of(&mount).find("fs-server").unwrap());
    fs::create_dir(mount.join("folder")).unwrap();
    let mut file = File::create(mount.join("folder/file")).unwrap();
    // `metadata` would ask for the time of birth, and so wait for fs-server.
    let told = nix::sys::stat::fstat(&file).unwrap();
    file.write_all(b"behind").unwrap();
    std::thread::scope(|scope| {
        let sync = spawn_blocked(scope, || file.sync_all());
        stopped.resume();
        sync.join().unwrap().unwrap();
    });
    assert_eq!(after_a_power_cut(&mount, "cat /folder/file"), "behind");
    let stored = after_a_power_cut(&mount, "stat /folder/file");
    assert!(stored.contains(&format!("Inode: {} ", told.st_ino)), "{stored}");
    drop(file);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_write_that_asks_to_be_durable_is() {
    let mut mount = Mount::new("32M", "");
    let mut options = File::options();
    options.write(true).create(true).custom_flags(libc::O_DSYNC);
    let mut file = options.open(mount.join("file")).unwrap();
    file.write_all(b"durable").unwrap();
    assert_eq!(after_a_power_cut(&mount, "cat /file"), "durable");
    drop(file);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_full_image_fails_the_call_itself_and_keeps_all_that_succeeded() {
    let mut mount = Mount::new("16M", "");
    let (mut sizes, mut rng) = (Vec::new(), fastrand::Rng::with_seed(1));
    let mut fill = |len_max: usize| -> std::io::Result<()> {
        loop {
            let mut file = File::create(mount.join(sizes.len().to_string()))?;
            sizes.push(0);
            for _ in 0..3 {
                *sizes.last_mut().unwrap() += file.write(&vec![7; rng.usize(..=len_max)])? as u64;
            }
        }
    };
    // First the blocks run out, and then the inodes.
    for len_max in [20_000, 0] {
        assert_eq!(fill(len_max).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    }
    assert!(!mount.unmount().contains("read-only"));
    mount.mount("");
    let size = |number: usize| fs::metadata(mount.join(number.to_string())).unwrap().len();
    assert_eq!(Vec::from_iter((0..sizes.len()).map(size)), sizes);
    mount.unmount();
}

/// `KEELFS_GATEWAY_KILLS` makes it longer.
#[test]
#[ignore = "needs root for FUSE"]
fn tar_notices_no_death() {
    let wanted = std::env::var("KEELFS_GATEWAY_KILLS").map_or(60, |it| it.parse().unwrap());
    let mut mount = Mount::new("256M", "");
    mount.sh("tar -cf ../tree.tar -C /usr/include linux").assert_success();
    let script = "while [ ! -e stop ]; do
        rm -rf mnt/linux; tar -xf tree.tar -C mnt; tar -df tree.tar -C mnt; done";
    let mut program = mount.bench.command("", script).spawn().unwrap();
    let (suite, mut rng) = (Suite::of(&mount), fastrand::Rng::with_seed(1));
    for round in 0..2 * wanted {
        let others = ["fs-server", "block-server", "disk-driver"];
        let name = if round % 2 == 0 { "fuse-gateway" } else { others[rng.usize(..3)] };
        std::thread::sleep(Duration::from_millis(rng.u64(..30)));
        let is_killed = || suite.find(name).is_some_and(|it| kill(it, Signal::SIGKILL).is_ok());
        wait_until("there is one to kill", is_killed);
    }
    fs::write(mount.bench.0.join("stop"), "").unwrap();
    assert!(program.wait().unwrap().success());
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE, and acl"]
fn what_the_image_decides_is_not_answered_ahead_of_it() {
    let mut mount = Mount::new("16M", "");
    let script = "touch first; umask 022; mkdir acl group sealed; chown :7 group; chmod g+s group
        setfacl -d -m o::- acl; touch sealed/first; chattr +i sealed; fails touch sealed/second
        touch acl/file group/file; stat -c '%a %g' acl/file group/file";
    assert_eq!(mount.sh(script).assert_success().stdout, "640 0\n644 7\n");
    mount.unmount();
    run(tool("tune2fs").args(["-E", "mount_opts=max_dir_size_kb=4"]).arg(mount.bench.image()));
    mount.mount("");
    mount.sh("mkdir capped; cd capped; fails touch $(seq 1000); touch ../last").assert_success();
    assert!(!mount.unmount().contains("read-only"));
}
