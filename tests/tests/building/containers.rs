//! Container images as sources, judged by umoci, skopeo and Linux.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use keelfs_tests::tree::describe_tree;
use keelfs_tests::{LoopMount, assert_clean};
use serde_json::Value;
use tar::EntryType;

use crate::layout::{Layout, save_as_old_docker, sha256};
use crate::site::{Member, Site, member, tar, tar_of};

#[test]
fn every_kind_of_store_gives_the_merged_tree_and_no_deleted_byte() {
    let site = Site::new();
    let again = tar("again = 1");
    // As `umoci insert` once wrote them: neither padding nor an end marker.
    let unended = tar("bin/tool = 123")[..515].to_vec();
    let layers = [
        tar(
            "usr/bin/sudo = top secret, bin -> usr/bin, first = linked, etc/old = top secret, swap/x = top secret",
        ),
        again.clone(),
        tar(
            "bin/.wh.sudo, second => first, .wh.first, etc/new, etc/.wh..wh..opq, swap = 4, .wh.again",
        ),
        again,
        unended,
    ];
    Layout(&site).publish(&[("v1", Layout(&site).image("amd64", &layers))]);
    save_as_old_docker(&site, "app:v1", &layers);
    site.sh("tar -C oci -cf oci.tar .; tar -C saved -cf saved.tar .; gzip -k saved.tar");
    let mut images = Vec::new();
    for script in [
        "keelfs mkfs image --from oci:oci",
        "keelfs mkfs image --from oci-archive:oci.tar:v1 --cache 1M",
        "keelfs mkfs image --from docker-archive:saved.tar:docker.io/library/app:v1",
        "keelfs mkfs image --from docker-archive:saved.tar.gz:v1",
        "cat saved.tar | keelfs mkfs image --from docker-archive:-",
        // With nowhere to keep them, the layers are decompressed twice.
        "keelfs mkfs image --size 8M; TMPDIR=/nowhere k import oci:oci /",
    ] {
        assert_eq!(
            site.warnings(&format!("rm -f image; export SOURCE_DATE_EPOCH=2000; {script}")),
            ""
        );
        let expected =
            "again f, bin l, etc d, etc/new f, second f, swap f, usr d, usr/bin d, usr/bin/tool f";
        assert_eq!(site.find("/", "%P %y"), expected);
        assert_eq!(site.sh("k cat /second /bin/tool /swap"), "linked1234");
        site.sh("! grep -q 'top secret' image");
        images.push(sha256(&fs::read(site.join("image")).unwrap()));
    }
    assert!(images[..5].iter().all(|image| *image == images[0]), "{images:?}");
    site.sh("keelfs diff oci:oci image; keelfs diff docker-archive:saved.tar.gz:v1 oci:oci:v1");
    let outcome = site.run("echo 5 > five; k cp host:five /swap; keelfs diff oci:oci image");
    assert_eq!((outcome.code, &*outcome.stdout), (Some(1), "M /swap\n"));
}

#[test]
fn an_open_choice_is_listed() {
    let site = Site::new();
    let layout = Layout(&site);
    let image = |architecture, name| layout.image(architecture, &[tar(name)]);
    let mut attestation = image("unknown", "attestation");
    attestation["platform"]["os"] = "unknown".into();
    let several = layout.list(&[image("amd64", "intel"), image("arm64", "arm"), attestation]);
    layout.publish(&[("one", image("amd64", "single")), ("several", several)]);
    let make =
        |options: &str| site.run(&format!("keelfs mkfs image --force --from oci:oci{options}"));
    let listed = make("").assert_failure(":TAG").stderr;
    assert!(
        listed.ends_with("\n  one  linux/amd64\n  several  linux/amd64\n  several  linux/arm64\n"),
        "{listed}"
    );
    make(":several").assert_failure("choose with --platform");
    make(":other").assert_failure("no image has that tag");
    make(":one --platform linux/arm64").assert_failure("no image is for that platform");
    assert!(!site.join("image").exists());
    for (options, name) in [
        (":one", "single"),
        (":several --platform linux/amd64", "intel"),
        (" --platform linux/arm64/v8", "arm"),
    ] {
        make(options).assert_success();
        assert_eq!(site.find("/", "%P"), name);
    }
    site.sh("mkdir oci:oci; touch oci:oci/path; keelfs mkfs image --force --from oci:oci");
    assert_eq!(site.find("/", "%P"), "path");
}

