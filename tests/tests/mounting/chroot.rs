//! `keelfs exec --chroot`: programs for other processors, and what is bound in from the host.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use keelfs_tests::{assert_clean, debugfs, run, tool};

use crate::exec::{FURNISH, IDS};
use crate::fixtures::Bench;

const AARCH64: u16 = 183;
const ITANIUM: u16 = 50;
const X86_64: u16 = 62;
/// Gives `status COMMAND` to a script.
const STATUS: &str = "status() { code=0; \"$@\" 2>&1 || code=$?; echo \" $code\"; }";
/// Runs `inner` as root of a user namespace, whose empty binfmt_misc in `table` is then the host's.
const ON_ANOTHER_HOST: &str = "mkdir table; unshare --map-root-user --mount sh -ec \
    'mount -t binfmt_misc none table; . ./inner'";

/// On aarch64, it prints four bytes of its `argv[0]` and exits 42.
fn program(machine: u16, loader: Option<&str>) -> Vec<u8> {
    const BASE: u64 = 0x40_0000;
    const CODE_AT: u64 = 64 + 2 * 56;
    let code: [u32; 8] = [
        0xf940_07e1, // ldr x1, [sp, 8]
        0xd280_0020, // mov x0, 1
        0xd280_0082, // mov x2, 4
        0xd280_0808, // mov x8, 64 (write)
        0xd400_0001, // svc 0
        0xd280_0540, // mov x0, 42
        0xd280_0ba8, // mov x8, 93 (exit)
        0xd400_0001, // svc 0
    ];
    let name = format!("{}\0", loader.unwrap_or_default());
    let (name_at, name_bytes) = (CODE_AT + 32, name.len() as u64);
    let mut bytes = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    bytes.extend([2, machine, 1, 0].map(u16::to_le_bytes).as_flattened());
    bytes.extend([BASE + CODE_AT, 64, 0].map(u64::to_le_bytes).as_flattened());
    bytes.extend([0, 0, 64, 56, 2, 0, 0, 0].map(u16::to_le_bytes).as_flattened());
    let interpreter = [3 * u64::from(loader.is_some()), name_at, 0, 0, name_bytes, name_bytes, 1];
    let load = [1 | 5 << 32, 0, BASE, BASE, name_at, name_at, 4096];
    bytes.extend([interpreter, load].as_flattened().iter().flat_map(|it| it.to_le_bytes()));
    bytes.extend(code.map(u32::to_le_bytes).as_flattened());
    [&bytes, name.as_bytes(), b"\necho > /ran\n"].concat()
}

/// Its image has the host's `programs`, ours in /opt, and what `prepare` has put in `tree`.
fn bench(programs: &str, prepare: &str) -> Bench {
    let bench = Bench::new("16M");
    fs::create_dir_all(bench.0.join("tree/opt")).unwrap();
    for (name, bytes) in [
        ("foreign", program(AARCH64, None)),
        ("foreign-dynamic", program(AARCH64, Some("/lib/ld-arm.so"))),
        ("native-dynamic", program(X86_64, Some("/lib/ld-none.so"))),
        ("unknown", program(ITANIUM, None)),
        ("cut", program(X86_64, None)[..30].to_vec()),
        ("script", b"#! /opt/foreign -x\necho > /ran".to_vec()),
        ("orphan", b"#!/bin/none\n".to_vec()),
        ("plain", b"echo $0 $1".to_vec()),
    ] {
        let path = bench.0.join("tree/opt").join(name);
        fs::write(&path, bytes).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }
    let script = format!(
        "programs='sh {programs}'; {FURNISH}
        mkdir -p tree/bin; [ -e tree/bin/sh ] || ln -s /usr/bin/sh tree/bin/sh; {prepare}
        keelfs mkfs image --force --size 16M --from tree --root-owned; cp image before"
    );
    run(&mut bench.command("", &script)).assert_success();
    bench
}

/// Copies the emulator into the folder `qemu`.
fn provide_qemu(bench: &Bench) {
    let script = "mkdir qemu; cp \"$(command -v qemu-aarch64-static)\" qemu";
    run(tool("sh").args(["-ec", script]).current_dir(bench.0.path())).assert_success();
}

