//! `sha256sum`.

use std::path::Path;

use sha2::{Digest, Sha256};

use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::Command;
use crate::files::{self, Reader};
use crate::outcome::{Outcome, failed, shown, status, usage};
use crate::text::escape::{self, Octal};

pub const SHA256SUM: Command = Command::new("sha256sum", "[FILE]...", sha256sum)
    .about("Print or check SHA-256 sums.")
    .options(&[
        ("-b, --binary", "mark each name with *"),
        ("-c, --check", "check the sums that the files list"),
        ("--quiet", "with -c: print only failures"),
        ("--status", "with -c: print no results"),
    ]);

const DIGITS: usize = 64;

pub fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn sum(call: &Call, path: &Path) -> Outcome<String> {
    let (mut reader, mut hasher) = (Reader::open(call, path)?, Sha256::new());
    while let Some(chunk) = reader.chunk()? {
        hasher.update(chunk);
    }
    Ok(hexadecimal(&hasher.finalize()))
}

fn sha256sum(call: &mut Call, arguments: &Arguments) -> Outcome {
    if !arguments.has("-c") && arguments.has_any(&["--quiet", "--status"]) {
        return usage("--quiet and --status need -c");
    }
    call.each(&arguments.operands_or("-"), |call, path| {
        if arguments.has("-c") {
            return check(call, arguments, path);
        }
        let escaped = files::bytes(path).iter().flat_map(|byte| match byte {
            b'\\' => b"\\\\",
            b'\n' => b"\\n",
            b'\r' => b"\\r",
            _ => std::slice::from_ref(byte),
        });
        let name: Vec<u8> = escaped.copied().collect();
        // A backslash before the line says that its name has escapes.
        let mark = if name == files::bytes(path) { "" } else { "\\" };
        let sum = sum(call, path)?;
        write!(call, "{mark}{sum} {}", if arguments.has("-b") { '*' } else { ' ' })?;
        call.write_name(files::path(&name), "\n")
    })
}

/// The sum and the name on a line.
fn parse(line: &[u8]) -> Option<(&[u8], Vec<u8>)> {
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    let escaped = line.strip_prefix(b"\\");
    let (sum, rest) = escaped.unwrap_or(line).split_at_checked(DIGITS)?;
    let ([b' ', b' ' | b'*', written @ ..] | [b' ', written @ ..]) = rest else { return None };
    let mut name = Vec::new();
    if escaped.is_some() {
        escape::all(written, Octal::Plain, &mut name);
    } else {
        name.extend(written);
    }
    sum.iter().all(u8::is_ascii_hexdigit).then_some((sum, name))
}

fn check(call: &mut Call, arguments: &Arguments, list: &Path) -> Outcome {
    let text = Reader::open(call, list)?.read_all()?;
    let (mut checked, mut malformed) = (0, 0);
    for line in text.split(|byte| *byte == b'\n').filter(|line| !matches!(line, [] | [b'#', ..])) {
        let Some((expected, name)) = parse(line) else {
            malformed += 1;
            continue;
        };
        checked += 1;
        let actual = sum(call, files::path(&name));
        let verdict = match call.attempt(actual)? {
            Some(actual) if actual.as_bytes().eq_ignore_ascii_case(expected) => None,
            Some(_) => Some(": FAILED\n"),
            None => Some(": FAILED open or read\n"),
        };
        if verdict.is_some() {
            call.status = status::FAILURE;
        }
        if !arguments.has("--status") && (verdict.is_some() || !arguments.has("--quiet")) {
            call.write_name(files::path(&name), verdict.unwrap_or(": OK\n"))?;
        }
    }
    match (checked, malformed) {
        (0, _) => failed(list, "no line holds a SHA-256 sum"),
        (_, 0) => Ok(()),
        _ => call.warn(format_args!("{}: lines that hold no sum: {malformed}", shown(list))),
    }
}
