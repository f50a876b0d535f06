//! Shipping a card whose free space holds old data.

use std::cell::Cell;

use keelfs_tests::{Scratch, assert_clean, keelfs, run as run_command, tool};

use crate::measure::{Bench, Round, sync_file};

const TIME: &str = "Convert: a used card of 4 GiB, to zstd with a map";
const SIZE: &str = "Convert: that file, as a share of zstd's after zerofree";

/// Its files are the machine's programs and headers. Its old data are the same bytes, over and over.
const MAKE_CARD: &str = "
    mkdir tree; cp -a /usr/include /usr/bin /usr/sbin tree; tar cf old -C tree .
    fill() { while cat old; do :; done | head -c $2 > $1; }; fill boot 256M; fill root 3836M
    mkfs.vfat -F 32 boot; mcopy -i boot /usr/bin/bash ::kernel
    mke2fs -qF -t ext4 -E nodiscard -d tree root
    truncate -s 4G card; printf '8192,524288,c\\n532480,,L\\n' | sfdisk -q card
    put() { dd if=$1 of=$2 bs=4M seek=$3 conv=notrunc status=none; }
    put boot card 1; put root card 65
    zerofree root; cp card zeroed; put root zeroed 65; zstd -q -T0 --rm zeroed; rm -r tree old boot root";

fn sh(script: &str, scratch: &Scratch) {
    run_command(tool("sh").args(["-ec", script]).current_dir(scratch.path())).assert_success();
}

pub fn run(bench: &Bench) {
    let has_tools = run_command(tool("sh").args(["-c", "which bmaptool mcopy zerofree zstd"]));
    let missing = (has_tools.code != Some(0)).then_some("bmaptool, mtools, zerofree and zstd");
    if !bench.can_run(TIME, missing) {
        return;
    }
    let (home, our_bytes) = (Scratch::new(), Cell::new(0));
    sh(MAKE_CARD, &home);
    let card = home.join("card");
    let ours = |round: &Round| {
        let [packed, map] = ["card.zst", "map"].map(|name| round.scratch.join(name));
        round.time(|| {
            run_command(keelfs().arg("convert").args([&card, &packed]).arg("--bmap").arg(&map))
                .assert_success();
        });
        if our_bytes.replace(packed.metadata().unwrap().len()) == 0 {
            sh(
                "zstd -dc card.zst | dd of=root bs=4M skip=65 iflag=fullblock conv=sparse",
                &round.scratch,
            );
            sh("truncate -s 3836M root", &round.scratch);
            assert_clean(&round.scratch.join("root"));
        }
    };
    let peer = |round: &Round| {
        let card = card.display();
        round.time(|| {
            sh(
                &format!("zstd -q -T0 {card} -o card.zst; bmaptool -q create -o map {card}"),
                &round.scratch,
            );
            ["card.zst", "map"].into_iter().for_each(|name| sync_file(&round.scratch.join(name)));
        });
    };
    bench.compare(TIME, &ours, "zstd -T0, then bmaptool create", &peer, 0.5);
    let peer_bytes = home.join("zeroed.zst").metadata().unwrap().len();
    bench.figure(SIZE, 100.0 * our_bytes.get() as f64 / peer_bytes as f64, "%", 100.0);
}
