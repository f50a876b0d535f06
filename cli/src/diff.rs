//! Comparing what two sessions see, and printing differences.

use std::io;
use std::os::fd::AsFd;

use keelfs_base::{Errno, Error, Result, about, printable};
use libfs::Session;
use serde_json::json;
use transfer::{Change, Diff, DiffReport, Monitor, Source};

use crate::process::streams::write_all;

/// How much output is gathered for one write.
const PIECE_BYTES: usize = 64 << 10;

pub(crate) fn between(old: &Session, new: &Session, monitor: Monitor) -> io::Result<DiffReport> {
    Diff::new(Source::image(old, "old:")?, Source::image(new, "new:")?).monitor(monitor).run()
}

/// Prints a line for each difference. It then fails if entries could not be compared.
pub(crate) fn print(report: &DiffReport) -> Result<()> {
    print_pieces(report.differences.iter().map(|it| format!("{it}\n")))?;
    require_complete(report)
}

/// The same, as one object.
pub(crate) fn print_json(report: &DiffReport) -> Result<()> {
    let differences = report.differences.iter().enumerate().map(|(index, it)| {
        let change = match it.change {
            Change::Added => "added",
            Change::Deleted => "deleted",
            Change::Modified => "modified",
        };
        let (path, comma) = (printable(&it.path).to_string(), if index == 0 { "" } else { "," });
        let differs = Vec::from_iter(it.aspects.iter().map(ToString::to_string));
        format!("{comma}{}", json!({ "path": path, "change": change, "differs": differs }))
    });
    let (start, end) =
        (r#"{"differences":["#, format!("],\"unreadable\":{}}}\n", report.unreadable));
    print_pieces([start.to_owned()].into_iter().chain(differences).chain([end]))?;
    require_complete(report)
}

fn print_pieces(pieces: impl Iterator<Item = String>) -> Result<()> {
    let (mut pieces, mut text) = (pieces.peekable(), String::new());
    while let Some(piece) = pieces.next() {
        text += &piece;
        if text.len() >= PIECE_BYTES || pieces.peek().is_none() {
            write_all(io::stdout().as_fd(), std::mem::take(&mut text).as_bytes())
                .map_err(|error| about("cannot write to standard output", error))?;
        }
    }
    Ok(())
}

fn require_complete(report: &DiffReport) -> Result<()> {
    let count = match report.unreadable {
        0 => return Ok(()),
        1 => "1 entry".to_owned(),
        count => format!("{count} entries"),
    };
    let cause = format_args!("the comparison is incomplete: {count} could not be read");
    Err(Error::new(Errno::EIO, cause))
}
