//! Every `ulimit`, from far too little to enough.

use std::os::unix::fs::chown;

use keelfs_tests::suite::{copy_keelfs_to, wait_until};
use keelfs_tests::{Outcome, assert_clean, debugfs, keelfs, run};

use crate::{Bench, Running};

const COMMANDS: [&str; 4] = [
    "shell a.img -c 'echo a > f; kill fs-server; kill disk-driver; cat f'",
    "check a.img",
    "serve a.img --socket s --exit-with-stdin",
    "mkfs b.img --force --size 8M --from tree",
];

/// Each run must work or name the limit. The last must work, and the first command must have
/// met the limit.
fn sweep(bench: &Bench, name: &str, values: &[u64], run: impl Fn(u64, &str) -> Outcome) {
    bench.sh("mkdir -p tree/a; echo b > tree/a/b; chmod -R a+rX tree").assert_success();
    for command in COMMANDS {
        let works = values.iter().map(|&value| {
            let outcome = run(value, command);
            let is_named = outcome.code == Some(1) && outcome.stderr.contains(name);
            assert!(outcome.code == Some(0) || is_named, "{outcome:#?}");
            assert!(!outcome.stderr.contains("panicked"), "{outcome:#?}");
            !is_named
        });
        let works: Vec<_> = works.collect();
        assert!(works[works.len() - 1] && !works[0], "{command}: {works:?}");
    }
    assert_clean(&bench.image);
}

fn sweep_ulimit(flag: &str, name: &str, values: &[u64]) {
    let bench = Bench::new();
    sweep(&bench, name, values, |value, command| {
        bench.sh(&format!("ulimit {flag} {value}; exec $K {command}"))
    });
}

#[test]
fn too_few_descriptors_are_named() {
    // With three, the loader cannot open a library.
    sweep_ulimit("-n", "open files", &Vec::from_iter((4..44).chain([64])));
}

#[test]
fn too_little_address_space_is_named() {
    let mebibytes = (64..=320).step_by(16).chain([400]);
    sweep_ulimit("-v", "ulimit -v", &Vec::from_iter(mebibytes.map(|it| it << 10)));
}

#[test]
fn shared_memory_fits_under_a_limit_on_the_size_of_files() {
    // In sectors. The last is the size of the image, an eighth of the cache.
    sweep_ulimit("-f", "ulimit -f", &[0, 1, 2048, 8192, 32768]);
}

#[test]
#[ignore = "needs root, to act as a user who has no other process"]
fn too_few_threads_are_named() {
    const USER: u32 = 61_007;
    let bench = Bench::new();
    copy_keelfs_to(&bench.scratch.join("keelfs"));
    for path in [bench.scratch.path(), &bench.image] {
        chown(path, Some(USER), None).unwrap();
    }
    sweep(&bench, "ulimit -u", &Vec::from_iter((1..24).chain([40])), |value, command| {
        let user = format!("setpriv --reuid {USER} --regid {USER} --clear-groups");
        bench.sh(&format!("exec prlimit --nproc={value} {user} ./keelfs {command}"))
    });
}

#[test]
fn clients_are_refused_before_they_take_what_a_restart_needs() {
    for limit in ["-n 60", "-n 61", "-v 400000"] {
        let bench = Bench::new();
        let socket = bench.scratch.join("s");
        let script = format!("ulimit {limit}; exec $K serve a.img --socket s --exit-with-stdin");
        let serve = Running::start(bench.command("", &script).stdin(std::process::Stdio::piped()));
        wait_until("the socket appears", || socket.exists());
        let mut sessions = Vec::new();
        let refusal = loop {
            match libfs::Session::attach(&socket) {
                Ok(session) => sessions.push(session),
                Err(error) => break error.to_string(),
            }
        };
        assert!(refusal.contains("no room") && refusal.contains("ulimit"), "{refusal}");
        sessions[0].write("note", "precious").unwrap();
        let ask = |words: &[&str]| run(keelfs().args(words).arg("--socket").arg(&socket));
        // Under a limit on memory, even a connection's thread is too much for a full house.
        sessions.truncate(sessions.len() - usize::from(limit.starts_with("-v")) * 2);
        let mut status = None;
        wait_until("status gets through", || {
            status =
                serde_json::from_str::<serde_json::Value>(&ask(&["status", "--json"]).stdout).ok();
            status.is_some()
        });
        for service in status.unwrap()["services"].as_array().unwrap() {
            let pid = nix::unistd::Pid::from_raw(service["pid"].as_i64().unwrap() as i32);
            nix::sys::signal::kill(pid, nix::sys::signal::SIGKILL).unwrap();
        }
        sessions[0].sync().unwrap();
        drop(sessions);
        wait_until("stop gets through", || ask(&["stop"]).code == Some(0));
        serve.finish().assert_success();
        assert!(debugfs(&bench.image, "cat note").contains("precious"));
    }
}
