//! Spells a pattern of libselinux, which is PCRE's, as the regex crate needs it.
//!
//! Where the two differ, PCRE mostly takes a character as itself: a brace that starts no repeat,
//! any escaped punctuation, and `[`, `&&` or `~~` in a class. It also matches bytes, not UTF-8.

use std::fmt::Write;

/// The escapes that mean the same to both.
const SHARED_ESCAPES: &[u8] = b"dDsSwWbBAzafnrt";

/// The error says what the pattern has that cannot be used.
pub fn translate(mut rest: &[u8]) -> Result<String, String> {
    let mut out = String::new();
    while let [byte, after @ ..] = rest {
        let repeat_len = repeat_len(rest);
        rest = match byte {
            b'\\' => escape(after, false, &mut out)?,
            b'[' => class(after, &mut out)?,
            _ if repeat_len > 0 && rest.get(repeat_len) == Some(&b'+') => {
                return Err("possessive repeats are not supported".into());
            }
            _ if repeat_len > 0 => {
                out.extend(rest[..repeat_len].iter().map(|&byte| char::from(byte)));
                &rest[repeat_len..]
            }
            b'{' | b'}' | 0x80.. => literal(*byte, after, &mut out),
            _ => {
                out.push(char::from(*byte));
                after
            }
        };
    }
    Ok(out)
}

/// That of the `*`, `+`, `?`, `{N}`, `{N,}` or `{N,M}` at the start, or zero.
fn repeat_len(text: &[u8]) -> usize {
    let digits = |from: usize| text[from..].iter().take_while(|it| it.is_ascii_digit()).count();
    match text {
        [b'*' | b'+' | b'?', ..] => 1,
        [b'{', b'0'..=b'9', ..] => {
            let mut end = 1 + digits(1);
            if text.get(end) == Some(&b',') {
                end += 1 + digits(end + 1);
            }
            if text.get(end) == Some(&b'}') { end + 1 } else { 0 }
        }
        _ => 0,
    }
}

// These three write one piece of the pattern, and return what follows it.

fn literal<'a>(byte: u8, rest: &'a [u8], out: &mut String) -> &'a [u8] {
    let _ = write!(out, "\\x{byte:02X}");
    rest
}

fn escape<'a>(text: &'a [u8], in_class: bool, out: &mut String) -> Result<&'a [u8], String> {
    let number = |digits: &'a [u8], most: usize, radix: u32| {
        let values = digits.iter().take(most).map_while(|&it| char::from(it).to_digit(radix));
        let (value, len) = values.fold((0, 0), |(sum, len), digit| (sum * radix + digit, len + 1));
        (value as u8, &digits[len..])
    };
    let (byte, rest) = match text {
        [] => return Err("it ends with a backslash".into()),
        [b'Q', rest @ ..] => {
            let end = rest.windows(2).position(|two| two == b"\\E").unwrap_or(rest.len());
            rest[..end].iter().for_each(|&byte| _ = literal(byte, rest, out));
            return Ok(&rest[end..]);
        }
        [b'E', rest @ ..] => return Ok(rest),
        [b'x', b'{', rest @ ..] => match number(rest, 2, 16) {
            (byte, [b'}', rest @ ..]) => (byte, rest),
            _ => return Err("\\x{ needs one byte and a }".into()),
        },
        [b'x', rest @ ..] => number(rest, 2, 16),
        [b'0', rest @ ..] => number(rest, 2, 8),
        [b'b', rest @ ..] if in_class => (0x08, rest),
        [b'e', rest @ ..] => (0x1b, rest),
        [letter, rest @ ..] if SHARED_ESCAPES.contains(letter) => {
            out.extend(['\\', char::from(*letter)]);
            return Ok(rest);
        }
        [other, ..] if other.is_ascii_alphanumeric() => {
            return Err(format!("\\{} is not supported", char::from(*other)));
        }
        [byte, rest @ ..] => (*byte, rest),
    };
    Ok(literal(byte, rest, out))
}

fn class<'a>(text: &'a [u8], out: &mut String) -> Result<&'a [u8], String> {
    let mut rest = text.strip_prefix(b"^").unwrap_or(text);
    out.push_str(if rest.len() < text.len() { "[^" } else { "[" });
    let (start_len, mut may_start_range, mut ends_range) = (rest.len(), false, false);
    loop {
        let is_dash = may_start_range && rest.starts_with(b"-") && !rest.starts_with(b"-]");
        let named = named_class_len(rest);
        rest = match rest {
            [] => return Err("unclosed character class".into()),
            [b']', after @ ..] if rest.len() < start_len => {
                out.push(']');
                return Ok(after);
            }
            [b'\\', after @ ..] => escape(after, true, out)?,
            _ if is_dash || named > 0 => {
                let (same, after) = rest.split_at(named.max(1));
                out.extend(same.iter().map(|&byte| char::from(byte)));
                after
            }
            [byte, after @ ..] => literal(*byte, after, out),
        };
        (may_start_range, ends_range) = (!is_dash && !ends_range && named == 0, is_dash);
    }
}

/// That of a `[:alpha:]` at the start, or zero.
fn named_class_len(text: &[u8]) -> usize {
    let Some(rest) = text.strip_prefix(b"[:") else { return 0 };
    let name_len = rest.iter().take_while(|it| it.is_ascii_lowercase() || **it == b'^').count();
    if rest[name_len..].starts_with(b":]") { name_len + 4 } else { 0 }
}
