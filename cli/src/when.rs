//! Parses the values of `--since` and `--until`.

use std::time::{Duration, SystemTime};

use jiff::civil::DateTime;
use jiff::{Timestamp, ZonedDateTime};
use sss_daemon::parse_age;
use sss_wire::Since;

const EXPECTED_FORMS: &str = "expected an age such as 90s, 15m, 2h or 7d, a time such as today, yesterday, \
    2026-12-01 or '2026-12-01 08:00', start, now, or a cursor";

/// Parses a position in the event log. A time with no offset is local.
pub(crate) fn parse(text: &str) -> Result<Since, String> {
    parse_at(text, &ZonedDateTime::now())
}

/// Parses where a watch or a stream starts. A future time is refused, since the log has no position
/// for it yet.
pub(crate) fn parse_start(text: &str) -> Result<Since, String> {
    const CLOCK_SKEW: Duration = Duration::from_secs(60);
    match parse(text)? {
        Since::Time(time) if time > SystemTime::now() + CLOCK_SKEW => {
            Err("that time has yet to come".into())
        }
        since => Ok(since),
    }
}

fn parse_at(text: &str, now: &ZonedDateTime) -> Result<Since, String> {
    let text = text.trim();
    if let Ok(since) = text.parse() {
        return Ok(since);
    }
    let time = parse_time(text, now).ok_or(EXPECTED_FORMS)?;
    let time = SystemTime::try_from(time.max(Timestamp::UNIX_EPOCH)).map_err(|_| EXPECTED_FORMS)?;
    Ok(Since::Time(time))
}

/// Parses an age, `today`, `yesterday`, or a local date with an optional time.
fn parse_time(text: &str, now: &ZonedDateTime) -> Option<Timestamp> {
    // Only the keywords ignore case. Otherwise 6M would be read as six minutes.
    let local = match text.to_ascii_lowercase().as_str() {
        "today" => now.date().into(),
        "yesterday" => now.date().yesterday().ok()?.into(),
        _ => match parse_age(text.strip_suffix(" ago").unwrap_or(text)) {
            // A clock time such as 08:00:00 would otherwise be read as eight hours.
            Ok(age) if !text.contains(':') => return now.timestamp().saturating_sub(age).ok(),
            _ => text.parse::<DateTime>().ok()?,
        },
    };
    now.time_zone().to_timestamp(local).ok()
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    fn parsed(text: &str) -> Result<String, String> {
        // The clocks went back in the night before.
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = "2026-10-26T11:00:00Z".parse::<Timestamp>().unwrap();
        parse_at(text, &now.to_zoned_datetime(zone)).map(|since| since.to_string())
    }

    #[test]
    fn ages_count_from_now_and_days_begin_at_local_midnight() {
        for (text, time) in [
            ("90s", "2026-10-26T10:58:30Z"),
            ("15m", "2026-10-26T10:45:00Z"),
            ("2h ago", "2026-10-26T09:00:00Z"),
            ("2 hours ago", "2026-10-26T09:00:00Z"),
            ("7d", "2026-10-19T11:00:00Z"),
            ("today", "2026-10-25T23:00:00Z"),
            ("yesterday", "2026-10-24T22:00:00Z"),
            ("2026-12-01", "2026-11-30T23:00:00Z"),
            ("2026-07-01 08:00", "2026-07-01T06:00:00Z"),
            ("2026-07-01T08:00:00.5-04:00", "2026-07-01T12:00:00.5Z"),
            ("1900-01-01", "1970-01-01T00:00:00Z"),
            ("start", "start"),
            ("00000000000000ab-7", "00000000000000ab-7"),
        ] {
            assert_eq!(parsed(text).as_deref(), Ok(time), "{text}");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for text in [
            "",
            "15",
            "08:00",
            "08:00:00",
            "-1h",
            "1mo",
            "6M",
            "12/01/2026",
            "2026-02-30",
        ] {
            assert!(parsed(text).is_err(), "{text}");
        }
    }
}
