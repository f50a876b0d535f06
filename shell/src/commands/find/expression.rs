//! Parses the expression of `find`.

use std::path::Path;
use std::time::SystemTime;

use libfs::{Metadata, Session};

use crate::arguments::parse_as;
use crate::files::{self, Accounts, Database, Entry};
use crate::outcome::{About, Outcome, invalid, shown, usage};
use crate::text::{Pattern, Piece, clock, mode, pieces};

/// Parsing and evaluating recurse this deep.
const NESTING_MAX: usize = 64;

pub enum Expression<'a> {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    Test(Test<'a>),
}

pub enum Test<'a> {
    /// All that needs no more than the entry.
    Holds(Box<dyn Fn(&Entry) -> bool>),
    Empty,
    LinksTo(Pattern),
    Print(&'static str),
    Format(Vec<Piece>),
    Execute(&'a [&'a Path]),
    /// Adds the path to one of [`Query::batched`].
    Gather(usize),
    Delete,
    Prune,
    Quit,
}

pub struct Query<'a> {
    pub expression: Expression<'a>,
    pub min_depth: usize,
    pub max_depth: usize,
    pub contents_first: bool,
    pub one_device: bool,
    /// It has an action that may change the tree.
    pub may_change: bool,
    /// The commands of `-exec ... +`.
    pub batched: Vec<&'a [&'a Path]>,
}

struct Parser<'a, 's> {
    session: &'s Session,
    /// Says whose accounts `-user` and `-group` mean.
    start: &'s Path,
    words: &'a [&'a Path],
    query: Query<'a>,
    has_action: bool,
}

impl<'a> Query<'a> {
    pub fn parse(session: &Session, start: &Path, words: &'a [&'a Path]) -> Outcome<Self> {
        let query = Self {
            expression: Expression::All(Vec::new()),
            min_depth: 0,
            max_depth: usize::MAX,
            contents_first: false,
            one_device: false,
            may_change: false,
            batched: Vec::new(),
        };
        let has = |name: &str| words.iter().any(|word| word.as_os_str() == name);
        if has("-delete") && has("-prune") && !has("-depth") {
            return usage("-prune would protect nothing from -delete, which implies -depth");
        }
        let mut parser = Parser { session, start, words, query, has_action: false };
        let mut parts = if words.is_empty() { Vec::new() } else { vec![parser.alternatives(0)?] };
        if !parser.words.is_empty() {
            return usage("unmatched )");
        }
        parts.extend((!parser.has_action).then_some(Expression::Test(Test::Print("\n"))));
        Ok(Self { expression: Expression::All(parts), ..parser.query })
    }
}

fn holds<'a>(test: impl Fn(&Metadata) -> bool + 'static) -> Test<'a> {
    Test::Holds(Box::new(move |entry| test(&entry.metadata)))
}

/// `N`, `+N` for more or `-N` for less, as a test on what `measure` gives.
fn comparison<'a>(text: &str, measure: impl Fn(&Metadata) -> i128 + 'static) -> Option<Test<'a>> {
    let bound = i128::from(text.strip_prefix(['+', '-']).unwrap_or(text).parse::<u64>().ok()?);
    let wanted = text.starts_with('+').cmp(&text.starts_with('-'));
    Some(holds(move |metadata| measure(metadata).cmp(&bound) == wanted))
}

fn size<'a>(text: &str) -> Option<Test<'a>> {
    let units = [("c", 1), ("k", 1 << 10), ("M", 1 << 20), ("G", 1 << 30), ("b", 512), ("", 512)];
    let (number, unit) =
        units.into_iter().find_map(|(name, unit)| Some((text.strip_suffix(name)?, unit)))?;
    comparison(number, move |metadata| metadata.len().div_ceil(unit).into())
}

fn permissions<'a>(text: &str) -> Option<Test<'a>> {
    let bits = mode::apply(text.strip_prefix(['-', '/']).unwrap_or(text), 0, false, 0)?;
    let kind = text.chars().next();
    Some(holds(move |metadata| match kind {
        Some('-') => metadata.permissions() & bits == bits,
        Some('/') => metadata.permissions() & bits != 0 || bits == 0,
        _ => metadata.permissions() == bits,
    }))
}

fn file_types<'a>(text: &str) -> Option<Test<'a>> {
    text.split(',').all(|letter| letter.len() == 1 && "fdlpcbs".contains(letter)).then_some(())?;
    let letters = text.to_owned();
    Some(holds(move |metadata| letters.contains(mode::describe(metadata.file_type()).0)))
}

fn glob<'a>(pattern: &Path, part: fn(&Path) -> &Path, ignores_case: bool) -> Test<'a> {
    let fold = move |text: &Path| match text.to_str() {
        Some(text) if ignores_case => text.to_lowercase().into_bytes(),
        _ => files::bytes(text).to_vec(),
    };
    let pattern = Pattern::new(&fold(pattern));
    Test::Holds(Box::new(move |entry| pattern.matches(&fold(part(&entry.place.path)))))
}

