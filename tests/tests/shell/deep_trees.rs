//! A deep tree costs about what a shallow one of as many files does, and gives the same results.
//!
//! The cost is the number of blocks that fs-server looks up, since each component of a path takes
//! some.

use keelfs_tests::{Suite, assert_clean};

use crate::fresh_image;

const DIRECTORIES: usize = 80;

fn lookups(suite: &Suite, script: &str) -> u64 {
    let count = || {
        let stats = suite.shell("stats").assert_success().stdout;
        let line = stats.lines().find(|line| line.starts_with("cache_hits")).unwrap();
        line.split_whitespace().last().unwrap().parse::<u64>().unwrap()
    };
    let before = count();
    suite.shell(&format!("{script} > /dev/null")).assert_success();
    count() - before
}

#[test]
fn depth_does_not_multiply_the_work() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let fill = "echo x > f; ln f g; ln -s f l";
    let deep = format!("mkdir d; cd d; {fill}\n").repeat(DIRECTORIES);
    let wide = (0..DIRECTORIES).map(|index| format!("mkdir {index}; cd {index}; {fill}; cd ..\n"));
    let wide = String::from_iter(wide);
    suite
        .shell(&format!("set -e; mkdir deep wide; cd /deep\n{deep}cd /wide\n{wide}"))
        .assert_success();

    let commands = [
        "find TOP -empty -o -lname f -printf %l",
        "find -L TOP",
        "du -s TOP",
        "tree TOP",
        "ls -lRF TOP",
        "grep -r x TOP",
        "getfattr -Rd TOP",
        "lsattr -R TOP",
        "chattr -R +d TOP",
        "chmod -R g+w TOP",
        "chown -R 1:1 TOP",
        "cp -r TOP TOP.r",
        "cp -a TOP TOP.a",
        "cp -al TOP TOP.l",
        "find TOP.l -delete",
        "rm -r TOP.r",
    ];
    let mut pairs = commands.map(|it| ["wide", "deep"].map(|top| it.replace("TOP", top))).to_vec();
    let chain = "/d".repeat(DIRECTORIES);
    let row = String::from_iter((0..DIRECTORIES).map(|index| format!(" new{index}")));
    pairs.extend([
        ["echo wide/*/*".into(), format!("echo deep{}", "/*".repeat(DIRECTORIES))],
        [format!("mkdir -p {row}"), format!("mkdir -p new{chain}")],
        [format!("rmdir -p {row}"), format!("rmdir -p new{chain}")],
    ]);
    for [wide, deep] in pairs {
        let [shallow, cost] = [&wide, &deep].map(|script| lookups(&suite, script));
        assert!(shallow >= DIRECTORIES as u64, "{wide}: only {shallow} were counted");
        assert!(cost <= 5 * shallow, "{deep}: {cost} look-ups against {shallow}");
    }

    let list = |top| {
        let script = format!("cd {top}; find . -printf '%p %y %m %U %n %l\\n'; grep -r x .");
        suite.shell(&script).assert_success().stdout
    };
    assert_eq!(list("deep").lines().count(), 1 + 6 * DIRECTORIES);
    assert_eq!(list("deep").matches(" f 664 1 2 \n").count(), 2 * DIRECTORIES);
    assert_eq!(list("deep.a"), list("deep"));
    assert_eq!(suite.shell("ls").stdout, "deep\ndeep.a\nlost+found\nwide\nwide.a\n");
    suite.stop();
    assert_clean(&image);
}

#[test]
fn deep_down_names_and_permissions_mean_what_they_do_at_the_top() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    suite.shell("chmod 777 /").assert_success();
    let as_user = |script: &str| {
        keelfs_tests::run(suite.command("shell").args(["--as", "1:1", "-c", script]))
    };
    for depth in 1..10 {
        let bottom = format!("t{}", "/d".repeat(depth));
        let make =
            format!("mkdir -p {bottom}; echo x > {bottom}/host:f; grep -r x t; echo {bottom}/*");
        assert_eq!(as_user(&make).stdout, format!("{bottom}/host:f:x\n{bottom}/host:f\n"));
        let denied = as_user(&format!("chmod 600 {bottom}; find t"));
        denied.assert_failure(&format!("{bottom}/host:f: Permission denied"));
        as_user(&format!("chmod 700 {bottom}; rm -r t")).assert_success();
    }
}

#[test]
fn a_whiteout_costs_in_proportion_to_its_depth() {
    let (scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let [near, far] = [DIRECTORIES, 4 * DIRECTORIES].map(|depth| {
        let (bottom, layer) = ("d/".repeat(depth), scratch.join("layer.tar"));
        let mut builder = tar::Builder::new(std::fs::File::create(&layer).unwrap());
        let mut header = tar::Header::new_gnu();
        header.set_size(0);
        header.set_mode(0o644);
        builder.append_data(&mut header, format!("{bottom}.wh.f"), &[][..]).unwrap();
        builder.finish().unwrap();
        suite.shell(&format!("mkdir -p {bottom}; touch {bottom}f")).assert_success();
        let cost = lookups(&suite, &format!("import --layer {} /", layer.display()));
        suite.shell(&format!("test ! -e {bottom}f")).assert_success();
        cost
    });
    assert!(far <= 6 * near, "{far} look-ups against {near}");
}
