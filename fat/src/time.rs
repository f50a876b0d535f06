//! FAT's dates and times. They have no zone, and keelfs takes them for UTC.

use keelfs_base::Timestamp;

const DAY_SECONDS: i64 = 86_400;
const FIRST_YEAR: i64 = 1980;
/// The start of 1980, and the last second of 2107.
const FIRST_SECOND: i64 = 315_532_800;
const LAST_SECOND: i64 = 4_354_819_199;
const HUNDREDTH_NANOSECONDS: u32 = 10_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DosTime {
    pub date: u16,
    /// It counts in steps of two seconds.
    pub time: u16,
    /// Up to 199. Only the time of creation has them.
    pub hundredths: u8,
}

/// The days from the start of 1980 to the start of a month.
fn days_before(year: i64, month: i64) -> i64 {
    const BEFORE_MONTH: [i64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    let last_leap_candidate = if month > 2 { year } else { year - 1 };
    // 2100 is the one year in reach that breaks the rule of four.
    let leap_days = (last_leap_candidate - 1976) / 4 - i64::from(last_leap_candidate >= 2100);
    (year - FIRST_YEAR) * 365 + leap_days + BEFORE_MONTH[month as usize - 1]
}

impl From<Timestamp> for DosTime {
    /// Rounds down, and takes the nearest end for a time that is out of reach.
    fn from(time: Timestamp) -> Self {
        let seconds = time.seconds.clamp(FIRST_SECOND, LAST_SECOND);
        let fraction = if seconds == time.seconds { time.nanoseconds } else { 0 };
        let (days, second) = ((seconds - FIRST_SECOND) / DAY_SECONDS, seconds % DAY_SECONDS);
        let mut year = FIRST_YEAR + days / 366;
        year += i64::from(days_before(year + 1, 1) <= days);
        let month = (1..=12).rfind(|month| days_before(year, *month) <= days).unwrap_or(1);
        let day = days - days_before(year, month) + 1;
        Self {
            date: ((year - FIRST_YEAR) << 9 | month << 5 | day) as u16,
            time: ((second / 3600) << 11 | (second / 60 % 60) << 5 | (second % 60 / 2)) as u16,
            hundredths: (second % 2 * 100) as u8 + (fraction / HUNDREDTH_NANOSECONDS) as u8,
        }
    }
}

impl From<DosTime> for Timestamp {
    /// As in Linux, a day or a month of 0 counts as the first.
    fn from(DosTime { date, time, hundredths }: DosTime) -> Self {
        let (date, time) = (i64::from(date), i64::from(time));
        let days = days_before(FIRST_YEAR + (date >> 9), (date >> 5 & 15).clamp(1, 12))
            + ((date & 31).max(1) - 1);
        let second = (time >> 11) * 3600 + (time >> 5 & 63) * 60 + (time & 31) * 2;
        Self {
            seconds: FIRST_SECOND + days * DAY_SECONDS + second + i64::from(hundredths / 100),
            nanoseconds: u32::from(hundredths % 100) * HUNDREDTH_NANOSECONDS,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dos(seconds: i64) -> DosTime {
        Timestamp::from_seconds(seconds).into()
    }

    #[test]
    fn known_times_and_the_ends() {
        let date = |year: u16, month: u16, day: u16| (year - 1980) << 9 | month << 5 | day;
        // 2024-02-29 12:34:57
        let time = 12 << 11 | 34 << 5 | 28;
        assert_eq!(dos(1_709_210_097), DosTime { date: date(2024, 2, 29), time, hundredths: 100 });
        assert_eq!(dos(4_107_542_400).date, date(2100, 3, 1));
        assert_eq!(dos(0), DosTime { date: date(1980, 1, 1), time: 0, hundredths: 0 });
        assert_eq!(dos(i64::MAX).date, date(2107, 12, 31));
    }

    #[test]
    fn every_day_comes_back() {
        for seconds in (FIRST_SECOND..=LAST_SECOND).step_by(DAY_SECONDS as usize - 1) {
            assert_eq!(Timestamp::from(dos(seconds)).seconds, seconds);
        }
    }
}