impl<'a> Parser<'a, '_> {
    fn at(&self, names: &[&str]) -> bool {
        self.words.first().is_some_and(|word| names.iter().any(|name| word.as_os_str() == *name))
    }

    fn eat(&mut self, names: &[&str]) -> bool {
        self.at(names) && self.words.split_off_first().is_some()
    }

    fn alternatives(&mut self, depth: usize) -> Outcome<Expression<'a>> {
        let mut alternatives = Vec::new();
        loop {
            let mut parts = vec![self.operand(depth)?];
            while self.eat(&["-a", "-and"])
                || !self.words.is_empty() && !self.at(&["-o", "-or", ")"])
            {
                parts.push(self.operand(depth)?);
            }
            alternatives.push(Expression::All(parts));
            if !self.eat(&["-o", "-or"]) {
                return Ok(Expression::Any(alternatives));
            }
        }
    }

    fn operand(&mut self, depth: usize) -> Outcome<Expression<'a>> {
        if depth > NESTING_MAX {
            return usage(format!("the expression nests deeper than {NESTING_MAX}"));
        }
        if self.eat(&["!", "-not"]) {
            return Ok(Expression::Not(Box::new(self.operand(depth + 1)?)));
        }
        if self.eat(&["("]) {
            let inner = self.alternatives(depth + 1)?;
            return if self.eat(&[")"]) { Ok(inner) } else { usage("unmatched (") };
        }
        let Some(word) = self.words.split_off_first() else {
            return usage("the expression is unfinished");
        };
        let name = shown(word).to_string();
        self.has_action |=
            ["-print", "-print0", "-printf", "-exec", "-delete"].contains(&&name[..]);
        self.query.contents_first |= name == "-depth" || name == "-delete";
        self.query.may_change |= name == "-exec" || name == "-delete";
        self.query.one_device |= name == "-xdev";
        Ok(Expression::Test(match &name[..] {
            "-true" | "-depth" | "-xdev" => holds(|_| true),
            "-false" => holds(|_| false),
            "-empty" => Test::Empty,
            "-print" => Test::Print("\n"),
            "-print0" => Test::Print("\0"),
            "-delete" => Test::Delete,
            "-prune" => Test::Prune,
            "-quit" => Test::Quit,
            "-exec" => self.execution()?,
            _ => self.test_with_value(&name)?,
        }))
    }

    fn execution(&mut self) -> Outcome<Test<'a>> {
        let words = self.words;
        let is = |index: usize, text: &str| words[index].as_os_str() == text;
        let ends = |index: &usize| is(*index, ";") || is(*index, "+") && is(index - 1, "{}");
        let Some(end) = (1..words.len()).find(ends) else {
            return usage("-exec needs a command, then \\; or {} +");
        };
        self.words = &words[end + 1..];
        if is(end, ";") {
            return Ok(Test::Execute(&words[..end]));
        }
        self.query.batched.push(&words[..end - 1]);
        Ok(Test::Gather(self.query.batched.len() - 1))
    }

    fn test_with_value(&mut self, name: &str) -> Outcome<Test<'a>> {
        let next = self.words.split_off_first().copied();
        let value = || next.map_or_else(|| usage(format!("{name} needs a value")), Ok);
        let number = |measure: fn(&Metadata) -> u64| {
            parse_as(value()?, "number", |text| comparison(text, move |it| measure(it).into()))
        };
        let account = |database| {
            let id = |text: &str| Accounts::new(self.session).id(database, self.start, text);
            value()
                .and_then(|name| name.to_str().and_then(id).ok_or_else(|| invalid("owner", name)))
        };
        let other_file =
            || value().and_then(|path| self.session.symlink_metadata(path).about(path));
        let now = i128::from(clock::seconds(SystemTime::now()));
        let age = move |metadata: &Metadata| now - i128::from(clock::seconds(metadata.modified()));
        Ok(match name {
            "-name" | "-iname" => glob(value()?, super::own_name, name == "-iname"),
            "-path" | "-wholename" | "-ipath" => glob(value()?, |path| path, name == "-ipath"),
            "-lname" => Test::LinksTo(Pattern::new(files::bytes(value()?))),
            "-type" => parse_as(value()?, "type", file_types)?,
            "-size" => parse_as(value()?, "size", size)?,
            "-perm" => parse_as(value()?, "mode", permissions)?,
            "-links" => number(Metadata::nlink)?,
            "-inum" => number(crate::files::inode_number)?,
            "-uid" => number(|it| it.uid().into())?,
            "-gid" => number(|it| it.gid().into())?,
            "-user" => account(Database::Users).map(|id| holds(move |it| it.uid() == id))?,
            "-group" => account(Database::Groups).map(|id| holds(move |it| it.gid() == id))?,
            "-newer" => {
                other_file().map(|other| holds(move |it| it.modified() > other.modified()))?
            }
            "-samefile" => other_file().map(|other| holds(move |it| it.is_same_file(&other)))?,
            "-mtime" => parse_as(value()?, "number", |text| {
                comparison(text, move |it| age(it).div_euclid(86_400))
            })?,
            // Unlike days, minutes are rounded up, except for "less than".
            "-mmin" => parse_as(value()?, "number", |text| {
                let rounding = i128::from(!text.starts_with('-'));
                comparison(text, move |it| age(it).div_euclid(60) + rounding)
            })?,
            "-printf" => Test::Format(pieces(files::bytes(value()?), true, b"T")?),
            "-maxdepth" | "-mindepth" => {
                let depth = parse_as(value()?, "depth", |text| text.parse().ok())?;
                let query = &mut self.query;
                *(if name == "-maxdepth" { &mut query.max_depth } else { &mut query.min_depth }) =
                    depth;
                holds(|_| true)
            }
            _ if name.starts_with('-') => return usage(format!("unknown predicate '{name}'")),
            _ => {
                return usage(format!(
                    "unexpected '{name}'; paths go first, and globs need quotes"
                ));
            }
        })
    }
}
