//! The size and the inodes that `mkfs` chooses.

use crate::site::{Site, member, tar, tar_of};

#[test]
fn a_given_size_gets_the_inodes_that_its_tree_needs() {
    let site = Site::new();
    let mut files = Vec::from_iter((0..3000).map(|it| member(&format!("{}/{it}", it % 7))));
    files[0] = member("first").with("SCHILY.xattr.com.apple.x", "y");
    site.write("many.tar", tar_of(&files));
    site.sh("mkdir tree; tar -C tree -xf many.tar; gzip -k many.tar; truncate -s 8M old");
    for (script, warnings) in [
        ("keelfs mkfs image --size 8M --from tree", 0),
        ("keelfs mkfs image --size 8M --from many.tar.gz", 1),
        ("cat many.tar | keelfs mkfs image --size 8M --from -", 1),
        ("cp old image; keelfs mkfs image --force --offset 0 --from many.tar", 1),
        ("keelfs mkfs image --size 2M --type xv6 --from tree", 0),
    ] {
        assert_eq!(
            site.warnings(&format!("rm -f image; {script}")).lines().count(),
            warnings,
            "{script}"
        );
        assert_eq!(site.sh("keelfs check image >&2; k find / -type f").lines().count(), 3000);
    }
}

#[test]
fn free_space_is_left_as_asked() {
    let site = Site::new();
    site.write("in.tar", tar(&format!("f = {}", "x".repeat(3 << 20))));
    for (option, bytes, percent) in [("100M", 100 << 20, 0), ("30%", 0, 30), ("85%", 0, 85)] {
        site.sh(&format!("keelfs mkfs image --force --from in.tar --free {option}"));
        let header = site.sh("e2fsck -fn image >&2; dumpe2fs -h image");
        let field = |name| {
            header.lines().find_map(|it| it.strip_prefix(name)?.trim().parse::<u64>().ok()).unwrap()
        };
        let free = (field("Free blocks:") - field("Reserved block count:")) * 4096;
        let wanted = bytes + site.join("image").metadata().unwrap().len() * percent / 100;
        assert!((wanted..wanted + wanted / 10 + (4 << 20)).contains(&free), "{option}: {free}");
    }
    for misuse in ["--from in.tar --size 8M --free 1M", "--free 1M", "--from in.tar --free 100%"] {
        assert_eq!(site.run(&format!("keelfs mkfs other {misuse}")).code, Some(2), "{misuse}");
    }
}

#[test]
fn xv6_programs_with_their_underscores_are_warned_of() {
    let site = Site::new();
    let warnings =
        site.warnings("mkdir user; touch user/_init; keelfs mkfs image --type xv6 --from user");
    assert!(warnings.contains("xv6 boots /init"), "{warnings}");
}

#[test]
fn the_fitted_size_holds_directories_that_several_sources_fill() {
    let site = Site::new();
    // Each source's names fit one block. Together they need an index and two leaves.
    for source in ["a", "b"] {
        let path = |it: u32| format!("{}/{source}{it:0>240}", it / 9);
        let files = (0..9 * 900).map(|it| member("x").with("path", &path(it)));
        site.write(source, tar_of(&Vec::from_iter(files)));
    }
    site.sh("keelfs mkfs image --from a --from b --reserved 0; e2fsck -fn image");
}
