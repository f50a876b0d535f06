//! `echo` and `printf`.

use std::path::Path;

use crate::arguments::{Arguments, Dashes};
use crate::call::Call;
use crate::command::{Command, MANY};
use crate::files::bytes;
use crate::outcome::{Outcome, failed, shown, usage};
use crate::text::escape::{self, Octal};
use crate::text::{Piece, Specifier, pieces};

pub const ECHO: Command = Command::new("echo", "[-n] [-e] [TEXT]...", echo)
    .about("Print the arguments. -n leaves out the newline; -e reads escapes such as \\t.")
    .dashes(Dashes::Never);

fn echo(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (mut ends_line, mut escapes) = (true, false);
    let mut words = arguments.operands.iter().map(|word| bytes(word)).peekable();
    let is_option = |word: &&[u8]| {
        matches!(word, [b'-', letters @ ..] if !letters.is_empty()
            && letters.iter().all(|letter| b"neE".contains(letter)))
    };
    while let Some(option) = words.next_if(is_option) {
        ends_line &= !option.contains(&b'n');
        escapes =
            option.iter().rfind(|letter| b"eE".contains(letter)).map_or(escapes, |it| *it == b'e');
    }
    let mut text = words.collect::<Vec<_>>().join(&b' ');
    if escapes {
        ends_line &= escape::all(&std::mem::take(&mut text), Octal::AfterZero, &mut text);
    }
    text.extend(ends_line.then_some(b'\n'));
    call.write(&text)
}

pub const PRINTF: Command = Command::new("printf", "FORMAT [ARGUMENT]...", printf)
    .about(
        "Print the arguments by FORMAT, which is used again until none is left. It may hold\n\
         escapes and %s %b %c %d %i %u %o %x %X %f %e %g %%, with flags, width and precision.",
    )
    .dashes(Dashes::Never)
    .operands(1, MANY);

type Values<'a> = std::slice::Iter<'a, &'a Path>;

fn printf(call: &mut Call, arguments: &Arguments) -> Outcome {
    let mut values = arguments.operands.iter();
    let Some(format) = values.find(|word| word.as_os_str() != "--") else {
        return usage("missing operand");
    };
    let pieces = pieces(bytes(format), true, b"")?;
    loop {
        let unused = values.len();
        for piece in &pieces {
            match piece {
                Piece::Text(text) => call.write(text)?,
                Piece::Field(specifier) if field(call, specifier.clone(), &mut values)? => {}
                Piece::Field(_) | Piece::End => return Ok(()),
            }
        }
        match values.as_slice() {
            [] => return Ok(()),
            [first, ..] if values.len() == unused => {
                return call.warn(format_args!("ignoring the arguments from '{}'", shown(first)));
            }
            _ => {}
        }
    }
}

/// Returns false if nothing more is to be printed.
fn field(call: &mut Call, mut specifier: Specifier, values: &mut Values) -> Outcome<bool> {
    let mut next = || values.next().copied().unwrap_or(Path::new(""));
    if specifier.starred.0 {
        specifier.set_width(number(call, next(), signed)?)?;
    }
    if specifier.starred.1 {
        specifier.set_precision(number(call, next(), signed)?)?;
    }
    let value = next();
    let mut goes_on = true;
    let output = match specifier.letter {
        b's' => specifier.text(bytes(value)),
        b'c' => specifier.text(bytes(value).get(..1).unwrap_or(&[0])),
        b'b' => {
            let mut text = Vec::new();
            goes_on = escape::all(bytes(value), Octal::AfterZero, &mut text);
            specifier.text(text)
        }
        b'd' | b'i' => specifier.integer(number(call, value, signed)?, b'd'),
        style @ (b'u' | b'o' | b'x' | b'X') => {
            specifier.integer(number(call, value, unsigned)?, style)
        }
        b'f' | b'F' | b'e' | b'E' | b'g' | b'G' => {
            float(&specifier, number(call, value, |text| text.parse().ok())?)
        }
        _ => return specifier.unknown(),
    };
    call.write(&output).map(|()| goes_on)
}

/// What is no number counts as 0, and fails the command.
fn number<T: Default>(call: &mut Call, value: &Path, parse: fn(&str) -> Option<T>) -> Outcome<T> {
    let text = value.to_string_lossy();
    let parsed = match text.trim_start() {
        "" => Some(T::default()),
        text => match text.strip_prefix(['\'', '"']).and_then(|rest| rest.chars().next()) {
            Some(character) => parse(&u32::from(character).to_string()),
            None => parse(text),
        },
    };
    let parsed = parsed.map_or_else(|| failed(value, "not a number, or out of range"), Ok);
    Ok(call.attempt(parsed)?.unwrap_or_default())
}

/// As in C: `0x` starts a hexadecimal number, and `0` an octal one.
pub fn integer(text: &str) -> Option<i128> {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    let magnitude = match digits.strip_prefix("0x").or(digits.strip_prefix("0X")) {
        Some(hexadecimal) => u64::from_str_radix(hexadecimal, 16),
        None => u64::from_str_radix(digits, if digits.starts_with('0') { 8 } else { 10 }),
    };
    Some(i128::from(magnitude.ok()?) * if text.starts_with('-') { -1 } else { 1 })
}

fn signed(text: &str) -> Option<i64> {
    integer(text)?.try_into().ok()
}

/// A negative number wraps around.
fn unsigned(text: &str) -> Option<u64> {
    integer(text).map(|value| value as u64)
}

fn float(specifier: &Specifier, value: f64) -> Vec<u8> {
    /// No double has more decimals than this.
    const DECIMALS_MAX: usize = 1100;
    let magnitude = value.abs();
    let precision = specifier.precision.unwrap_or(6).min(DECIMALS_MAX);
    let scientific = |decimals: usize| {
        let text = format!("{magnitude:.decimals$e}");
        let (mantissa, exponent) = text.split_once('e').unwrap_or_default();
        (mantissa.to_owned(), exponent.parse::<i32>().unwrap_or_default())
    };
    let trimmed = |digits: String| match digits.contains('.') && !specifier.has(b'#') {
        true => digits.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => digits,
    };
    let mut digits = match specifier.letter.to_ascii_lowercase() {
        _ if !value.is_finite() => magnitude.to_string().to_lowercase(),
        b'f' => format!("{magnitude:.precision$}"),
        b'e' => {
            let (mantissa, exponent) = scientific(precision);
            format!("{mantissa}e{exponent:+03}")
        }
        _ => {
            let decimals = precision.saturating_sub(1);
            let (mantissa, exponent) = scientific(decimals);
            match usize::try_from(decimals as i32 - exponent) {
                Ok(decimals) if exponent >= -4 => trimmed(format!("{magnitude:.decimals$}")),
                _ => format!("{}e{exponent:+03}", trimmed(mantissa)),
            }
        }
    };
    if specifier.letter.is_ascii_uppercase() {
        digits.make_ascii_uppercase();
    }
    specifier.number(specifier.sign(value.is_sign_negative()), &digits, value.is_finite())
}
