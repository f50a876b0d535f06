//! Device tables and `file_contexts`, judged by genext2fs and libselinux.

use fastrand::Rng;
use keelfs_tests::debugfs;

use crate::site::{Site, member, tar, tar_of};

const TABLE: &str = "\
# name type mode uid gid major minor start inc count
/dev d 755 0 0 - - - - -
/dev/tty c 620 0 5 4 0 0 1 2
/dev/hda b 640 0 6 3 1 1 1 3
/bin/su f 4755 0 0 - - - - -
";
const NODES: &str = "k stat -c '%n %a %u:%g %t:%T' /bin/su $(k find /dev ! -type d)";

/// As editors of other systems save it.
fn retypings(text: &str) -> [Vec<u8>; 7] {
    let windows = format!("\u{feff}{}", text.replace(' ', " \t").replace('\n', "  \r\n"));
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let joined = String::from_iter(text.lines().map(|line| format!("\u{feff}{line}")));
    let pasted = text.replace(' ', "\u{a0} ").replace('\n', "\n\u{a0}");
    let (mac, dos) = (text.replace('\n', "\r"), text.replace('\n', "\r\n\x1a"));
    [
        text.trim_end().into(),
        windows.into(),
        wide,
        joined.into(),
        pasted.into(),
        mac.into(),
        dos.into(),
    ]
}

#[test]
fn a_device_table_means_the_same_however_it_was_saved() {
    let site = Site::new();
    site.write("in.tar", tar_of(&[member("bin/su").with("uid", "1000")]));
    for text in retypings(TABLE) {
        site.write("table", text);
        let found = site
            .sh(&format!("keelfs mkfs image --force --from in.tar --device-table table; {NODES}"));
        let expected = "/bin/su 4755 0:0 0:0\n/dev/hda1 640 0:6 3:1\n/dev/hda2 640 0:6 3:2\n\
                        /dev/tty0 620 0:5 4:0\n/dev/tty1 620 0:5 4:1\n";
        assert_eq!(found, expected);
    }
}

#[test]
fn buildroots_table_has_names_trees_capabilities_and_its_own_count() {
    let site = Site::new();
    site.write(
        "in.tar",
        tar(
            "bin/su, etc/passwd = www:x:33:33, etc/group = web:x:44:, srv/a/b, srv/link -> /bin/su",
        ),
    );
    let more = "|xattr cap_net_raw+ep\n|xattr cap_bpf+ep\n/srv r -1 www web - - - - -\n/absent F 600 0 0 - - - - -\n";
    site.write("table", [TABLE, more].concat());
    assert_eq!(site.warnings("keelfs mkfs image --from in.tar --device-table table"), "");
    assert_eq!(site.find("/dev", "%P"), "hda1, hda2, hda3, tty0, tty1");
    assert_eq!(site.find("/srv", "%P %m %U:%G"), "a 755 33:44, a/b 755 33:44, link 777 33:44");
    let stored =
        site.sh("k stat -c '%a %u' /bin/su; k getfattr -e hex -n security.capability /bin/su");
    assert!(
        stored.starts_with("4755 0\n")
            && stored.contains("0x0100000200200000000000008000000000000000"),
        "{stored}"
    );
}

#[test]
fn an_error_names_its_line_and_makes_no_image() {
    let site = Site::new();
    for (option, line, cause) in [
        ("device-table", "/x q 644 0 0", "not a type"),
        ("device-table", "/x c 648 0 0 1 1", "not a mode"),
        ("device-table", "/x c 644 0 0 - -", "needs a major"),
        ("device-table", "/x c 644 0", "expected NAME"),
        ("device-table", "/x c 644 0 0 1 0 0 1 4000000000", "over 1048576 nodes"),
        ("device-table", "/../x p 644 0 0", "`..`"),
        ("device-table", "/x p 644 daemon 0", "image's /etc/passwd"),
        ("device-table", "/missing/x p 644 0 0", "/missing/ is missing"),
        ("device-table", "\"/x y\" d 755 0 0", "quoted"),
        ("device-table", "/x d 755 0 0 - - - - -/y d 755 0 0", "after the count"),
        ("file-contexts", "/x user:role:t#joined", "not a context"),
        ("file-contexts", "/(x)\\1 user:role:t", "not supported"),
        ("file-contexts", "/x", "expected a pattern"),
        ("file-contexts", "/x -q user:role:t", "not a type"),
        ("file-contexts", "/x --", "not a context"),
        ("file-contexts", "/x( user:role:t", "cannot be used"),
    ] {
        site.write("list", format!("# comment\r\n\r\n{line}\r\n"));
        let outcome = site.run(&format!("keelfs mkfs image --size 8M --{option} list"));
        outcome.assert_failure("list: line 3: ").assert_failure(cause);
        assert!(!site.join("image").exists());
    }
}

