//! Shell patterns: `*`, `?` and `[...]`. Matching takes at most pattern times name steps.

/// A character, or a byte that is no UTF-8 moved past the end of Unicode.
type Unit = u32;
const RAW_BYTES: Unit = 0x11_0000;

type Class = fn(char) -> bool;

const CLASSES: &[(&str, Class)] = &[
    ("[:alnum:]", char::is_alphanumeric),
    ("[:alpha:]", char::is_alphabetic),
    ("[:blank:]", |it| it == ' ' || it == '\t'),
    ("[:cntrl:]", char::is_control),
    ("[:digit:]", |it| it.is_ascii_digit()),
    ("[:graph:]", |it| !it.is_control() && !it.is_whitespace()),
    ("[:lower:]", char::is_lowercase),
    ("[:print:]", |it| !it.is_control()),
    ("[:punct:]", |it| it.is_ascii_punctuation()),
    ("[:space:]", char::is_whitespace),
    ("[:upper:]", char::is_uppercase),
    ("[:xdigit:]", |it| it.is_ascii_hexdigit()),
];

enum Member {
    Range(Unit, Unit),
    Class(Class),
}

enum Token {
    Literal(Unit),
    AnyOne,
    AnyRun,
    Set { negated: bool, members: Vec<Member> },
}

pub struct Pattern(Vec<Token>);

fn units(bytes: &[u8]) -> Vec<Unit> {
    let chunks = bytes.utf8_chunks().flat_map(|chunk| {
        let raw = chunk.invalid().iter().map(|byte| RAW_BYTES + Unit::from(*byte));
        chunk.valid().chars().map(Unit::from).chain(raw)
    });
    chunks.collect()
}

fn eat(rest: &mut &[Unit], text: &str) -> bool {
    let found = rest.iter().copied().take(text.len()).eq(text.bytes().map(Unit::from));
    *rest = &rest[if found { text.len() } else { 0 }..];
    found
}

/// The next unit, which a backslash may escape.
fn literal(rest: &mut &[Unit]) -> Option<Unit> {
    if rest.len() > 1 {
        eat(rest, "\\");
    }
    rest.split_off_first().copied()
}

/// Consumes `[...]`. Without its `]` it is no set.
fn set(whole: &mut &[Unit]) -> Option<Token> {
    /// Keeps a long run of `[` from taking quadratic time.
    const MEMBERS_MAX: usize = 1024;
    let mut rest = *whole;
    eat(&mut rest, "[").then_some(())?;
    let negated = eat(&mut rest, "!") || eat(&mut rest, "^");
    let mut members = Vec::new();
    while members.is_empty() || !eat(&mut rest, "]") {
        (members.len() < MEMBERS_MAX).then_some(())?;
        if let Some((_, class)) = CLASSES.iter().find(|(name, _)| eat(&mut rest, name)) {
            members.push(Member::Class(*class));
            continue;
        }
        let first = literal(&mut rest)?;
        let is_range = rest.get(1) != Some(&Unit::from(']')) && eat(&mut rest, "-");
        members.push(Member::Range(first, if is_range { literal(&mut rest)? } else { first }));
    }
    *whole = rest;
    Some(Token::Set { negated, members })
}

impl Token {
    fn accepts(&self, unit: Unit) -> bool {
        match self {
            Self::Literal(literal) => *literal == unit,
            Self::AnyOne | Self::AnyRun => true,
            Self::Set { negated, members } => {
                let holds = |member: &Member| match member {
                    Member::Range(first, last) => (*first..=*last).contains(&unit),
                    Member::Class(class) => char::from_u32(unit).is_some_and(class),
                };
                members.iter().any(holds) != *negated
            }
        }
    }
}

impl Pattern {
    pub fn new(pattern: &[u8]) -> Self {
        let units = units(pattern);
        let mut rest = &units[..];
        let tokens = std::iter::from_fn(|| {
            if eat(&mut rest, "*") {
                Some(Token::AnyRun)
            } else if eat(&mut rest, "?") {
                Some(Token::AnyOne)
            } else {
                set(&mut rest).or_else(|| literal(&mut rest).map(Token::Literal))
            }
        });
        Self(tokens.collect())
    }

    /// The one text that it matches, if it has no wildcard.
    pub fn literal(&self) -> Option<Vec<u8>> {
        let mut text = Vec::new();
        for token in &self.0 {
            let Token::Literal(unit) = token else { return None };
            match char::from_u32(*unit) {
                Some(character) => text.extend(character.encode_utf8(&mut [0; 4]).bytes()),
                None => text.push((unit - RAW_BYTES) as u8),
            }
        }
        Some(text)
    }

    /// As a glob matches: a leading dot must be spelled out.
    pub fn matches_file_name(&self, name: &[u8]) -> bool {
        let spells_dot = matches!(self.0.first(), Some(Token::Literal(_)));
        (spells_dot || !name.starts_with(b".")) && self.matches(name)
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        let text = units(text);
        let (mut token, mut position) = (0, 0);
        // Where to try again, with the last `*` taking one unit more.
        let mut retry = None;
        loop {
            match (self.0.get(token), text.get(position)) {
                (None, None) => return true,
                (Some(Token::AnyRun), _) => {
                    token += 1;
                    retry = Some((token, position + 1));
                }
                (Some(wanted), Some(unit)) if wanted.accepts(*unit) => {
                    (token, position) = (token + 1, position + 1);
                }
                _ => match retry.filter(|(_, next)| *next <= text.len()) {
                    Some(next) => ((token, position), retry) = (next, Some((next.0, next.1 + 1))),
                    None => return false,
                },
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_as_fnmatch_does() {
        for (pattern, text, expected) in [
            ("*.t?t", "a.b.txt", true),
            ("*a*b", "xaxbx", false),
            ("?", "é", true),
            ("[!a-c]", "b", false),
            ("[]x]", "]", true),
            ("[a-]", "-", true),
            ("[[:digit:]x]*", "7up", true),
            ("[a", "[a", true),
            ("\\*", "x", false),
            ("a\\", "a\\", true),
            ("", "", true),
        ] {
            assert_eq!(
                Pattern::new(pattern.as_bytes()).matches(text.as_bytes()),
                expected,
                "{pattern}"
            );
        }
        assert!(
            !Pattern::new("*a".repeat(60).as_bytes())
                .matches(&[b"a".repeat(200), b"b".into()].concat())
        );
        assert_eq!(Pattern::new(b"\xff\\?").literal().unwrap(), b"\xff?");
    }
}
