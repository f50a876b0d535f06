//! `getfattr` and `setfattr`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use libfs::NoFollow;
use regex::bytes::Regex;

use super::attributes::{NO_FOLLOW, RECURSIVE, for_each_file};
use crate::arguments::Arguments;
use crate::call::Call;
use crate::command::{Command, MANY};
use crate::files::{self, Follow, Place};
use crate::outcome::{About, Outcome, failed, invalid, shown, usage};
use crate::text::regexp::{self, Dialect};

#[derive(Clone, Copy)]
enum Encoding {
    Text,
    Hex,
    Base64,
}

pub const GETFATTR: Command = Command::new("getfattr", "FILE...", getfattr)
    .about("List extended attributes, or print their values.")
    .options(&[
        ("-n, --name=NAME", "print this attribute"),
        ("-d, --dump", "print the values too"),
        ("-m, --match=REGEX", "choose names (default ^user\\.); - chooses all"),
        ("-e, --encoding=NAME", "show values as text, hex or base64"),
        ("--only-values", "print nothing but the raw values"),
        ("--absolute-names", "keep the leading / of paths"),
        NO_FOLLOW,
        RECURSIVE,
    ])
    .operands(1, MANY);

fn getfattr(call: &mut Call, arguments: &Arguments) -> Outcome {
    let encoding = arguments.parsed("-e", "encoding", |name| match name {
        "text" => Some(Encoding::Text),
        "hex" => Some(Encoding::Hex),
        "base64" => Some(Encoding::Base64),
        _ => None,
    })?;
    let chosen = arguments.parsed("-m", "pattern", |pattern| {
        let pattern = if pattern == "-" { "" } else { pattern };
        Regex::new(&regexp::translate(pattern.as_bytes(), Dialect::Extended).ok()?).ok()
    })?;
    let is_chosen = |name: &OsString| match &chosen {
        Some(pattern) => pattern.is_match(name.as_bytes()),
        None => name.as_bytes().starts_with(b"user."),
    };
    let follow = if arguments.has("-h") { Follow::Never } else { Follow::Operands };
    for_each_file(
        call,
        &arguments.operands,
        arguments.has("-R"),
        follow,
        |call, place, metadata| {
            let Place { path, session, relative, .. } = place;
            let file = if metadata.is_symlink() {
                Ok(relative.clone())
            } else {
                files::resolved(session, relative)
            };
            let file = file.about(path)?;
            let mut names = match arguments.value("-n") {
                Some(name) => vec![name.to_owned()],
                None => session
                    .xattr_names(NoFollow(&file))
                    .about(path)?
                    .into_iter()
                    .filter(is_chosen)
                    .collect(),
            };
            names.sort_unstable();
            let mut lines = Vec::new();
            for name in &names {
                lines.extend(shown(name).to_string().bytes());
                if arguments.has_any(&["-n", "-d", "--only-values"]) {
                    let Some(value) = session.xattr(NoFollow(&file), name).about(path)? else {
                        return failed(path, format_args!("{}: no such attribute", shown(name)));
                    };
                    if arguments.has("--only-values") {
                        call.write(&value)?;
                    }
                    lines.push(b'=');
                    lines.extend(encode(&value, encoding));
                }
                lines.push(b'\n');
            }
            if lines.is_empty() || arguments.has("--only-values") {
                return Ok(());
            }
            let mut title = shown(path).to_string();
            if !arguments.has("--absolute-names") {
                let relative = title.trim_start_matches('/').trim_start_matches("./");
                title = if relative.is_empty() { "." } else { relative }.to_owned();
            }
            call.write(&[b"# file: ", title.as_bytes(), b"\n", &lines, b"\n"].concat())
        },
    )
}

fn encode(value: &[u8], encoding: Option<Encoding>) -> Vec<u8> {
    let text = value.strip_suffix(&[0]).unwrap_or(value);
    let unprintable = text.iter().filter(|byte| !(b' '..=b'~').contains(byte)).count();
    match encoding.unwrap_or(if unprintable * 8 <= text.len() {
        Encoding::Text
    } else {
        Encoding::Base64
    }) {
        Encoding::Hex => format!("0x{}", super::checksum::hexadecimal(value)).into(),
        Encoding::Base64 => format!("0s{}", BASE64_STANDARD.encode(value)).into(),
        Encoding::Text => {
            let escaped = text.iter().flat_map(|&byte| match byte {
                b'"' | b'\\' => vec![b'\\', byte],
                _ if byte.is_ascii_control() && byte != b'\t' => format!("\\{byte:03o}").into(),
                _ => vec![byte],
            });
            [b'"'].into_iter().chain(escaped).chain([b'"']).collect()
        }
    }
}

pub const SETFATTR: Command = Command::new("setfattr", "FILE...", setfattr)
    .about("Set or remove an extended attribute.")
    .options(&[
        ("-n, --name=NAME", "the attribute to set"),
        ("-v, --value=VALUE", "its value: text, 0xHEX or 0sBASE64"),
        ("-x, --remove=NAME", "the attribute to remove"),
        NO_FOLLOW,
    ])
    .operands(1, MANY);

fn setfattr(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (name, value) = match (arguments.value("-n"), arguments.value("-x"), arguments.value("-v"))
    {
        (Some(name), None, value) => {
            let value = value.unwrap_or_default();
            (name, Some(decode(value.as_bytes()).ok_or_else(|| invalid("value", value))?))
        }
        (None, Some(name), None) => (name, None),
        _ => return usage("give -n with its value, or -x"),
    };
    call.each(&arguments.operands, |call, path| {
        let session = &call.session;
        let file =
            if arguments.has("-h") { Ok(path.into()) } else { files::resolved(session, path) };
        file.and_then(|file| match &value {
            Some(value) => session.set_xattr(NoFollow(file), name, value),
            None => session.remove_xattr(NoFollow(file), name),
        })
        .about(path)
    })
}

fn decode(value: &[u8]) -> Option<Vec<u8>> {
    let number =
        |digits: &[u8], radix| u8::from_str_radix(str::from_utf8(digits).ok()?, radix).ok();
    let mut text = match value {
        [b'0', b'x' | b'X', digits @ ..] if !digits.is_empty() => {
            return digits.chunks(2).map(|pair| number(pair.get(..2)?, 16)).collect();
        }
        [b'0', b's' | b'S', digits @ ..] if !digits.is_empty() => {
            return BASE64_STANDARD.decode(digits).ok();
        }
        [b'"', text @ .., b'"'] | text => text,
    };
    let mut decoded = Vec::new();
    while let Some(&first) = text.first() {
        let (byte, length) = match text {
            [b'\\', escaped @ (b'\\' | b'"'), ..] => (*escaped, 2),
            [b'\\', b'0'..=b'7', ..] => {
                let digits =
                    text[1..].iter().take(3).take_while(|it| (b'0'..=b'7').contains(it)).count();
                (number(&text[1..=digits], 8)?, digits + 1)
            }
            _ => (first, 1),
        };
        decoded.push(byte);
        text = &text[length..];
    }
    Some(decoded)
}
