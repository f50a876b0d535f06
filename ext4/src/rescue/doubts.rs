//! What is wrong with one file, as the line that lists it.

use std::fmt;

use crate::finding::ReadError;

/// More would not be read.
const REASONS_MAX: usize = 3;

/// The worse come later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// It seems whole, but its name is lost.
    Nameless,
    /// All of it was copied, and some of that may be wrong.
    Doubtful,
    Partial,
    Missing,
}

#[derive(Default)]
pub struct Doubts {
    pub verdict: Option<Verdict>,
    reasons: Vec<String>,
}

impl Doubts {
    pub fn add(&mut self, verdict: Verdict, reason: impl fmt::Display) {
        self.verdict = self.verdict.max(Some(verdict));
        if self.reasons.len() < REASONS_MAX {
            let reason = reason.to_string();
            let reason = reason.trim_start_matches("the image is corrupt: ").to_owned();
            self.reasons.extend((!self.reasons.contains(&reason)).then_some(reason));
        }
    }

    pub fn note(&mut self, verdict: Verdict, error: ReadError) {
        match error {
            ReadError::Damaged(finding) => self.add(verdict, finding),
            ReadError::Failed(error) => self.add(verdict, error),
        }
    }

    /// `None` if nothing is wrong.
    pub fn line(&self) -> Option<String> {
        let word = match self.verdict? {
            Verdict::Nameless => "nameless",
            Verdict::Doubtful => "doubtful",
            Verdict::Partial => "partial",
            Verdict::Missing => "missing",
        };
        Some(format!("{word}: {}", self.reasons.join("; ")))
    }
}
