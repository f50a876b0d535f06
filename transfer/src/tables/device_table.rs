//! Parses a device table: `NAME TYPE MODE UID GID MAJOR MINOR START INCREMENT COUNT`.
//!
//! genext2fs and Buildroot read the same lines, but number a series differently unless it starts
//! at 0. Unless the user says whose it is, a table is Buildroot's if it uses something that only
//! Buildroot reads.

use std::path::Path;

use keelfs_base::{DeviceId, Kind, Printable};

use super::capabilities::Capabilities;
use super::lines::{Location, Text};
use crate::entry::{Body, Entry, Metadata};
use crate::job::{Job, Result};
use crate::path;

/// For all rows together.
const NODES_MAX: u64 = 1 << 20;
/// What Linux's device numbers have room for.
const MAJOR_MAX: u64 = (1 << 12) - 1;
const MINOR_MAX: u64 = (1 << 20) - 1;

/// The program that a device table was written for. The two number a series of nodes differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceTableFormat {
    /// Buildroot's makedevs: the last column is how many nodes there are.
    Buildroot,
    /// genext2fs: the series ends before the number in the last column.
    Genext2fs,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    One(Kind),
    /// `F`: a regular file, if there is one.
    OptionalFile,
    /// `r`: a directory and everything in it.
    Tree,
}

#[derive(Clone, Copy, Default)]
struct Series {
    start: u32,
    increment: u32,
    count: u32,
}

pub struct Row {
    pub location: Location,
    pub subject: Subject,
    /// `None` leaves the mode as it is.
    pub permissions: Option<u16>,
    /// Each is a number, or a name in the image.
    pub user: String,
    pub group: String,
    pub capabilities: Option<Capabilities>,
    path: Vec<u8>,
    device: DeviceId,
    series: Series,
}

pub struct DeviceTable {
    pub rows: Vec<Row>,
    pub is_buildroots: bool,
}

impl DeviceTable {
    pub fn read(job: &Job, path: &Path, format: Option<DeviceTableFormat>) -> Result<Self> {
        Self::parse(job, &Text::read(job, path)?, format)
    }

    pub fn parse(job: &Job, text: &Text, format: Option<DeviceTableFormat>) -> Result<Self> {
        let mut table = Self { rows: Vec::new(), is_buildroots: false };
        for line in text.lines() {
            let (location, fields) = line?;
            let [b"|xattr", clauses @ ..] = &fields[..] else {
                table.rows.push(Row::parse(location, &fields)?);
                continue;
            };
            let row = table.rows.last_mut().filter(|row| row.is_file() && !clauses.is_empty());
            let row = row.ok_or_else(|| {
                location.invalid("|xattr needs a file above it, and a capability")
            })?;
            for clause in clauses {
                row.capabilities.get_or_insert_default().add(clause).ok_or_else(|| {
                    location
                        .invalid(format_args!("{:?} is not like cap_net_raw+ep", Printable(clause)))
                })?;
            }
        }
        table.is_buildroots = match format {
            Some(format) => format == DeviceTableFormat::Buildroot,
            None => table.rows.iter().any(Row::is_only_buildroots),
        };
        // Buildroot makes no series of files or directories, and does not number a series of one.
        let is_single = |row: &Row| !row.is_node() || row.series.count == 1;
        for row in table.rows.iter_mut().filter(|row| table.is_buildroots && is_single(row)) {
            row.series = Series::default();
        }
        table.check_series(job, format.is_none()).map(|()| table)
    }

    fn check_series(&self, job: &Job, is_guessed: bool) -> Result<()> {
        let mut nodes = 0;
        for row in &self.rows {
            let Series { start, count, .. } = row.series;
            let numbers = self.numbers(row);
            nodes += numbers.end.saturating_sub(numbers.start).max(1);
            if nodes > NODES_MAX {
                return Err(row
                    .location
                    .invalid(format_args!("the table has over {NODES_MAX} nodes")));
            }
            if row.is_device()
                && numbers
                    .clone()
                    .any(|number| !(0..=MINOR_MAX.into()).contains(&self.minor(row, number)))
            {
                return Err(row
                    .location
                    .invalid(format_args!("a minor number is not from 0 to {MINOR_MAX}")));
            }
            if is_guessed && start > 0 && count > 0 && !self.is_buildroots {
                let what = "as in genext2fs, the series ends before the number in the last column; \
                            Buildroot would make that many, and --device-table-format chooses";
                job.warn_once(&row.location.name(), what);
            }
        }
        Ok(())
    }

    /// What is put after the row's name.
    fn numbers(&self, row: &Row) -> std::ops::Range<u64> {
        let (start, count) = (u64::from(row.series.start), u64::from(row.series.count));
        start..if self.is_buildroots { start + count } else { count }
    }

