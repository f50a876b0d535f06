//! What `get` leaves when the host refuses some of it.

use crate::site::Site;

/// `t` and `image` have the files 100 to 399. Each tenth has 9,000 bytes, and the others 300.
fn with_small_files() -> Site {
    let site = Site::new();
    for number in 100..400 {
        let repeats = if number % 10 == 0 { 3000 } else { 100 };
        site.write(&format!("t/{number}"), number.to_string().repeat(repeats));
    }
    site.sh("chmod 666 t/*1; chmod 4500 t/*2; touch -d @1234567890 t/*; keelfs mkfs image --from t
        mkdir out");
    site
}

fn listing(site: &Site, top: &str) -> String {
    site.sh(&format!("cd {top}; stat -c '%n %a %Y %u' [1-3]*; cksum [1-3]*"))
}

#[test]
fn each_file_that_fails_is_named_once_and_the_others_are_whole() {
    let site = with_small_files();
    let suite = keelfs_tests::Suite::serve(site.join("image"), &[]);
    let socket = suite.socket.display();
    let outcome = site.run(&format!("ulimit -f 4; keelfs shell --socket {socket} -c 'get /. out'"));
    let complaints = outcome.assert_failure("File too large").stderr;
    assert_eq!(complaints.lines().count(), 30, "{complaints}");
    for number in (100..400).step_by(10) {
        assert_eq!(complaints.matches(&format!("out/{number}: File too large")).count(), 1);
    }
    suite.stop();
    site.sh("rm t/*0 out/*0");
    assert_eq!(listing(&site, "out"), listing(&site, "t"));
}

#[test]
#[ignore = "needs root, to mount"]
fn a_full_host_leaves_one_incomplete_file_and_names_it() {
    let site = with_small_files();
    for size in ["40k", "400k"] {
        let script = format!(
            "mount -t tmpfs -o size={size} none out; keelfs run image get /. out 2> log && exit 1
            cd out; for name in [1-3]*; do cmp -s $name ../t/$name || echo $name; done"
        );
        let incomplete = site.sh(&format!("unshare --mount sh -ec '{script}'"));
        let log = site.sh("cat log");
        assert_eq!(incomplete.lines().count(), 1, "{incomplete}");
        assert!(log.contains(&format!("out/{}: No space left", incomplete.trim())), "{log}");
    }
}
