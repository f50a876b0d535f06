//! `dd`.

use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use libfs::{File, OpenOptions};
use nix::errno::Errno;

use crate::arguments::{Arguments, parse_as};
use crate::call::Call;
use crate::command::Command;
use crate::files::{self, Reader};
use crate::outcome::{About, Outcome, invalid, shown, usage};
use crate::text::size;

pub const DD: Command = Command::new("dd", "[OPERAND]...", dd).about(
    "Copy blocks.\n  \
     if=FILE of=FILE         instead of standard input and output\n  \
     bs=SIZE ibs= obs=       the block size (512), at most 1G\n  \
     count=N skip=N seek=N   blocks to copy, and to pass over in the input and the output\n  \
     conv=notrunc,sync,sparse,excl,nocreat,fsync,fdatasync\n  \
     iflag=fullblock,count_bytes,skip_bytes   oflag=append,seek_bytes,sync,dsync\n  \
     status=none|noxfer|progress",
);

/// A block is held in memory.
const BLOCK_MAX_BYTES: u64 = 1 << 30;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

const SWITCHES: &[(&str, &[&str])] = &[
    ("conv", &["notrunc", "sync", "sparse", "excl", "nocreat", "fsync", "fdatasync"]),
    ("iflag", &["fullblock", "count_bytes", "skip_bytes"]),
    ("oflag", &["append", "seek_bytes", "sync", "dsync"]),
    ("status", &["none", "noxfer", "progress"]),
];
const SETTINGS: &[&str] = &["if", "of", "bs", "ibs", "obs", "count", "skip", "seek"];

struct Operands<'a>(Vec<(&'static str, &'a Path)>);

impl<'a> Operands<'a> {
    fn parse(words: &[&'a Path]) -> Outcome<Self> {
        let mut all = Vec::new();
        for word in words {
            let value_of =
                |key: &str| files::bytes(word).strip_prefix(key.as_bytes())?.strip_prefix(b"=");
            if let Some(setting) =
                SETTINGS.iter().find_map(|key| Some((*key, files::path(value_of(key)?))))
            {
                all.push(setting);
                continue;
            }
            let found = SWITCHES.iter().find_map(|(key, known)| Some((key, known, value_of(key)?)));
            let Some((key, known, list)) = found else {
                return usage(format!("unknown operand '{}'", shown(word)));
            };
            for name in list.split(|byte| *byte == b',').map(files::path) {
                if !known.iter().any(|known| name.as_os_str() == *known) {
                    return Err(invalid(key, name));
                }
                all.push((key, name));
            }
        }
        Ok(Self(all))
    }

    fn value(&self, key: &str) -> Option<&'a Path> {
        self.0.iter().rfind(|operand| operand.0 == key).map(|operand| operand.1)
    }

    fn has(&self, key: &str, name: &str) -> bool {
        self.0.contains(&(key, Path::new(name)))
    }

    fn number(&self, key: &str) -> Outcome<Option<u64>> {
        let product = |text: &str| {
            text.split('x').try_fold(1u64, |product, factor| {
                product.checked_mul(size::parse(factor.strip_suffix('c').unwrap_or(factor))?)
            })
        };
        self.value(key).map(|value| parse_as(value, "number", product)).transpose()
    }

    fn block_bytes(&self, key: &str) -> Outcome<u64> {
        match self.number("bs")?.or(self.number(key)?).unwrap_or(512) {
            bytes @ 1..=BLOCK_MAX_BYTES => Ok(bytes),
            _ => usage("a block must be from 1 byte to 1G"),
        }
    }

    /// As in coreutils, a number that ends with B counts bytes too.
    fn counts_bytes(&self, key: &str, flags: &str) -> bool {
        self.has(flags, &format!("{key}_bytes"))
            || self.value(key).is_some_and(|value| files::bytes(value).ends_with(b"B"))
    }

    fn offset(&self, key: &str, flags: &str, block_bytes: u64) -> Outcome<u64> {
        let unit = if self.counts_bytes(key, flags) { 1 } else { block_bytes };
        let bytes = self.number(key)?.unwrap_or(0).checked_mul(unit);
        bytes
            .filter(|bytes| i64::try_from(*bytes).is_ok())
            .map_or_else(|| usage(format!("{key} is too large")), Ok)
    }
}

/// Whole and partial blocks.
#[derive(Default)]
struct Records([u64; 2]);

impl Records {
    fn add(&mut self, length: usize, block_bytes: usize) {
        self.0[usize::from(length < block_bytes)] += 1;
    }
}

struct Output<'a> {
    file: File,
    name: &'a Path,
    block_bytes: usize,
    skips_zeros: bool,
    syncs_each: bool,
    records: Records,
    bytes: u64,
}

