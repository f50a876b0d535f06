//! What `keelfs exec` reports of its program, passes on to it, and leaves in the image.

use keelfs_tests::assert_clean;

use crate::fixtures::Bench;

#[test]
#[ignore = "needs root for FUSE"]
fn the_status_names_a_real_time_signal() {
    assert_eq!(
        Bench::new("16M").unshared("keelfs exec image -- sh -c 'kill -40 $$'").code,
        Some(168)
    );
}

#[test]
#[ignore = "needs root for FUSE"]
fn signals_whose_meaning_is_the_program_s_reach_it() {
    let bench = Bench::new("16M");
    let script = "for signal in USR1 USR2 ALRM; do rm -f up
        keelfs exec image -- sh -c \"trap 'echo $signal; exit' $signal; sleep 100 & echo > $PWD/up; wait\" &
        until [ -e up ]; do kill -0 $!; sleep 0.01; done; kill -$signal $!; wait $! || :
    done";
    assert_eq!(bench.unshared(script).assert_success().stdout, "USR1\nUSR2\nALRM\n");
    assert_clean(&bench.image());
}

#[test]
#[ignore = "needs root for FUSE"]
fn mapped_pages_that_found_no_room_are_a_failure() {
    // The program is this test again. It maps so many bytes, and never asks how they fared.
    if let Ok(len) = std::env::var("MAPPED_BYTES") {
        return fill_mapping(len.parse().unwrap());
    }
    let bench = Bench::new("4M");
    let program = std::env::current_exe().unwrap();
    let fill = |len: usize| {
        bench.unshared(&format!(
            "MAPPED_BYTES={len} keelfs exec image -- '{}' --ignored mapped_pages_that_found_no_room",
            program.display()
        ))
    };
    fill(1 << 20).assert_success();
    fill(8 << 20).assert_failure("changes to a mapped file could not be stored");
    assert_clean(&bench.image());
}

#[allow(unsafe_code)]
fn fill_mapping(len: usize) {
    let file = crate::fixtures::open("mapped");
    file.set_len(len as u64).unwrap();
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(&file);
    // SAFETY: the mapping is new, and has `len` bytes of a file that is as long.
    unsafe {
        let start = libc::mmap(
            std::ptr::null_mut(),
            len,
            libc::PROT_WRITE,
            libc::MAP_SHARED,
            descriptor,
            0,
        );
        assert_ne!(start, libc::MAP_FAILED);
        start.cast::<u8>().write_bytes(1, len);
    }
}

#[test]
#[ignore = "needs root for FUSE"]
fn providing_proc_and_dev_leaves_the_root_s_time_alone() {
    let script =
        "keelfs exec image -- touch -d @1000 .; fails keelfs exec image --chroot -- missing
        keelfs exec image -- sh -c 'stat -c %Y .; ls'";
    assert_eq!(Bench::new("16M").unshared(script).assert_success().stdout, "1000\nlost+found\n");
}