#[test]
fn damage_to_any_blob_is_found() {
    let site = Site::new();
    let layers = [tar("a = first"), tar("b = second")];
    Layout(&site).publish(&[("v1", Layout(&site).image("amd64", &layers))]);
    save_as_old_docker(&site, "app:v1", &layers);
    let blobs = site.sh("ls oci/blobs/*/* saved/*/layer.tar; ls saved/*.json | grep -v manifest");
    assert_eq!(blobs.lines().count(), 7);
    for blob in blobs.lines() {
        let sound = fs::read(site.join(blob)).unwrap();
        let mut changed = sound.clone();
        changed[513.min(sound.len() / 2)] ^= 1;
        let make = format!("keelfs mkfs image --from oci:{}", blob.split('/').next().unwrap());
        for damaged in [&changed[..], &sound[..sound.len() / 2]] {
            site.write(blob, damaged);
            site.run(&make).assert_failure("its digest is");
        }
        fs::remove_file(site.join(blob)).unwrap();
        site.run(&make).assert_failure("No such file");
        site.write(blob, sound);
    }
    site.write(
        "oci/index.json",
        r#"{"manifests":[{"digest":"sha256:../../../saved/manifest.json"}]}"#,
    );
    site.run("keelfs mkfs image --from oci:oci").assert_failure("no SHA-256");
    assert!(!site.join("image").exists());
}

