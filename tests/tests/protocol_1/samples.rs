//! One of every message of protocol 1, and the memory of a ring that has been used. `released.txt` is
//! what this printed with the wire crate of the first release, less the fields that came later.

use std::time::Duration;

use keelfs_base::BlockNo;
use keelfs_base::*;
use keelfs_wire::admin::{self, ServiceStatus, Status};
use keelfs_wire::block::{JournalListing, LoggedTransaction};
use keelfs_wire::file::*;
use keelfs_wire::*;

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Lines of a name and the bytes in hexadecimal.
#[derive(Default)]
pub struct Samples(pub Vec<String>);

macro_rules! sample {
    ($samples:expr, $name:expr, $message:expr) => {{
        let mut bytes = Vec::new();
        encode(&$message, &mut bytes);
        $samples.0.push(format!("{} {}", $name, hex(&bytes)));
    }};
}

const TIME: Timestamp = Timestamp { seconds: -300, nanoseconds: 400 };
const OWNER: Credentials = Credentials { uid: 1000, gid: 2000 };
const DEVICE: DeviceId = DeviceId { major: 259, minor: 70_000 };
const LOCK: Lock = Lock { owner: 1, pid: 2, first: 3, last: 400, kind: Some(LockKind::Exclusive) };
const STAT: Stat = Stat {
    ino: Ino(300),
    generation: 2,
    kind: Kind::Symlink,
    permissions: 0o4755,
    links: 3,
    owner: OWNER,
    size: 1 << 40,
    sectors: 5,
    device: DEVICE,
    accessed: TIME,
    modified: Timestamp::from_seconds(6),
    changed: Timestamp::from_seconds(7),
    created: Some(Timestamp::from_seconds(8)),
    has_xattrs: true,
    immutable: false,
    append_only: true,
};

impl Samples {
    pub fn all() -> Vec<String> {
        let mut samples = Self::default();
        samples.requests();
        samples.parts();
        samples.replies();
        samples.administration();
        samples.ring();
        samples.0
    }

    #[rustfmt::skip]
    fn requests(&mut self) {
        let at = Place { base: Node::Handle(Handle(200)), path: b"a/b", follow: true };
        let to = Place { base: Node::Inode(Ino(300)), path: b"c", follow: false };
        let (handle, file, span) = (Handle(7), Node::Root, Span::new(4096, 500));
        let creation = Creation { permissions: 0o644, umask: 0o22, owner: Some(OWNER) };
        let attributes = Attributes {
            size: Some(1), uid: Some(2), gid: Some(3), permissions: Some(4),
            accessed: Some(SetTime::Now), modified: Some(SetTime::At(TIME)),
        };
        for request in [
            Request::Open { at, handle, flags: OpenFlags::WRITE, create: Some(creation) },
            Request::Close { handle },
            Request::Stat { at },
            Request::Access { at, mask: 6 },
            Request::Make { at, content: Content::Symlink(b"target"), creation },
            Request::Link { from: at, to },
            Request::Unlink { at },
            Request::RemoveDir { at },
            Request::Rename { from: at, to, mode: RenameMode::Exchange },
            Request::SetAttributes { at, attributes },
            Request::ReadLink { at, into: span },
            Request::PathOf { directory: file, into: span },
            Request::ReadDir { directory: file, cookie: 9, with_stats: true, into: span },
            Request::Read { file, offset: 1 << 33, into: span },
            Request::Write { file, position: Position::At(9), from: span },
            Request::SetSpace { file, offset: 8, len: 9, mode: SpaceMode::PunchHole },
            Request::Seek { file, offset: 9, target: SeekTarget::Hole },
            Request::GetXattr { at, name: b"user.a", into: span },
            Request::ListXattrs { at, into: span },
            Request::SetXattr { at, name: b"user.a", value: span, mode: XattrMode::Replace },
            Request::RemoveXattr { at, name: b"user.a" },
            Request::SetLock { handle, lock: LOCK },
            Request::TestLock { handle, lock: LOCK },
            Request::PipeRead { handle, into: span },
            Request::PipeWrite { handle, from: span },
            Request::PipePeers { handle },
            Request::Sync,
            Request::StatVolume,
            Request::ReadDisk { offset: 9, into: span },
            Request::Changes { cursor: Some(9), into: span },
            Request::ListJournal { into: span },
            Request::Check { into: span },
        ] {
            let debug = format!("{request:?}");
            let name = debug.split(' ').next().unwrap_or_default();
            sample!(self, format!("request-{name}"), Envelope { caller: OWNER, request });
        }
    }

    #[rustfmt::skip]
    fn parts(&mut self) {
        use {Content as C, Kind as K, OpenFlags as F};
        sample!(self, "flags", [F::READ, F::WRITE, F::APPEND, F::TRUNCATE, F::EXCLUSIVE, F::DIRECTORY, F::UNNAMED]);
        sample!(self, "contents", [C::File, C::Directory, C::CharDevice(DEVICE), C::BlockDevice(DEVICE), C::Fifo, C::Socket]);
        sample!(self, "kinds", [K::File, K::Directory, K::Symlink, K::CharDevice, K::BlockDevice, K::Fifo, K::Socket]);
        sample!(self, "modes", (
            [RenameMode::Replace, RenameMode::NoReplace], [XattrMode::Any, XattrMode::Create], Position::End,
            SpaceMode::Allocate { keep_size: true }, SeekTarget::Data, LockKind::Shared,
        ));
        sample!(self, "limits", [
            PATH_MAX_BYTES, MAX_HANDLES as usize, XATTR_MAX_BYTES, PIPE_BYTES, PIPE_ATOMIC_BYTES,
        ]);
    }

