//! Options and operands, parsed as GNU getopt does from the table that `help` prints.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::outcome::{Outcome, invalid, shown, usage};

/// An option's spellings, such as `-n, --lines=COUNT`, and what it does. The first spelling
/// is its name. `-NUM` as a spelling accepts `-5` for the value 5.
pub type OptionRow = (&'static str, &'static str);

/// Which arguments that start with a dash are options.
#[derive(Clone, Copy)]
pub enum Dashes {
    Anywhere,
    BeforeOperands,
    /// All but those that the function recognises.
    Except(fn(&[u8]) -> bool),
    /// The command reads its arguments by itself.
    Never,
}

#[derive(Debug, Default)]
pub struct Arguments<'a> {
    table: &'static [OptionRow],
    options: Vec<(&'static str, &'a OsStr)>,
    pub operands: Vec<&'a Path>,
    pub wants_help: bool,
}

fn spellings(row: &OptionRow) -> impl Iterator<Item = &'static str> + use<> {
    row.0.split('=').next().unwrap_or_default().split(", ")
}

fn name_of(row: &OptionRow) -> &'static str {
    spellings(row).next().unwrap_or_default()
}

impl<'a> Arguments<'a> {
    pub fn parse(
        table: &'static [OptionRow],
        dashes: Dashes,
        words: &'a [OsString],
    ) -> Outcome<Self> {
        let mut parsed = Self { table, ..Self::default() };
        let mut words = words.iter();
        let mut options_ended = matches!(dashes, Dashes::Never);
        while let Some(word) = words.next() {
            let bytes = word.as_bytes();
            let excepted = matches!(dashes, Dashes::Except(is_operand) if is_operand(bytes));
            if options_ended || excepted || bytes.len() < 2 || bytes[0] != b'-' {
                parsed.operands.push(Path::new(word));
                options_ended |= matches!(dashes, Dashes::BeforeOperands);
            } else if bytes == b"--" {
                options_ended = true;
            } else if bytes == b"--help" {
                parsed.wants_help = true;
            } else if bytes[1] == b'-' {
                let mut halves = bytes.splitn(2, |byte| *byte == b'=');
                parsed.add(halves.next().unwrap_or_default(), halves.next(), &mut words)?;
            } else if bytes[1].is_ascii_digit() && parsed.row(b"-NUM").is_ok() {
                parsed.add(b"-NUM", Some(&bytes[1..]), &mut words)?;
            } else {
                parsed.add_letters(&bytes[1..], &mut words)?;
            }
        }
        Ok(parsed)
    }

    fn row(&self, spelling: &[u8]) -> Outcome<&'static OptionRow> {
        let mut rows = self.table.iter();
        match rows.find(|row| spellings(row).any(|known| known.as_bytes() == spelling)) {
            Some(row) => Ok(row),
            None => usage(format!("unknown option '{}'", shown(OsStr::from_bytes(spelling)))),
        }
    }

    fn add_letters(
        &mut self,
        mut letters: &'a [u8],
        words: &mut impl Iterator<Item = &'a OsString>,
    ) -> Outcome {
        while let [letter, rest @ ..] = letters {
            let spelling = [b'-', *letter];
            if self.row(&spelling)?.0.contains('=') {
                return self.add(&spelling, Some(rest).filter(|rest| !rest.is_empty()), words);
            }
            self.add(&spelling, None, words)?;
            letters = rest;
        }
        Ok(())
    }

    fn add(
        &mut self,
        spelling: &[u8],
        attached: Option<&'a [u8]>,
        words: &mut impl Iterator<Item = &'a OsString>,
    ) -> Outcome {
        let row = self.row(spelling)?;
        let spelling = shown(OsStr::from_bytes(spelling));
        let value = match (row.0.contains('='), attached) {
            (true, Some(value)) => OsStr::from_bytes(value),
            (true, None) => match words.next() {
                Some(value) => value,
                None => return usage(format!("option '{spelling}' needs a value")),
            },
            (false, Some(_)) => return usage(format!("option '{spelling}' takes no value")),
            (false, None) => OsStr::new(""),
        };
        self.options.push((name_of(row), value));
        Ok(())
    }

    /// Every value that the option was given, in order.
    pub fn values(&self, name: &'static str) -> impl Iterator<Item = &'a OsStr> {
        debug_assert!(self.table.iter().any(|row| name_of(row) == name), "no option {name}");
        self.options.iter().filter(move |option| option.0 == name).map(|option| option.1)
    }

    pub fn value(&self, name: &'static str) -> Option<&'a OsStr> {
        self.values(name).last()
    }

    pub fn has(&self, name: &'static str) -> bool {
        self.value(name).is_some()
    }

    pub fn has_any(&self, names: &[&'static str]) -> bool {
        names.iter().any(|name| self.has(name))
    }

    /// Of options that override each other, the one that was given last.
    pub fn last_of(&self, names: &[&str]) -> Option<&'static str> {
        self.options.iter().rev().map(|option| option.0).find(|name| names.contains(name))
    }

    /// The option's value, read by `parse` as a `kind` of thing.
    pub fn parsed<T>(
        &self,
        name: &'static str,
        kind: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Outcome<Option<T>> {
        self.value(name).map(|value| parse_as(value, kind, parse)).transpose()
    }

    pub fn number<T: std::str::FromStr>(&self, name: &'static str) -> Outcome<Option<T>> {
        self.parsed(name, "number", |text| text.parse().ok())
    }

    /// The operands, or `fallback` if there are none.
    pub fn operands_or(&self, fallback: &'static str) -> Vec<&'a Path> {
        if self.operands.is_empty() { vec![Path::new(fallback)] } else { self.operands.clone() }
    }
}

pub fn parse_as<T>(
    value: impl AsRef<OsStr>,
    kind: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Outcome<T> {
    value.as_ref().to_str().and_then(parse).ok_or_else(|| invalid(kind, value))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::outcome::Stop;

    const TABLE: &[OptionRow] = &[("-q, --quiet", ""), ("-n, -NUM, --lines=COUNT", "")];

    fn parse(line: &str) -> Result<String, String> {
        let words: Vec<OsString> = line.split(' ').map(Into::into).collect();
        match Arguments::parse(TABLE, Dashes::Anywhere, &words) {
            Ok(all) => Ok(format!("{} {:?} {:?}", all.has("-q"), all.value("-n"), all.operands)),
            Err(Stop::Usage(message)) => Err(message),
            Err(other) => panic!("{other:?}"),
        }
    }

    #[test]
    fn all_spellings_agree() {
        for line in ["-qn5 f", "f -q -n 5", "--lines=5 --quiet f", "--lines 5 f -q", "-5 -q -- f"] {
            assert_eq!(parse(line).unwrap(), r#"true Some("5") ["f"]"#, "{line}");
        }
        assert_eq!(parse("- -- -q").unwrap(), r#"false None ["-", "-q"]"#);
    }

    #[test]
    fn mistakes_are_named() {
        assert_eq!(parse("-qz").unwrap_err(), "unknown option '-z'");
        assert_eq!(parse("--line=1").unwrap_err(), "unknown option '--line'");
        assert_eq!(parse("-n").unwrap_err(), "option '-n' needs a value");
        assert_eq!(parse("--quiet=1").unwrap_err(), "option '--quiet' takes no value");
    }
}
