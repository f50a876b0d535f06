//! SELinux labels from a `file_contexts` file, whose lines are `PATTERN [TYPE] CONTEXT`.
//!
//! The precedence is libselinux's: a pattern that is a plain path beats every regular expression,
//! and otherwise the last line that matches wins. Like libselinux, this also reads the files beside
//! it whose names end in `.homedirs`, `.local`, `.subs` and `.subs_dist`.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::path::Path;

use keelfs_base::{Error, Kind, Printable};
use keelfs_client::queue::{Answer, At, Base, Operation, Queue};
use libfs::Session;
use regex::bytes::{Regex, RegexBuilder};

use super::lines::{Location, Text};
use super::pcre;
use crate::entry::LABEL;
use crate::image::{if_present, walk};
use crate::job::{Job, Named, Result, xattr_failure};
use crate::mounts::{Accepts, Volumes};
use crate::path::join;

/// What makes a pattern a regular expression.
const SPECIAL: &[u8] = b".^$?*+|[({";
/// Fedora's policy has 7,000.
const RULES_MAX: usize = 1 << 17;
const COMPILED_MAX_BYTES: usize = 256 << 10;
const CONTEXT_MAX_BYTES: usize = 4095;

struct Rule {
    location: Location,
    /// What every path that it matches starts with, which spares most rules a search.
    prefix: Vec<u8>,
    is_plain: bool,
    pattern: String,
    /// Made at its first use: compiling a whole policy would take longer than a small build.
    regex: OnceCell<Result<Regex>>,
    file_type: Option<Kind>,
    /// With a NUL at its end, as Linux stores it. `None` leaves a file as it is.
    label: Option<Vec<u8>>,
}

/// A directory, and the one whose labels it shares.
type Aliases = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Default)]
pub struct FileContexts {
    /// A later one beats an earlier one.
    rules: Vec<Rule>,
    /// The local ones, and then the distribution's, which also apply to what those give.
    aliases: [Aliases; 2],
}

impl FileContexts {
    pub fn read(job: &Job, path: &Path) -> Result<Self> {
        let beside = |ending| if_present(Text::read(job, &path.with_added_extension(ending)));
        let texts = [Some(Text::read(job, path)?), beside("homedirs")?, beside("local")?];
        let mut contexts = Self::parse(texts.iter().flatten())?;
        for (aliases, ending) in contexts.aliases.iter_mut().zip(["subs", "subs_dist"]) {
            for line in beside(ending)?.iter().flat_map(Text::lines) {
                let (location, fields) = line?;
                let [alias, original] = fields[..] else {
                    return Err(location.invalid("expected two paths"));
                };
                aliases.push((alias.to_vec(), original.to_vec()));
            }
        }
        Ok(contexts)
    }

    pub fn parse<'a>(texts: impl IntoIterator<Item = &'a Text>) -> Result<Self> {
        let mut rules = Vec::new();
        for line in texts.into_iter().flat_map(Text::lines) {
            let (location, fields) = line?;
            if rules.len() == RULES_MAX {
                return Err(location.invalid(format_args!("there are over {RULES_MAX} patterns")));
            }
            rules.push(Rule::parse(location, &fields)?);
        }
        rules.sort_by_key(|rule| rule.is_plain);
        Ok(Self { rules, ..Self::default() })
    }

    /// The label of an entry, and the rank of the line that gives it.
    pub fn label(&self, path: &[u8], file_type: Kind) -> Result<Option<(usize, &[u8])>> {
        let path = self.aliases.iter().fold([b"/", path].concat(), unalias);
        for (rank, rule) in self.rules.iter().enumerate().rev() {
            if path.starts_with(&rule.prefix)
                && rule.file_type.is_none_or(|only| only == file_type)
                && rule.regex()?.is_match(&path)
            {
                return Ok(rule.label.as_deref().map(|label| (rank, label)));
            }
        }
        Ok(None)
    }

    /// Labels every volume from the mount point `top` down that can hold labels.
    pub fn apply(&self, job: &Job, volumes: &Volumes<'_>, top: &[u8]) -> Result<()> {
        let mut labelled =
            volumes.from(top).filter(|(_, point)| point.accepts == Accepts::Anything);
        labelled.try_for_each(|(volume, point)| {
            volumes.on(volume, |session| self.label_volume(job, session, &point.path))
        })
    }

    /// Among the names of one file, the line with precedence decides.
    fn label_volume(&self, job: &Job, session: &Session, mount_point: &[u8]) -> Result<()> {
        let (mut queue, mut ranks) = (Queue::new(session)?, HashMap::new());
        let root =
            queue.call(Operation::Stat { at: At::itself(Base::Root) }).and_then(Answer::stat)?;
        walk(job, &mut queue, root, &mut |queue, path, stat| {
            let path = &join(mount_point, path)[..];
            let Some((rank, label)) = self.label(path, stat.kind)? else { return Ok(()) };
            if stat.links > 1 && !stat.kind.is_dir() {
                let best = ranks.entry(stat.ino).or_insert(rank);
                if *best > rank {
                    return Ok(());
                }
                *best = rank;
            }
            let set = queue.set_xattr(At::itself(Base::Inode(stat.ino)), LABEL, label);
            set.map_err(|failure| xattr_failure(LABEL, failure)).named(&[b"/", path].concat())
        })
    }
}

