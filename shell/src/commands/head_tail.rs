//! `head` and `tail`.

use std::collections::VecDeque;
use std::io::{Seek, SeekFrom};
use std::path::Path;
use std::time::Duration;

use crate::arguments::{Arguments, OptionRow};
use crate::call::Call;
use crate::command::Command;
use crate::files::{CHUNK_BYTES, Reader};
use crate::outcome::{About, Outcome, failed, usage};
use crate::text::size;

const QUIET: OptionRow = ("-q, --quiet", "never print file names");
const VERBOSE: OptionRow = ("-v, --verbose", "always print file names");

/// The end of a pipe must be held in memory until the pipe closes.
const HELD_MAX_BYTES: usize = 256 << 20;
const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Amount {
    count: u64,
    in_lines: bool,
    sign: Option<char>,
}

impl Amount {
    fn of(arguments: &Arguments) -> Outcome<Self> {
        let option = arguments.last_of(&["-n", "-c"]).unwrap_or("-n");
        let parsed =
            arguments.parsed(option, "count", |text| match text.strip_prefix(['+', '-']) {
                Some(digits) => Some((size::parse(digits)?, text.chars().next())),
                None => Some((size::parse(text)?, None)),
            })?;
        let (count, sign) = parsed.unwrap_or((10, None));
        Ok(Self { count, in_lines: option == "-n", sign })
    }

    /// How many bytes at the start of `chunk` belong to the amount, which shrinks by them.
    fn take(&mut self, chunk: &[u8]) -> usize {
        if !self.in_lines {
            let length = self.count.min(chunk.len() as u64);
            self.count -= length;
            return length as usize;
        }
        let mut length = 0;
        while self.count > 0 {
            let Some(end) = find_newline(&chunk[length..]) else { return chunk.len() };
            self.count -= 1;
            length += end + 1;
        }
        length
    }

    /// Passes the amount from the start of `reader` to `sink`.
    fn read(mut self, reader: &mut Reader, mut sink: impl FnMut(&[u8]) -> Outcome) -> Outcome {
        while self.count > 0 {
            let chunk = reader.peek()?;
            let length = self.take(chunk);
            if length == 0 {
                break;
            }
            sink(&chunk[..length])?;
            reader.consume(length);
        }
        Ok(())
    }

    /// Reads to the end and returns this amount of it. What comes before goes to `sink`.
    fn hold(self, reader: &mut Reader, mut sink: impl FnMut(&[u8]) -> Outcome) -> Outcome<Vec<u8>> {
        let mut held = Held { amount: self, bytes: VecDeque::new(), newlines: 0 };
        while let Some(chunk) = reader.chunk()? {
            held.push(chunk, &mut sink)?;
            if held.bytes.len() > HELD_MAX_BYTES {
                let limit = HELD_MAX_BYTES >> 20;
                return failed(reader.path, format_args!("would have to hold over {limit} MiB"));
            }
        }
        Ok(held.bytes.into())
    }

    /// How many of the `left` bytes of a regular file come before this amount at its end.
    fn bytes_before_end(self, reader: &mut Reader, left: u64) -> Outcome<u64> {
        if !self.in_lines || self.count == 0 {
            return Ok(left.saturating_sub(self.count));
        }
        let origin = reader.file.stream_position().about(reader.path)?;
        // The last byte is part of the last line, whether or not it is a newline.
        let (mut end, mut wanted) = (left.saturating_sub(1), self.count);
        let mut buffer = vec![0; end.min(CHUNK_BYTES as u64) as usize];
        while end > 0 {
            let start = end.saturating_sub(buffer.len() as u64);
            let part = &mut buffer[..(end - start) as usize];
            let length = reader.file.read_at(part, origin + start).about(reader.path)?;
            for (index, _) in part[..length].iter().enumerate().rev().filter(|it| *it.1 == b'\n') {
                wanted -= 1;
                if wanted == 0 {
                    return Ok(start + index as u64 + 1);
                }
            }
            end = start;
        }
        Ok(0)
    }
}

fn find_newline(bytes: &[u8]) -> Option<usize> {
    let found = memchr::memchr(b'\n', bytes);
    #[cfg(test)]
    tests::SEARCHED_BYTES.set(tests::SEARCHED_BYTES.get() + found.map_or(bytes.len(), |at| at + 1));
    found
}

/// The last `amount` of a stream so far. A byte is searched as it comes and as it goes, and not
/// while it stays: one long line may stay for thousands of chunks.
struct Held {
    amount: Amount,
    bytes: VecDeque<u8>,
    newlines: u64,
}

impl Held {
    /// Gives `sink` what no longer belongs to the end.
    fn push(&mut self, chunk: &[u8], sink: &mut impl FnMut(&[u8]) -> Outcome) -> Outcome {
        let Self { amount, bytes, newlines } = self;
        bytes.extend(chunk);
        *newlines += memchr::memchr_iter(b'\n', chunk).count() as u64;
        let lines = *newlines + u64::from(!chunk.ends_with(b"\n"));
        let present = if amount.in_lines { lines } else { bytes.len() as u64 };
        let mut excess = Amount { count: present.saturating_sub(amount.count), ..*amount };
        let before = excess.count;
        while let length @ 1.. = excess.take(bytes.as_slices().0) {
            sink(&bytes.as_slices().0[..length])?;
            bytes.drain(..length);
        }
        if amount.in_lines {
            *newlines -= before - excess.count;
        }
        Ok(())
    }
}

