//! A request that waits for its own commit, as `chattr +S` and `+D` ask, happens once.

use std::sync::{Arc, Mutex};

use keelfs_tests::export::{Command, Export};
use keelfs_tests::suite::shell;
use keelfs_tests::{Scratch, Suite, assert_clean, debugfs};
use nix::sys::signal::{Signal, kill};

#[test]
fn a_kill_during_its_commit_does_not_repeat_it() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4");
    shell(&image, "touch log; mkdir spool").assert_success();
    debugfs(&image, "sif log flags 0x80008\nsif spool flags 0x90000");
    let victim = Arc::new(Mutex::new(None));
    let seen = Arc::clone(&victim);
    let export = Export::serve(&image, move |command| {
        if matches!(command, Command::Flush)
            && let Some(pid) = seen.lock().unwrap().take()
        {
            kill(pid, Signal::SIGKILL).unwrap();
        }
        true
    });
    let suite = Suite::serve(&export.uri, &[]);
    suite.shell("touch first").assert_success();
    for script in ["echo once >> log", "mkdir spool/new"] {
        let pid = suite.pid("fs-server");
        *victim.lock().unwrap() = Some(pid);
        suite.shell(script).assert_success();
        assert_ne!(suite.pid("fs-server"), pid);
    }
    assert_eq!(suite.shell("cat log").stdout, "once\n");
    suite.stop();
    assert_clean(&image);
}
