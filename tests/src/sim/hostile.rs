//! Hostile input, for the fuzzers and for the seeded corruption test. Each function turns any
//! bytes into damage, and runs the servers on it. Errors are fine; a panic or a hang is not.

use std::collections::HashMap;
use std::path::Path;
use std::sync::LazyLock;

use keelfs_base::{Timestamp, decode};
use keelfs_client::Transport;
use keelfs_ext4::rescue::{Contents, Entry, Event, Rescuer, Sink};
use keelfs_image::{Access, Draft, Extent, Image, Need, Part, Room, VmSurvey};
use keelfs_wire::Span;
use keelfs_wire::file::{Envelope, RING, Reply};
use keelfs_wire::wait::Poller;
use libfs::{OpenOptions, Session};

use super::disk::{Platter, SimDisk};
use super::fat::images::{SHAPES, made_by_us};
use super::images::PROFILES;
use super::world::{Settings, World};
use crate::{Scratch, run, tool};

/// Damage is aimed at pieces of this size that hold something.
const PIECE_BYTES: usize = 16;
const PATCH_BYTES: usize = 5;
/// Bounds the walk over a tree that damage may have made endless.
const MAX_VISITS: usize = 80;

/// A valid image, and where in it damage is likely to matter.
struct Subject {
    platter: Platter,
    pieces: Vec<usize>,
}

impl Subject {
    /// Aims at what differs from `base`, other than runs of ones.
    fn new(platter: Platter, base: &[u8]) -> Self {
        let bytes = platter.to_vec();
        let matters = |at: &usize| {
            let piece = &bytes[*at..at + PIECE_BYTES];
            piece != base.get(*at..at + PIECE_BYTES).unwrap_or(&[0; PIECE_BYTES])
                && piece != [0xff; PIECE_BYTES]
        };
        Self { pieces: (0..bytes.len()).step_by(PIECE_BYTES).filter(matters).collect(), platter }
    }

    fn damaged(&self, patches: &[u8]) -> Platter {
        let mut platter = self.platter.clone();
        for &[low, high, within, how, value] in patches.as_chunks::<PATCH_BYTES>().0 {
            let piece =
                self.pieces[usize::from(u16::from_le_bytes([low, high])) % self.pieces.len()];
            let offset = piece + usize::from(within) % PIECE_BYTES;
            let mut old = [0];
            platter.read(offset, &mut old);
            match how % 4 {
                0 => platter.write(offset, &[value]),
                1 => platter.write(offset, &[old[0] ^ 1 << (value % 8)]),
                2 => platter.write(offset, &[old[0].wrapping_add(value % 5).wrapping_sub(2)]),
                _ => platter.write(offset & !3, &[[0, 0xff][usize::from(value & 1)]; 4]),
            }
        }
        platter
    }
}

/// Makes one of everything. File contents are zeros, so no damage is wasted on them.
fn populate(session: &Session) {
    session.create_dir_all("/d/e").unwrap();
    let format = session.volume("/").unwrap().format;
    let is_ext = format.starts_with("ext");
    let sparse = session.create("/d/sparse").unwrap();
    for block in 0..if is_ext { 12 } else { 2 } {
        sparse.write_at(&[0; 1024], block * 30_000).unwrap();
    }
    if format.starts_with("fat") {
        for len in [1, 13, 14, 100, 255] {
            session.write(format!("/d/e/{}", "n".repeat(len)), [0; 5000]).unwrap();
        }
        return;
    }
    session.hard_link("/d/sparse", "/link").unwrap();
    if is_ext {
        for number in 0..12 {
            session.write(format!("/d/e/{number}{}", "n".repeat(100)), "").unwrap();
        }
        session.symlink("d/sparse", "/short").unwrap();
        session.symlink("d/../".repeat(20), "/long").unwrap();
        session.set_xattr("/link", "user.small", "x").unwrap();
        session.set_xattr("/link", "user.large", [0; 300]).unwrap();
    }
}