/// `files` are the paths that earlier entries have given to regular files.
fn random_member(random: &mut Rng, files: &mut Vec<String>) -> Member {
    let mut pick = |names: &[&'static str]| names[random.usize(..names.len())];
    let parent = [pick(&["", "a/", "a/", "b/", "c/"]), pick(&["", "", "a/", "b/"])].concat();
    let (folder, file, any) =
        (pick(&["a", "b", "c"]), pick(&["f", "g", "h"]), pick(&["a", "b", "c", "f", "g"]));
    let target = pick(&["a", "/b", "../c", "../../a/b", "/c/new", ".."]);
    let line = match random.u8(..20) {
        0..=4 => format!("{parent}{folder}/"),
        5..=9 => {
            format!("{parent}{file} = {}", random.u64(..).to_string().repeat(random.usize(..500)))
        }
        10 => format!("{parent}{any} = over anything"),
        11 => format!("{parent}{any}/"),
        12..=13 => format!("{parent}{any} -> {target}"),
        14..=15 if !files.is_empty() => {
            let target = &files[files.len() - 1 - random.usize(..files.len().min(4))];
            format!("{parent}link{} => {target}", random.u32(..))
        }
        16 => format!("{parent}.wh..wh..opq"),
        _ => format!("{parent}.wh.{any}"),
    };
    let mut member = member(&line).mode(random.u32(..0o2000) | random.u32(..2) << 11);
    if member.kind.is_file() && !line.contains(".wh.") {
        files.push(member.path.clone());
    }
    if member.kind != EntryType::Symlink && random.bool() {
        member = member.with(&format!("SCHILY.xattr.user.{file}"), folder);
    }
    let [uid, gid, time] = [0; 3].map(|_| random.u32(..100_000).to_string());
    member.with("uid", &uid).with("gid", &gid).with("mtime", &time)
}

/// A directory that no entry describes has the time at which umoci made it, which is left out.
fn describe(top: &Path, theirs: &Path) -> BTreeMap<PathBuf, String> {
    let mut lines = describe_tree(top);
    for (name, line) in &mut lines {
        let made = theirs.join(name).symlink_metadata().and_then(|it| it.modified());
        if made.is_ok_and(|time| time.elapsed().unwrap_or_default().as_secs() < 3600) {
            let words = Vec::from_iter(line.split(' '));
            *line = [&words[..3], &words[5..]].concat().join(" ");
        }
    }
    lines
}

/// `KEELFS_STACKS` sets how many.
#[test]
#[ignore = "needs root, a loop device, umoci and skopeo"]
fn random_stacks_of_layers_give_umocis_tree() {
    let stacks = std::env::var("KEELFS_STACKS").map_or(6, |count| count.parse().unwrap());
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..stacks {
        let (site, mut random, mut files) = (Site::new(), Rng::with_seed(seed), Vec::new());
        let (layout, mut stack) = (Layout(&site), vec![vec![member("./")]]);
        let publish = |stack: &[Vec<Member>]| {
            let layers = Vec::from_iter(stack.iter().map(|layer| tar_of(layer)));
            layout.publish(&[("v1", layout.image("amd64", &layers))]);
            site.write("top.tar", &layers[layers.len() - 1]);
            site.run("rm -rf bundle; umoci unpack --image oci:v1 bundle").code == Some(0)
        };
        publish(&stack);
        site.sh("keelfs mkfs by-layer --size 16M --from top.tar");
        while stack.len() < 6 {
            stack.push(Vec::from_iter(
                (0..random.usize(3..14)).map(|_| random_member(&mut random, &mut files)),
            ));
            if publish(&stack) {
                site.sh("keelfs run by-layer import --layer top.tar /");
                accepted += 1;
                continue;
            }
            let outcome = site.run("keelfs mkfs refused --from oci:oci");
            assert_eq!(outcome.code, Some(1), "seed {seed}: {stack:?}");
            stack.pop();
            refused += 1;
        }
        let copies = ["oci-archive:a.tar:v1", "docker-archive:d.tar:app:v1", "oci:zstd:v1"];
        for (copy, option) in copies.iter().zip(["", "", "--dest-compress-format zstd"]) {
            site.sh(&format!("skopeo --insecure-policy copy -q {option} oci:oci:v1 {copy}"));
        }
        let theirs = site.join("bundle/rootfs");
        for source in ["oci:oci"].iter().chain(&copies).chain(&["image:by-layer"]) {
            site.sh(&format!("keelfs mkfs image --force --from {source}"));
            assert_clean(&site.join("image"));
            let linux = LoopMount::new(&site.join("image"), "ro");
            let (ours, theirs) = (describe(linux.path(), &theirs), describe(&theirs, &theirs));
            for name in ours.keys().chain(theirs.keys()) {
                assert_eq!(ours.get(name), theirs.get(name), "seed {seed}, {source}: {name:?}");
            }
        }
    }
    println!("{accepted} layers were applied, and {refused} refused by both");
}

#[test]
fn a_reference_names_its_own_tag_and_registry_alone() {
    let site = Site::new();
    let layout = Layout(&site);
    let tags = [
        ("docker.io/library/app:1", "hub"),
        ("localhost/app:1", "local"),
        ("docker.io/library/old:1.0", "old"),
        ("localhost/own:latest", "own"),
        ("host:5000/far:2", "far"),
        ("again", "hub"),
    ];
    layout.publish(&tags.map(|(tag, name)| (tag, layout.image("amd64", &[tar(name)]))));
    let make = |tag: &str| site.run(&format!("keelfs mkfs image --force --from oci:oci:{tag}"));
    let short =
        [("old", "old"), ("1.0", "old"), ("own", "own"), ("host:5000/far", "far"), ("@5", "hub")];
    for (tag, name) in tags.into_iter().chain(short) {
        make(tag).assert_success();
        assert_eq!(site.find("/", "%P"), name, "{tag}");
    }
    for tag in ["old:latest", "localhost/old:1.0", "docker.io/library/own", "host:5000/far:latest"]
    {
        make(tag).assert_failure("no image has that tag");
    }
    make("app:1").assert_failure("several images");
}

#[test]
fn every_descriptors_size_counts_and_what_is_no_image_is_passed_over() {
    let site = Site::new();
    let layout = Layout(&site);
    let image = layout.image("amd64", &[tar("f")]);
    let path = format!("oci/blobs/{}", image["digest"].as_str().unwrap().replace(':', "/"));
    let manifest: Value = serde_json::from_slice(&fs::read(site.join(&path)).unwrap()).unwrap();
    let changed = |pointer: &str, value: Value| {
        let mut manifest = manifest.clone();
        *manifest.pointer_mut(pointer).unwrap() = value;
        layout.blob("manifest.v1+json", manifest.to_string().as_bytes())
    };
    let (mut short, mut note) = (image.clone(), layout.blob("", b"<note/>"));
    (short["size"], note["mediaType"]) = (5.into(), "application/xml".into());
    let mut chart = changed("/config/mediaType", "application/vnd.cncf.helm.config.v1+json".into());
    chart["platform"] = serde_json::json!({"os": "other", "architecture": "other"});
    layout.publish(&[
        ("layer", changed("/layers/0/size", 5.into())),
        ("config", changed("/config/size", 5.into())),
        ("manifest", short),
        ("chart", chart.clone()),
        ("good", layout.list(&[note, chart, image])),
    ]);
    let make = |tag: &str| site.run(&format!("keelfs mkfs image --from oci:oci:{tag}"));
    for tag in ["layer", "config", "manifest"] {
        make(tag).assert_failure("its descriptor says 5");
    }
    make("chart").assert_failure("no image has that tag");
    make("good").assert_success();
    assert_eq!(site.find("/", "%P"), "f");
}

#[test]
fn a_layer_by_itself_is_applied_as_it_is_in_a_container_image() {
    let site = Site::new();
    let shared = member("shared/").mode(0o2775).with("gid", "50");
    let layers = [
        tar("gone, dir/in = kept, etc/passwd = app:x:1000:1000::/:, etc/group = app:x:1000:"),
        tar_of(&[
            member("by-name").with("uname", "app").with("gname", "app"),
            member("dir => dir/in"),
            shared,
            member("shared/implied/deeper/f").with("mtime", "1234"),
            member(".wh.lost+found"),
        ]),
        Vec::new(),
        tar("unended = 123")[..515].to_vec(),
        tar(".wh..wh..opq, only"),
    ];
    site.sh("keelfs mkfs by-layer --size 8M");
    for count in 1..=layers.len() {
        site.write("top", &layers[count - 1]);
        site.sh([
            "keelfs run by-layer import --layer top /",
            "keelfs run by-layer import --layer - / < top",
        ][count % 2]);
        Layout(&site).publish(&[("v1", Layout(&site).image("amd64", &layers[..count]))]);
        let [whole, by_layer] = ["keelfs mkfs image --force --from oci:oci", "cp by-layer image"]
            .map(|make| {
                site.sh(&format!("{make}; k ls /lost+found/."));
                site.find("/", "%P %y %m %U:%G %T@ %n")
            });
        assert_eq!(whole, by_layer, "{count} layers");
    }
    assert_eq!(site.find("/", "%P"), "only");
}
