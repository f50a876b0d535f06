//! The commands that coreutils cannot judge.

use keelfs_tests::suite::shell;
use keelfs_tests::{Suite, assert_clean, debugfs};

use crate::fresh_image;

#[test]
fn every_command_has_help_and_refuses_an_unknown_option() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let listing = suite.shell("help").assert_success().stdout;
    let groups = listing.lines().take_while(|line| !line.is_empty());
    let names: Vec<_> = groups.flat_map(|line| line[10..].split(' ')).collect();
    assert_eq!(names.len(), 62);
    for name in names {
        assert!(suite.shell(&format!("help {name}")).stdout.starts_with(&format!("Usage: {name}")));
        // These take any argument as text.
        if !["echo", "printf", "true", "false", ":", "test"].contains(&name) {
            assert_eq!(suite.shell(&format!("{name} --bogus")).code, Some(2), "{name}");
        }
    }
}

#[test]
fn tree_and_hexdump_draw_as_their_namesakes() {
    let (_scratch, image) = fresh_image();
    let tree = shell(&image, "mkdir -p t/a/b; touch t/a/f t/.h; ln -s a t/z; tree t; tree -dL1 t");
    let expected = "t\n├── a\n│   ├── b\n│   └── f\n└── z -> a\n\n3 directories, 2 files\n";
    assert_eq!(tree.stdout, format!("{expected}t\n└── a\n\n2 directories\n"));
    let dump = shell(&image, "truncate -s 48 f; echo hi >> f; hexdump -C f; hexdump -s 0x30 f");
    let expected = "\
00000000  00 00 00 00 00 00 00 00  00 00 00 00 00 00 00 00  |................|
*
00000030  68 69 0a                                          |hi.|
00000033
0000030 6968 000a                              
0000033
";
    assert_eq!(dump.stdout, expected);
}

#[test]
fn owners_devices_and_attributes_reach_the_disk() {
    let (_scratch, image) = fresh_image();
    let script = r#"set -e; mkdir etc; echo 'web:x:33:33::/:' > etc/passwd; echo 'staff:x:50:' > etc/group
        touch f; chown web:staff f; mknod -m 600 sda b 8 0x10; chown 100000 sda; touch -d 2001-02-03 f sda
        setfattr -n user.a -v 'x"y' f; setfattr -n user.gone f; setfattr -x user.gone f
        setfattr -n security.b -v 0x00ff01 f; cp -a f g
        ls -l g sda; getfattr g; getfattr -d -m - /g; getfattr -n user.a --only-values g"#;
    let expected = r#"-rw-r--r-- 1 web    staff     0 Feb  3  2001 g
brw------- 1 100000 root  8, 16 Feb  3  2001 sda
# file: g
user.a

# file: g
security.b=0sAP8B
user.a="x\"y"

x"y"#;
    assert_eq!(shell(&image, &format!("umask 022; {script}")).assert_success().stdout, expected);
    let seen = debugfs(&image, "stat g\nstat sda");
    for fact in ["User:    33   Group:    50", "security.b (3) = 00 ff 01", "08:16"] {
        assert!(seen.contains(fact), "{fact} in {seen}");
    }
    shell(&image, "chown nobody f").assert_failure("no such user");
    assert_clean(&image);
}

#[test]
fn du_and_df_count_blocks() {
    let (_scratch, image) = fresh_image();
    let script = "mkdir d; head -c 1M /dev/zero > d/f; ln d/f d/g; truncate -s 1G d/hole; du d; du -sh d; df -T";
    let output = shell(&image, script).assert_success().stdout;
    assert!(output.starts_with("1028\td\n1.1M\td\nFilesystem"), "{output}");
    let row: Vec<_> = output.lines().last().unwrap().split_whitespace().collect();
    let free_blocks = debugfs(&image, "stats -h");
    let free_blocks =
        free_blocks.lines().find_map(|line| line.strip_prefix("Free blocks:")).unwrap();
    let number = |text: &str| text.trim().parse::<u64>().unwrap();
    assert_eq!((row[1], number(row[2]) - number(row[3])), ("ext4", number(free_blocks) * 4));
}

#[test]
fn every_failpoint_kills_its_server_and_loses_nothing() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let listing = suite.shell("failpoint").assert_success().stdout;
    let points: Vec<Vec<_>> =
        listing.lines().skip(1).map(|it| it.split_whitespace().collect()).collect();
    assert_eq!(points.len(), 6);
    for point in points {
        let (name, restarts) = (point[0], || suite.service(point[1])["restarts"].as_u64().unwrap());
        let before = restarts();
        // Enough commits to fill the journal, which forces a checkpoint.
        let commits = if name == "mid-checkpoint" { 400 } else { 1 };
        let work = "echo x >> log; mkdir d; sync; rmdir d\n".repeat(commits);
        let outcome =
            suite.shell(&format!("set -e; : > log; failpoint {name}\n{work} wc -l < log"));
        assert_eq!(outcome.assert_success().stdout, format!("{commits}\n"));
        assert_eq!(restarts(), before + 1, "{name}");
    }
    suite.stop();
    assert_clean(&image);
}