/// An image of each kind, filled by keelfs. Returns it clean, and as it was after a sync, with
/// its work in the log and an orphan.
fn filled(empty: Platter) -> (Platter, Platter) {
    let mut settings = Settings::calm();
    // This leaves no old transactions in the clean image's log.
    settings.options.epoch = Some(1_600_000_000);
    let mut world = World::boot(empty, settings);
    let disk = world.machine.disk.clone();
    let dirty = world.with_session(move |session| {
        populate(session);
        session.write("/orphan", [0; 3000]).unwrap();
        session.create_dir("/revoked").unwrap();
        session.sync().unwrap();
        let _open = session.open("/orphan").unwrap();
        session.remove_file("/orphan").unwrap();
        session.remove_dir("/revoked").unwrap();
        session.sync().unwrap();
        disk.drive.borrow().current.clone()
    });
    (world.stop().unwrap(), dirty.unwrap())
}

/// They come before those of xv6.
const EXT_SUBJECTS: usize = 4;

/// Clean subjects and dirty ones. Most have no checksums, which would stop damage at the door.
static SUBJECTS: LazyLock<(Vec<Subject>, Vec<Subject>)> = LazyLock::new(|| {
    let scratch = Scratch::new();
    std::fs::create_dir_all(scratch.join("tree/inline")).unwrap();
    std::fs::write(scratch.join("tree/inline/small"), [1; 100]).unwrap();
    let ext = |options| {
        let fixed = format!("-b 1024 -N 64 -g 2048 -d {}", scratch.join("tree").display());
        Platter::load(&scratch.mke2fs("image", "3M", &format!("{fixed} {options}")))
    };
    let options: [_; EXT_SUBJECTS] = [
        "-t ext4 -O orphan_file",
        "-t ext4 -O ^metadata_csum,^resize_inode,inline_data,orphan_file",
        "-t ext4 -O ^metadata_csum,^resize_inode,^64bit,meta_bg,uninit_bg",
        "-t ext3 -O ^resize_inode",
    ];
    let xv6 = PROFILES.iter().filter(|profile| profile.is_xv6()).map(|profile| profile.platter());
    let subjects = |empty: Platter| {
        let (clean, dirty) = filled(empty.clone());
        (Subject::new(clean, &[]), Subject::new(dirty, &empty.to_vec()))
    };
    options.into_iter().map(ext).chain(xv6).map(subjects).unzip()
});

/// Looks at everything, and then changes and removes it.
fn exercise(session: &Session) {
    let _ = (keelfs_client::admin::check(session), session.volume("/"));
    let (mut paths, mut next) = (vec![Path::new("/").to_owned()], 0);
    while let Some(path) = paths.get(next).cloned().filter(|_| next < MAX_VISITS) {
        next += 1;
        let Ok(metadata) = session.symlink_metadata(&path) else { continue };
        let _ = (session.xattr_names(&path), session.read_link(&path));
        if metadata.is_dir() {
            let entries = session.read_dir(&path).into_iter().flatten().take(MAX_VISITS);
            paths.extend(entries.flatten().map(|entry| entry.path()));
            let _ = session.set_current_dir(&path).and_then(|()| session.current_dir());
        } else if let (true, Ok(file)) = (
            metadata.is_file(),
            OpenOptions::new().read(true).nonblocking(true).open(session, &path),
        ) {
            let _ = (file.seek_hole(0), file.seek_data(1024));
            for offset in [0, metadata.len() / 2, metadata.len().saturating_sub(100)] {
                let _ = file.read_at(&mut [0; 4096], offset);
            }
        }
    }
    for (number, path) in paths[..next].iter().enumerate().rev() {
        let Ok(metadata) = session.symlink_metadata(path) else { continue };
        if metadata.is_dir() {
            let _ = session.create_dir(path.join("m".repeat(1 + number % 2 * 250)));
        } else if metadata.is_file()
            && let Ok(file) = OpenOptions::new().write(true).open(session, path)
        {
            let _ = (file.write_at(&[7; 3000], 14_000), file.set_len(metadata.len() / 2));
        }
        let _ = session.set_xattr(libfs::NoFollow(path), "trusted.new", [1; 90]);
        let _ = session.rename(path, format!("/moved{number}"));
        let _ = session.remove_file(format!("/moved{number}"));
        let _ = session.remove_dir(format!("/moved{number}"));
    }
}

