//! Formats with `%`, as `printf`, `stat -c` and `find -printf` share them.

use super::escape::{self, Octal};
use crate::outcome::{Outcome, usage};

/// Bounds the memory that one field takes.
const WIDTH_MAX: usize = 16 << 20;

pub enum Piece {
    Text(Vec<u8>),
    Field(Specifier),
    /// `\c`: print nothing more.
    End,
}

#[derive(Clone, Default)]
pub struct Specifier {
    flags: Vec<u8>,
    width: usize,
    pub precision: Option<usize>,
    /// Whether the width and the precision were written `*`.
    pub starred: (bool, bool),
    pub letter: u8,
    /// The letter after one that needs a second, as in `%T@`.
    pub second_letter: u8,
}

fn bounded(number: u64) -> Outcome<usize> {
    match usize::try_from(number) {
        Ok(number @ ..=WIDTH_MAX) => Ok(number),
        _ => usage(format!("a field is wider than {WIDTH_MAX}")),
    }
}

/// Consumes digits or a star.
fn amount(rest: &mut &[u8]) -> Outcome<(usize, bool)> {
    if let [b'*', after @ ..] = rest {
        *rest = after;
        return Ok((0, true));
    }
    let mut value = 0;
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        value = bounded(value as u64 * 10 + u64::from(digit - b'0'))?;
        *rest = after;
    }
    Ok((value, false))
}

/// Splits a format. The `paired` letters take a second one.
pub fn pieces(mut format: &[u8], escapes: bool, paired: &[u8]) -> Outcome<Vec<Piece>> {
    let (mut pieces, mut text) = (Vec::new(), Vec::new());
    while let Some(&byte) = format.split_off_first() {
        let piece = match (byte, format) {
            (b'\\', _) if escapes => match escape::one(&mut format, Octal::Plain, &mut text) {
                true => continue,
                false => Piece::End,
            },
            (b'%', [b'%', after @ ..]) => {
                format = after;
                text.push(byte);
                continue;
            }
            (b'%', _) => Piece::Field(Specifier::parse(&mut format, paired)?),
            _ => {
                text.push(byte);
                continue;
            }
        };
        pieces.extend([Piece::Text(std::mem::take(&mut text)), piece]);
    }
    pieces.push(Piece::Text(text));
    Ok(pieces)
}

impl Specifier {
    fn parse(rest: &mut &[u8], paired: &[u8]) -> Outcome<Self> {
        let mut specifier = Self::default();
        while let [flag @ (b'-' | b'+' | b' ' | b'#' | b'0'), after @ ..] = rest {
            specifier.flags.push(*flag);
            *rest = after;
        }
        (specifier.width, specifier.starred.0) = amount(rest)?;
        if let [b'.', after @ ..] = rest {
            *rest = after;
            let (precision, starred) = amount(rest)?;
            (specifier.precision, specifier.starred.1) = (Some(precision), starred);
        }
        let mut letter = || match rest.split_off_first() {
            Some(letter) => Ok(*letter),
            None => usage("the format ends inside a % directive"),
        };
        specifier.letter = letter()?;
        if paired.contains(&specifier.letter) {
            specifier.second_letter = letter()?;
        }
        Ok(specifier)
    }

    pub fn unknown<T>(&self) -> Outcome<T> {
        let letters = [self.letter, self.second_letter];
        let letters = letters.strip_suffix(&[0]).unwrap_or(&letters);
        usage(format!("unknown directive %{}", letters.escape_ascii()))
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags.contains(&flag)
    }

    /// A negative width aligns to the left.
    pub fn set_width(&mut self, width: i64) -> Outcome {
        self.flags.extend((width < 0).then_some(b'-'));
        self.width = bounded(width.unsigned_abs())?;
        Ok(())
    }

    /// A negative precision is none.
    pub fn set_precision(&mut self, precision: i64) -> Outcome {
        self.precision = u64::try_from(precision).ok().map(bounded).transpose()?;
        Ok(())
    }

    fn pad(&self, text: &[u8]) -> Vec<u8> {
        let padding = vec![b' '; self.width.saturating_sub(text.len())];
        if self.has(b'-') { [text, &padding].concat() } else { [&padding, text].concat() }
    }

    pub fn text(&self, text: impl AsRef<[u8]>) -> Vec<u8> {
        let text = text.as_ref();
        self.pad(&text[..text.len().min(self.precision.unwrap_or(usize::MAX))])
    }

    pub fn sign(&self, is_negative: bool) -> &'static str {
        match is_negative {
            true => "-",
            false if self.has(b'+') => "+",
            false if self.has(b' ') => " ",
            false => "",
        }
    }

    /// Pads a number. Zeros, if they are allowed and asked for, go after its `prefix`.
    pub fn number(&self, prefix: &str, digits: &str, allows_zeros: bool) -> Vec<u8> {
        let fills = allows_zeros && self.has(b'0') && !self.has(b'-');
        let zeros = if fills { self.width.saturating_sub(prefix.len() + digits.len()) } else { 0 };
        self.pad([prefix, &"0".repeat(zeros), digits].concat().as_bytes())
    }

    /// As C's printf shows it with the conversion `style`: one of `d u o x X`.
    pub fn integer(&self, value: impl Into<i128>, style: u8) -> Vec<u8> {
        let value: i128 = value.into();
        let magnitude = value.unsigned_abs();
        let digits = match style {
            _ if value == 0 && self.precision == Some(0) => String::new(),
            b'o' => format!("{magnitude:o}"),
            b'x' => format!("{magnitude:x}"),
            b'X' => format!("{magnitude:X}"),
            _ => magnitude.to_string(),
        };
        let digits = "0".repeat(self.precision.unwrap_or(0).saturating_sub(digits.len())) + &digits;
        let prefix = match style {
            b'd' => self.sign(value < 0),
            b'o' if self.has(b'#') && !digits.starts_with('0') => "0",
            b'x' if self.has(b'#') && value != 0 => "0x",
            b'X' if self.has(b'#') && value != 0 => "0X",
            _ => "",
        };
        self.number(prefix, &digits, self.precision.is_none())
    }
}