#[test]
fn labels_follow_the_precedence_of_libselinux() {
    let site = Site::new();
    site.write("in.tar", tar("bin/sh, bin/ls, bin/link -> sh, lib64/x, proc/1, hard => bin/sh"));
    let contexts = "/bin/sh user:role:shell\n/.* user:role:default\n/bin(/.*)? user:role:bin\n/bin/l.* -l user:role:link\n\
                    /lib/.* user:role:lib\n/proc/.* <<none>>\n";
    site.write("contexts.subs_dist", "/lib64 /lib\n");
    for text in retypings(contexts) {
        site.write("contexts", text);
        site.sh("keelfs mkfs image --force --from in.tar --file-contexts contexts");
        for (path, label) in [
            ("/", "default"),
            ("/lost+found", "default"),
            ("/bin", "bin"),
            ("/bin/ls", "bin"),
            ("/hard", "shell"),
            ("/bin/link", "link"),
            ("/lib64/x", "lib"),
        ] {
            let found = debugfs(&site.join("image"), &format!("ea_list {path}"));
            assert!(found.contains(&format!("\"user:role:{label}\\000\"")), "{path}: {found}");
        }
        assert!(!debugfs(&site.join("image"), "ea_list /proc/1").contains("selinux"));
    }
}

#[test]
#[ignore = "needs genext2fs"]
fn random_device_tables_agree_with_genext2fs() {
    let site = Site::new();
    site.sh("mkdir -p tree/dev tree/etc; echo text > tree/etc/n1");
    for seed in 0..10 {
        let mut random = Rng::with_seed(seed);
        let lines = (0..25).map(|_| {
            let kind = char::from(random.choice(*b"ccbbpsdf").unwrap());
            let path = format!("/{}/n{}", random.choice(["dev", "etc"]).unwrap(), random.u8(..30));
            let numbers = match (kind, random.bool()) {
                ('c' | 'b', true) => format!("{} {} - - -", random.u8(..), random.u8(..)),
                ('c' | 'b', false) => [0..256, 5..100, 0..3, 1..4, 0..6]
                    .map(|it| random.u32(it).to_string())
                    .join(" "),
                (_, true) => format!("0 0 {} 1 {}", random.u8(..3), random.u8(..5)),
                _ => "- - - - -".into(),
            };
            format!(
                "{path} {kind} {:o} {} {} {numbers}\n",
                random.u32(..0o10000),
                random.u16(..),
                random.u16(..)
            )
        });
        site.write("table", String::from_iter(lines));
        site.sh("rm -f theirs; genext2fs -b 2048 -N 512 -U -d tree -D table theirs");
        site.sh("keelfs mkfs image --force --root-owned --from tree --device-table table; e2fsck -fn image");
        let list = "-c \"find /dev /etc -exec stat -c '%n %F %a %u:%g %t:%T' {} +\"";
        let [ours, theirs] =
            ["image", "theirs"].map(|it| site.sh(&format!("keelfs shell --read-only {it} {list}")));
        assert_eq!(ours, theirs, "seed {seed}");
    }
}