fn on_another_host(bench: &Bench, script: &str) -> String {
    fs::write(bench.0.join("inner"), format!("{STATUS}\n{script}")).unwrap();
    bench.as_nobody(IDS, ON_ANOTHER_HOST).assert_success().stdout
}

#[test]
#[ignore = "needs root for a mount namespace, and Linux 6.7 on x86-64"]
fn a_program_that_cannot_run_gets_status_126_and_the_cause() {
    let bench = bench("", "");
    let script = "k() { status env PATH=/opt ./keelfs exec image \"$@\"; }
        for name in foreign script unknown native-dynamic orphan cut none; do k --chroot -- $name; done
        k -- opt/foreign; k --chroot -- plain word; keelfs diff before image";
    let needs = "a program for aarch64 (arm64); that needs qemu-aarch64-static on PATH (Debian: qemu-user-static)";
    let expected = format!(
        "foreign in the image: it is {needs} 126
        script in the image: its interpreter /opt/foreign is {needs} 126
        unknown in the image: it is a program for another processor (ELF machine 50); keelfs knows no emulator for that 126
        native-dynamic in the image: its loader /lib/ld-none.so is missing 126
        orphan in the image: its interpreter /bin/none is missing 126
        cut in the image: Exec format error 126
        none in the image: No such file or directory 127
        opt/foreign: it is a program for aarch64 (arm64); only --chroot runs those 126
        /opt/plain word 0"
    );
    let said =
        on_another_host(&bench, script).replace("\n ", " ").replace("keelfs: cannot run ", "");
    assert_eq!(Vec::from_iter(said.lines()), Vec::from_iter(expected.lines().map(str::trim)));
}

#[test]
#[ignore = "needs root for a mount namespace, Linux 6.7 on x86-64, and qemu-aarch64-static on PATH"]
fn a_user_runs_programs_for_another_processor() {
    let bench = bench("", "ln -s /opt/foreign tree/bin/nice-name");
    provide_qemu(&bench);
    let script = format!(
        "{STATUS}; PATH=$PWD/qemu:$PATH; k() {{ status keelfs exec image --chroot -- \"$@\"; }}
        k nice-name; k /opt/script; k sh -c nice-name; k /opt/foreign-dynamic; keelfs diff before image"
    );
    let missing = "keelfs: cannot run /opt/foreign-dynamic in the image: its loader /lib/ld-arm.so is missing";
    let said = bench.as_nobody(IDS, &script).assert_success().stdout;
    assert_eq!(said, format!("nice 42\n/opt 42\nnice 42\n{missing}\n 126\n"));
}

#[test]
#[ignore = "needs root for a mount namespace, Linux 6.7 on x86-64, and qemu-aarch64-static on PATH"]
fn root_uses_the_host_s_table_and_never_changes_it() {
    let bench = bench("", "");
    provide_qemu(&bench);
    let script = r#"k() { status env PATH=$1 ./keelfs exec image --chroot -- /opt/foreign; echo $(ls table); }
        enter() { printf %s ":theirs:M:18:\\xb7\\x00::$PWD/qemu/qemu-aarch64-static:$1" > table/register; }
        k $PWD/qemu
        enter P; k $PWD/qemu; echo -1 > table/theirs
        enter PF; k /nowhere"#;
    let expected =
        "/opt 42\nregister status\n".to_owned() + &"/opt 42\nregister status theirs\n".repeat(2);
    assert_eq!(on_another_host(&bench, script), expected);
    let script =
        format!("{STATUS}; status env PATH=$PWD/qemu ./keelfs exec image --chroot -- /opt/foreign");
    assert_eq!(bench.unshared(&script).assert_success().stdout, "/opt 42\n");
}