fn for_each_file(
    call: &mut Call,
    arguments: &Arguments,
    mut work: impl FnMut(&mut Call, Reader) -> Outcome,
) -> Outcome {
    let operands = arguments.operands_or("-");
    let has_titles = arguments.last_of(&["-q", "-v"]).map_or(operands.len() > 1, |it| it == "-v");
    let mut separator = "";
    call.each(&operands, |call, path| {
        let reader = Reader::open(call, path)?;
        if has_titles {
            write!(call, "{}==> ", std::mem::replace(&mut separator, "\n"))?;
            let is_input = path.as_os_str() == "-";
            call.write_name(if is_input { Path::new("standard input") } else { path }, " <==\n")?;
        }
        work(call, reader)
    })
}

pub const HEAD: Command =
    Command::new("head", "[FILE]...", head).about("Print the first 10 lines of files.").options(&[
        ("-n, -NUM, --lines=NUM", "print NUM lines; with -n -NUM, all but the last NUM"),
        ("-c, --bytes=NUM", "the same in bytes; NUM may be like 4K"),
        QUIET,
        VERBOSE,
    ]);

fn head(call: &mut Call, arguments: &Arguments) -> Outcome {
    let amount = Amount::of(arguments)?;
    for_each_file(call, arguments, |call, mut reader| {
        match (amount.sign, reader.bytes_left()) {
            (Some('-'), Some(left)) => {
                let length = amount.bytes_before_end(&mut reader, left)?;
                reader.copy_to_output(call, length)?;
            }
            (Some('-'), None) => drop(amount.hold(&mut reader, |bytes| call.write(bytes))?),
            _ if !amount.in_lines => reader.copy_to_output(call, amount.count)?,
            _ => amount.read(&mut reader, |bytes| call.write(bytes).and_then(|()| call.flush()))?,
        }
        reader.unread();
        Ok(())
    })
}

pub const TAIL: Command =
    Command::new("tail", "[FILE]...", tail).about("Print the last 10 lines of files.").options(&[
        ("-n, -NUM, --lines=NUM", "print NUM lines; with -n +NUM, from line NUM on"),
        ("-c, --bytes=NUM", "the same in bytes; NUM may be like 4K"),
        ("-f, --follow", "go on printing what is added to one FILE"),
        QUIET,
        VERBOSE,
    ]);

fn tail(call: &mut Call, arguments: &Arguments) -> Outcome {
    let amount = Amount::of(arguments)?;
    if arguments.has("-f") && arguments.operands.len() > 1 {
        return usage("-f follows only one file");
    }
    for_each_file(call, arguments, |call, reader| {
        let mut reader = reader.refuse_if_output(call)?;
        let skipped = Amount { count: amount.count.saturating_sub(1), ..amount };
        match (amount.sign, reader.bytes_left()) {
            (Some('+'), _) if amount.in_lines => skipped.read(&mut reader, |_| Ok(()))?,
            (Some('+'), _) => reader.skip(skipped.count)?,
            (_, Some(left)) => {
                let length = amount.bytes_before_end(&mut reader, left)?;
                reader.skip(length)?;
            }
            (_, None) => {
                call.write(&amount.hold(&mut reader, |_| Ok(()))?)?;
                return follow(call, arguments, reader);
            }
        }
        reader.copy_to_output(call, u64::MAX)?;
        follow(call, arguments, reader)
    })
}

fn follow(call: &mut Call, arguments: &Arguments, mut reader: Reader) -> Outcome {
    let path = reader.path;
    while arguments.has("-f") && reader.file.metadata().is_ok_and(|it| it.is_file()) {
        call.sleep(FOLLOW_INTERVAL)?;
        if reader.file.metadata().about(path)?.len() < reader.file.stream_position().about(path)? {
            call.warn("the file was truncated")?;
            reader.file.seek(SeekFrom::Start(0)).about(path)?;
        }
        reader.copy_to_output(call, u64::MAX)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    thread_local!(pub static SEARCHED_BYTES: Cell<usize> = const { Cell::new(0) });

    #[test]
    fn what_is_held_is_not_searched_again_for_each_chunk() {
        let long = [vec![b'x'; 100_000], b"\n".into()].concat();
        let stream = [&long[..], b"a\nb\n", &long, &long[..50_000]].concat();
        let lines = Vec::from_iter(stream.split_inclusive(|byte| *byte == b'\n'));
        for count in 0..=lines.len() {
            let amount = Amount { count: count as u64, in_lines: true, sign: None };
            let mut held = Held { amount, bytes: VecDeque::new(), newlines: 0 };
            let mut passed = Vec::<u8>::new();
            let mut sink = |bytes: &[u8]| {
                passed.extend(bytes);
                Ok(())
            };
            SEARCHED_BYTES.set(0);
            stream.chunks(100).try_for_each(|chunk| held.push(chunk, &mut sink)).unwrap();
            assert_eq!(SEARCHED_BYTES.get(), passed.len(), "{count} lines");
            let (first, last) = lines.split_at(lines.len() - count);
            assert!(passed == first.concat() && held.bytes == last.concat(), "{count} lines");
        }
    }
}
