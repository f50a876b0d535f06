//! Checking a layer before it is kept. New servers do it, which read what was really stored.

use keelfs_base::{Errno, Error, Printable, Result, printable};
use keelfs_image::{Extent, Part};
use keelfs_supervisor::{Config, StopRequest};
use transfer::Monitor;

use super::views::Views;
use crate::{Check, CheckReport};

/// Looks at each of `volumes` that has changed.
pub(super) fn refuse_new_problems(
    views: &Views,
    volumes: &[Extent],
    monitor: &Monitor,
) -> Result<()> {
    let layered = views.new.within.as_ref().ok_or(Errno::EINVAL)?;
    for volume in volumes {
        let check = |view: &Config| {
            let mut check = Check::new(&view.image).monitor(monitor.clone());
            let (part, stop_request) = (Part::Offset(volume.offset), StopRequest::default());
            check.config = Config { part, stop_request, ..view.clone() };
            check.run().map_err(Error::from)
        };
        if layered.changed_bytes(*volume)? == 0 {
            continue;
        }
        let new = check(&views.new).map_err(|it| it.about("cannot check the result"))?;
        if new.is_clean() {
            continue;
        }
        let old = check(&views.old)?;
        if let Some(problem) = first_new_problem(&old, &new) {
            let advice =
                if old.is_clean() { "" } else { " (`keelfs repair` may mend those it has)" };
            return Err(Error::new(
                Errno::EUCLEAN,
                format_args!(
                    "{}: the result has a problem that the image does not have{advice}: {}",
                    printable(&views.new.image),
                    Printable(problem.as_bytes())
                ),
            ));
        }
    }
    Ok(())
}

fn first_new_problem<'a>(old: &CheckReport, new: &'a CheckReport) -> Option<&'a str> {
    let known: Vec<_> = old.problems.iter().map(|it| essence(it)).collect();
    let listed = new.problems.iter().map(String::as_str).find(|it| !known.contains(&essence(it)));
    listed.or((new.omitted > old.omitted).then_some("there are more than can be listed"))
}

/// A count that was wrong stays wrong by as much while files come and go. So of "group 0 counts 7
/// free blocks, and has 9", what matters is the words and the difference.
fn essence(problem: &str) -> (String, i128) {
    let as_difference = || {
        let (subject, rest) = problem.split_once(" counts ")?;
        let numbers = rest.split([' ', ',']).filter_map(|it| it.parse::<u64>().ok());
        let [stated, actual] = numbers.collect::<Vec<_>>()[..] else { return None };
        let words = rest.replace(|it: char| it.is_ascii_digit(), "");
        Some((format!("{subject}{words}"), i128::from(stated) - i128::from(actual)))
    };
    as_difference().unwrap_or_else(|| (problem.to_owned(), 0))
}