#[test]
#[ignore = "needs selinux-utils"]
fn random_contexts_agree_with_libselinux() {
    let site = Site::new();
    let paths = ["a/", "a/b/", "a/b/c", "a/c.so", "ab", "b/", "b/a -> c", "b/c"];
    site.write("in.tar", tar(&paths.join(", ")));
    for seed in 0..10 {
        let mut random = Rng::with_seed(seed);
        let lines = (0..20).map(|number| {
            let mut pick = |parts: &[&'static str]| parts[random.usize(..parts.len())];
            let first = pick(&["/a", "/b", "/ab?", "/(a|b)", "/[^/]+"]);
            let second =
                pick(&["", "/b", "/c", "/b/c", "(/.*)?", "/.*", "/c\\.so", "/c.so", "/a|/b/c"]);
            let kind = pick(&["", "", "--", "-d", "-l"]);
            format!("{first}{second} {kind} user:role:t{number}\n")
        });
        site.write("contexts", format!("/.* user:role:default\n{}", String::from_iter(lines)));
        site.sh("keelfs mkfs image --force --from in.tar --file-contexts contexts");
        for entry in paths {
            let (kind, path) = (member(entry).kind, member(entry).path);
            let mode = if kind.is_dir() {
                0o40000
            } else if kind.is_file() {
                0o100000
            } else {
                0o120000
            };
            let path = path.trim_end_matches('/');
            let theirs =
                site.sh(&format!("selabel_lookup -r -b file -f contexts -t {mode} -k /{path}"));
            let label = theirs.trim().rsplit(' ').next().unwrap();
            let ours = debugfs(&site.join("image"), &format!("ea_list /{path}"));
            assert!(
                ours.contains(&format!("\"{label}\\000\"")),
                "seed {seed}, {path}: {label}, {ours}"
            );
        }
    }
}

#[test]
fn a_table_for_genext2fs_has_series_of_directories_and_owners_of_symlinks() {
    let site = Site::new();
    site.write("in.tar", tar("file, link -> file, run -> /nowhere"));
    site.write("table", "/link l 777 1 2\n/run d 755 3 4\n/d d 755 5 6 0 0 0 1 2\n");
    site.sh("keelfs mkfs image --from in.tar --device-table table");
    assert_eq!(site.find("/", "%P %y %U"), "d0 d 5, d1 d 5, file f 0, link l 1, run l 3");
    for (table, cause) in [("/absent l 777 0 0", "No such file"), ("/run d -1 0 0", "nowhere")] {
        site.write("table", table);
        site.run("keelfs mkfs other --from in.tar --device-table table").assert_failure(cause);
    }
}

#[test]
fn the_user_can_say_whose_a_table_is() {
    let site = Site::new();
    let table = "/vda b 660 0 0 254 1 1 1 3\n/rtc c 640 0 0 253 0 0 1 1\n";
    let (buildroot, genext2fs) = ("rtc, vda1, vda2, vda3", "rtc0, vda1, vda2");
    for (more, option, nodes) in [
        ("", "--device-table-format buildroot", buildroot),
        ("", "--device-table-format genext2fs", genext2fs),
        ("/ F 600 0 0", "", buildroot),
        ("/ d 755 root root", "--device-table-format genext2fs", genext2fs),
    ] {
        site.write("table", [table, more].concat());
        let make = format!("keelfs mkfs image --force --size 8M --device-table table {option}");
        assert_eq!(site.warnings(&make), "");
        assert_eq!(site.find("/", "%P"), nodes, "{more} {option}");
    }
    let guessed = "head -2 table > plain; keelfs mkfs other --size 8M --device-table plain";
    assert!(site.warnings(guessed).contains("--device-table-format"));
}

#[test]
#[ignore = "needs root and libcap2-bin"]
fn capabilities_are_spelled_as_for_setcap() {
    let site = Site::new();
    let texts = [
        "cap_net_bind_service=+ep",
        "CAP_NET_RAW,cap_bpf=eip",
        "cap_chown+ep-e",
        "cap_chown+pi cap_chown=p",
        "cap_chown,cap_kill+p cap_kill=",
        "=p cap_sys_admin-p",
        "all=ep",
        "13+p+i",
    ];
    let mut table = String::new();
    for (index, text) in texts.iter().enumerate() {
        site.sh(&format!("mkdir -p t; touch t/{index} {index}; setcap '{text}' {index}"));
        table += &format!("/{index} f 755 0 0\n|xattr {text}\n");
    }
    site.write("table", table);
    site.sh("keelfs mkfs image --from t --device-table table");
    for (index, text) in texts.iter().enumerate() {
        let show = format!("getfattr -e hex -n security.capability {index} | grep =");
        assert_eq!(site.sh(&format!("k {show}")), site.sh(&show), "{text}");
    }
}

#[test]
#[ignore = "needs selinux-utils"]
fn patterns_mean_what_they_mean_to_pcre() {
    let site = Site::new();
    let names =
        ["x{y}", "[", "]", "<b>", "aa", "a{2", "a{,", "&", "~", "-", ",", "b", "é", "a.c", "}"];
    site.write("in.tar", tar_of(&names.map(member)));
    for pattern in [
        "x{y}",
        "[[]",
        r"\<b\>",
        "a{2}",
        "a{2",
        "a{1,}",
        "a{,",
        "[a&&b]",
        "[a~~]",
        "[]a]",
        "[^]a]",
        "[+--]",
        "[a-c-]",
        "[[:alpha:]]+",
        r"[\xc3\xa9]+",
        r"\Qa.\Ec",
        r"\x62|/\055",
        r"[\]\-]",
        "}",
    ] {
        site.write("contexts", format!("/.* user:role:miss\n/.{{0}}{pattern} user:role:hit\n"));
        site.sh("keelfs mkfs image --force --from in.tar --file-contexts contexts");
        let each = format!("for name in '{}'; do", names.join("' '"));
        let theirs =
            site.sh(&format!("{each} selabel_lookup -r -b file -f contexts -k \"/$name\"; done"));
        let ours =
            debugfs(&site.join("image"), &names.map(|it| format!("ea_list /{it}")).join("\n"));
        let hits = |text: &str| {
            Vec::from_iter(text.split("user:role:").skip(1).map(|it| it.starts_with("hit")))
        };
        assert!(hits(&theirs).contains(&true), "{pattern}");
        assert_eq!(hits(&ours), hits(&theirs), "{pattern}");
    }
}