fn unalias(path: Vec<u8>, aliases: &Aliases) -> Vec<u8> {
    let replaced = aliases.iter().rev().find_map(|(alias, original)| {
        let rest = path.strip_prefix(&alias[..]).filter(|rest| matches!(rest, [] | [b'/', ..]))?;
        Some(if original == b"/" && !rest.is_empty() {
            rest.to_vec()
        } else {
            [original, rest].concat()
        })
    });
    replaced.unwrap_or(path)
}

impl Rule {
    fn parse(location: Location, fields: &[&[u8]]) -> Result<Self> {
        let bad = |what: &str, field: &[u8]| {
            location.invalid(format_args!("{:?} is not {what}", Printable(field)))
        };
        let (pattern, file_type, context) = match *fields {
            [pattern, context] => (pattern, None, context),
            [pattern, letters, context] => {
                let known = || bad("a type: --, -d, -l, -c, -b, -p or -s", letters);
                (pattern, Some(file_type(letters).ok_or_else(known)?), context)
            }
            _ => return Err(location.invalid("expected a pattern, perhaps a type, and a context")),
        };
        // Where a joined file lacked its last newline, the next one's start clings to a context.
        let is_context = context.split(|&byte| byte == b':').count() >= 3
            && context.len() <= CONTEXT_MAX_BYTES
            && context.iter().all(|byte| byte.is_ascii_graphic() && !b"#/\";".contains(byte));
        let label = match context {
            b"<<none>>" => None,
            _ if is_context => Some([context, b"\0"].concat()),
            _ => return Err(bad("a context such as user:role:type, or <<none>>", context)),
        };
        let (prefix, is_plain) = literal_prefix(pattern);
        // libselinux adds no parentheses either.
        let pattern =
            format!("^{}$", pcre::translate(pattern).map_err(|why| unusable(&location, why))?);
        let mut syntax = regex_syntax::ParserBuilder::new();
        if let Err(error) = syntax.unicode(false).utf8(false).build().parse(&pattern) {
            return Err(unusable(&location, error));
        }
        Ok(Self { location, prefix, is_plain, pattern, regex: OnceCell::new(), file_type, label })
    }

    fn regex(&self) -> Result<&Regex> {
        let compiled = self.regex.get_or_init(|| {
            let mut builder = RegexBuilder::new(&self.pattern);
            builder.unicode(false).dot_matches_new_line(true);
            builder.size_limit(COMPILED_MAX_BYTES).dfa_size_limit(COMPILED_MAX_BYTES);
            builder.build().map_err(|error| unusable(&self.location, error))
        });
        compiled.as_ref().map_err(Clone::clone)
    }
}

/// The error's last line says what is wrong. The others draw the pattern.
fn unusable(location: &Location, error: impl ToString) -> Error {
    let text = error.to_string();
    let why = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
    location.invalid(format_args!("the pattern cannot be used: {why}"))
}

fn file_type(letters: &[u8]) -> Option<Kind> {
    Some(match letters {
        b"--" => Kind::File,
        b"-d" => Kind::Directory,
        b"-l" => Kind::Symlink,
        b"-c" => Kind::CharDevice,
        b"-b" => Kind::BlockDevice,
        b"-p" => Kind::Fifo,
        b"-s" => Kind::Socket,
        _ => return None,
    })
}

/// What a pattern's matches must start with, and whether it has no special character.
fn literal_prefix(pattern: &[u8]) -> (Vec<u8>, bool) {
    let (mut specials, mut bytes) = (Vec::new(), pattern.iter().enumerate());
    let (mut depth, mut is_alternative) = (0, false);
    while let Some((at, &byte)) = bytes.next() {
        depth += i32::from(byte == b'(') - i32::from(byte == b')');
        is_alternative |= byte == b'|' && depth <= 0;
        if byte == b'\\' {
            bytes.next();
        } else if SPECIAL.contains(&byte) {
            specials.push(at);
        }
    }
    let plain = &pattern[..specials.first().copied().unwrap_or(pattern.len())];
    let plain = plain.split(|&byte| byte == b'\\').next().unwrap_or_default();
    let end = match is_alternative {
        // libselinux tries a line only on paths in the top directory that it starts with.
        true => plain.iter().skip(1).position(|&byte| byte == b'/').map_or(0, |slash| slash + 2),
        // The last character may be optional.
        false => plain.iter().rposition(u8::is_ascii).unwrap_or(0),
    };
    (plain[..end].to_vec(), specials.is_empty())
}