/// Returns whether the damage was noticed.
fn run_damaged(subjects: &[Subject], input: &[u8]) -> bool {
    let [choice, patches @ ..] = input else { return false };
    let platter = subjects[usize::from(choice & 0x7f) % subjects.len()].damaged(patches);
    let mut settings = Settings::calm();
    settings.options.read_only = choice & 0xe0 == 0xe0;
    let mut world = World::boot(platter.clone(), settings);
    world.with_session(exercise);
    let is_noticed = world.stop().is_err();
    let is_unchanged = || world.machine.disk.drive.borrow().current == platter;
    assert!(!settings.options.read_only || is_unchanged(), "a read-only image was written");
    is_noticed
}

/// Damage anywhere in a clean image.
pub fn damaged_image(input: &[u8]) -> bool {
    run_damaged(&SUBJECTS.0, input)
}

/// Damage in a log that needs replay.
pub fn damaged_journal(input: &[u8]) -> bool {
    run_damaged(&SUBJECTS.1, input)
}

/// Holds a rescue to what its writer relies on.
#[derive(Default)]
struct Rescued {
    /// Whether each path is a directory's.
    paths: HashMap<Vec<u8>, bool>,
    promised_bytes: u64,
    due_bytes: u64,
    has_problem: bool,
}

impl Sink for Rescued {
    fn event(&mut self, event: Event) -> keelfs_base::Result<()> {
        assert_eq!(self.due_bytes, 0);
        let Entry { path, stat, contents, .. } = match event {
            Event::Entry(entry) => entry,
            other => {
                self.has_problem |= matches!(other, Event::Problem(..));
                return Ok(());
            }
        };
        let mut names = path.rsplitn(2, |byte| *byte == b'/');
        let (name, parent) = (names.next().unwrap(), names.next());
        assert!(path.is_empty() || !matches!(name, b"" | b"." | b"..") && !name.contains(&0));
        assert!(parent.is_none_or(|parent| self.paths[parent]));
        match contents {
            Contents::Runs(runs) => {
                assert!(
                    runs.iter().flat_map(|it| [it.start, it.end]).chain([stat.size]).is_sorted()
                );
                self.due_bytes = runs.iter().map(|it| it.end - it.start).sum();
                self.promised_bytes += self.due_bytes;
            }
            Contents::HardLink(target) => assert!(!self.paths[&target]),
            Contents::None | Contents::Symlink(_) => {}
        }
        let is_new = self.paths.insert(path.clone(), stat.kind.is_dir()).is_none();
        assert!(is_new || path == b"lost+found");
        Ok(())
    }

    fn data(&mut self, bytes: &[u8]) -> keelfs_base::Result<()> {
        self.due_bytes = self.due_bytes.checked_sub(bytes.len() as u64).unwrap();
        Ok(())
    }
}

/// A rescue of an ext image that is clean or has a log to replay, and may be cut short. Returns
/// whether it reported a problem.
pub fn rescued_image(input: &[u8]) -> bool {
    let [choice, patches @ ..] = input else { return false };
    let subjects = if choice & 4 == 0 { &SUBJECTS.0 } else { &SUBJECTS.1 };
    let mut platter = subjects[usize::from(choice & 3)].damaged(patches);
    if choice & 0xe0 == 0xe0 {
        platter.resize(platter.size() >> (1 + (choice >> 3 & 3)));
    }
    let (disk_bytes, mut disk) = (platter.size() as u64, SimDisk::new(platter));
    let Ok(Some(rescuer)) = Rescuer::open(&mut disk, &|_| Ok(())) else { return true };
    let mut rescued = Rescued::default();
    rescuer.run(&mut rescued).unwrap();
    assert!(rescued.due_bytes == 0 && rescued.promised_bytes < 70 * disk_bytes);
    assert_eq!(disk.drive.borrow().unflushed_writes(), 0);
    rescued.has_problem
}

