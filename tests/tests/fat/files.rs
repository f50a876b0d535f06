//! Names, open files, the dirty flag, and the mount.

use std::io::Read;

use keelfs_tests::sim::fat::judges::assert_sound;
use keelfs_tests::suite::shell;
use keelfs_tests::{Scratch, Suite};
use libfs::Session;

use crate::{info, sh};

fn volume(format: &str) -> (Scratch, std::path::PathBuf) {
    let scratch = Scratch::new();
    sh(&scratch, &format!("$K mkfs image --type {format} --size 40M")).assert_success();
    let image = scratch.join("image");
    (scratch, image)
}

#[test]
fn names_ignore_case_and_keep_it() {
    let (_scratch, image) = volume("fat16");
    let script = "echo 1 > a; mv a A; mkdir dir; mv dir Dir; echo 2 > 'DIR/long Größe'
        echo 3 > b; mv b a; ls . dir; cat a 'dir/LONG GRÖßE' dir/longgr~1
        chown 5:5 a; chmod 600 a; stat -c '%u %a' a";
    let said = shell(&image, script).assert_success().stdout;
    assert_eq!(said, ".:\nA\nDir\n\ndir:\nlong Größe\n3\n2\n2\n0 755\n");
}

#[test]
fn a_copied_name_does_not_take_the_entry_whose_short_name_it_is() {
    let (scratch, image) = volume("fat16");
    let trees = "mkdir -p t 'd/Program Files' d/progra~1; echo x > d/progra~1/x
        echo long > t/longfilename.txt; echo short > t/longfi~1.txt; tar --sort=name -cf t.tar t";
    sh(&scratch, trees).assert_success();
    for source in ["t", "d", "t.tar"] {
        sh(&scratch, &format!("$K mkfs new --type fat --from {source}"))
            .assert_failure("short name");
    }
    for copy in [
        "put t/. /to",
        "put t/longfilename.txt t/longfi~1.txt /to",
        "cp -r host:t/. /to",
        "cp host:t/longfilename.txt host:t/longfi~1.txt /to",
        "mv host:t/longfi~1.txt /to",
        "mv host:t /to",
    ] {
        // A used volume might give the long name another short one.
        sh(&scratch, "$K mkfs image --force --type fat --size 2M").assert_success();
        shell(&image, "mkdir /to; echo long > /to/longfilename.txt").assert_success();
        sh(&scratch, &format!("$K run image {copy}")).assert_failure("short name");
        let said = shell(&image, "ls -A /to; cat /to/*").assert_success().stdout;
        assert_eq!(said, "longfilename.txt\nlong\n", "{copy}");
        assert_eq!(sh(&scratch, "cat t/*").assert_success().stdout.len(), 11, "{copy}");
    }
    // An entry that really has such a name is replaced as any other.
    let again = "rm t/longfilename.txt; $K run image put t /; $K run image put t /
        echo new > t/longfi~1.txt; $K run image cp -r host:t /; $K run image cat /t/longfi~1.txt";
    assert_eq!(sh(&scratch, again).assert_success().stdout, "new\n");
}

#[test]
fn a_source_does_not_replace_an_earlier_one_that_differs_in_case() {
    let (scratch, image) = volume("fat16");
    for (command, second) in [
        ("mv /p/x /q/X", "/q/X"),
        ("cp /p/x /q/X", "/q/X"),
        ("mv host:x host:X", "host:X"),
        ("put x X", "host:X"),
    ] {
        shell(&image, "rm -rf d; mkdir -p p q d; echo 1 > p/x; echo 2 > q/X").assert_success();
        sh(&scratch, &format!("echo 1 > x; echo 2 > X; $K run image {command} /d"))
            .assert_failure("just made");
        let kept = sh(&scratch, &format!("$K run image cat /d/x {second}"));
        assert_eq!(kept.assert_success().stdout, "1\n2\n", "{command}");
    }
    let on_ext = "$K mkfs ext --size 8M; $K run ext put x X /; $K run ext cp host:x host:X /
        $K run ext cat /x /X";
    assert!(sh(&scratch, on_ext).assert_success().stdout.ends_with("1\n2\n"));
}

