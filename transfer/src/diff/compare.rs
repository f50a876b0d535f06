//! In what two entries of one path differ.

use keelfs_base::Kind;

use super::report::Aspect;
use super::side::{Item, Side};
use crate::entry::Body;
use crate::job::{Job, Result};

/// Each item is the last that its side has yielded.
pub fn aspects(
    job: &Job,
    old: (&mut Side, &Item),
    new: (&mut Side, &Item),
    compares_times: bool,
) -> Result<Vec<Aspect>> {
    let (before, after) = (old.1, new.1);
    let kind = before.body.file_type();
    if kind != after.body.file_type() {
        return Ok(vec![Aspect::Type]);
    }
    let of_body = match (&before.body, &after.body) {
        (Body::File { size: old_size, .. }, Body::File { size: new_size, .. }) => {
            let differs = old_size != new_size || have_same_bytes(job, old, new)? == Some(false);
            differs.then_some(Aspect::Contents)
        }
        (Body::Symlink(_), _) => (before.body != after.body).then_some(Aspect::Target),
        (Body::Special(Kind::CharDevice | Kind::BlockDevice, _), _) => {
            (before.body != after.body).then_some(Aspect::Device)
        }
        _ => None,
    };
    let (before, after) = (&before.metadata, &after.metadata);
    let of_metadata = [
        (Aspect::Mode, kind != Some(Kind::Symlink) && before.permissions != after.permissions),
        (Aspect::Owner, before.owner != after.owner),
        (Aspect::Attributes, before.xattrs != after.xattrs),
        (Aspect::Time, compares_times && before.modified != after.modified),
    ];
    let of_metadata = of_metadata.into_iter().filter_map(|(it, differs)| differs.then_some(it));
    Ok(of_body.into_iter().chain(of_metadata).collect())
}

/// For files of one size. `None` after a failure.
fn have_same_bytes(
    job: &Job,
    (old, before): (&mut Side, &Item),
    (new, after): (&mut Side, &Item),
) -> Result<Option<bool>> {
    let are_unread = before.digest.is_none() && after.digest.is_none();
    let (true, Side::Walked(old), Side::Walked(new)) =
        (are_unread && before.body == after.body, &mut *old, &mut *new)
    else {
        let digests = old.digest(before)?.zip(new.digest(after)?);
        return Ok(digests.map(|(old, new)| old == new));
    };
    // With the same holes, the chunks come in pairs, and are compared where they lie.
    for chunk in before.body.chunks() {
        let old_bytes = old.reader.borrow_chunk(chunk.clone(), &mut old.spare)?;
        let new_bytes = new.reader.borrow_chunk(chunk, &mut new.spare)?;
        let Some((old_bytes, new_bytes)) = old_bytes.zip(new_bytes) else { return Ok(None) };
        job.count_bytes(2 * old_bytes.len() as u64)?;
        if old_bytes != new_bytes {
            return Ok(Some(false));
        }
    }
    Ok((old.reader.confirm()? && new.reader.confirm()?).then_some(true))
}
