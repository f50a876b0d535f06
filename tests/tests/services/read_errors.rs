//! A read that fails, or a disk that is slow, takes no unrelated work with it.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keelfs_tests::export::{Command, Export};
use keelfs_tests::suite::{shell, wait_until};
use keelfs_tests::{Scratch, Suite, assert_clean, debugfs, keelfs, run, tool};

use crate::fixtures::{noise, run_on};

const BLOCK_BYTES: u64 = 1024;

/// Serves `image` with one byte that cannot be read, at the offset in the returned cell.
fn with_bad_byte(image: &Path) -> (Export, Arc<AtomicU64>) {
    let bad = Arc::new(AtomicU64::new(u64::MAX));
    let seen = Arc::clone(&bad);
    (Export::serve(image, move |command| !command.reads(seen.load(SeqCst))), bad)
}

pub fn last_number(text: &str) -> u64 {
    let mut words = text.split(|it: char| !it.is_ascii_digit()).filter(|word| !word.is_empty());
    words.next_back().unwrap().parse().unwrap()
}

/// An image whose `big` has a map of many blocks, and the offset of the last of those.
fn with_big_file(scratch: &Scratch) -> (PathBuf, u64) {
    let image = scratch.mke2fs("image", "64M", "-t ext3 -b 1024 -J size=1");
    std::fs::write(scratch.join("big"), noise(1, 40 << 20)).unwrap();
    shell(&image, &format!("put {} big", scratch.join("big").display())).assert_success();
    let listed = debugfs(&image, "stat big");
    let last = listed.rsplit_once("(IND):").unwrap().1.split_once(',').unwrap().0;
    (image, last_number(last) * BLOCK_BYTES)
}

fn has_orphans(image: &Path) -> bool {
    run(tool("dumpe2fs").arg("-h").arg(image)).stdout.contains("First orphan inode")
}

/// Leaves a change that is published and not committed, while the session lasts.
fn write_note(suite: &Suite) -> libfs::Session {
    let session = libfs::Session::attach(&suite.socket).unwrap();
    session.write("note", "precious\n").unwrap();
    session
}

#[track_caller]
fn assert_note_is_kept(image: &Path) {
    assert_eq!(run_on(image, &[], &["cat", "note"]).assert_success().stdout, "precious\n");
    assert_clean(image);
}

#[test]
fn a_file_that_cannot_be_deleted_stays_an_orphan_and_work_goes_on() {
    let scratch = Scratch::new();
    let (image, offset) = with_big_file(&scratch);
    let (export, bad) = with_bad_byte(&image);
    bad.store(offset, SeqCst);
    let script = "echo precious > note; rm big; kill fs-server; echo x > more; rm more; sync";
    assert!(shell(&export.uri, script).assert_success().stderr.contains("stays an orphan"));
    assert!(has_orphans(&image));
    assert!(shell(&export.uri, "mkdir later").assert_success().stderr.contains("stays an orphan"));
    assert!(has_orphans(&image));
    assert_note_is_kept(&image);
}

#[test]
fn a_half_trimmed_file_never_shows_its_old_bytes() {
    let scratch = Scratch::new();
    let (image, offset) = with_big_file(&scratch);
    let (export, bad) = with_bad_byte(&image);
    bad.store(offset, SeqCst);
    let suite = Suite::serve(&export.uri, &[]);
    suite.shell("truncate -s 5 big; kill fs-server; echo precious > note").assert_success();
    suite.shell("truncate -s 40M big").assert_failure("the disk failed to read");
    bad.store(u64::MAX, SeqCst);
    suite.shell("truncate -s 40M big").assert_success();
    let contents = libfs::Session::attach(&suite.socket).unwrap().read("big").unwrap();
    assert!(contents.len() == 40 << 20 && contents[5..].iter().all(|byte| *byte == 0));
    suite.stop();
    assert_note_is_kept(&image);
}

