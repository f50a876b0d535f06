//! The paths of entries: plain names joined by slashes, from the destination down.

use keelfs_base::Error;
use nix::errno::Errno;

use crate::job::Job;

/// The deepest that a path of legal length can reach.
pub const DEPTH_MAX: usize = 2048;
/// For a path in an archive. It bounds the memory that the paths of nested directories take.
pub const BYTES_MAX: usize = 16 << 10;
/// As many as Linux follows in one path.
const SYMLINKS_MAX: usize = 40;

pub fn is_plain_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

pub fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

/// The directory part, with its slash, and the last name.
pub fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    let end = path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1);
    let start = path[..end].iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    (&path[..start], &path[start..end])
}

/// A path, and then each of those above it but the empty one.
pub fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let first = Some(path.strip_suffix(b"/").unwrap_or(path)).filter(|path| !path.is_empty());
    std::iter::successors(first, |path| split_last(path).0.strip_suffix(b"/"))
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    let bare = directory.is_empty() || name.is_empty() || directory.ends_with(b"/");
    [directory, if bare { b"" } else { b"/" }, name].concat()
}

/// How many leading names two paths share.
pub fn shared_depth(first: &[u8], second: &[u8]) -> usize {
    components(first).zip(components(second)).take_while(|(one, other)| one == other).count()
}

pub fn too_deep() -> Error {
    Error::new(Errno::ENAMETOOLONG, format_args!("more than {DEPTH_MAX} directories deep"))
}

/// Names an entry as the user would at its source, whose own entry has the path `top`.
pub fn source_path(source: &[u8], top: &[u8], path: &[u8]) -> Vec<u8> {
    let below = path.strip_prefix(top).unwrap_or(path);
    join(source, below.strip_prefix(b"/").unwrap_or(below))
}

/// Makes a path from outside one that stays below the destination, or refuses it.
pub fn confine(path: &[u8]) -> Result<Vec<u8>, Error> {
    if path.len() > BYTES_MAX {
        return Err(Error::new(Errno::ENAMETOOLONG, "the path is over 16 KiB"));
    }
    let names: Vec<&[u8]> = components(path).filter(|name| name != b".").collect();
    if names.len() > DEPTH_MAX {
        return Err(too_deep());
    }
    if !names.iter().all(|name| is_plain_name(name)) {
        return Err(Error::invalid("refused: a path with `..` or a NUL in it"));
    }
    Ok(names.join(&b'/'))
}

/// Like [`confine`], for a path in an archive.
pub fn confine_member(job: &Job, path: &[u8]) -> Result<Vec<u8>, Error> {
    let confined = confine(path)?;
    if path.starts_with(b"/") {
        job.warn_once(path, "absolute paths are taken to start at the destination");
    }
    Ok(confined)
}

/// What has a name, as far as [`resolve`] cares.
pub enum Found<D> {
    Directory(D),
    Symlink(Vec<u8>),
    /// Or nothing.
    Other,
}

/// Follows the symlinks in `path` as if the destination, `top`, were the root, so that neither `..`
/// nor an absolute target leads out. What it returns has no symlink in it, and need not exist.
///
/// `look_up` gets such paths, each with the directory that holds its last name.
pub fn resolve<D: Copy>(
    path: &[u8],
    top: D,
    mut look_up: impl FnMut(D, &[u8]) -> Result<Found<D>, Error>,
) -> Result<Vec<u8>, Error> {
    let backwards = |path: &[u8]| -> Vec<Vec<u8>> {
        path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec).collect()
    };
    let (mut resolved, mut pending, mut links) = (Vec::new(), backwards(path), 0);
    // One for each name in `resolved`, and `None` if that is no directory.
    let mut directories: Vec<Option<D>> = Vec::new();
    while let Some(name) = pending.pop() {
        if name == b".." {
            directories.pop();
            resolved.truncate(split_last(&resolved).0.len().saturating_sub(1));
        }
        if !is_plain_name(&name) {
            continue;
        }
        let parent_bytes = resolved.len();
        resolved.extend((parent_bytes > 0).then_some(b'/').iter().chain(&name));
        if resolved.len() > BYTES_MAX {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let parent = directories.last().copied().unwrap_or(Some(top));
        let found = parent.map_or(Ok(Found::Other), |parent| look_up(parent, &resolved))?;
        let Found::Symlink(target) = found else {
            directories.push(if let Found::Directory(it) = found { Some(it) } else { None });
            continue;
        };
        resolved.truncate(parent_bytes);
        links += 1;
        if links > SYMLINKS_MAX {
            return Err(Errno::ELOOP.into());
        }
        if target.starts_with(b"/") {
            resolved.clear();
            directories.clear();
        }
        pending.extend(backwards(&target));
    }
    if components(&resolved).count() > DEPTH_MAX { Err(too_deep()) } else { Ok(resolved) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn symlinks_resolve_below_the_destination() {
        let links = [("bin", "usr/bin"), ("a/up", "../../../b"), ("a/top", "/bin"), ("o", "o")];
        let resolved = |path: &str| {
            let look_up = |(), path: &[u8]| {
                let link = links.iter().find(|link| link.0.as_bytes() == path);
                Ok(link.map_or(Found::Directory(()), |link| Found::Symlink(link.1.into())))
            };
            resolve(path.as_bytes(), (), look_up).map(|path| String::from_utf8(path).unwrap())
        };
        assert_eq!(resolved("bin/x").unwrap(), "usr/bin/x");
        assert_eq!(resolved("a/up/c").unwrap(), "b/c");
        assert_eq!(resolved("a/top/../lib").unwrap(), "usr/lib");
        assert_eq!(resolved("o/x"), Err(Errno::ELOOP.into()));
    }
}
