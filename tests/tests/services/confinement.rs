//! What a server may touch, and who may reach the socket.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use keelfs_tests::suite::copy_keelfs_to;
use keelfs_tests::{Suite, run};

use crate::fixtures::{SERVICES, fresh_image};

#[test]
fn every_thread_of_a_server_is_confined_and_only_the_driver_has_the_image() {
    let (scratch, image) = fresh_image();
    // Left open for the supervisor to inherit, as a careless parent would.
    let stray = nix::unistd::dup(fs::File::create(scratch.join("stray")).unwrap()).unwrap();
    let suite = Suite::serve(&image, &[]);
    drop(stray);
    suite.shell("kill block-server").assert_success();
    for service in SERVICES {
        // A server claims this only after it has tried to open a file and a socket.
        assert_eq!(suite.service(service)["seccomp"], true);
        let process = format!("/proc/{}", suite.pid(service));
        let list = |folder| fs::read_dir(format!("{process}/{folder}")).unwrap().flatten();
        for thread in list("task") {
            let status = fs::read_to_string(thread.path().join("status")).unwrap();
            assert!(
                status.contains("Seccomp:\t2") && status.contains("NoNewPrivs:\t1"),
                "{status}"
            );
        }
        let files: Vec<_> = list("fd")
            .filter_map(|descriptor| fs::read_link(descriptor.path()).ok())
            .filter(|it| it.is_absolute() && it != "/dev/null" && it.exists())
            .collect();
        let expected = (service == "disk-driver").then(|| image.canonicalize().unwrap());
        assert_eq!(files, Vec::from_iter(expected), "{service}");
        assert!(!fs::read_to_string(format!("{process}/environ")).unwrap().contains("CARGO"));
    }
    assert_eq!(fs::metadata(&suite.socket).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
#[ignore = "needs root, to act as another user"]
fn another_user_cannot_attach() {
    let (scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let program = scratch.join("keelfs");
    copy_keelfs_to(&program);
    let open_up =
        |path: &std::path::Path| fs::set_permissions(path, PermissionsExt::from_mode(0o777));
    for path in [scratch.path(), &program, suite.socket.parent().unwrap()] {
        open_up(path).unwrap();
    }
    for cause in ["Permission denied", "belong to another user"] {
        for words in [&["shell", "-c", "mkdir a"][..], &["status"], &["stop"]] {
            let mut stranger = Command::new(&program);
            stranger.args(words).arg("--socket").arg(&suite.socket).uid(65534).gid(65534);
            run(&mut stranger).assert_failure(cause);
        }
        // The peer's credentials must keep it out when the socket's mode no longer does.
        open_up(&suite.socket).unwrap();
    }
    assert_eq!(suite.shell("ls").assert_success().stdout, "lost+found\n");
}