static FAT_VOLUMES: LazyLock<Vec<Subject>> = LazyLock::new(|| {
    let both = SHAPES.into_iter().flat_map(|shape| <[_; 2]>::from(filled(made_by_us(shape))));
    both.map(|platter| Subject::new(platter, &[])).collect()
});

/// Damage in a FAT of each width, which is clean or has its dirty flag set.
pub fn damaged_fat(input: &[u8]) -> bool {
    run_damaged(&FAT_VOLUMES, input)
}

/// Repairs any of those ext and FAT volumes. A refusal must leave no change, and after a repair the
/// servers and a second repair must find nothing. Returns whether something was mended.
pub fn repaired(input: &[u8]) -> bool {
    let [choice, patches @ ..] = input else { return false };
    let (is_fat, index) = (choice % 4 == 3, usize::from(choice / 4));
    let subject = match choice % 4 {
        3 => &FAT_VOLUMES[index % FAT_VOLUMES.len()],
        2 => &SUBJECTS.1[index % EXT_SUBJECTS],
        _ => &SUBJECTS.0[index % EXT_SUBJECTS],
    };
    let disk = SimDisk::new(subject.damaged(patches));
    // How many problems were mended, unless it refused.
    let repair = || {
        let (mut draft, now) = (Draft::new(disk.clone()), Timestamp::from_seconds(1_700_000_000));
        let counts = match is_fat {
            true => keelfs_fat::repair::repair(&mut draft, now, &|_| Ok(()))
                .map(|it| (it.mendable.len(), it.unmendable.len())),
            false => keelfs_ext4::repair::repair(&mut draft, now, &|_| Ok(()))
                .map(|it| (it.mendable.len(), it.unmendable.len())),
        };
        let mended = counts.ok().and_then(|(mended, refused)| (refused == 0).then_some(mended));
        assert!(mended.unwrap_or(0) > 0 || draft.changed_bytes() == 0, "it changed the volume");
        draft.apply(&|_| Ok(())).unwrap();
        mended
    };
    if repair().unwrap_or(0) == 0 {
        return false;
    }
    assert_eq!(repair(), Some(0), "a second repair had work");
    let mut settings = Settings::calm();
    settings.options.read_only = true;
    let mut world = World::boot(disk.drive.borrow().current.clone(), settings);
    let report = world.with_session(keelfs_client::admin::check);
    // The damage may have left a volume that is sound, and has the signature of something else.
    report.into_iter().for_each(|report| assert_eq!(report.unwrap().problems, [""; 0]));
    true
}

/// Damage in an MBR with logical partitions, or in a GPT.
pub fn damaged_partitions(input: &[u8]) -> bool {
    static DISKS: LazyLock<[Subject; 2]> = LazyLock::new(|| {
        [
            "label: dos\n40,40\n100,400,E\n120,40\n200,40\n",
            "label: gpt\nfirst-lba: 34\n40,40\n100,40\n",
        ]
        .map(|table| {
            let scratch = Scratch::new();
            let (image, script) = (scratch.join("image"), scratch.join("script"));
            std::fs::write(&image, vec![0; 512 << 10]).unwrap();
            std::fs::write(&script, table).unwrap();
            run(tool("sfdisk")
                .arg("--no-tell-kernel")
                .arg(&image)
                .stdin(std::fs::File::open(script).unwrap()))
            .assert_success();
            Subject::new(Platter::load(&image), &[])
        })
    });
    let [choice, patches @ ..] = input else { return false };
    let image = tempfile::NamedTempFile::new().unwrap();
    DISKS[usize::from(choice & 1)].damaged(patches).save(image.path());
    let part = match choice >> 1 & 7 {
        0 => Part::Automatic,
        number => Part::Partition(number.into()),
    };
    let resize = || {
        let image = Image::open_unconfined(image.path(), true, part)?;
        let volume = Extent { offset: image.volume_offset(), len: image.disk()?.size() };
        let mut disk = image.whole().open(image.descriptor()?)?;
        let map = image.whole().read_map(&mut disk);
        let room = Room::new(&map, volume, false)?;
        for need in [Need::Only(4096), Need::AtLeast(1 << 20)] {
            drop(room.plan(&mut disk, need));
        }
        keelfs_base::Result::Ok(())
    };
    resize().is_err()
}