#[test]
fn an_unreadable_orphan_hides_none_and_stops_no_other_delete() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4 -b 1024");
    let names: String = (0..40).map(|name| format!("echo x > {name}\n")).collect();
    shell(&image, &names).assert_success();
    let number = |name| last_number(&shell(&image, &format!("stat -c %i {name}")).stdout);
    let (first, second) = (number("20"), number("30"));
    let place = debugfs(&image, "imap 20");
    let block = last_number(place.split_once(", offset").unwrap().0);
    debugfs(
        &image,
        &format!(
            "sif 20 links_count 0\nsif 20 dtime @{second}\nunlink 20\n\
             sif 30 links_count 0\nunlink 30\nssv last_orphan {first}"
        ),
    );
    let (export, bad) = with_bad_byte(&image);
    bad.store(block * BLOCK_BYTES, SeqCst);
    let outcome = shell(&export.uri, "echo precious > note; rm 1 39; truncate -s 0 2");
    assert!(outcome.assert_success().stderr.contains("orphans may keep their space"));
    assert!(has_orphans(&image));
    assert_note_is_kept(&image);
}

#[test]
fn a_new_file_server_needs_no_block_of_the_disk() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4");
    let is_readable = Arc::new(AtomicBool::new(true));
    let seen = Arc::clone(&is_readable);
    let export =
        Export::serve(&image, move |it| seen.load(SeqCst) || !matches!(it, Command::Read { .. }));
    let suite = Suite::serve(&export.uri, &[]);
    let _writer = write_note(&suite);
    is_readable.store(false, SeqCst);
    suite.shell("kill fs-server; sync").assert_success();
    suite.kill_all();
    assert_note_is_kept(&image);
}

#[test]
fn reads_that_fail_for_a_moment_cost_nothing_in_a_restart_a_replay_or_a_close() {
    for skipped in 0..6 {
        let scratch = Scratch::new();
        let image = scratch.mke2fs("image", "16M", "-t ext4");
        // Three reads in a row fail, once this many have passed.
        let countdown = Arc::new(AtomicU32::new(0));
        let seen = Arc::clone(&countdown);
        let export = Export::serve(&image, move |command| {
            let count = || seen.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1));
            !(matches!(command, Command::Read { .. }) && matches!(count(), Ok(1..=3)))
        });
        let suite = Suite::serve(&export.uri, &[]);
        suite.shell("mkdir first").assert_success();
        let _writer = write_note(&suite);
        countdown.store(skipped + 3, SeqCst);
        suite.shell("kill block-server; sync").assert_success();
        overwrite(&image, &scratch.join("cut"));
        countdown.store(skipped % 2 + 3, SeqCst);
        suite.stop();
        assert_note_is_kept(&image);
        overwrite(&scratch.join("cut"), &image);
        countdown.store(skipped + 4 + 3, SeqCst);
        shell(&export.uri, "true").assert_success();
        assert_clean(&image);
    }
}

/// Keeps the file that an export has open.
fn overwrite(from: &Path, to: &Path) {
    std::fs::write(to, std::fs::read(from).unwrap()).unwrap();
}

#[test]
fn an_unreadable_copy_in_the_journal_does_not_stop_later_commits() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4 -b 1024");
    // Of the group descriptors. The note changes them, so the cache has only a newer version.
    let copy = in_journal(&image, 3);
    let (export, bad) = with_bad_byte(&image);
    let suite = Suite::serve(&export.uri, &[]);
    suite.shell("mkdir first").assert_success();
    let _writer = write_note(&suite);
    bad.store(copy, SeqCst);
    suite.shell("kill block-server; sync").assert_success();
    assert!(suite.log().contains("could not be written home"), "{}", suite.log());
    suite.kill_all();
    run(tool("e2fsck").args(["-y", "-E", "journal_only"]).arg(&image)).assert_success();
    assert_note_is_kept(&image);
}

