//! `cat`.

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files::Reader;
use crate::outcome::Outcome;

pub const CAT: Command = Command::new("cat", "[FILE]...", cat)
    .about("Print files one after another. - or no FILE is standard input.")
    .options(&[
        ("-n, --number", "number all lines"),
        ("-b, --number-nonblank", "number the lines that are not empty"),
        ("-s, --squeeze-blank", "print one of several empty lines"),
        ("-E, --show-ends", "end each line with $"),
        ("-T, --show-tabs", "show a tab as ^I"),
        ("-v, --show-nonprinting", "show other bytes with ^ and M-"),
        ("-A, --show-all", "the same as -vET"),
        ("-e", "the same as -vE"),
        ("-t", "the same as -vT"),
    ]);

#[derive(Default, PartialEq)]
struct Decorator {
    numbers_text: bool,
    numbers_empty: bool,
    squeezes: bool,
    shows_ends: bool,
    shows_tabs: bool,
    shows_others: bool,
    lines: u64,
    mid_line: bool,
    after_empty: bool,
}

impl Decorator {
    fn add(&mut self, byte: u8, output: &mut Vec<u8>) {
        if !self.mid_line {
            let is_empty = byte == b'\n';
            if std::mem::replace(&mut self.after_empty, is_empty) && is_empty && self.squeezes {
                return;
            }
            if if is_empty { self.numbers_empty } else { self.numbers_text } {
                self.lines += 1;
                output.extend(format!("{:6}\t", self.lines).bytes());
            }
        }
        self.mid_line = byte != b'\n';
        match byte {
            b'\n' if self.shows_ends => output.extend(b"$\n"),
            b'\t' if self.shows_tabs => output.extend(b"^I"),
            b'\n' | b'\t' => output.push(byte),
            _ if self.shows_others => visible(byte, output),
            _ => output.push(byte),
        }
    }
}

fn visible(byte: u8, output: &mut Vec<u8>) {
    if !byte.is_ascii() {
        output.extend(b"M-");
    }
    match byte & 0x7f {
        control @ (..0x20 | 0x7f) => output.extend([b'^', control ^ 0x40]),
        plain => output.push(plain),
    }
}

fn cat(call: &mut Call, arguments: &Arguments) -> Outcome {
    let mut decorator = Decorator {
        numbers_text: arguments.has_any(&["-n", "-b"]),
        numbers_empty: arguments.has("-n") && !arguments.has("-b"),
        squeezes: arguments.has("-s"),
        shows_ends: arguments.has_any(&["-E", "-A", "-e"]),
        shows_tabs: arguments.has_any(&["-T", "-A", "-t"]),
        shows_others: arguments.has_any(&["-v", "-A", "-e", "-t"]),
        ..Decorator::default()
    };
    let is_plain = decorator == Decorator::default();
    call.each(&arguments.operands_or("-"), |call, path| {
        let mut reader = Reader::open(call, path)?.refuse_if_output(call)?;
        if is_plain {
            return reader.copy_to_output(call, u64::MAX);
        }
        while let Some(chunk) = reader.chunk()? {
            let mut output = Vec::new();
            chunk.iter().for_each(|byte| decorator.add(*byte, &mut output));
            call.write(&output)?;
            call.flush()?;
        }
        Ok(())
    })
}