impl<'a> Output<'a> {
    fn open(call: &Call, operands: &Operands<'a>) -> Outcome<Self> {
        let block_bytes = operands.block_bytes("obs")?;
        let seek = operands.offset("seek", "oflag", block_bytes)?;
        let name = operands.value("of").unwrap_or(Path::new("standard output"));
        let appends = operands.has("oflag", "append");
        let mut file = call.output.clone();
        if operands.value("of").is_some() {
            let truncates = !operands.has("conv", "notrunc");
            let mut options = OpenOptions::new();
            options.write(true).append(appends).create(!operands.has("conv", "nocreat"));
            options.truncate(truncates && seek == 0 && !appends);
            file = options
                .create_new(operands.has("conv", "excl"))
                .open(&call.session, name)
                .about(name)?;
            if truncates && (seek > 0 || appends) && file.metadata().about(name)?.is_file() {
                file.set_len(seek).about(name)?;
            }
        }
        if seek > 0 {
            file.seek(SeekFrom::Current(seek as i64)).about(name)?;
        }
        // Standard output may have been opened to append, where a seek would lose the zeros.
        let can_skip = operands.value("of").is_some()
            && !appends
            && file.metadata().is_ok_and(|it| it.is_file());
        Ok(Self {
            file,
            name,
            block_bytes: block_bytes as usize,
            skips_zeros: can_skip && operands.has("conv", "sparse"),
            syncs_each: operands.has("oflag", "sync") || operands.has("oflag", "dsync"),
            records: Records::default(),
            bytes: 0,
        })
    }

    fn write(&mut self, block: &[u8]) -> Outcome {
        if self.skips_zeros && block.iter().all(|byte| *byte == 0) {
            self.file.seek(SeekFrom::Current(block.len() as i64)).about(self.name)?;
        } else {
            self.file.write_all(block).about(self.name)?;
        }
        self.records.add(block.len(), self.block_bytes);
        self.bytes += block.len() as u64;
        if self.syncs_each { self.sync() } else { Ok(()) }
    }

    /// A pipe or a device has nothing to sync.
    fn sync(&self) -> Outcome {
        match self.file.sync_all() {
            Err(error) if crate::outcome::errno(&error) == Errno::EINVAL => Ok(()),
            other => other.about(self.name),
        }
    }

    fn finish(&mut self, operands: &Operands) -> Outcome {
        if self.skips_zeros {
            let end = self.file.stream_position().about(self.name)?;
            if self.file.metadata().about(self.name)?.len() < end {
                self.file.set_len(end).about(self.name)?;
            }
        }
        if operands.has("conv", "fsync") || operands.has("conv", "fdatasync") {
            self.sync()
        } else {
            Ok(())
        }
    }

    fn summary(&self, start: Instant) -> String {
        let seconds = start.elapsed().as_secs_f64();
        let rate = self.bytes as f64 / seconds / 1e6;
        format!("{} bytes copied, {seconds:.3} s, {rate:.1} MB/s", self.bytes)
    }
}

fn dd(call: &mut Call, arguments: &Arguments) -> Outcome {
    let operands = Operands::parse(&arguments.operands)?;
    let block_bytes = operands.block_bytes("ibs")?;
    let skip = operands.offset("skip", "iflag", block_bytes)?;
    let count = operands.number("count")?;
    let mut input = match operands.value("if") {
        Some(path) => Reader::new(call.session.open(path).about(path)?, path),
        None => Reader::new(call.input()?, Path::new("standard input")),
    };
    let mut output = Output::open(call, &operands)?;
    input.skip(skip)?;
    let (start, mut records) = (Instant::now(), Records::default());
    let (mut blocks_left, mut bytes_left) = match count {
        Some(bytes) if operands.counts_bytes("count", "iflag") => (u64::MAX, bytes),
        blocks => (blocks.unwrap_or(u64::MAX), u64::MAX),
    };
    let [fills, pads, shows_progress] =
        [("iflag", "fullblock"), ("conv", "sync"), ("status", "progress")]
            .map(|(key, name)| operands.has(key, name));
    let regroups = operands.value("bs").is_none();
    let mut copy = || {
        let (mut block, mut pending, mut reported) =
            (vec![0; block_bytes as usize], Vec::new(), start);
        while blocks_left > 0 && bytes_left > 0 {
            let room = &mut block[..block_bytes.min(bytes_left) as usize];
            let mut length = read_block(&mut input, room, fills)?;
            if length == 0 {
                break;
            }
            records.add(length, block.len());
            (blocks_left, bytes_left) = (blocks_left - 1, bytes_left - length as u64);
            if pads {
                block[length..].fill(0);
                length = block.len();
            }
            if regroups {
                pending.extend_from_slice(&block[..length]);
                let whole = pending.len() - pending.len() % output.block_bytes;
                pending[..whole].chunks(output.block_bytes).try_for_each(|it| output.write(it))?;
                pending.drain(..whole);
            } else {
                output.write(&block[..length])?;
            }
            if shows_progress && reported.elapsed() >= PROGRESS_INTERVAL {
                reported = Instant::now();
                call.shell.tell(output.summary(start));
            }
        }
        if !pending.is_empty() {
            output.write(&pending)?;
        }
        output.finish(&operands)
    };
    let copied = copy();
    call.attempt(copied)?;
    if !operands.has("status", "none") {
        for (Records([whole, partial]), side) in [(&records, "in"), (&output.records, "out")] {
            call.shell.tell(format_args!("{whole}+{partial} records {side}"));
        }
        if !operands.has("status", "noxfer") {
            call.shell.tell(output.summary(start));
        }
    }
    Ok(())
}

fn read_block(input: &mut Reader, block: &mut [u8], fills: bool) -> Outcome<usize> {
    let mut length = 0;
    loop {
        let read = input.file.read(&mut block[length..]).about(input.path)?;
        length += read;
        if read == 0 || !fills || length == block.len() {
            return Ok(length);
        }
    }
}
