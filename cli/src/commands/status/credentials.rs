//! What is wrong, or soon will be, with this machine's own certificates.

use std::time::{Duration, SystemTime};

use sss_net::tls::Certificate;
use sss_schemas::Quoted;
use sss_wire::Config;

const NOTICE: Duration = Duration::from_secs(30 * 24 * 3600);

/// A file that cannot be read at all gets no remark, since every probe has said so.
pub(super) fn remarks(config: &Config, now: SystemTime) -> Vec<String> {
    let Ok(files) = config.tls_files() else {
        return Vec::new();
    };
    let mut remarks = Vec::new();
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
                    day(not_before)
                )
            } else if now > not_after {
                format!("expired on {}; {remedy}", day(not_after))
            } else if now + NOTICE > not_after {
                format!("expires on {}; {remedy}", day(not_after))
            } else {
                continue;
            };
            remarks.push(format!(
                "the certificate {} in {} {problem}",
                Quoted(&name),
                path.display()
            ));
        }
    }
    remarks
}

fn day(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time)
        .map_or("a far day".into(), |time| time.strftime("%F").to_string())
}
