//! Reads the keys of a TOML file, and remembers the line of each.

use std::ops::Range;

use keelfs_base::{Error, Printable, Result};
use toml::de::{DeTable, DeValue};
use transfer::internal::{Location, Text};

/// Of what is quoted from the file in a message.
const QUOTE_MAX_BYTES: usize = 80;
/// A known key is offered for an unknown one that is at least this like it, on a scale to 1.
const LIKENESS_MIN: f64 = 0.8;

/// A value, and where it was given or is missing.
#[derive(Clone)]
pub struct Located<T> {
    pub value: T,
    pub location: Location,
}

/// Why a value is refused.
pub struct Refusal {
    cause: String,
    /// In TOML.
    better: Option<String>,
}

impl Refusal {
    pub fn new(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), better: None }
    }

    /// Offers a string in its place.
    pub fn offering(cause: impl ToString, better: impl std::fmt::Display) -> Self {
        Self { cause: cause.to_string(), better: Some(format!("\"{better}\"")) }
    }
}

pub type Parsed<T> = std::result::Result<T, Refusal>;

pub struct Document<'a> {
    file: &'a Text,
    text: String,
    line_starts: Vec<usize>,
}

impl<'a> Document<'a> {
    pub fn new(file: &'a Text) -> Self {
        let text = file.to_plain();
        let line_starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1));
        Self { file, line_starts: line_starts.collect(), text }
    }

    fn line_number(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|start| *start <= offset)
    }

    fn location(&self, offset: usize) -> Location {
        self.file.location(self.line_number(offset))
    }

    fn quote(&self, span: Range<usize>) -> Printable<'_> {
        let line = self.text.get(span).and_then(|text| text.lines().next()).unwrap_or_default();
        Printable(&line.as_bytes()[..line.floor_char_boundary(QUOTE_MAX_BYTES)])
    }

    pub fn parse(&self) -> Result<DeTable<'_>> {
        DeTable::parse(&self.text).map(|table| table.into_inner()).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let start = self.line_starts[self.line_number(offset) - 1];
            let line = self.text[start..].lines().next().unwrap_or_default();
            let advice = advice_on_syntax(line).unwrap_or_default();
            self.location(offset).invalid(format_args!("{}{advice}", error.message().trim_end()))
        })
    }
}

/// For the usual slips of those who do not know TOML.
fn advice_on_syntax(line: &str) -> Option<String> {
    let line = line.split('#').next()?.trim();
    if line.contains(['“', '”', '‘', '’']) {
        return Some("; write plain quotes (\") for the curly ones".into());
    } else if line.contains('\\') {
        return Some("; write / between the names of a path".into());
    } else if let "[partition]" | "[raw]" = line {
        return Some(format!("; [{line}] would work"));
    }
    let (key, value) = line.split_once('=').map(|(key, value)| (key.trim(), value.trim()))?;
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_./:%".contains(it);
    let is_bare = !value.is_empty() && key.chars().chain(value.chars()).all(is_plain);
    let lower = value.to_lowercase();
    match &lower[..] {
        "true" | "false" if lower != value => Some(format!("; {key} = {lower} would work")),
        _ if is_bare && DeValue::parse(value).is_err() => {
            Some(format!("; {key} = \"{value}\" would work"))
        }
        _ => None,
    }
}

/// The keys of the disk, of a loader or of a partition.
pub struct Section<'a> {
    document: &'a Document<'a>,
    table: &'a DeTable<'a>,
    /// Where it begins.
    pub location: Location,
}

impl<'a> Section<'a> {
    pub fn top(document: &'a Document<'a>, table: &'a DeTable<'a>) -> Self {
        Self { document, table, location: document.location(0) }
    }

    /// Refuses the first key that is not `known`. Those of `above` belong at the top of the file.
    pub fn allow_only(&self, known: &[&str], above: &[&str]) -> Result<()> {
        let unknown = self.table.keys().filter(|key| !known.contains(&&key.get_ref()[..]));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(()) };
        let typed = key.get_ref().to_lowercase();
        let typed = &typed[..typed.floor_char_boundary(QUOTE_MAX_BYTES)];
        let likeness = known.iter().map(|known| (strsim::jaro(typed, known), known));
        let advice = match likeness.max_by(|one, other| one.0.total_cmp(&other.0)) {
            _ if above.contains(&typed) => "move it above the first line with [[ ]]".to_owned(),
            Some((LIKENESS_MIN.., nearest)) => format!("`{nearest}` would work"),
            _ => format!("the keys here are {}", known.join(", ")),
        };
        let (location, key) =
            (self.document.location(key.span().start), self.document.quote(key.span()));
        Err(location.invalid(format_args!("unknown key `{key}`; {advice}")))
    }

    /// Where `key` is given.
    pub fn find(&self, key: &str) -> Option<Location> {
        self.table.get(key).map(|value| self.document.location(value.span().start))
    }

    /// Refuses the first of these keys that is given.
    pub fn forbid(&self, keys: &[&str], why: &str) -> Result<()> {
        match keys.iter().find_map(|key| Some((key, self.find(key)?))) {
            Some((key, location)) => Err(location.invalid(format_args!("`{key}` {why}"))),
            None => Ok(()),
        }
    }

    pub fn located<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&DeValue<'_>) -> Parsed<T>,
    ) -> Result<Option<Located<T>>> {
        let Some(given) = self.table.get(key) else { return Ok(None) };
        let location = self.document.location(given.span().start);
        match parse(given.get_ref()) {
            Ok(value) => Ok(Some(Located { value, location })),
            Err(Refusal { cause, better }) => {
                let advice =
                    better.map(|it| format!("; {key} = {it} would work")).unwrap_or_default();
                let given = self.document.quote(given.span());
                Err(location.invalid(format_args!("{key} = {given}: {cause}{advice}")))
            }
        }
    }

    pub fn get<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&DeValue<'_>) -> Parsed<T>,
    ) -> Result<Option<T>> {
        Ok(self.located(key, parse)?.map(|it| it.value))
    }

    /// A value that is missing counts as given where the section begins.
    pub fn or<T>(&self, given: Option<Located<T>>, value: T) -> Located<T> {
        given.unwrap_or_else(|| Located { value, location: self.location.clone() })
    }

    pub fn missing(&self, what: &str) -> Error {
        self.location.invalid(format_args!("it needs {what}"))
    }

    /// Each `[[key]]`, of which there may be `most`.
    pub fn sections(&self, key: &str, most: usize) -> Result<Vec<Self>> {
        let Some(given) = self.table.get(key) else { return Ok(Vec::new()) };
        let location = |span: Range<usize>| self.document.location(span.start);
        let wrong = |span| location(span).invalid(format_args!("write [[{key}]], once for each"));
        let items = given.get_ref().as_array().ok_or_else(|| wrong(given.span()))?;
        if let Some(extra) = items.get(most) {
            let cause = format_args!("there can be at most {most} of [[{key}]]");
            return Err(location(extra.span()).invalid(cause));
        }
        let sections = items.iter().map(|item| {
            let table = item.get_ref().as_table().ok_or_else(|| wrong(item.span()))?;
            Ok(Self { document: self.document, table, location: location(item.span()) })
        });
        sections.collect()
    }
}
