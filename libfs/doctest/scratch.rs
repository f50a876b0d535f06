// Included by the examples in the documentation, so that each runs on a real image.

/// Enters a temporary directory that holds an empty `disk.img`, and points `KEELFS` at the
/// program that `cargo test --workspace` has just built.
fn scratch() -> tempfile::TempDir {
    // Cargo puts its output directories on the library path of whatever it runs.
    let libraries = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let program = std::env::split_paths(&libraries)
        .flat_map(|folder| [folder.join("keelfs-under-test"), folder.join("../keelfs-under-test")])
        .find(|program| program.is_file())
        .expect("run `cargo test --workspace`, which builds keelfs-under-test");
    // SAFETY: each example is a process of its own, and has started no thread yet.
    unsafe { std::env::set_var("KEELFS", &program) };

    let folder = tempfile::tempdir().unwrap();
    std::env::set_current_dir(&folder).unwrap();
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let mut mke2fs = std::process::Command::new("mke2fs");
    mke2fs.env("PATH", path).args(["-q", "-t", "ext4", "disk.img", "16M"]);
    assert!(mke2fs.output().unwrap().status.success());
    folder
}
