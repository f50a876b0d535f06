//! `keelfs build`: the file that it reads, and the file that it leaves.

use std::fs;

use crate::site::{Site, tar};

const BLANK: &str = "[[partition]]; size = '1M'";

/// Follows the advice `KEY = VALUE would work`, on the line that it names.
fn mended(spec: &str, message: &str) -> String {
    let number = message.split("line ").nth(1).unwrap().split(':').next().unwrap();
    let advice = message.split(" would work").next().unwrap().rsplit("; ").next().unwrap();
    let mut lines: Vec<_> = spec.split("; ").collect();
    lines[number.parse::<usize>().unwrap() - 1] = advice;
    lines.join("; ")
}

#[test]
fn a_refusal_names_the_line_and_a_value_that_works() {
    let site = Site::new();
    site.write("loader", vec![1; 40_000]);
    site.write("big", vec![1; 1_500_000]);
    let raw = |offset| format!("[[raw]]; file = 'loader'; offset = '{offset}'");
    for (spec, line, advice) in [
        ("[[partition]]; size = 64", 2, r#"no unit (B, K, M, G or T); size = "64M""#),
        ("[[partition]]; size = '1048576'", 2, r#"size = "1M""#),
        ("[[partition]]; size = 64M", 2, r#"size = "64M""#),
        ("[[partition]]; size = '1.5G'", 2, r#"size = "1536M""#),
        ("[[partition]]; size = '64 MB'", 2, r#"size = "64M""#),
        ("sector = 4096; [[partition]]; size = '5K'", 3, r#"size = "8K""#),
        ("[[partition]]; bootable = True; size = '1M'", 2, "bootable = true"),
        ("[[partition]]; type = '82'; size = '1M'", 2, r#"type = "swap""#),
        ("table = 'mbr'; [[partition]]; type = 83; size = '1M'", 3, r#"type = "83""#),
        ("[[partition]]; mount = 'boot'", 2, r#"mount = "/boot""#),
        ("[[partition]]; file = 'big'; size = '1M'", 3, r#"size = "2M""#),
        (&format!("size = '2M'; {BLANK}"), 1, r#"size = "3M""#),
        (
            &format!("{BLANK}; {BLANK}; offset = '1536K'"),
            5,
            r#"partition 1, which lies from 1M to 2M; offset = "2M""#,
        ),
        (&format!("{}; {BLANK}; offset = '1M'", raw("1000K")), 6, r#"offset = "2M""#),
        (&format!("{}; {}; {BLANK}", raw("32K"), raw("64K")), 6, r#"offset = "73216B""#),
        (&format!("{}; {BLANK}", raw("512B")), 3, r#"offset = "1K""#),
        (
            &format!("{}; {BLANK}; offset = '41K'", raw("1K")),
            6,
            r#"the GPT's entries; offset = "1M""#,
        ),
        ("table = 'mbr'; [[partition]]; size = '2T'", 1, r#"table = "gpt""#),
    ] {
        let refused = site.build(spec).assert_failure(&format!("disk.toml: line {line}: "));
        let message = refused.assert_failure(&format!("{advice} would work")).stderr;
        assert_eq!(site.sh("ls -A"), "big\ndisk.toml\nloader\n");
        site.build(&mended(spec, &message)).assert_success();
        fs::remove_file(site.join("image")).unwrap();
    }
}

#[test]
fn what_makes_no_sense_is_refused_with_its_line() {
    let site = Site::new();
    let id = "id = '01234567-89ab-4def-8123-456789abcdef'";
    for (spec, cause) in [
        ("", "line 1: it needs at least one [[partition]]"),
        ("write_fstab = true", "line 1: unknown key `write_fstab`; `write-fstab` would work"),
        ("[[partitions]]; size = '1M'", "line 1: unknown key `partitions`; `partition` would work"),
        ("[[partition]]; sise = '1M'", "line 2: unknown key `sise`; `size` would work"),
        ("[[partition]]; seed = 'x'", "line 2: unknown key `seed`; move it above"),
        ("[partition]; size = '1M'", "line 1: write [[partition]]"),
        ("#; [[partition]]; name = 'x'", "line 2: it needs a `size`"),
        ("[[partition]]; size = '1M'; size = '2M'", "line 3: duplicate key"),
        ("[[partition]]; size = '99999999999T'", "line 2: size"),
        (
            "[[partition]]; size = '9M'; free = '1M'",
            "line 3: `free` is for a partition without a `size`",
        ),
        ("[[partition]]; format = 'btrfs'", "line 2: format = 'btrfs': expected one of \"ext4\""),
        ("[[partition]]; free = '1M'; label = 'seventeen letters'", "line 3: label"),
        (
            "[[partition]]; format = 'fat'; reserved = 0",
            "line 3: reserved = 0: reserved does not apply",
        ),
        (
            "[[partition]]; file = 'disk.toml'; label = 'x'",
            "line 3: `label` does not go with `file`",
        ),
        ("[[partition]]; file = 'gone'", "line 2: gone: No such file"),
        ("[[partition]]; file = 'a\\b'", "line 2: a\\"),
        ("[[partition]]; file = \"boot\\u-boot\"", "write / between the names"),
        ("[[partition]]; name = “boot”", "line 2: "),
        ("#; from = 'gone'; [[partition]]; mount = '/'", "line 2: gone: No such file"),
        (&format!("from = '.'; {BLANK}"), "line 1: no partition holds the tree"),
        (
            &format!("write-fstab = true; {BLANK}"),
            "line 1: no partition that is made here holds /etc/fstab",
        ),
        (
            "[[partition]]; mount = '/a'; [[partition]]; mount = '//a/'",
            "line 4: mount = '//a/': an earlier",
        ),
        (&format!("{BLANK}; {id}; {BLANK}; {id}"), "line 6: id"),
        (&format!("table = 'mbr'; {BLANK}; {id}"), "line 4: `id` does not apply in an MBR"),
        (
            &format!("table = 'mbr'; {BLANK}; type = '05'"),
            "line 4: type = '05': that code is the table's own",
        ),
        (&format!("size = '9M'; [[partition]]; size = 'rest'; {BLANK}"), "line 3: only the last"),
    ] {
        site.build(spec).assert_failure(cause);
        assert_eq!(site.sh("ls -A"), "disk.toml\n");
    }
}

#[test]
fn a_partition_that_is_too_small_is_told_a_size_that_holds_its_files() {
    let site = Site::new();
    site.sh("mkdir -p large/a small/a other/a; seq 900000 | tee large/a/1 > other/a/2
        cd small/a; for n in $(seq 1500); do echo > $n; done");
    for (from, keys, is_late) in [
        ("'large'", "size = '7M'", false),
        ("'small'", "size = '2M'; format = 'ext2'; block-size = 4096", false),
        ("'large'", "size = '1M'", false),
        ("'large'", "size = '5M'; format = 'fat'", false),
        ("'small'", "size = '10M'; format = 'fat32'", false),
        ("['large', 'other']", "size = '12M'", true),
    ] {
        let spec = format!(
            "from = {from}; [[partition]]; mount = '/'; [[partition]]; mount = '/a'; {keys}"
        );
        site.write("image", "old");
        let message =
            site.build(&spec).assert_failure("line 6: ").assert_failure("too small").stderr;
        assert_eq!(message.contains("image is unchanged"), is_late, "{message}");
        assert_eq!(site.sh("cat image; ls -A"), "olddisk.toml\nimage\nlarge\nother\nsmall\n");
        site.build(&mended(&spec, &message)).assert_success();
    }
    // What an overlay replaces is no reason to refuse.
    site.sh("mkdir parts; cd parts; split -n 9 ../large/a/1");
    site.build("[[partition]]; from = ['parts', 'parts']; size = '10M'").assert_success();
}

#[test]
fn a_file_that_was_saved_on_windows_gives_the_same_disk() {
    let site = Site::new();
    let text = "# Größe\n[[partition]]\n  name = \"données\"\n  size = \"1M\"\n";
    site.build(text).assert_success();
    let crlf = text.replace('\n', "\r\n");
    let wide = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{crlf}").encode_utf16().flat_map(unit).collect()
    };
    let variants: [Vec<u8>; 6] = [
        format!("\u{feff}{crlf}\x1a").into(),
        text.replace('\n', "\r").into(),
        text.replace(' ', "\u{a0}").into(),
        wide(u16::to_le_bytes),
        wide(u16::to_be_bytes),
        [b"# Gr\xf6\xdfe\r\n", crlf.as_bytes()].concat(),
    ];
    for bytes in variants {
        site.write("saved.toml", bytes);
        site.sh("SOURCE_DATE_EPOCH=1700000000 keelfs build saved.toml -o other --force; cmp image other");
    }
    site.write("saved.toml", b"\r\n[[partition]]\r\nname = \"donn\xe9es\"\r\nsize = '1M'");
    site.run("keelfs build saved.toml -o third").assert_failure("line 3: ").assert_failure("UTF-8");
}

#[test]
fn every_format_holds_the_same_disk_and_has_the_same_bytes_in_any_time_zone() {
    let site = Site::new();
    site.write("in.tar", tar("etc/a = 1, boot/b = 2"));
    let boot = "[[partition]]; format = 'fat'; label = 'esp'; mount = '/boot'";
    site.build(&format!("from = 'in.tar'; write-fstab = true; {boot}; [[partition]]; mount = '/'"))
        .assert_success();
    site.sh("mkdir other; export SOURCE_DATE_EPOCH=1700000000
        for format in raw qcow2 vmdk vhdx vdi vhd; do
            TZ=XXX-14 keelfs build disk.toml -o vm.$format & first=$!
            TZ=YYY+9 keelfs build disk.toml -o other/vm.$format; wait $first
            cmp vm.$format other/vm.$format
            driver=$(echo $format | sed 's/^vhd$/vpc/')
            qemu-img compare -q -f raw -F $driver image vm.$format
            qemu-img info -f $driver vm.$format | grep -q \"($(wc -c < image) bytes)\"
        done
        for format in qcow2 vmdk vhdx vdi; do qemu-img check -q vm.$format; done
        grep -aq 'SPARSE \"vm.vmdk\"' vm.vmdk");
    assert_eq!(site.sh("keelfs run vm.vhd cat /etc/a; ls -A other | wc -l"), "16\n");
    site.run("keelfs build disk.toml -o disk.img.lz4").assert_failure("its name says .lz4");
    site.run("keelfs build disk.toml -o /dev/null --force").assert_failure("as a regular file");
    site.run("keelfs build disk.toml -o image").assert_failure("--force overwrites it");
    site.write("disk.toml", "sector = 4096\n[[partition]]\nsize = '1M'");
    site.run("keelfs build disk.toml -o new.vhdx")
        .assert_failure("line 1: a VHDX disk has no such sectors");
}

#[test]
fn ids_are_random_unless_a_seed_gives_them() {
    let site = Site::new();
    let ids = |spec: &str| {
        site.write("disk.toml", format!("{spec}\nwrite-fstab = true\n[[partition]]\nmount = '/'"));
        site.sh("keelfs build disk.toml -o image --force");
        site.debugfs_at(1 << 20, "cat /etc/fstab") + &site.debugfs_at(1 << 20, "stats")
    };
    assert_ne!(ids("").lines().next(), ids("").lines().next());
    // These are the digests that sha256sum gives for `partition 1:keel`, `volume 1:keel` and `disk:keel`.
    let seeded = ids("seed = 'keel'");
    assert!(
        seeded.starts_with("PARTUUID=9861a13f-5195-4042-8611-2d018400b1ba / ")
            && seeded.contains("fb1ad234-de7d-4fa1-a301-a585ffb7f6b3"),
        "{seeded}"
    );
    assert!(ids("seed = 'keel'\ntable = 'mbr'").starts_with("PARTUUID=8e3cd934-01 / "));
}

#[test]
fn a_failure_of_the_host_or_of_a_source_leaves_the_old_file() {
    let site = Site::new();
    site.write("image", "old");
    site.write("in.tar", tar("a = 1, boot/link -> a"));
    let spec = "from = 'in.tar'; [[partition]]; mount = '/'; [[partition]]; mount = '/boot'; format = 'fat'";
    site.build(spec).assert_failure("/boot/link: ").assert_failure("image is unchanged");
    site.run("ulimit -f 100; keelfs build disk.toml -o image --force")
        .assert_failure("image is unchanged");
    assert_eq!(site.sh("cat image; ls -A"), "olddisk.toml\nimage\nin.tar\n");
}

#[test]
fn the_format_follows_the_type() {
    let site = Site::new();
    for (table, kind, format) in [
        ("mbr", "0c", "fat32"),
        ("mbr", "0e", "fat16"),
        ("mbr", "01", "fat12"),
        ("gpt", "basic-data", "fat12"),
        ("mbr", "83", "ext4"),
    ] {
        let spec = format!("table = '{table}'; [[partition]]; type = '{kind}'; label = 'A'");
        site.build(&spec).assert_success();
        let mounted = site.sh("k mount; rm image");
        assert!(mounted.contains(&format!(" type {format} ")), "{kind}: {mounted}");
    }
    for (table, kind) in [("gpt", "swap"), ("mbr", "82"), ("gpt", "lvm")] {
        let spec = format!("table = '{table}'; [[partition]]; type = '{kind}'; label = 'A'");
        site.build(&spec).assert_failure("line 4: `label` needs a `format`");
        site.build(&format!("{spec}; format = 'ext2'")).assert_success();
        site.sh("rm image");
    }
}

#[test]
fn ready_made_contents_keep_their_type_s_code_and_have_a_mapped_start() {
    let site = Site::new();
    site.sh("truncate -s 4M data; echo x >> data");
    for (kind, code) in [("fat12", "01"), ("fat16", "0e"), ("fat32", "0c")] {
        site.build(&format!("table = 'mbr'; [[partition]]; type = '{kind}'; file = 'data'"))
            .assert_success();
        assert_eq!(site.sh("od -An -tx1 -j450 -N1 image").trim(), code);
    }
    // The first MiB of the disk, and that of the partition.
    assert!(site.sh("du -k image | cut -f1").trim().parse::<u32>().unwrap() >= 2048);
}