#[test]
#[ignore = "needs root for a mount namespace, and uidmap"]
fn binds_show_the_host_and_leave_nothing_in_the_image() {
    let prepare =
        "mkdir tree/srv tree/var; echo own > tree/srv/own; ln -s /var/../elsewhere tree/link";
    let bench = bench("cat mv ln", prepare);
    let script = "mkdir -p a:b/below out decoy/point; echo shown > a:b/file; umask 077
        k() { keelfs exec image --chroot \"$@\"; }
        k --bind a:b:/new/deep:ro --bind out:/srv --bind a:b/file:/link/one --bind a:b/file:/srv/two:ro \
            --bind /:/var -- sh -ec 'cat /new/deep/file /elsewhere/one /srv/two; echo made > /srv/made
                if (echo > /new/deep/file || echo > /srv/two || cat /srv/own) 2>/dev/null; then exit 9; fi'
        cat out/*; keelfs diff before image --times
        unshare -rm sh -ec 'mount -t tmpfs none a:b/below
            keelfs exec image --chroot --bind a:b:/mnt:ro -- sh -c \"! (echo > /mnt/below/x) 2>/dev/null\"'
        mkfifo out/up; k --bind out:/new/out -- sh -c 'echo > /new/out/up; read never < /new/out/up' &
        read up < out/up; kill -TERM $(pgrep -o keelfs); wait; keelfs diff before image --times
        k --bind out:/var/point -- sh -ec \"mv /var /moved; ln -s $PWD/decoy /var\"
        ls decoy; keelfs diff before image || true";
    let outcome = bench.as_nobody(IDS, script).assert_success();
    let expected = "shown\nshown\nshown\nmade\npoint\nA /moved\nM /var\n";
    assert_eq!((&*outcome.stdout, &*outcome.stderr), (expected, ""));
    assert_clean(&bench.image());
}

#[test]
#[ignore = "needs root for a mount namespace, and uidmap"]
fn a_directory_on_the_way_to_a_bind_inherits_setgid_and_stays_if_the_program_sets_it_up() {
    let bench = bench("chmod", "mkdir tree/srv; chmod 2775 tree/srv");
    let script =
        "mkdir out; keelfs exec image --chroot --bind out:/srv/a/point -- chmod o-rx /srv/a
        keelfs run image stat -c %a /srv/a; keelfs run image ls /srv/a";
    assert_eq!(bench.as_nobody(IDS, script).assert_success().stdout, "2750\n");
}

#[test]
#[ignore = "needs root for a mount namespace, and uidmap"]
fn a_bind_that_cannot_be_made_is_refused_and_undone() {
    let bench = bench("", "ln -s loop tree/loop");
    for (options, cause) in [
        ("--bind missing:/a", "--bind: missing: No such file"),
        ("--bind mnt:/opt/plain/a", "at /opt/plain/a: Not a directory"),
        ("--bind script:/opt", "at /opt: Is a directory"),
        ("--bind mnt:/opt/..", "the whole image"),
        ("--bind mnt:/proc/sys", "/proc would cover it"),
        ("--bind mnt:/loop/a", "Too many"),
        ("--read-only", "cannot make a mount point: Read-only"),
    ] {
        let script =
            format!("keelfs exec image --chroot --bind mnt:/b/c {options} -- sh -c '> /ran'");
        bench.as_nobody(IDS, &script).assert_failure(cause);
    }
    let script = "keelfs diff before image --times; keelfs exec image --bind mnt:/a -- true";
    let outcome = bench.as_nobody(IDS, script);
    assert!(outcome.code == Some(2) && outcome.stderr.contains("--chroot"), "{outcome:?}");
}

#[test]
#[ignore = "needs root for a mount namespace"]
fn names_resolve_as_on_the_host_and_the_image_keeps_its_own_files() {
    let bench = bench("cat getent", "mkdir tree/proc tree/dev");
    let script = "echo 'nameserver 127.0.0.99' > resolver; echo '127.0.0.98 mirror' > hosts
        mount --bind resolver /etc/resolv.conf; mount --bind hosts /etc/hosts
        try() {
            keelfs shell image -c \"$1\"; cp image before
            keelfs exec image --chroot --host-dns $2 -- sh -ec 'cat /etc/resolv.conf
                echo $(getent -s files hosts mirror); ! (echo > /etc/resolv.conf) 2>/dev/null'
            keelfs diff before image --times
        }
        try true
        try 'mkdir /etc; echo own > /etc/hosts; ln -s ../run/resolve/stub /etc/resolv.conf'
        try true --read-only
        try 'rm /etc/resolv.conf; echo own > /etc/resolv.conf'";
    let said = bench.unshared(script).assert_success().stdout;
    assert_eq!(said, "nameserver 127.0.0.99\n127.0.0.98 mirror\n".repeat(4));
    assert_clean(&bench.image());
    assert!(debugfs(&bench.image(), "cat /etc/resolv.conf").contains("own"));
}