/// Damage in the header or the tables of a virtual machine's disk, which may also be cut short.
pub fn damaged_vm_disk(input: &[u8]) -> bool {
    static DISKS: LazyLock<[Subject; 7]> = LazyLock::new(|| {
        [
            "qcow2 -o cluster_size=512",
            "qcow2 -o cluster_size=16k,extended_l2=on",
            "qcow2 -o cluster_size=4k,data_file=data",
            "qcow2 -c -o cluster_size=4k,compat=0.10",
            "vmdk",
            "vmdk -o subformat=streamOptimized",
            "vdi",
        ]
        .map(|format| {
            let scratch = Scratch::new();
            let script = format!(
                "printf x >raw; truncate -s 1M raw; qemu-img convert raw -O {format} image"
            );
            run(tool("sh").args(["-ec", &script]).current_dir(scratch.path())).assert_success();
            Subject::new(Platter::load(&scratch.join("image")), &[])
        })
    });
    let [choice, patches @ ..] = input else { return false };
    let image = tempfile::NamedTempFile::new().unwrap();
    DISKS[usize::from(choice & 15) % DISKS.len()].damaged(patches).save(image.path());
    if let eighths @ 1..8 = choice >> 4 {
        let len = image.as_file().metadata().unwrap().len();
        image.as_file().set_len(len / 8 * u64::from(eighths)).unwrap();
    }
    let access = Access { allow_backing: true, ..Access::default() };
    !matches!(VmSurvey::read(image.as_file()), Ok(Some(survey)) if survey.is_acceptable(access))
}

/// A client that sends any bytes as requests, and then scribbles on its ring. The image must
/// stay sound, and another client must still be served. Returns how many requests succeeded.
pub fn hostile_client(input: &[u8]) -> usize {
    let [choice, messages @ ..] = input else { return 0 };
    let subjects = &SUBJECTS.0;
    let mut world = World::boot(
        subjects[usize::from(*choice) % subjects.len()].platter.clone(),
        Settings::calm(),
    );
    let (mut messages, successes) = (messages.to_vec(), std::rc::Rc::new(std::cell::Cell::new(0)));
    let counted = successes.clone();
    world.spawn_client(move |machine| {
        let transport = machine.attach();
        let ring = transport.ring();
        ring.region().write(ring.payload(Span::new(0, messages.len())).unwrap().offset, &messages);
        while let [len, rest @ ..] = &messages[..] {
            let (message, rest) = rest.split_at(rest.len().min(usize::from(len % 32)));
            // A tuple of bytes is encoded as just those bytes.
            let padded: [u8; 32] =
                std::array::from_fn(|index| message.get(index).copied().unwrap_or(0));
            let ticket = ring.submit(&padded, &mut Vec::new()).unwrap();
            transport.notify();
            transport.wait_for_reply(ticket, &mut Poller::default()).unwrap();
            let is_valid = decode::<Envelope>(&padded).is_ok();
            let reply = ring.reply::<Reply>(ticket, &mut Vec::new());
            assert!(is_valid || reply.is_err(), "nonsense was accepted");
            counted.set(counted.get() + usize::from(reply.is_ok()));
            messages = rest.to_vec();
        }
        ring.region().write(0, &[RING.slots as u8 / 2; 1]);
        ring.region().write(1024, &vec![0xff; 64 << 10]);
    });
    world.run_clients();
    world.with_session(|session| session.sync().unwrap()).unwrap();
    let stopped = world.stop().unwrap();
    let report =
        World::boot(stopped, Settings::calm()).with_session(keelfs_client::admin::check).unwrap();
    assert_eq!(report.unwrap().problems, [""; 0]);
    successes.get()
}