#[test]
fn crash_keeps_what_was_synced_and_finds_the_directory_again() {
    let (_scratch, image) = fresh_image();
    shell(&image, "crash").assert_failure("--force");
    let script = "set -e; mkdir d; cd d; echo kept > f; sync; journal; (crash --force); pwd; cat f";
    let output = shell(&image, script).assert_success().stdout;
    assert!(output.contains("\ntransaction ") && output.ends_with("/d\nkept\n"), "{output}");
    assert_clean(&image);
}

#[test]
fn ps_kill_stats_and_trace_see_the_servers() {
    let (_scratch, image) = fresh_image();
    let script = "set -e; kill fs-server disk-driver; ps | grep -c ' 1  running'
        trace { mkdir d; sync; } | cat; stats | grep '^commits'";
    let output = shell(&image, script).assert_success().stdout;
    assert!(output.starts_with("2\n"), "{output}");
    for hop in ["client -> fs-server", "fs-server -> block-server", "block-server -> disk-driver"] {
        assert!(output.contains(hop), "{output}");
    }
    assert!(!output.ends_with(" 0\n"), "{output}");
    shell(&image, "kill 1").assert_failure("no such service");
}

#[test]
fn chown_reads_an_owner_as_gnu_does() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let users = r"pi:x:1000:1001::/:\na.b:x:2:3::/:\n7:x:70:71::/:\nbare:x:9\n";
    let setup = format!("mkdir etc; printf '{users}' > etc/passwd; echo staff:x:50: > etc/group");
    suite.shell(&setup).assert_success();
    for (owner, wanted) in [
        ("pi", Some("1000:6")),
        ("pi:", Some("1000:1001")),
        ("root:", Some("0:0")),
        (":staff", Some("5:50")),
        (":", Some("5:6")),
        ("''", Some("5:6")),
        ("pi.staff", Some("1000:50")),
        ("pi.", Some("1000:1001")),
        ("1.2", Some("1:2")),
        ("a.b", Some("2:6")),
        ("a.b:", Some("2:3")),
        ("7:", Some("70:71")),
        ("+7:+8", Some("7:8")),
        ("1000:", None),
        ("bare:", None),
        ("nobody:", None),
        ("pi:staff:", None),
    ] {
        let script = format!("touch f; chown 5:6 f; chown {owner} f || echo no; stat -c %u:%g f");
        assert_eq!(suite.shell(&script).stdout.trim_end(), wanted.unwrap_or("no\n5:6"), "{owner}");
    }
}

#[test]
fn edit_runs_the_command_that_it_is_given() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let script = "set -e; EDITOR=false; echo aa > 'f g'; chown 3:4 'f g'; chmod 640 'f g'
        edit --with 'sed -i s/a/b/\n' 'f g'; edit --with 'echo made >' new; stat -c '%u:%g %a' 'f g'";
    assert_eq!(suite.shell(script).assert_success().stdout, "3:4 640\n");
    suite
        .shell("edit --with 'f() { echo lost > \"$1\"; false; }; f' 'f g'")
        .assert_failure("nothing is saved");
    assert_eq!(suite.shell("edit --with ' ' 'f g'").code, Some(2));
    assert_eq!(suite.shell("cat 'f g' new").stdout, "ba\nmade\n");
    suite.stop();
    assert_clean(&image);
}

#[test]
fn test_does_not_take_damage_for_absence() {
    let (_scratch, image) = fresh_image();
    shell(&image, "touch f; test -c /dev/null -a -O f -a -w f").assert_success();
    let nested = shell(&image, &format!("test {} x", r"\( ".repeat(10_000)));
    assert!(nested.code == Some(2) && nested.stderr.contains("nest deeper"), "{}", nested.stderr);
    debugfs(&image, "sif f checksum 1");
    let outcome = shell(&image, "test -e f; echo $?");
    assert!(outcome.stdout == "2\n" && outcome.stderr.contains("corrupt"), "{}", outcome.stderr);
}

#[test]
fn grep_takes_a_long_list_of_paths_as_patterns() {
    let (scratch, image) = fresh_image();
    let paths = (0..15_000).map(|index| format!("/usr/lib/file{}.so\n", index * 7919));
    std::fs::write(scratch.join("list"), String::from_iter(paths)).unwrap();
    let script = format!("grep -cFxf host:{0} host:{0}", scratch.join("list").display());
    assert_eq!(shell(&image, &script).assert_success().stdout, "15000\n");
}