#[test]
fn a_request_that_only_reads_does_not_hold_back_a_commit() {
    let scratch = Scratch::new();
    let (image, _) = with_big_file(&scratch);
    // Checking the map takes a minute at this pace, unless a commit ends the delays.
    let (is_slow, reads) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU32::new(0)));
    let (seen, counted) = (Arc::clone(&is_slow), Arc::clone(&reads));
    let export = Export::serve(&image, move |command| {
        match command {
            Command::Flush => seen.store(false, SeqCst),
            Command::Read { .. } if seen.load(SeqCst) => {
                counted.fetch_add(1, SeqCst);
                std::thread::sleep(Duration::from_millis(400));
            }
            _ => {}
        }
        true
    });
    let suite = Suite::serve(&export.uri, &[]);
    let _writer = write_note(&suite);
    is_slow.store(true, SeqCst);
    keelfs_client::admin::check(&libfs::Session::attach(&suite.socket).unwrap()).unwrap();
    wait_until("the note is committed", || !is_slow.load(SeqCst));
    assert!(reads.load(SeqCst) < 20, "the commit waited for {reads:?} slow reads");
}

#[test]
fn the_first_write_of_a_run_comes_after_a_flush() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4");
    // As a run leaves it that was killed in its last checkpoint, so that no mark is due.
    debugfs(&image, "feature needs_recovery\nssv wtime @1700000000");
    let changes = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&changes);
    let export = Export::serve(&image, move |command| {
        if !matches!(command, Command::Read { .. }) {
            seen.lock().unwrap().push(matches!(command, Command::Flush));
        }
        true
    });
    let mut command = keelfs();
    command.env("SOURCE_DATE_EPOCH", "1700000000").arg("run").arg(&export.uri);
    run(command.args(["mkdir", "new"])).assert_success();
    assert_eq!(changes.lock().unwrap()[..2], [true, false]);
}

#[test]
fn an_image_opens_despite_a_passing_fault_or_a_bad_sector_that_it_does_not_need() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4 -b 1024");
    for failing in 0..4 {
        let mut reads = 0;
        let export = Export::serve(&image, move |command| {
            let is_read = matches!(command, Command::Read { .. });
            reads += u32::from(is_read);
            !(is_read && reads == failing + 1)
        });
        shell(&export.uri, "ls").assert_success();
    }
    let (export, bad) = with_bad_byte(&image);
    // It is reserved for descriptors.
    bad.store(20 * BLOCK_BYTES, SeqCst);
    shell(&export.uri, "echo precious > note").assert_success();
    assert_note_is_kept(&image);
    bad.store(BLOCK_BYTES, SeqCst);
    shell(&export.uri, "ls").assert_failure("the disk failed to read 2048 bytes at 0");
}

/// The offset of a block of the journal.
fn in_journal(image: &Path, position: u32) -> u64 {
    last_number(&debugfs(image, &format!("bmap <8> {position}"))) * BLOCK_BYTES
}

#[test]
fn a_restart_that_cannot_read_the_journal_loses_nothing() {
    // The superblock, a descriptor, a copy, and the commit record or a later block.
    for position in [0, 1, 2, 10] {
        let scratch = Scratch::new();
        let image = scratch.mke2fs("image", "16M", "-t ext4 -b 1024 -J size=1");
        let (offset, (export, bad)) = (in_journal(&image, position), with_bad_byte(&image));
        let suite = Suite::serve(&export.uri, &[]);
        suite.shell("mkdir a; sync; mkdir b; sync").assert_success();
        let session = write_note(&suite);
        bad.store(offset, SeqCst);
        suite.shell("kill block-server; sync; kill block-server; ls a b").assert_success();
        drop(session);
        suite.stop();
        assert_note_is_kept(&image);
    }
}

#[test]
fn a_checkpoint_takes_an_unreadable_copy_from_the_cache() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4 -b 1024 -J size=1");
    let unreadable = in_journal(&image, 2)..in_journal(&image, 1023);
    let is_armed = Arc::new(AtomicBool::new(false));
    let armed = Arc::clone(&is_armed);
    let export = Export::serve(&image, move |command| {
        !armed.load(SeqCst) || !unreadable.clone().step_by(1024).any(|byte| command.reads(byte))
    });
    let suite = Suite::serve(&export.uri, &[]);
    suite.shell("mkdir kept; sync").assert_success();
    is_armed.store(true, SeqCst);
    let lines: String = (0..300).map(|it| format!("echo {it} >> note && sync || exit; ")).collect();
    suite.shell(&lines).assert_success();
    drop(write_note(&suite));
    suite.stop();
    assert_note_is_kept(&image);
}
