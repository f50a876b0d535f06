//! A custom driver: `/dev/count` swallows what is written to it, and counts the lines.
//!
//!     cargo run -p keelfs-libfs --example counter_driver -- disk.img /etc/passwd

use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use libfs::driver::{Call, Control, Driver, Opening};
use libfs::{DeviceNumber, Session};

/// The control code that sets the count to zero, and answers the old count.
const RESET: u32 = 1;

#[derive(Default)]
struct LineCounter {
    lines: AtomicU64,
}

impl Driver for LineCounter {
    /// Each open reads the count as it was then.
    type State = Mutex<io::Cursor<String>>;

    fn open(&self, _: &Opening, _: &Call) -> io::Result<Self::State> {
        Ok(Mutex::new(io::Cursor::new(format!("{}\n", self.lines.load(Relaxed)))))
    }

    fn read(&self, report: &Self::State, buffer: &mut [u8], _: &Call) -> io::Result<usize> {
        report.lock().expect("no reader panics").read(buffer)
    }

    fn write(&self, _: &Self::State, bytes: &[u8], _: &Call) -> io::Result<usize> {
        let lines = bytes.iter().filter(|byte| **byte == b'\n').count();
        self.lines.fetch_add(lines as u64, Relaxed);
        Ok(bytes.len())
    }

    fn control(&self, _: &Self::State, request: Control, _: &Call) -> io::Result<u64> {
        match request {
            Control::Custom(RESET, _) => Ok(self.lines.swap(0, Relaxed)),
            other => other.unhandled(),
        }
    }
}

fn main() -> io::Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [image, file] = &arguments[..] else {
        return Err(io::Error::other("usage: counter_driver IMAGE FILE"));
    };
    let fs = Session::options().read_only(true).start(image)?;
    demonstrate(&fs, file.as_ref(), &mut io::stdout())?;
    fs.close()
}

pub fn demonstrate(fs: &Session, file: &Path, output: &mut impl Write) -> io::Result<()> {
    fs.register("count", DeviceNumber { major: 60, minor: 0 }, LineCounter::default())?;

    // The device is a file like any other.
    fs.copy(file, "/dev/count")?;
    write!(output, "lines: {}", fs.read_to_string("/dev/count")?)?;

    fs.open("/dev/count")?.control(RESET, &mut [])?;
    write!(output, "after a reset: {}", fs.read_to_string("/dev/count")?)
}
