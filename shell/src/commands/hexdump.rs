//! `hexdump`.

use std::fmt::Write;

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files::Reader;
use crate::outcome::Outcome;
use crate::text::size;

pub const HEXDUMP: Command = Command::new("hexdump", "[FILE]...", hexdump)
    .about("Show files in hexadecimal, as 16-bit words.")
    .options(&[
        ("-C, --canonical", "show bytes, with their text beside them"),
        ("-s, --skip=OFFSET", "start at OFFSET, such as 1024, 0x400 or 1K"),
        ("-n, --length=NUM", "show only NUM bytes"),
        ("-v, --no-squeezing", "show repeated lines instead of *"),
    ]);

const ROW_BYTES: usize = 16;

struct Dump {
    is_canonical: bool,
    squeezes: bool,
    offset: u64,
    previous: Vec<u8>,
    is_squeezing: bool,
}

impl Dump {
    fn address(&self) -> String {
        format!("{:01$x}", self.offset, if self.is_canonical { 8 } else { 7 })
    }

    fn print(&mut self, call: &mut Call, row: &[u8]) -> Outcome {
        let repeats = self.squeezes && row == self.previous;
        match (repeats, std::mem::replace(&mut self.is_squeezing, repeats)) {
            (true, true) => {}
            (true, false) => call.write(b"*\n")?,
            (false, _) => {
                row.clone_into(&mut self.previous);
                let body = if self.is_canonical { canonical(row) } else { words(row) };
                writeln!(call, "{}{body}", self.address())?;
            }
        }
        self.offset += row.len() as u64;
        Ok(())
    }
}

fn canonical(row: &[u8]) -> String {
    let mut digits = String::new();
    for (index, byte) in row.iter().enumerate() {
        let _ = write!(digits, "{}{byte:02x}", if index % 8 == 0 { "  " } else { " " });
    }
    let text =
        row.iter().map(|byte| if (b' '..=b'~').contains(byte) { *byte as char } else { '.' });
    format!("{digits:50}  |{}|", text.collect::<String>())
}

fn words(row: &[u8]) -> String {
    let words =
        row.chunks(2).map(|pair| format!(" {:02x}{:02x}", pair.get(1).unwrap_or(&0), pair[0]));
    format!("{:40}", words.collect::<String>())
}

fn hexdump(call: &mut Call, arguments: &Arguments) -> Outcome {
    let amount = |text: &str| match text.starts_with('0') {
        true => super::print::integer(text)?.try_into().ok(),
        false => size::parse(text),
    };
    let mut to_skip = arguments.parsed("-s", "offset", amount)?.unwrap_or(0);
    let mut limit = arguments.parsed("-n", "length", amount)?.unwrap_or(u64::MAX);
    let (is_canonical, squeezes) = (arguments.has("-C"), !arguments.has("-v"));
    let mut dump =
        Dump { is_canonical, squeezes, offset: 0, previous: Vec::new(), is_squeezing: false };
    let mut row = Vec::new();
    call.each(&arguments.operands_or("-"), |call, path| {
        let mut reader = Reader::open(call, path)?.refuse_if_output(call)?;
        let skipped = reader.bytes_left().map_or(to_skip, |left| left.min(to_skip));
        reader.skip(skipped)?;
        (to_skip, dump.offset) = (to_skip - skipped, dump.offset + skipped);
        while let Some(mut chunk) = reader.chunk_up_to(limit)? {
            limit -= chunk.len() as u64;
            while let Some(missing) = chunk.split_off(..ROW_BYTES - row.len()) {
                row.extend_from_slice(missing);
                dump.print(call, &row)?;
                row.clear();
            }
            row.extend_from_slice(chunk);
            call.flush()?;
        }
        Ok(())
    })?;
    if !row.is_empty() {
        dump.print(call, &row)?;
    }
    if dump.offset > 0 { writeln!(call, "{}", dump.address()) } else { Ok(()) }
}
