//! From a container image of a Debian system to a disk image.

use std::path::Path;

use keelfs_tests::{Scratch, keelfs, run as run_command, tool};

use crate::measure::{Bench, Round, missing_root, sync_file};

const NAME: &str = "`mkfs --from oci:`, a 225 MB system in three gzip layers, `--size auto`";
/// The host's own packages make the layers: the required ones; others, in the order of their names,
/// up to the size; and one that deletes the documentation.
const MAKE_LAYOUT: &str = r#"
dpkg-query -Wf '${db:Status-Status} ${Priority} ${binary:Package}\n' | grep ^installed > packages
files() { xargs dpkg-query -L | grep ^/ | cut -c2-; }
awk '$2 == "required" { print $3 }' packages | files | awk '!seen[$0]++' > first
tar -C / --no-recursion --ignore-failed-read -cf first.tar -T first 2> /dev/null
awk '$2 != "required" { print $3 }' packages | files | awk '!seen[$0]++' |
    (cd /; xargs -d '\n' stat -c '%s %n' 2> /dev/null || true) |
    awk -v left=$((225000000 - $(stat -c %s first.tar))) \
        '$1 < 8000000 && (left -= $1 + 768) > 0 { sub(/^[0-9]+ /, ""); print }' > second
tar -C / --no-recursion --ignore-failed-read -cf second.tar -T second 2> /dev/null
mkdir -p usr/share; touch usr/share/.wh.doc; tar -cf third.tar usr/share/.wh.doc
umoci init --layout oci; umoci new --image oci:system
for layer in first second third; do umoci raw add-layer --image oci:system $layer.tar; rm $layer.tar; done
"#;

pub fn run(bench: &Bench) {
    let lacks = |program| tool(program).arg("--version").output().is_err().then_some(program);
    if !bench.can_run(NAME, missing_root().or(lacks("umoci")).or(lacks("dpkg-query"))) {
        return;
    }
    let store = Scratch::new();
    run_command(tool("sh").args(["-ec", MAKE_LAYOUT]).current_dir(store.path())).assert_success();
    let image = format!("{}:system", store.join("oci").display());
    let ours = |round: &Round| {
        let mut mkfs = keelfs();
        mkfs.arg("mkfs").arg(round.scratch.join("image"));
        mkfs.args(["--size", "auto", "--from", &format!("oci:{image}")]);
        round.time(|| drop(run_command(&mut mkfs).assert_success()));
    };
    let unpack = |tree: &Path| {
        run_command(tool("umoci").args(["raw", "unpack", "--image", &image]).arg(tree))
            .assert_success();
    };
    let peer = |round: &Round| {
        let tree = round.scratch.join("tree");
        round.time(|| {
            unpack(&tree);
            sync_file(&round.scratch.mke2fs(
                "image",
                "400M",
                &format!("-t ext4 -d {}", tree.display()),
            ));
        });
    };
    bench.compare(NAME, &ours, "umoci raw unpack, mke2fs -d, then sync", &peer, 0.33);
}
