//! Rewrites POSIX regular expressions in the syntax of the regex crate.

use std::fmt::Write;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Basic,
    Extended,
    Fixed,
}

/// Adds the next character, or byte that is no UTF-8, as itself.
fn literal(rest: &mut &[u8], output: &mut String) {
    let head = &rest[..rest.len().min(4)];
    let character = head.utf8_chunks().next().and_then(|chunk| chunk.valid().chars().next());
    let _ = match (character, head) {
        (Some(character), _) => write!(output, "\\x{{{:x}}}", u32::from(character)),
        (None, [byte, ..]) => write!(output, "(?-u:\\x{byte:02x})"),
        (None, []) => return,
    };
    *rest = &rest[character.map_or(1, char::len_utf8)..];
}

fn eat(rest: &mut &[u8], text: &str) -> bool {
    rest.strip_prefix(text.as_bytes()).map(|after| *rest = after).is_some()
}

/// Consumes the text up to `end`, and `end`.
fn until<'a>(rest: &mut &'a [u8], end: &str) -> Option<&'a str> {
    let length = rest.windows(end.len()).position(|window| window == end.as_bytes())?;
    let text = str::from_utf8(&rest[..length]).ok()?;
    *rest = &rest[length + end.len()..];
    Some(text)
}

/// What follows `[`.
fn bracket(rest: &mut &[u8], output: &mut String) -> Result<(), &'static str> {
    const CLASSES: &str =
        "alnum alpha blank cntrl digit graph lower print punct space upper xdigit";
    output.push_str(if eat(rest, "^") { "[^" } else { "[" });
    let mut is_first = true;
    while std::mem::take(&mut is_first) || !eat(rest, "]") {
        if rest.is_empty() {
            return Err("unmatched [");
        } else if eat(rest, "[:") {
            let name = until(rest, ":]").filter(|name| CLASSES.split(' ').any(|it| it == *name));
            output.extend(["[:", name.ok_or("unknown character class")?, ":]"]);
        } else if eat(rest, "[=") || eat(rest, "[.") {
            return Err("collating elements are not supported");
        } else {
            literal(rest, output);
            if !rest.starts_with(b"-]") && eat(rest, "-") {
                output.push('-');
                literal(rest, output);
            }
        }
    }
    output.push(']');
    Ok(())
}

/// Consumes `N,M}` and the like, which follow `{`.
fn interval(whole: &mut &[u8], end: &str) -> Option<String> {
    let length = whole.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b',').count();
    let (bounds, mut rest) = whole.split_at(length);
    let bounds = str::from_utf8(bounds).ok()?;
    (length > 0 && bounds.matches(',').count() <= 1 && eat(&mut rest, end)).then_some(())?;
    *whole = rest;
    Some(format!("{{{}{bounds}}}", if bounds.starts_with(',') { "0" } else { "" }))
}

pub fn translate(mut rest: &[u8], dialect: Dialect) -> Result<String, &'static str> {
    let is_basic = dialect == Dialect::Basic;
    let mut output = String::new();
    // Where the thing that a repetition would apply to begins, and where each open group does.
    let (mut atom, mut groups) = (None, Vec::new());
    while !rest.is_empty() {
        let start = output.len();
        let is_escaped = dialect != Dialect::Fixed && eat(&mut rest, "\\");
        let (&byte, after) = rest.split_first().ok_or("trailing backslash")?;
        let (whole, is_operator) = (rest, is_escaped == is_basic);
        rest = after;
        let repetition = match byte {
            _ if dialect == Dialect::Fixed || atom.is_none() => None,
            b'*' if !is_escaped => Some("*".to_owned()),
            b'+' | b'?' if is_operator => Some(char::from(byte).to_string()),
            b'{' if is_operator && is_basic => {
                Some(interval(&mut rest, "\\}").ok_or("invalid \\{\\}")?)
            }
            b'{' if is_operator => interval(&mut rest, "}"),
            _ => None,
        };
        if let (Some(repetition), Some(atom)) = (repetition, atom) {
            // The group keeps `a+?` from meaning a lazy match.
            output.insert_str(atom, "(?:");
            output.extend([")", &repetition]);
            continue;
        }
        let at_start = atom.replace(start).is_none();
        let at_end = rest.is_empty() || rest.starts_with(b"\\)") || rest.starts_with(b"\\|");
        match byte {
            _ if dialect == Dialect::Fixed => {
                rest = whole;
                literal(&mut rest, &mut output);
            }
            b'(' if is_operator => {
                groups.extend(atom.take());
                output.push_str("(?:");
            }
            b')' if is_operator && (is_basic || !groups.is_empty()) => {
                atom = Some(groups.pop().ok_or("unmatched \\)")?);
                output.push(')');
            }
            b'|' if is_operator => {
                atom = None;
                output.push('|');
            }
            b'^' if !is_escaped && (!is_basic || at_start) => {
                atom = None;
                output.push('^');
            }
            b'$' if !is_escaped && (!is_basic || at_end) => output.push('$'),
            b'.' if !is_escaped => output.push('.'),
            b'[' if !is_escaped => bracket(&mut rest, &mut output)?,
            b'1'..=b'9' if is_escaped => return Err("back-references are not supported"),
            b'w' | b'W' | b's' | b'S' | b'b' | b'B' | b'<' | b'>' if is_escaped => {
                output.extend(['\\', byte.into()]);
            }
            _ if is_escaped && byte.is_ascii_alphabetic() => return Err("unknown escape"),
            b'*' | b'+' | b'?' if !is_basic && !is_escaped => return Err("nothing to repeat"),
            _ => {
                rest = whole;
                literal(&mut rest, &mut output);
            }
        }
    }
    if groups.is_empty() { Ok(output) } else { Err("unmatched (") }
}
