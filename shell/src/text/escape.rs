//! Backslash escapes, as `echo -e` and `printf` read them.

/// How an octal escape is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Octal {
    /// `\NNN`, in a format.
    Plain,
    /// `\0NNN` too, in `echo -e` and `%b`.
    AfterZero,
}

/// Consumes up to `most` digits.
fn digits(rest: &mut &[u8], radix: u32, most: usize) -> Option<u32> {
    let values = rest.iter().take(most).map_while(|byte| char::from(*byte).to_digit(radix));
    let (count, value) =
        values.fold((0, 0), |(count, value), digit| (count + 1, value * radix + digit));
    *rest = &rest[count..];
    (count > 0).then_some(value)
}

/// Consumes what follows a backslash, and adds its meaning to `output`. Returns false for
/// `\c`, which ends all output.
pub fn one(rest: &mut &[u8], octal: Octal, output: &mut Vec<u8>) -> bool {
    let whole = *rest;
    let byte = match rest.split_off_first() {
        Some(b'c') => return false,
        Some(b'0') if octal == Octal::AfterZero => Some(digits(rest, 8, 3).unwrap_or(0) as u8),
        Some(b'0'..=b'7') => {
            *rest = whole;
            digits(rest, 8, 3).map(|value| value as u8)
        }
        Some(b'x') => digits(rest, 16, 2).map(|value| value as u8),
        Some(b'"') if octal == Octal::Plain => Some(b'"'),
        Some(letter @ (b'u' | b'U')) if octal == Octal::Plain => {
            let code = digits(rest, 16, if *letter == b'u' { 4 } else { 8 });
            if let Some(character) = code.and_then(char::from_u32) {
                output.extend(character.encode_utf8(&mut [0; 4]).bytes());
                return true;
            }
            None
        }
        Some(letter) => {
            let index = b"abefnrtv\\".iter().position(|known| known == letter);
            index.map(|index| b"\x07\x08\x1b\x0c\n\r\t\x0b\\"[index])
        }
        None => None,
    };
    if byte.is_none() {
        *rest = whole;
    }
    output.push(byte.unwrap_or(b'\\'));
    true
}

/// Adds `text` to `output` with its escapes replaced. Returns false if it holds `\c`.
pub fn all(mut text: &[u8], octal: Octal, output: &mut Vec<u8>) -> bool {
    while let Some(&byte) = text.split_off_first() {
        if byte != b'\\' {
            output.push(byte);
        } else if !one(&mut text, octal, output) {
            return false;
        }
    }
    true
}