    #[rustfmt::skip]
    fn replies(&mut self) {
        let volume = VolumeStat {
            format: "ext4".into(), label: b"root".into(), root: Ino(2), block_bytes: 4096, blocks: 3,
            free_blocks: 4, available_blocks: 5, inodes: 6, free_inodes: 7, name_max_bytes: 255,
            disk_bytes: 8, read_only: Some("why".into()),
        };
        let peers = PipePeers { readers: 1, writers: 2, reader_opens: 3, writer_opens: 4 };
        for (name, reply) in [
            ("Done", Ok(Reply::Done)),
            ("Stat", Ok(Reply::Stat(STAT))),
            ("Length", Ok(Reply::Length(500))),
            ("Written", Ok(Reply::Written { len: 1, end: 500 })),
            ("Entries", Ok(Reply::Entries { len: 500, finished: true })),
            ("Conflict", Ok(Reply::Conflict(Some(LOCK)))),
            ("Pipe", Ok(Reply::Pipe(STAT, peers))),
            ("Volume", Ok(Reply::Volume(volume))),
            ("Changes", Ok(Reply::Changes { len: 1, cursor: 2, lost: true })),
            ("Fault", Err(Error::new(Errno::ENOSPC, "full"))),
        ] {
            sample!(self, format!("reply-{name}"), reply);
        }
        let (name, ino) = (b"name".to_vec(), Ino(12));
        let entry = DirEntry { name: name.clone(), ino, kind: Kind::Fifo, cookie: 3, stat: Some(STAT) };
        sample!(self, "listing", vec![entry]);
        sample!(self, "changes", vec![Change::Inode(ino), Change::Entry { directory: ino, name }]);
        let problems = vec!["bad".into()];
        sample!(self, "report", CheckReport { problems, omitted: 1, used_inodes: 2, used_blocks: 3 });
        let (blocks, revoked) = (vec![BlockNo(3)], vec![BlockNo(4)]);
        let transactions = vec![LoggedTransaction { sequence: 1, position: 2, blocks, revoked }];
        sample!(self, "journal", JournalListing { capacity_blocks: 5, used_blocks: 6, transactions, omitted: 7 });
    }

    #[rustfmt::skip]
    fn administration(&mut self) {
        use admin::{Reply, Request};
        sample!(self, "attach", Request::Attach { version: admin::PROTOCOL_VERSION });
        sample!(self, "attached", Result::Ok(Reply::Attached { mounts: Default::default() }));
        sample!(self, "orders", [
            Request::Status, Request::Stop, Request::Kill(Service::ALL.into()),
            Request::Arm { point: Failpoint::MidCheckpoint, times: 2 }, Request::Crash { force: true },
            Request::StartTrace, Request::StopTrace,
        ]);
        sample!(self, "answers", [Reply::Done, Reply::Trace { lines: vec!["a".into()], omitted: 2 }]);
        let service = ServiceStatus {
            service: Service::FsServer, pid: 1, restarts: 2, ready: true, seccomp: false, landlock: true,
        };
        // An old client fails on a counter or a failpoint that it does not know, so all are listed.
        sample!(self, "status", Reply::Status(Status {
            image: "disk.img".into(), supervisor_pid: 3, clients: 4, services: vec![service],
            counters: Counter::ALL.iter().map(|it| (*it, it.name().len() as u64)).collect(),
            failpoints: Failpoint::ALL.iter().map(|it| (*it, it.name().len() as u64)).collect(),
            failure: Some("why".into()), gateway: None,
        }));
    }

    /// Each run of bytes that are not zero, by its offset.
    fn ring(&mut self) {
        let (ring, buffer) = (Ring::create("sample", RING).unwrap(), &mut Vec::new());
        for number in 1..=RING.slots as u64 + 2 {
            let request = Request::ReadDisk { offset: number, into: Span::new(1, 2) };
            let ticket = ring.submit(&Envelope { caller: OWNER, request }, buffer).unwrap();
            if number <= RING.slots as u64 + 1 {
                ring.complete(ticket, &Ok(Reply::Length(number)), buffer);
            }
        }
        ring.announce_server_sleep();
        ring.sleep_for_reply(Ticket(0), Duration::ZERO);
        (0..3).for_each(|_| ring.raise_event());
        ring.sleep_for_event(0, Duration::ZERO);
        ring.region().write(ring.payload(Span::new(0, 1)).unwrap().offset, b"P");
        let mut bytes = vec![0; ring.region().size()];
        ring.region().read(0, &mut bytes);
        self.0.push(format!("ring-bytes {:x}", bytes.len()));
        let mut offset = 0;
        for run in bytes.chunk_by(|left, right| (*left == 0) == (*right == 0)) {
            // The first slots and the last, and all that is around them.
            if run[0] != 0 && !(30_000..1_225_000).contains(&offset) {
                self.0.push(format!("ring-at-{offset} {}", hex(run)));
            }
            offset += run.len();
        }
    }
}
