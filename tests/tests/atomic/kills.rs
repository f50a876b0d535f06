//! SIGKILL of the whole command. `KEELFS_KILLS=500` makes a long run of it.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use keelfs_tests::assert_clean;
use keelfs_tests::judges::await_unlocked;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::folder::{Folder, ROOT_OFFSET};

pub const REDO: &str = "disk.keelfs-redo";
const SCRIPT: &str = "set -e; put tree /new; rm /old; echo new > /boot/old; put tree/1 /boot/1";

/// [`kill`] for a script that changes both volumes of a card.
pub fn kill_edit(folder: &Folder, awaits_redo: bool, delay: Duration) -> bool {
    let mut command = folder.command("shell disk --fstab --atomic -c");
    command.arg(SCRIPT);
    kill(command, awaits_redo.then_some(&folder.join(REDO)), delay)
}

/// Starts `command` on a folder's `disk`, and kills it `delay` after its start, or after `awaited`
/// has appeared. Returns whether it was still running.
pub fn kill(mut command: Command, awaited: Option<&Path>, delay: Duration) -> bool {
    let mut child = command.stderr(Stdio::null()).process_group(0).spawn().unwrap();
    while awaited.is_some_and(|it| !it.exists()) {
        if let Some(status) = child.try_wait().unwrap() {
            assert!(status.success());
            return false;
        }
        std::thread::sleep(Duration::from_micros(50));
    }
    std::thread::sleep(delay);
    killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL).unwrap();
    let status = child.wait().unwrap();
    assert!(status.success() || status.signal() == Some(libc::SIGKILL), "{status}");
    await_unlocked(&command.get_current_dir().unwrap().join("disk"));
    !status.success()
}

/// A card with a copy of itself as `pristine`, and the files that [`kill_edit`] puts on it.
pub fn card_with_tree(large_bytes: usize) -> Folder {
    let folder = Folder::with_card("32M");
    folder.sh("cp disk pristine; mkdir tree");
    (1..30).for_each(|index| folder.write_noise(&format!("tree/{index}"), index * 1500));
    folder.write_noise("tree/large", large_bytes);
    folder
}

/// Whether both volumes have the new files. They must else both have the old ones.
pub fn has_new_files(folder: &Folder, options: &str) -> bool {
    let script = "cat /boot/old; [ -e /old ] && [ ! -e /new ] && [ ! -e /boot/1 ] && cat /old && exit
        [ ! -e /old ]; cmp /new/large host:tree/large; cmp /new/29 host:tree/29; cmp /boot/1 host:tree/1";
    let seen = folder.shell(&format!("--fstab {options}"), script).assert_success().stdout;
    assert!(seen == "new\n" || seen == "old\nold\n", "{seen:?}");
    seen == "new\n"
}

#[test]
fn a_kill_leaves_the_old_files_or_the_new() {
    let wanted: u32 = std::env::var("KEELFS_KILLS").map_or(10, |it| it.parse().unwrap());
    // The larger one goes to the free blocks first.
    let folders = [2 << 20, 17 << 20].map(card_with_tree);
    let durations = folders.each_ref().map(|folder| {
        let start = Instant::now();
        folder.shell("--fstab --atomic", SCRIPT).assert_success();
        start.elapsed()
    });
    let (mut random, root) = (fastrand::Rng::with_seed(23), format!("disk?offset={ROOT_OFFSET}"));
    let (mut kills, mut while_applying, mut new) = (0, 0, 0);
    for trial in 0.. {
        if kills >= wanted && while_applying >= wanted / 4 {
            break;
        }
        assert!(trial < 100 * wanted, "the kills come too late");
        let (which, awaits_redo) = (usize::from(random.u8(..4) == 0), random.bool());
        let (folder, longest) =
            (&folders[which], durations[which] / if awaits_redo { 12 } else { 1 });
        folder.sh("cp pristine disk");
        if !kill_edit(
            folder,
            awaits_redo,
            longest.mul_f32(random.f32().powi(2 - i32::from(!awaits_redo))),
        ) {
            continue;
        }
        (kills, while_applying) =
            (kills + 1, while_applying + u32::from(folder.join(REDO).exists()));
        let is_new = has_new_files(folder, "--read-only");
        assert_eq!(has_new_files(folder, ""), is_new, "a reader saw other files");
        assert_clean(&folder.join(&root));
        assert_eq!(folder.cat(&root, "/old").is_empty(), is_new);
        if is_new {
            folder.sh(&format!("debugfs -R 'cat /new/large' '{root}' | cmp - tree/large"));
        }
        assert_eq!(
            folder.sh("keelfs check disk --partition 1 >&2; ls -A"),
            "disk\npristine\ntree\n"
        );
        new += u32::from(is_new);
    }
    println!("{kills} kills, {while_applying} of them with a redo file; {new} left the new files");
}
