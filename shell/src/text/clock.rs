//! Times, in the host's time zone.

use std::time::{Duration, SystemTime};

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use keelfs_base::Timestamp;

pub const FULL: &str = "%Y-%m-%d %H:%M:%S.%N %z";

pub fn seconds(time: SystemTime) -> i64 {
    Timestamp::from(time).seconds
}

/// By the rules of strftime. A time beyond the calendar is shown in seconds, as `ls` does.
pub fn format(time: SystemTime, layout: &str) -> String {
    match jiff::Timestamp::try_from(time) {
        Ok(time) => time.to_zoned_datetime(TimeZone::system()).strftime(layout).to_string(),
        Err(_) => seconds(time).to_string(),
    }
}

fn local(time: DateTime, zone: TimeZone) -> Option<SystemTime> {
    time.to_zoned_datetime(zone).ok()?.timestamp().try_into().ok()
}

/// `now`, `@SECONDS[.FRACTION]`, or an ISO 8601 date with an optional time and offset.
pub fn parse_date(text: &str) -> Option<SystemTime> {
    if text == "now" {
        return Some(SystemTime::now());
    }
    if let Some(number) = text.strip_prefix('@') {
        let magnitude = number.strip_prefix('-').unwrap_or(number);
        let (whole, fraction) = magnitude.split_once('.').unwrap_or((magnitude, ""));
        let nanoseconds = format!("{fraction:0<9}").get(..9)?.parse().ok()?;
        let distance = Duration::new(whole.parse().ok()?, nanoseconds);
        return match number.starts_with('-') {
            true => SystemTime::UNIX_EPOCH.checked_sub(distance),
            false => SystemTime::UNIX_EPOCH.checked_add(distance),
        };
    }
    if let Some(universal) = text.strip_suffix(" UTC") {
        return local(universal.parse().ok()?, TimeZone::UTC);
    }
    match text.replace(" +", "+").replace(" -", "-").parse::<jiff::Timestamp>() {
        Ok(time) => time.try_into().ok(),
        Err(_) => local(text.parse().ok()?, TimeZone::system()),
    }
}

/// `[[CC]YY]MMDDhhmm[.ss]`.
pub fn parse_stamp(text: &str) -> Option<SystemTime> {
    let (minutes, seconds) = text.split_once('.').unwrap_or((text, "00"));
    let century = match minutes.len() {
        12 => String::new(),
        // POSIX puts the years from 69 in the twentieth century.
        10 => if minutes >= "69" { "19" } else { "20" }.into(),
        8 => format(SystemTime::now(), "%Y"),
        _ => return None,
    };
    let whole = format!("{century}{minutes}");
    let (date, time) = whole.split_at_checked(8).filter(|_| seconds.len() == 2)?;
    local(format!("{date}T{time}{seconds}").parse().ok()?, TimeZone::system())
}
