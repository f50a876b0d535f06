//! What every format finds out before its volume is opened.

use keelfs_base::{Errno, Error, Result};
use keelfs_wire::block::Geometry;
use serde::{Deserialize, Serialize};

use crate::Options;

pub(crate) const RESCUE_ADVICE: &str = "`keelfs rescue IMAGE DIR` copies out what is left";

/// For what keeps a whole volume from being used. Any error but damage stays as it is.
pub(crate) fn advise_rescue(error: Error) -> Error {
    match error.is_damage() {
        true => Error::new(error.errno(), format_args!("{error}; {RESCUE_ADVICE}")),
        false => error,
    }
}

/// What there is of a truncated volume may be read, and never written.
pub(crate) fn check_length(has_bytes: u64, needs_bytes: u64, options: Options) -> Result<()> {
    if has_bytes >= needs_bytes || options.read_only {
        return Ok(());
    }
    let error = Error::truncated(has_bytes, needs_bytes);
    Err(Error::new(error.errno(), format_args!("{error}; --read-only reads what is there")))
}

/// A volume with the mark of an unfinished all-or-nothing change may be read, with this warning.
pub(crate) fn half_changed(checker: &str, options: Options) -> Result<String> {
    let text = format!(
        "only a part of a change has been applied to the volume; put its redo file, \
         IMAGE.keelfs-redo, back beside the image, or run {checker}"
    );
    if options.read_only { Ok(text) } else { Err(Error::new(Errno::EUCLEAN, text)) }
}

/// How the volume or its partition is cut short, if it is.
pub(crate) fn truncation(has_bytes: u64, needs_bytes: u64, options: Options) -> Option<Error> {
    let cause = "the image is truncated: its tables lead past its end";
    match has_bytes < needs_bytes {
        true => Some(Error::truncated(has_bytes, needs_bytes)),
        false => options.is_cut_off.then(|| Error::new(Errno::EINVAL, cause)),
    }
}

/// All that opening a volume has to read. It is kept with the sessions, so that a successor
/// starts without the disk, and no read error can keep it from what has been published.
#[derive(Serialize, Deserialize)]
pub(crate) struct Opening<F> {
    pub disk_bytes: u64,
    pub geometry: Geometry,
    /// What only the format understands.
    pub format: F,
    /// What the user should know about the state in which the volume was found.
    pub warnings: Vec<String>,
}

impl<F> Opening<F> {
    pub fn map<G>(self, wrap: impl FnOnce(F) -> G) -> Opening<G> {
        let Self { disk_bytes, geometry, format, warnings } = self;
        Opening { disk_bytes, geometry, format: wrap(format), warnings }
    }
}
