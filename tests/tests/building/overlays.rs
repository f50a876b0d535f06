//! How a tree meets what is there: GNU tar's rules, overlays, layers, and several sources.

use keelfs_tests::tree::describe_tree;

use crate::site::{Site, member, tar, tar_of};

const MERGED: &str =
    "usr/, usr/bin/, usr/bin/sh = sh, bin -> usr/bin, abs -> /usr/bin, up -> ../../usr";

#[test]
fn symlinked_parents_and_changes_of_type_go_as_in_gnu_tar() {
    let site = Site::new();
    site.write(
        "base.tar",
        tar("d/, d/f = 1, empty/, file = 2, link -> d, other -> d, loose -> nowhere"),
    );
    let cases = [
        "link/new = 3, link/sub/deep = 4, hard => link/f",
        "empty = file now, file/, file/inside = 5, loose/",
        "empty -> d, other/, other/f = 6, file -> d/f",
        "d = not over a full directory",
        "file/below = not below a file",
        "loose/below = not through a dangling link",
    ];
    for (index, case) in cases.into_iter().enumerate() {
        site.write("new.tar", tar(case));
        site.sh("rm -rf theirs ours; mkdir theirs; tar -C theirs -xf base.tar; keelfs mkfs image --force --from base.tar");
        let succeeded = ["tar -C theirs -xf new.tar", "k import new.tar /"]
            .map(|it| site.run(it).code == Some(0));
        assert_eq!(succeeded, [index < 3; 2], "{case}");
        site.sh("k get / ours; find ours theirs -exec touch -h -d @1 {} +");
        assert_eq!(
            describe_tree(&site.join("ours")),
            describe_tree(&site.join("theirs")),
            "{case}"
        );
    }
}

#[test]
fn symlinks_are_followed_inside_the_destination() {
    let site = Site::new();
    site.write("base.tar", tar(MERGED));
    site.write("new.tar", tar("abs/a, up/bin/b, bin/c, bin/d => abs/sh"));
    site.sh("keelfs mkfs image --from base.tar; k import base.tar /t; k import new.tar /t");
    assert_eq!(site.find("/t/usr/bin", "%P %n"), "a 1, b 1, c 1, d 2, sh 2");
    assert_eq!(site.find("/usr/bin", "%P %n"), "sh 1");
}

#[test]
fn an_overlay_leaves_directories_and_the_symlinks_to_them() {
    let site = Site::new();
    site.write("base.tar", tar(MERGED));
    site.sh("mkdir -p -m 700 over; cd over; mkdir -m 700 bin usr new; echo 1 > bin/sh; echo 2 > bin/tool; tar -cf ../over.tar .");
    let fresh = "keelfs mkfs image --force --from base.tar";
    for script in [
        format!("{fresh}; k put --overlay over/. /"),
        format!("{fresh}; k import --overlay over.tar /"),
        format!("{fresh} --from over"),
        format!("{fresh} --from - < over.tar"),
    ] {
        assert_eq!(site.warnings(&script), "");
        let modes =
            site.sh("k stat -c '%a %F' / /bin /usr /usr/bin /new; k cat /usr/bin/sh /bin/tool");
        let expected =
            "755 directory\n777 symbolic link\n755 directory\n755 directory\n700 directory\n1\n2\n";
        assert_eq!(modes, expected, "{script}");
    }
    site.run(&format!("{fresh}; k put over/bin /")).assert_failure("--overlay would follow it");
    site.run("k put over/new /usr/bin/sh").assert_failure("in the way of a directory");
    assert!(site.warnings("k import over.tar /").contains("--overlay would keep it"));
}

#[test]
fn a_root_that_is_closed_to_others_is_warned_of() {
    let site = Site::new();
    site.sh("mkdir -m 700 private; mkdir open");
    for script in ["keelfs mkfs image --from private", "k chmod 755 /; k put private/. /"] {
        assert!(site.warnings(script).contains("closed to others"), "{script}");
    }
    assert_eq!(site.warnings("k put open/. /; k put private /; k put private/. /private"), "");
}

#[test]
fn put_follows_the_hosts_symlinks_only_when_told() {
    let site = Site::new();
    site.sh("mkdir -p t real/sub; echo 1 > real/f; ln -s ../real t/dir; ln -s ../real/f t/file; ln -s t top");
    site.sh("keelfs mkfs image --size 8M; k put -L top /followed; k put t /kept");
    assert_eq!(site.find("/followed", "%P %y"), "dir d, dir/f f, dir/sub d, file f");
    assert_eq!(site.find("/kept", "%P %y"), "dir l, file l");
    site.sh("mkdir linked; echo 1 > linked/a; ln -s a linked/b; ln linked/a linked/c; k put -L linked /");
    assert_eq!(site.find("/linked", "%P %n"), "a 3, b 3, c 3");
    site.run("ln -s .. real/sub/loop; k put -L t /looped").assert_failure("directory loop");
}

#[test]
fn a_layer_deletes_and_replaces_and_a_plain_import_says_that_it_could() {
    let site = Site::new();
    site.write("base.tar", tar("bin/sudo, opaque/old, opaque/sub/old, tree/a/b, full/x, keep"));
    let layer = "bin/.wh.sudo, opaque/sub/new, opaque/.wh..wh..opq, .wh.tree, full = file, .wh.absent, new, .wh.new";
    site.write("layer.tar", tar(layer));
    site.sh("keelfs mkfs image --from base.tar; cp image plain; k import --layer layer.tar /");
    assert_eq!(site.find("/", "%P"), "bin, full, keep, new, opaque, opaque/sub, opaque/sub/new");
    site.run("keelfs run plain import layer.tar /").assert_failure("import --layer");
    site.write("bad.tar", tar("bin/.wh..., bin/.wh."));
    site.run("k import --layer bad.tar /").assert_failure("names nothing");
    assert_eq!(site.run("k import --layer --overlay layer.tar /").code, Some(2));
}

#[test]
fn another_image_is_a_source_and_is_only_read() {
    let site = Site::new();
    let labelled = member("d/f = text").mode(0o4711).with("SCHILY.xattr.security.selinux", "label");
    site.write(
        "in.tar",
        tar_of(&[labelled.with("uid", "77"), member("hard => d/f"), member("soft -> d")]),
    );
    site.sh("keelfs mkfs old --type ext2 --size 64M --from in.tar; keelfs run old truncate -s 1G /holes");
    site.sh("cp old before; keelfs mkfs image --from image:old; cmp old before");
    site.sh("keelfs run old export / old.tar; k export / new.tar; cmp old.tar new.tar");
    assert!(site.join("image").metadata().unwrap().len() < 16 << 20);
    assert_eq!(site.find("/d", "%P %m %U %n"), "f 4711 77 2");
    site.run("keelfs mkfs other --from image:in.tar").assert_failure("tar archive");
}
