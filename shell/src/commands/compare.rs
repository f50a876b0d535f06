//! `cmp`.

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files::Reader;
use crate::outcome::{Outcome, shown, status, usage};
use crate::text::size;

pub const CMP: Command = Command::new("cmp", "FILE [FILE]", cmp)
    .about("Compare two files. The status is 0 if they are equal, 1 if not, 2 for an error.")
    .options(&[
        ("-s, --quiet, --silent", "say nothing of a difference"),
        ("-l, --verbose", "list every byte that differs, in octal"),
        ("-n, --bytes=NUM", "compare at most NUM bytes"),
        ("-i, --ignore-initial=NUM[:NUM]", "skip the first bytes of both, or of each"),
    ])
    .operands(1, 2)
    .failing_with(2);

fn cmp(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (is_silent, lists_all) = (arguments.has("-s"), arguments.has("-l"));
    if is_silent && lists_all {
        return usage("-s and -l exclude each other");
    }
    let limit = arguments.parsed("-n", "count", size::parse)?.unwrap_or(i64::MAX as u64);
    let skips = arguments.parsed("-i", "count", |text| {
        let (left, right) = text.split_once(':').unwrap_or((text, text));
        size::parse(left).zip(size::parse(right))
    })?;
    let paths = [arguments.operands[0], arguments.operands.get(1).copied().unwrap_or("-".as_ref())];
    if paths.iter().all(|path| path.as_os_str() == "-") {
        return Ok(());
    }
    let (mut left, mut right) = (Reader::open(call, paths[0])?, Reader::open(call, paths[1])?);
    left.skip(skips.unwrap_or_default().0)?;
    right.skip(skips.unwrap_or_default().1)?;
    let known = [left.bytes_left(), right.bytes_left()].into_iter().flatten();
    let width = known.fold(limit, u64::min).to_string().len();
    let newlines = |bytes: &[u8]| memchr::memchr_iter(b'\n', bytes).count() as u64;
    let (mut offset, mut line) = (0, 1);
    while offset < limit {
        let (ours, theirs) = (left.peek()?, right.peek()?);
        let length = (limit - offset).min(ours.len().min(theirs.len()) as u64) as usize;
        if length == 0 {
            if ours.len() == theirs.len() {
                break;
            }
            call.status = status::FAILURE;
            let shorter = shown(paths[usize::from(theirs.is_empty())]);
            return if is_silent {
                Ok(())
            } else {
                call.warn(format_args!("EOF on {shorter} after byte {offset}"))
            };
        }
        let (ours, theirs) = (&ours[..length], &theirs[..length]);
        let suspects = if ours == theirs { 0..0 } else { 0..length };
        for index in suspects.filter(|index| ours[*index] != theirs[*index]) {
            call.status = status::FAILURE;
            let byte = offset + index as u64 + 1;
            if is_silent {
                return Ok(());
            } else if !lists_all {
                let line = line + newlines(&ours[..index]);
                call.write_name(paths[0], " ")?;
                return call.write_name(paths[1], &format!(" differ: byte {byte}, line {line}\n"));
            }
            writeln!(call, "{byte:width$} {:3o} {:3o}", ours[index], theirs[index])?;
        }
        line += newlines(ours);
        offset += length as u64;
        left.consume(length);
        right.consume(length);
    }
    Ok(())
}
