//! Calendar months in UTC, by which budgets and quotas run.

use std::fmt;
use std::str::FromStr;

use jiff::civil::Date;
use jiff::tz::Offset;

use crate::base::clock::{Time, days};

/// One month. It is written like `2026-12`, also in the names of stored counts.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Month(Date);

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("must be a year and a month, like 2026-11")]
pub struct BadMonth;

impl Month {
    pub fn of(time: Time) -> Self {
        Self(time.date().first_of_month())
    }

    pub fn end(self) -> Time {
        let start = Offset::UTC.to_timestamp(self.0.into());
        next_month(start.map(Time::from).unwrap_or_default())
    }
}

impl FromStr for Month {
    type Err = BadMonth;

    fn from_str(text: &str) -> Result<Self, BadMonth> {
        let month = Self(format!("{text}-01").parse().map_err(|_| BadMonth)?);
        Some(month).filter(|_| month.to_string() == text && month.0.year() >= 1970).ok_or(BadMonth)
    }
}

impl fmt::Display for Month {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04}-{:02}", self.0.year(), self.0.month())
    }
}

/// When budgets and quotas next reset.
pub fn next_month(now: Time) -> Time {
    let date = now.date();
    let midnight = Time(now.0 - now.0 % 86_400_000);
    midnight + days(u64::from((date.days_in_month() - date.day()).unsigned_abs()) + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn months_end_by_the_calendar() {
        for (now, reset) in [
            ("2026-12-31T23:59:59Z", "2027-01-01T00:00:00Z"),
            ("2028-02-01T00:00:00Z", "2028-03-01T00:00:00Z"),
            ("2027-02-28T12:00:00Z", "2027-03-01T00:00:00Z"),
        ] {
            let now = Time(now.parse::<jiff::Timestamp>().unwrap().as_millisecond() as u64);
            assert_eq!(next_month(now).to_string(), reset);
            assert_eq!(Month::of(now).end().to_string(), reset);
            assert_eq!(Month::of(now).to_string().parse(), Ok(Month::of(now)));
        }
    }
}
