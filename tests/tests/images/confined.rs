//! The work on an image that is not the servers': it too runs in confined children.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};

use keelfs::{Free, Info, Monitor, NewSize, Resize};
use keelfs_tests::assert_clean;
use keelfs_tests::suite::keelfs_path;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixtures::Folder;
use crate::resizing::aged;

fn open_files(process: Pid) -> Vec<PathBuf> {
    let descriptors = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
    let files = descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
    files.filter(|path| path.is_absolute() && path != Path::new("/dev/null")).collect()
}

/// Shrinks the image, and calls `meanwhile` once while the job waits with a part of its copy made.
fn shrink(folder: &Folder, meanwhile: impl Fn(Pid)) -> std::io::Result<keelfs::Resized> {
    let (image, was_called) = (folder.image().canonicalize().unwrap(), Cell::new(false));
    let monitor = Monitor::new().cancel_when(|| {
        // Other tests have children too, so only this thread's count.
        let children = fs::read_to_string("/proc/thread-self/children").unwrap();
        for child in children.split_whitespace().map(|it| Pid::from_raw(it.parse().unwrap())) {
            // Until it has closed them, it also has what it has inherited.
            let is_copy = |file: &PathBuf| *file != image && file.parent() == image.parent();
            let is_copying = open_files(child).iter().any(is_copy);
            let name = fs::read_to_string(format!("/proc/{child}/comm")).unwrap();
            if name == "resize\n" && is_copying && !was_called.replace(true) {
                meanwhile(child);
            }
        }
        false
    });
    let resize = Resize::new(&image, NewSize::Min(Free::Bytes(0))).program(keelfs_path());
    let outcome = resize.monitor(monitor).run();
    assert!(was_called.get(), "no child was seen at work: {outcome:?}");
    outcome
}

#[test]
fn a_resize_runs_confined_with_only_the_image_and_its_copy() {
    let folder = aged("-t ext4", "");
    let place = folder.join("").canonicalize().unwrap();
    // Left open for the child to inherit, as a careless program would.
    let _stray = nix::unistd::dup(fs::File::open("/etc/passwd").unwrap()).unwrap();
    let resized = shrink(&folder, |job| {
        for thread in fs::read_dir(format!("/proc/{job}/task")).unwrap().flatten() {
            let status = fs::read_to_string(thread.path().join("status")).unwrap();
            assert!(
                status.contains("Seccomp:\t2") && status.contains("NoNewPrivs:\t1"),
                "{status}"
            );
        }
        let mut files = open_files(job);
        files.sort();
        files.dedup();
        assert!(files.len() == 2 && files.iter().all(|it| it.starts_with(&place)), "{files:?}");
        assert!(!fs::read_to_string(format!("/proc/{job}/environ")).unwrap().contains("CARGO"));
    });
    let resized = resized.unwrap();
    assert!(resized.bytes < resized.old_bytes);
    assert_clean(&folder.image());
}

#[test]
fn a_resize_whose_job_dies_says_so_and_changes_nothing() {
    let folder = aged("-t ext4", "");
    folder.sh("cp image old");
    let names = folder.names();
    let error = shrink(&folder, |job| kill(job, Signal::SIGKILL).unwrap()).unwrap_err();
    assert!(error.to_string().ends_with("image: the resize job died of SIGKILL"), "{error}");
    assert_eq!(folder.names(), names);
    assert_clean(&folder.image());
    assert_eq!(folder.sh("stat -c %s image"), folder.sh("stat -c %s old"));
    folder.keelfs("resize image min").assert_success();
}

/// The program is a script that notes each job, and refuses the one that it is told to.
#[test]
fn tables_vm_headers_and_superblocks_are_read_only_by_jobs() {
    let folder = Folder::default();
    folder.sh("mke2fs -q -t ext4 plain 8M; truncate -s 10M disk
        mke2fs -qF -t ext4 -E offset=1048576 disk 8M");
    let mut mbr = [0; 66];
    mbr[..16].copy_from_slice(&[0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 64, 0, 0]);
    mbr[64..].copy_from_slice(&[0x55, 0xaa]);
    let disk = fs::File::options().write(true).open(folder.join("disk")).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&disk, &mbr, 446).unwrap();
    folder.sh("qemu-img convert -O qcow2 disk vm
        qemu-img convert -O vpc -o subformat=fixed,force_size plain vhd");
    let (here, real) = (folder.join(""), keelfs_path());
    let script = format!(
        "#!/bin/sh\n[ $1 != --job ] || {{ echo $2 >> {0}jobs; [ ! -e {0}refuse-$2 ] || exit 9; }}\n\
         exec {1} \"$@\"\n",
        here.display(),
        real.display()
    );
    // A thread that forks while we hold the file open for writing would keep it from being run.
    fs::write(folder.join("text"), script).unwrap();
    folder.sh("install text program");
    let info = |image| Info::new(folder.join(image)).program(folder.join("program")).run();
    for (image, jobs) in [
        ("plain", "read-volumes"),
        ("disk", "read-table read-volumes"),
        ("vm", "read-table read-vm read-volumes"),
        ("vhd", "read-vm read-volumes"),
    ] {
        assert_eq!(info(image).unwrap().format.unwrap(), "ext4");
        let ran = folder.sh("LC_ALL=C sort -u jobs | xargs; rm jobs");
        assert_eq!(ran.trim_end(), jobs);
        // Without the job, the parent knows nothing.
        for job in jobs.split(' ') {
            fs::write(folder.join(&format!("refuse-{job}")), "").unwrap();
            let error = info(image).unwrap_err().to_string();
            assert!(error.contains(&format!("the {job} job did not start")), "{error}");
            folder.sh("rm refuse-* jobs");
        }
    }
}