    fn minor(&self, row: &Row, number: u64) -> i128 {
        let (number, start) = (i128::from(number), i128::from(row.series.start));
        let increment = i128::from(row.series.increment);
        let step = if self.is_buildroots {
            (number - start) * increment
        } else {
            number * increment - start
        };
        i128::from(row.device.minor) + step
    }

    /// The paths that a row is about, each with its device.
    pub fn nodes<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = (Vec<u8>, DeviceId)> {
        let single = (row.series.count == 0).then(|| (row.path.clone(), row.device));
        single.into_iter().chain(self.numbers(row).map(move |number| {
            let minor = if row.is_device() { self.minor(row, number) as u32 } else { 0 };
            let device = DeviceId { minor, ..row.device };
            ([&row.path[..], number.to_string().as_bytes()].concat(), device)
        }))
    }

    /// What it would add to an empty image, for measuring.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.rows.iter().flat_map(|row| {
            self.nodes(row).map(|(path, device)| {
                let body = match row.subject {
                    Subject::One(Kind::Directory) | Subject::Tree => Body::Directory,
                    Subject::One(file_type) => Body::Special(file_type, device),
                    Subject::OptionalFile => Body::Special(Kind::File, device),
                };
                Entry { path, body, metadata: Metadata::default() }
            })
        })
    }
}

impl Row {
    fn parse(location: Location, fields: &[&[u8]]) -> Result<Self> {
        let &[name, letter, mode, user, group, ref numbers @ ..] = fields else {
            return Err(
                location.invalid("expected NAME TYPE MODE UID GID, then up to five numbers")
            );
        };
        let bad = |what: &str, field: &[u8]| {
            location.invalid(format_args!("{:?} is not {what}", Printable(field)))
        };
        let subject = match letter {
            b"f" => Subject::One(Kind::File),
            b"d" => Subject::One(Kind::Directory),
            b"c" => Subject::One(Kind::CharDevice),
            b"b" => Subject::One(Kind::BlockDevice),
            b"p" => Subject::One(Kind::Fifo),
            b"s" => Subject::One(Kind::Socket),
            b"l" => Subject::One(Kind::Symlink),
            b"F" => Subject::OptionalFile,
            b"r" => Subject::Tree,
            _ => return Err(bad("a type: f, d, c, b, p, s, l, F or r", letter)),
        };
        let permissions = match number(mode, 8) {
            Some(bits @ ..=0o7777) => Some(bits as u16),
            _ if mode == b"-1" && b"fFdr".contains(&letter[0]) => None,
            _ => return Err(bad("a mode in octal", mode)),
        };
        let account =
            |field| str::from_utf8(field).map(str::to_owned).map_err(|_| bad("an owner", field));
        if let Some(extra) = numbers.get(5) {
            return Err(bad("expected after the count", extra));
        }
        let mut values = [None; 5];
        for (value, field) in values.iter_mut().zip(numbers).filter(|(_, field)| **field != b"-") {
            *value = Some(number(field, 10).ok_or_else(|| bad("a number or -", field))?);
        }
        let is_device = matches!(letter, b"c" | b"b");
        let (major, minor) = match values {
            [Some(major), Some(minor), ..]
                if u64::from(major) <= MAJOR_MAX && u64::from(minor) <= MINOR_MAX =>
            {
                (major, minor)
            }
            _ if is_device => {
                let why = format_args!(
                    "a device needs a major up to {MAJOR_MAX} and a minor up to {MINOR_MAX}"
                );
                return Err(location.invalid(why));
            }
            _ => (0, 0),
        };
        let series = match values {
            // Both programs stop reading numbers at the first dash.
            [Some(_), Some(_), Some(start), Some(increment), Some(count)] => {
                Series { start, increment, count }
            }
            _ => Series::default(),
        };
        Ok(Self {
            subject,
            permissions,
            user: account(user)?,
            group: account(group)?,
            capabilities: None,
            path: path::confine(name).map_err(|failure| failure.about(&location))?,
            device: DeviceId { major, minor },
            series,
            location,
        })
    }

    fn is_file(&self) -> bool {
        matches!(self.subject, Subject::One(Kind::File) | Subject::OptionalFile)
    }

    fn is_device(&self) -> bool {
        matches!(self.subject, Subject::One(Kind::CharDevice | Kind::BlockDevice))
    }

    fn is_node(&self) -> bool {
        matches!(self.subject, Subject::One(it) if !it.is_file() && !it.is_dir())
    }

    fn is_only_buildroots(&self) -> bool {
        !matches!(self.subject, Subject::One(_))
            || self.permissions.is_none()
            || self.capabilities.is_some()
            || [&self.user, &self.group].iter().any(|owner| owner.parse::<u32>().is_err())
    }
}

fn number(field: &[u8], radix: u32) -> Option<u32> {
    u32::from_str_radix(str::from_utf8(field).ok()?, radix).ok()
}
