//! `wc`.

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files::Reader;
use crate::outcome::Outcome;

pub const WC: Command = Command::new("wc", "[FILE]...", wc)
    .about("Count the lines, words and bytes of files.")
    .options(&[
        ("-l, --lines", "count newlines"),
        ("-w, --words", "count words"),
        ("-m, --chars", "count UTF-8 characters"),
        ("-c, --bytes", "count bytes"),
    ]);

/// The options, in the order of their columns.
const COLUMNS: [&str; 4] = ["-l", "-w", "-m", "-c"];
/// The width of a count that cannot be known in advance.
const STREAM_WIDTH: usize = 7;

type Counts = [u64; 4];

fn count(mut reader: Reader, wanted: [bool; 4]) -> Outcome<Counts> {
    let [mut lines, mut words, mut characters, mut bytes] = Counts::default();
    if let ([false, false, false, true], Some(left)) = (wanted, reader.bytes_left()) {
        bytes = left;
        reader.skip(bytes)?;
    }
    let mut in_word = false;
    while let Some(chunk) = reader.chunk()? {
        let matching =
            |test: fn(&u8) -> bool| chunk.iter().filter(|byte| test(byte)).count() as u64;
        bytes += chunk.len() as u64;
        lines += if wanted[0] { matching(|byte| *byte == b'\n') } else { 0 };
        characters += if wanted[2] { matching(|byte| byte & 0xc0 != 0x80) } else { 0 };
        for byte in chunk.iter().take_while(|_| wanted[1]) {
            let is_space = matches!(byte, b'\t'..=b'\r' | b' ');
            words += u64::from(!is_space && !in_word);
            in_word = !is_space;
        }
    }
    Ok([lines, words, characters, bytes])
}

fn wc(call: &mut Call, arguments: &Arguments) -> Outcome {
    let wanted = match arguments.has_any(&COLUMNS) {
        true => COLUMNS.map(|option| arguments.has(option)),
        false => [true, true, false, true],
    };
    let operands = arguments.operands_or("-");
    let (mut known_bytes, mut width) = (0u64, 1);
    for path in &operands {
        let metadata = match path.as_os_str() == "-" {
            true => call.input().ok().and_then(|input| input.metadata().ok()),
            false => call.session.metadata(path).ok(),
        };
        match metadata {
            Some(file) if file.is_file() => known_bytes = known_bytes.saturating_add(file.len()),
            Some(_) => width = STREAM_WIDTH,
            None => {}
        }
    }
    let is_one_number = operands.len() == 1 && wanted.iter().filter(|it| **it).count() == 1;
    let width = if is_one_number { 1 } else { width.max(known_bytes.to_string().len()) };
    let cells = |counts: Counts| {
        let chosen = counts.into_iter().zip(wanted).filter(|column| column.1);
        chosen.map(|(count, _)| format!("{count:width$}")).collect::<Vec<_>>().join(" ")
    };
    let mut totals = Counts::default();
    call.each(&operands, |call, path| {
        let counts = count(Reader::open(call, path)?, wanted)?;
        totals = std::array::from_fn(|column| totals[column].saturating_add(counts[column]));
        if arguments.operands.is_empty() {
            return writeln!(call, "{}", cells(counts));
        }
        write!(call, "{} ", cells(counts))?;
        call.write_name(path, "\n")
    })?;
    if operands.len() > 1 { writeln!(call, "{} total", cells(totals)) } else { Ok(()) }
}
