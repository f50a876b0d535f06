//! Several clients on an NBD export that answers each command after 5 ms.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use keelfs_tests::export::Export;
use keelfs_tests::suite::{shell, wait_until};
use keelfs_tests::{Suite, keelfs};
use libfs::Session;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::measure::{Bench, Round, median, timed};
use crate::mounts::{missing, with_fuse};

const NAME: &str = "Slow disk";
const LATENCY: Duration = Duration::from_millis(5);
const RACE_TIME: Duration = Duration::from_secs(2);
const CLIENTS: usize = 8;
/// `big` has this many places of 32 KiB. It is far larger than the cache.
const PLACES: u64 = 512 * 32;
/// Has no factor in common with that, so no place comes twice.
const STRIDE: u64 = 5003;

/// Runs one step for the client of that number.
type Job<'a> = &'a (dyn Fn(usize) + Sync);

/// Runs `job` again and again for each client, beside a `probe` every few milliseconds. Returns the
/// jobs done, and the probe's median time in milliseconds.
fn race(clients: usize, job: Job, probe: &dyn Fn()) -> (f64, f64) {
    let (start, done, mut times) = (Instant::now(), AtomicU64::new(0), Vec::new());
    let is_on = || start.elapsed() < RACE_TIME;
    std::thread::scope(|scope| {
        for client in 0..clients {
            let (done, is_on) = (&done, &is_on);
            scope.spawn(move || {
                while is_on() {
                    job(client);
                    done.fetch_add(1, Relaxed);
                }
            });
        }
        while is_on() {
            std::thread::sleep(Duration::from_micros(fastrand::u64(1000..10_000)));
            times.push(timed(probe).as_secs_f64() * 1000.0);
        }
    });
    (done.into_inner() as f64 / start.elapsed().as_secs_f64(), median(times))
}

fn compare(bench: &Bench, what: &str, least: f64, job: Job, probe: &dyn Fn()) {
    let ((one, _), (many, wait)) = (race(1, job, probe), race(CLIENTS, job, probe));
    bench.gain(&format!("{NAME}: {what}, eight over one"), many / one, least);
    bench.figure(&format!("{NAME}: a cached request beside eight of those"), wait, "ms", 2.0);
}

fn crowd(bench: &Bench, root: &Path, socket: &Path) {
    wait_until("the socket appears", || socket.exists());
    let attach = || Session::attach(socket).unwrap();
    let (prober, sessions) = (attach(), [(); CLIENTS].map(|()| attach()));
    let on_socket = || assert!(prober.metadata("big").unwrap().is_file());
    let on_mount = || assert!(nix::sys::statvfs::statvfs(root).is_ok());
    let turn = AtomicU64::new(0);
    let cold = || turn.fetch_add(STRIDE, Relaxed) % PLACES * (32 << 10);

    let bigs = sessions.each_ref().map(|session| session.open("big").unwrap());
    let read =
        |client: usize| assert_eq!(bigs[client].read_at(&mut [0; 4096], cold()).unwrap(), 4096);
    compare(bench, "cold reads on sockets", 5.0, &read, &on_socket);
    let big = File::open(root.join("big")).unwrap();
    posix_fadvise(&big, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).unwrap();
    let read = |_| big.read_exact_at(&mut [0; 4096], cold()).unwrap();
    compare(bench, "cold reads on the mount", 5.0, &read, &on_mount);

    let create = |client| sessions[client as usize].create(format!("s{client}")).unwrap();
    let logs: Vec<_> = (0..CLIENTS as u8).map(create).collect();
    let sync = |client: usize| {
        (&logs[client]).write_all(&[7; 4096]).and_then(|()| logs[client].sync_all()).unwrap();
    };
    compare(bench, "fsyncs on sockets", 3.5, &sync, &on_socket);
    let create = |client| File::create(root.join(format!("m{client}"))).unwrap();
    let logs: Vec<_> = (0..CLIENTS).map(create).collect();
    let sync = |client: usize| {
        (&logs[client]).write_all(&[7; 4096]).and_then(|()| logs[client].sync_all()).unwrap();
    };
    compare(bench, "fsyncs on the mount", 3.5, &sync, &on_mount);
}

pub fn run(bench: &Bench) {
    if !bench.can_run(NAME, missing()) {
        return;
    }
    let round = Round::new(false);
    let with_big_file = |name, options| {
        let image = round.scratch.mke2fs(name, "1G", options);
        shell(&image, "dd if=/dev/urandom of=big bs=1M count=512").assert_success();
        Export::serve_slowly(&image, LATENCY, |_| true)
    };
    let (export, socket) = (with_big_file("ext4", "-t ext4"), round.scratch.join("socket"));
    let mut mount = keelfs();
    mount.args(["mount", "--cache", "16M", "--socket"]).arg(&socket).arg(&export.uri);
    with_fuse(&round, &mut mount, |root| crowd(bench, root, &socket));

    let export = with_big_file("ext3", "-t ext3 -b 1024");
    let suite = Suite::serve(&export.uri, &[]);
    let session = Session::attach(&suite.socket).unwrap();
    session.remove_file("big").unwrap();
    let wait = timed(|| assert!(session.metadata("/").unwrap().is_dir())).as_secs_f64() * 1000.0;
    bench.figure(
        &format!("{NAME}: the next request after `rm` of a 512 MiB ext3 file"),
        wait,
        "ms",
        20.0,
    );
}
