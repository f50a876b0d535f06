//! Mapped pages, set-id bits and listings: each test also runs on Linux's ext4, which must give the
//! same answers.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use keelfs_tests::suite::wait_until;
use keelfs_tests::{LoopMount, run};
use nix::errno::Errno;
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};
use nix::unistd::{Whence, lseek};

use crate::fixtures::{Bench, Mount, Paused, open};

const DEFAULT: &str = "--allow-other";
const WRITEBACK: &str = "--allow-other -o writeback";

enum Volume {
    Linux(Option<LoopMount>, Bench),
    Ours(Mount, &'static str),
}

impl Volume {
    fn join(&self, name: &str) -> PathBuf {
        match self {
            Self::Linux(mount, _) => mount.as_ref().unwrap().join(name),
            Self::Ours(mount, _) => mount.join(name),
        }
    }

    fn sh(&self, script: &str) -> String {
        let (Self::Linux(_, bench) | Self::Ours(Mount { bench, .. }, _)) = self;
        let script = format!("cd {}; {script}", self.join("").display());
        run(&mut bench.command("", &script)).assert_success().stdout
    }

    /// What is seen afterwards comes from the image.
    fn remount(&mut self) {
        match self {
            Self::Linux(mount, bench) => {
                drop(mount.take());
                *mount = Some(LoopMount::new(&bench.image(), "rw"));
            }
            Self::Ours(mount, options) => {
                mount.unmount();
                mount.mount(options);
            }
        }
    }
}

fn on_ext4_and_on(mounts: &[&'static str], test: impl Fn(&mut Volume)) {
    let bench = Bench::new("16M");
    println!("on ext4");
    test(&mut Volume::Linux(Some(LoopMount::new(&bench.image(), "rw")), bench));
    for options in mounts {
        println!("on a mount with {options}");
        let mut volume = Volume::Ours(Mount::new("16M", options), options);
        test(&mut volume);
        if let Volume::Ours(mut mount, _) = volume {
            mount.unmount();
        }
    }
}

/// A shared mapping of a whole file.
struct Mapping(NonNull<c_void>, usize);

impl Mapping {
    fn new(file: &File) -> nix::Result<Self> {
        let len = file.metadata().unwrap().len() as usize;
        let (nonzero, access) = (len.try_into().unwrap(), ProtFlags::PROT_WRITE);
        // SAFETY: the kernel picks the address.
        unsafe { mmap(None, nonzero, access, MapFlags::MAP_SHARED, file, 0) }
            .map(|it| Self(it, len))
    }

    fn store(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.1);
        // SAFETY: the range is mapped, and nothing borrows it.
        unsafe { self.0.cast::<u8>().add(offset).as_ptr().copy_from(bytes.as_ptr(), bytes.len()) }
    }

    fn sync(&self) -> nix::Result<()> {
        // SAFETY: the range is mapped.
        unsafe { msync(self.0, self.1, MsFlags::MS_SYNC) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is mapped, and is not used again.
        unsafe { munmap(self.0, self.1) }.unwrap();
    }
}

fn mapped(path: PathBuf, len: u64) -> (File, Mapping) {
    let file = open(path);
    file.set_len(len).unwrap();
    let mapping = Mapping::new(&file).unwrap();
    (file, mapping)
}

#[test]
#[ignore = "needs root for FUSE and a loop device"]
fn a_store_into_a_mapping_changes_a_time_that_was_set_before_it_and_no_later_one() {
    on_ext4_and_on(&[DEFAULT, WRITEBACK], |volume| {
        let old = UNIX_EPOCH + Duration::from_secs(1000);
        let [before, after] = ["before", "after"].map(|name| mapped(volume.join(name), 5));
        before.1.store(0, b"first");
        [&before, &after].iter().for_each(|(file, _)| file.set_modified(old).unwrap());
        after.1.store(0, b"later");
        drop((before, after));
        volume.remount();
        assert_eq!(volume.sh("cat before after"), "firstlater");
        let time = |name| volume.join(name).metadata().unwrap().modified().unwrap();
        assert!(time("before") == old && time("after") > old);
    });
}

#[test]
#[ignore = "needs root for FUSE and a loop device, and libcap2-bin"]
fn stores_into_a_mapping_survive_later_flags_and_leave_privileges_alone() {
    on_ext4_and_on(&[DEFAULT, WRITEBACK], |volume| {
        for (name, change) in [
            ("i", "chattr +i"),
            ("a", "chattr +a"),
            ("c", "setcap cap_net_raw=p"),
            ("s", "chmod 4755"),
        ] {
            let (_file, mapping) = mapped(volume.join(name), 2);
            // A child that is forked while a page is dirty writes it back at its `exec`.
            let script = format!("exec {change} {name}");
            let mut changer = Paused::new(":", &script, &volume.join(""));
            mapping.store(0, name.as_bytes());
            changer.resume();
            assert!(changer.0.wait().unwrap().success());
            if name != "i" {
                mapping.store(1, b"!");
            }
            mapping.sync().unwrap();
        }
        volume.remount();
        let found = volume.sh("cat i a c s; getcap c; stat -c %a s");
        assert_eq!(found, "i\0a!c!s!c cap_net_raw=p\n4755\n");
    });
}

/// ext4 raises SIGBUS instead.
#[test]
#[ignore = "needs root for FUSE"]
fn a_store_into_a_file_that_has_become_immutable_is_refused_when_it_is_written_back() {
    let mut mount = Mount::new("16M", "");
    let (file, mapping) = mapped(mount.join("f"), 3);
    mapping.store(0, b"old");
    mount.sh("chattr +i f").assert_success();
    mapping.store(0, b"new");
    assert_eq!(mapping.sync(), Err(Errno::EPERM));
    drop((file, mapping));
    mount.unmount_when_idle();
    assert!(keelfs_tests::debugfs(&mount.bench.image(), "cat f").ends_with("old"));
}

#[test]
#[ignore = "needs root for FUSE and a loop device"]
fn a_store_into_a_hole_is_data() {
    on_ext4_and_on(&[DEFAULT], |volume| {
        const K: i64 = 1 << 10;
        let (file, mapping) = mapped(volume.join("f"), 64 << 20);
        // Far enough apart that no read-ahead brings the pages of one in with another.
        let [first, second, third] = [8, 24, 40].map(|mebibytes| mebibytes * K * K);
        let seek = |offset, whence| lseek(&file, offset, whence);
        mapping.store(first as usize, b"a");
        assert!((first - 2 * K * K..=first).contains(&seek(0, Whence::SeekData).unwrap()));
        mapping.store(second as usize, b"b");
        assert!((second + 1..third).contains(&seek(second, Whence::SeekHole).unwrap()));
        assert_eq!(seek(third, Whence::SeekData), Err(Errno::ENXIO));
        // The holes on both sides of a written page are filled, and the search must pass them.
        file.write_all_at(b"c", (third + 4 * K) as u64).unwrap();
        [0, 8 * K].iter().for_each(|offset| mapping.store((third + offset) as usize, b"d"));
        assert!(seek(third, Whence::SeekHole).unwrap() >= third + 12 * K);
    });
}

#[test]
#[ignore = "needs root for FUSE and a loop device"]
fn an_append_only_file_cannot_be_mapped_to_write_and_is_still_appended_to() {
    on_ext4_and_on(&[DEFAULT, WRITEBACK], |volume| {
        volume.sh("touch log; chattr +a log");
        let append = |reads| File::options().append(true).read(reads).open(volume.join("log"));
        let (mut writer, mut both) = (append(false).unwrap(), append(true).unwrap());
        let mut expected = Vec::new();
        for len in [4096, 10] {
            writer.write_all(&vec![b'w'; len]).and_then(|()| both.write_all(b"both")).unwrap();
            expected.extend([&vec![b'w'; len][..], b"both"].concat());
            assert!(fs::read(volume.join("log")).unwrap() == expected);
        }
        // The kernel gives FUSE no way to choose this error.
        let refusal =
            if matches!(volume, Volume::Linux(..)) { Errno::EACCES } else { Errno::ENODEV };
        assert_eq!(Mapping::new(&both).err(), Some(refusal));
        drop((writer, both));
        volume.remount();
        assert!(fs::read(volume.join("log")).unwrap() == expected);
    });
}

#[test]
#[ignore = "needs root for FUSE and a loop device"]
fn a_member_of_the_group_keeps_setgid_however_the_contents_change() {
    on_ext4_and_on(&[DEFAULT, WRITEBACK], |volume| {
        for change in ["echo x >>", "echo x >", "fallocate -l 9000", "truncate -s 5"] {
            let modes = volume.sh(&format!(
                "touch f; for case in 7:6666 8:6666 9:6666 8:6676; do
                    chown 0:${{case%:*}} f; chmod ${{case#*:}} f
                    setpriv --reuid 7 --regid 7 --groups 8 sh -c '{change} f'; stat -c %a f
                done"
            ));
            assert_eq!(modes, "2666\n2666\n666\n676\n", "{change}");
        }
    });
}

#[test]
#[ignore = "needs root for FUSE and a loop device, and libcap2-bin"]
fn root_s_chown_of_nothing_drops_setuid_and_its_write_does_not() {
    on_ext4_and_on(&[DEFAULT, WRITEBACK], |volume| {
        volume.sh("mkdir folder; touch chowned locked once written capable
            setcap cap_net_raw=p once; setcap cap_net_raw=p capable; chmod 6755 *; chmod 6644 locked
            setcap -r once; chown : folder chowned locked once; echo x >> written; echo x >> capable");
        let found =
            volume.sh("stat -c %a folder chowned locked once written capable; getcap capable");
        assert_eq!(found, "6755\n755\n2644\n755\n6755\n6755\n");
    });
}

fn listed_parent(directory: PathBuf) -> u64 {
    let flags = nix::fcntl::OFlag::O_CLOEXEC;
    let mut listing =
        nix::dir::Dir::open(&directory, flags, nix::sys::stat::Mode::empty()).unwrap();
    // The kernel keeps only a listing that was read to its end.
    let entries = Vec::from_iter(listing.iter().map(Result::unwrap));
    entries.iter().find(|entry| entry.file_name() == c"..").unwrap().ino()
}

#[test]
#[ignore = "needs root for FUSE and a loop device"]
fn a_listing_has_the_new_parent_of_a_directory_that_has_moved() {
    on_ext4_and_on(&["--socket socket"], |volume| {
        volume.sh("mkdir -p a/one b/two");
        let is_true = |name: &str| {
            listed_parent(volume.join(name)) == volume.join(&name[..1]).metadata().unwrap().ino()
        };
        assert!(is_true("a/one") && is_true("b/two"));
        fs::rename(volume.join("a/one"), volume.join("b/one")).unwrap();
        assert!(is_true("b/one"));
        fs::rename(volume.join("b/one"), volume.join("a/one")).unwrap();
        assert!(is_true("a/one"));
        let (here, exchange) = (nix::fcntl::AT_FDCWD, nix::fcntl::RenameFlags::RENAME_EXCHANGE);
        nix::fcntl::renameat2(here, &volume.join("a/one"), here, &volume.join("b/two"), exchange)
            .unwrap();
        assert!(is_true("a/one") && is_true("b/two"));
        if let Volume::Ours(mount, _) = &*volume {
            mount.session().rename("a/one", "b/moved").unwrap();
            wait_until("the mount shows it", || {
                volume.join("b/moved").exists() && is_true("b/moved")
            });
        }
    });
}

#[test]
#[ignore = "needs root for FUSE and a loop device"]
fn readers_and_mappings_follow_a_new_file_that_is_only_written() {
    on_ext4_and_on(&[DEFAULT], |volume| {
        let path = volume.join("file");
        let writer = File::create(&path).unwrap();
        writer.write_all_at(&[0; 4096], 0).unwrap();
        let (reader, is_done) = (File::open(&path).unwrap(), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let (announce, first_store) = std::sync::mpsc::channel();
            // It keeps the page cached and dirty, with whatever else that holds.
            scope.spawn(|| {
                let (mapping, announce) = (Mapping::new(&open(&path)).unwrap(), announce);
                mapping.store(4000, b"mapped");
                announce.send(()).unwrap();
                while !is_done.load(Relaxed) {
                    mapping.store(4000, b"mapped");
                }
            });
            first_store.recv().unwrap();
            let is_seen = |round: &u32| {
                let mut seen = [0; 4];
                writer.write_all_at(&round.to_le_bytes(), 100).unwrap();
                reader.read_exact_at(&mut seen, 100).unwrap();
                seen == round.to_le_bytes()
            };
            let first_lost = (1..2000).find(|round| !is_seen(round));
            is_done.store(true, Relaxed);
            assert_eq!(first_lost, None);
        });
        assert_eq!(&std::fs::read(&path).unwrap()[4000..4006], b"mapped");
    });
}
