//! POSIX ACLs, between the text in an archive and the attribute that Linux's calls take.

use keelfs_base::{Error, Printable};

use crate::accounts::Database;
use crate::job::Result;

/// Finds the number of a user or a group.
pub type Lookup<'a> = &'a mut dyn FnMut(Database, &str) -> Option<u32>;

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;
/// Each tag's word, its number, and its number when it names a user or a group.
const TAGS: [(&str, u16, Option<u16>); 4] =
    [("user", 1, Some(2)), ("group", 4, Some(8)), ("mask", 16, None), ("other", 32, None)];
const RIGHTS: [(char, u16); 3] = [('r', 4), ('w', 2), ('x', 1)];
/// The owner, the group and the others, which the mode holds as well.
const BASE_ENTRIES: usize = 3;

pub fn to_text(value: &[u8]) -> Option<String> {
    let mut text = String::new();
    for &[tag_low, tag_high, rights, _, ref id @ ..] in
        value.strip_prefix(&VERSION)?.as_chunks::<8>().0
    {
        let tag = u16::from_le_bytes([tag_low, tag_high]);
        let &(word, plain, _) = TAGS.iter().find(|known| known.1 == tag || known.2 == Some(tag))?;
        let id = if tag == plain { String::new() } else { u32::from_le_bytes(*id).to_string() };
        let letter = |(letter, bit)| if u16::from(rights) & bit == 0 { '-' } else { letter };
        text += &format!("{word}:{id}:{}\n", String::from_iter(RIGHTS.map(letter)));
    }
    Some(text)
}

/// `None` if the ACL says no more than the mode does.
pub fn from_text(text: &[u8], is_default: bool, lookup: Lookup<'_>) -> Result<Option<Vec<u8>>> {
    let text = String::from_utf8_lossy(text);
    let lines = text.lines().filter_map(|line| line.split('#').next());
    let items = lines.flat_map(|line| line.split(',')).map(str::trim);
    let parse = |item: &str| {
        parse_entry(item, lookup).ok_or_else(|| {
            let item = Printable(item.as_bytes());
            let why =
                "is malformed, or has a name that the image's /etc/passwd or /etc/group lacks";
            Error::invalid(format_args!("the ACL entry {item:?} {why}"))
        })
    };
    let mut entries =
        items.filter(|item| !item.is_empty()).map(parse).collect::<Result<Vec<_>>>()?;
    if entries.is_empty() || entries.len() <= BASE_ENTRIES && !is_default {
        return Ok(None);
    }
    entries.sort_unstable();
    let mut value = VERSION.to_vec();
    for (tag, id, rights) in entries {
        value.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    Ok(Some(value))
}

/// `TAG:NAME:RIGHTS`, perhaps with `:ID` after it.
fn parse_entry(item: &str, lookup: Lookup<'_>) -> Option<(u16, u32, u16)> {
    let fields: Vec<&str> = item.strip_prefix("default:").unwrap_or(item).split(':').collect();
    let (word, name, letters, id) = match fields[..] {
        [word, letters] => (word, "", letters, None),
        [word, name, letters] => (word, name, letters, None),
        [word, name, letters, id] => (word, name, letters, Some(id)),
        _ => return None,
    };
    let &(word, plain, named) = TAGS.iter().find(|tag| word == tag.0 || word == &tag.0[..1])?;
    let rights =
        letters.chars().filter(|&letter| letter != '-').try_fold(0, |rights, letter| {
            Some(rights | RIGHTS.iter().find(|right| right.0 == letter)?.1)
        })?;
    if name.is_empty() {
        return Some((plain, NO_ID, rights));
    }
    let database = if word == "user" { Database::Users } else { Database::Groups };
    let id = id.unwrap_or(name).parse().ok().or_else(|| lookup(database, name))?;
    Some((named?, id, rights))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_forms_of_gnu_tar_and_star_give_the_same_acl() {
        let canonical = "user::rw-\nuser:0:r--\nuser:77:r-x\ngroup::r--\nmask::r-x\nother::---\n";
        let star = "u::rw-,g::r--,o:---,user:absent:r-x:77,user:root:r-- #effective:r--\nm::r-x";
        let root = &mut |_, name: &str| (name == "root").then_some(0);
        for text in [canonical, star] {
            let value = from_text(text.as_bytes(), false, root).unwrap().unwrap();
            assert_eq!(to_text(&value).unwrap(), canonical);
        }
        assert_eq!(from_text(b"user::rw-,group::r--,other::r--", false, root), Ok(None));
        assert!(from_text(b"user:no such user:r--", false, root).is_err());
    }
}
