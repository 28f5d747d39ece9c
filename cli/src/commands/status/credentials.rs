//! Warns of this machine's certificates that are not valid, or will expire soon.

use std::time::{Duration, SystemTime};

use sss_net::tls::Certificate;
use sss_schemas::Quoted;
use sss_wire::Config;

const EXPIRY_WARNING_PERIOD: Duration = Duration::from_secs(30 * 24 * 3600);

/// A file that cannot be read gets no warning here, since every probe has already reported it.
pub(super) fn warnings(config: &Config, now: SystemTime) -> Vec<String> {
    let Ok(files) = config.tls_files() else {
        return Vec::new();
    };
    let mut warnings = Vec::new();
    for (path, remedy) in [
        (files.certificate, "get a new one from `sss-ctl issue`"),
        (files.ca, "change to a new authority"),
    ] {
        for Certificate {
            name,
            not_before,
            not_after,
            ..
        } in Certificate::read_all(&path).unwrap_or_default()
        {
            let problem = if now < not_before {
                format!(
                    "is not valid before {}; check this machine's clock",
                    format_date(not_before)
                )
            } else if now > not_after {
                format!("expired on {}; {remedy}", format_date(not_after))
            } else if now + EXPIRY_WARNING_PERIOD > not_after {
                format!("expires on {}; {remedy}", format_date(not_after))
            } else {
                continue;
            };
            warnings.push(format!(
                "the certificate {} in {} {problem}",
                Quoted(&name),
                path.display()
            ));
        }
    }
    warnings
}

fn format_date(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time)
        .map_or("a far day".into(), |time| time.strftime("%F").to_string())
}