#[test]
fn nor_does_an_entry_deep_in_a_source() {
    let (scratch, image) = volume("fat16");
    let trees = "mkdir -p p/d/e q/d/e r/d/e; echo 1 > p/d/e/x; echo 2 > q/d/e/X; echo 3 > r/d/e/x";
    sh(&scratch, &format!("{trees}; $K run image put p q r /")).assert_success();
    for (command, kept) in [
        ("cp -r /p/d /q/d", "d/e/x"),
        ("cp -r /p/. /q/.", "d/e/x"),
        ("cp -r /p/. /q/d", "d/e/x"),
        ("cp -r /p/d /q/.", "d/e/x"),
        ("cp -r /p/d/e/. /q/d/e/X", "x"),
        ("put p/d q/d", "d/e/x"),
        ("put p/. q/.", "d/e/x"),
    ] {
        shell(&image, "rm -rf to; mkdir to").assert_success();
        let said = sh(&scratch, &format!("$K run image {command} /to")).assert_failure("just made");
        assert!(said.stderr.contains("d/e/X"), "{command}: {}", said.stderr);
        assert_eq!(shell(&image, &format!("cat to/{kept}")).assert_success().stdout, "1\n");
    }
    // One spelling is replaced as anywhere, and two are no clash where case counts.
    assert_eq!(shell(&image, "cp -r p/d r/d /; cat d/e/x").assert_success().stdout, "3\n");
    let on_host = "mkdir out; $K run image cp -r /p/d /q/d host:out; cat out/d/e/x out/d/e/X";
    assert_eq!(sh(&scratch, on_host).assert_success().stdout, "1\n2\n");
}

#[test]
fn open_files_outlive_their_names_and_the_servers() {
    let (_scratch, image) = volume("fat32");
    let suite = Suite::serve(&image, &[]);
    let session = Session::attach(&suite.socket).unwrap();
    suite.shell("mkdir d; echo gone > gone; echo moved > moved; sync").assert_success();
    let mut files = ["/gone", "/moved"].map(|path| session.open(path).unwrap());
    suite.shell("rm gone; mv moved d/there; echo new > gone; echo new > moved").assert_success();
    for service in ["fs-server", "block-server", "disk-driver"] {
        suite.kill(service);
    }
    let mut text = String::new();
    files.iter_mut().for_each(|file| _ = file.read_to_string(&mut text).unwrap());
    assert_eq!(text, "gone\nmoved\n");
    assert_eq!(session.metadata("/D/THERE").unwrap().ino(), files[1].ino());
    drop((files, session));
    suite.stop();
    assert_eq!(info(&image)["clean"], true);
}

#[test]
fn a_crash_leaves_the_flag_and_two_names_for_one_chain_stop_all_writing() {
    let (scratch, image) = volume("fat16");
    let suite = Suite::serve(&image, &[]);
    suite.shell("echo kept > ONE; sync").assert_success();
    suite.kill_all();
    assert!(shell(&image, "touch more").assert_success().stderr.contains("not closed cleanly"));
    sh(&scratch, "$K check image > found || grep -q 'dirty flag' found").assert_success();
    assert_eq!(info(&image)["clean"], false);

    let mut bytes = std::fs::read(&image).unwrap();
    let at = bytes.chunks(32).position(|slot| slot.starts_with(b"ONE ")).unwrap() * 32;
    bytes.copy_within(at..at + 32, at + 64);
    bytes[at + 64..][..3].copy_from_slice(b"TWO");
    std::fs::write(&image, &bytes).unwrap();
    assert_eq!(shell(&image, "cat TWO; rm ONE").assert_failure("fsck.vfat").stdout, "kept\n");
    assert!(std::fs::read(&image).unwrap() == bytes);
}

#[test]
fn a_directory_takes_all_the_names_that_fit() {
    let (_scratch, image) = volume("fat12");
    let session =
        Session::options().program(keelfs_tests::suite::keelfs_path()).start(&image).unwrap();
    let create = |number: &usize| session.write(format!("/a name of three slots {number}"), "");
    let count = (0..).take_while(|number| create(number).is_ok()).count();
    let slots = session.metadata("/").unwrap().len() as usize / 32;
    assert_eq!(count, slots / 16 * 5);
    assert!(create(&count).unwrap_err().to_string().contains("root directory"));
    assert_eq!(session.read_dir("/").unwrap().count(), count);
    session.close().unwrap();
}

#[test]
#[ignore = "needs FUSE and fsck.vfat"]
fn programs_work_on_a_mount() {
    let (scratch, image) = volume("fat32");
    let script = r#"mkdir -p tree/d; seq 50000 > tree/d/Numbers; chmod 600 tree/d/Numbers
        tar -cf tree.tar --owner 7 tree
        cat > inside <<'END'
cp -a "$1/tree" copy; tar -xf "$1/tree.tar"; diff -r copy tree
test ! -e NEW; echo 1 > new; cat NEW; rm NEW; test ! -e new
exec 3< tree/d/numbers 4< copy/d/numbers; cd copy; mv ../copy ../tree/moved; rm -r d
ls ..; wc -l <&4; mv ../d/Numbers n; wc -l <&3
mv n N 2>&1 | grep -q 'same file'; ls; mv n other; mv other N; ls; wc -l < n
END
        $K exec image -- sh -e "$PWD/inside" "$PWD""#;
    assert_eq!(
        sh(&scratch, script).assert_success().stdout,
        "1\nd\nmoved\n50000\n50000\nn\nN\n50000\n"
    );
    assert_sound(&image);
}
