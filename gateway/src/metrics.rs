//! What the gateway counts as it goes. No label holds a user's text.

use hickory_proto::op::ResponseCode;
use hyper::StatusCode;
use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, Opts};

/// A rate needs its series to exist before the first increase.
const STATUSES: [&str; 11] = [
    "200", "201", "400", "401", "403", "404", "405", "408", "409", "413", "503",
];
const RESPONSE_CODES: [(ResponseCode, &str); 4] = [
    (ResponseCode::NoError, "NOERROR"),
    (ResponseCode::NXDomain, "NXDOMAIN"),
    (ResponseCode::ServFail, "SERVFAIL"),
    (ResponseCode::Refused, "REFUSED"),
];

#[derive(Clone)]
pub(crate) struct Metrics {
    requests: IntCounterVec,
    pub(crate) events: IntCounter,
    pub(crate) refused_posts: IntCounter,
    answers: IntCounterVec,
    /// One for each of [`RESPONSE_CODES`], so that a query looks up no label.
    answers_by_code: [IntCounter; RESPONSE_CODES.len()],
    other_answers: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let counters = |name, help, label| IntCounterVec::new(Opts::new(name, help), &[label]);
        let requests = counters(
            "sss_gateway_requests_total",
            "HTTP requests that were answered.",
            "status",
        )?;
        for status in STATUSES {
            requests.with_label_values(&[status]);
        }
        let answers = counters(
            "sss_gateway_dns_queries_total",
            "DNS queries that were answered.",
            "rcode",
        )?;
        Ok(Self {
            requests,
            events: IntCounter::new(
                "sss_gateway_events_total",
                "Events that were posted and stored.",
            )?,
            refused_posts: IntCounter::new(
                "sss_gateway_refused_posts_total",
                "POST requests that got a 4xx status.",
            )?,
            answers_by_code: RESPONSE_CODES.map(|(_, name)| answers.with_label_values(&[name])),
            other_answers: answers.with_label_values(&["other"]),
            answers,
        })
    }

    pub(crate) fn count_request(&self, status: StatusCode) {
        self.requests.with_label_values(&[status.as_str()]).inc();
    }

    pub(crate) fn count_answer(&self, code: ResponseCode) {
        match RESPONSE_CODES.iter().position(|(known, _)| *known == code) {
            Some(index) => self.answers_by_code[index].inc(),
            None => self.other_answers.inc(),
        }
    }

    pub(crate) fn collectors(&self) -> [&dyn Collector; 4] {
        [
            &self.requests,
            &self.events,
            &self.refused_posts,
            &self.answers,
        ]
    }
}
