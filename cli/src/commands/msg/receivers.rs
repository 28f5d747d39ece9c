//! Tracks the state of each receiver for a sender, and sums up which ones failed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use saga_message::internal::label_of;
use saga_message::{Endpoint, Message, Topology};
use sss_schemas::pattern::fold_hosts;

use super::protocol::{OTHER_LABEL, RECEIVER_LABEL, Receipt};
use crate::output::note;

/// The most causes that a summary names. The rest are counted together.
const MAX_CAUSES: usize = 8;
/// Receipts from further peers are ignored.
const MAX_RECEIVERS: usize = 1 << 20;

/// The receivers by URL.
#[derive(Default)]
pub(super) struct Receivers(BTreeMap<String, Receiver>);

struct Receiver {
    /// The name of its host, or failing that its address or its URL.
    host: String,
    state: State,
    last_heard: Instant,
    /// Whether the endpoint has listed it. If not, it is further away in a mesh.
    is_listed: bool,
}

#[derive(Clone, PartialEq)]
enum State {
    /// The receiver sends receipts, and has not sent its last one.
    Working,
    Done,
    Failed(String),
    /// The receiver sends no receipts, since it is of the first release or is another program.
    NoReceipts,
    /// The receiver is behind a relay, so it is not known whether it sends receipts.
    Unknown,
    /// The peer may not get the files at all, so no receipt is expected.
    Optional,
}

impl Receivers {
    /// Adds a peer of `endpoint`, unless it is known. If the files go on a `channel`, there is no
    /// telling whether the peer has joined that.
    pub(super) fn add(
        &mut self,
        endpoint: &Endpoint,
        url: &str,
        address: Option<String>,
        channel: Option<&str>,
    ) {
        let label = label_of(endpoint, url);
        let host = label
            .as_ref()
            .and_then(|label| label.strip_prefix(RECEIVER_LABEL));
        let topology = endpoint.properties().topology;
        let is_group = matches!(topology, Topology::PublishSubscriber | Topology::PeerToPeer);
        let state = match label.as_deref() {
            _ if channel.is_some() => State::Optional,
            _ if host.is_some() => State::Working,
            Some(OTHER_LABEL) if is_group => State::Optional,
            Some(OTHER_LABEL) => State::Failed("it is sending too".into()),
            Some(_) => State::NoReceipts,
            None => State::Unknown,
        };
        let host = host.map(String::from).or(address);
        self.0.entry(url.into()).or_insert_with(|| Receiver {
            host: host.unwrap_or_else(|| url.into()),
            state,
            last_heard: Instant::now(),
            is_listed: true,
        });
    }

    /// Applies a receipt, and ignores any other message.
    pub(super) fn record_receipt(&mut self, message: &Message) {
        let (Some((receipt, host)), Ok(url)) = (Receipt::from_message(message), message.sender())
        else {
            return;
        };
        let Some(receiver) = self.find_or_add(url) else {
            return;
        };
        receiver.host = format!("{host:.255}");
        receiver.last_heard = Instant::now();
        match receipt {
            Receipt::Done => receiver.state = State::Done,
            Receipt::Failed(cause) => receiver.state = State::Failed(cause),
            Receipt::Progress if receiver.has_finished() => {}
            Receipt::Progress => receiver.state = State::Working,
        }
    }

    /// Records a failure, unless the receiver already has a result.
    pub(super) fn fail(&mut self, url: &str, cause: &str) {
        if let Some(receiver) = self.find_or_add(url)
            && !receiver.has_finished()
        {
            receiver.state = State::Failed(cause.into());
        }
    }

    /// Fails each working receiver that is no longer `present`, or that has sent nothing for
    /// `timeout` since `start`.
    pub(super) fn fail_absent(
        &mut self,
        present: &BTreeSet<String>,
        start: Instant,
        timeout: Option<Duration>,
    ) {
        for (url, receiver) in &mut self.0 {
            if receiver.state != State::Working {
                continue;
            }
            let silence = receiver.last_heard.max(start).elapsed();
            if receiver.is_listed && !present.contains(url) {
                receiver.state = State::Failed("it died or left before it had everything".into());
            } else if let Some(timeout) = timeout.filter(|timeout| silence > *timeout) {
                receiver.state = State::Failed(format!("no receipt came for {timeout:?}"));
            }
        }
    }

    /// The URLs of the receivers that send no receipts.
    pub(super) fn without_receipts(&self) -> Vec<String> {
        self.0
            .iter()
            .filter(|(_, receiver)| receiver.state == State::NoReceipts)
            .map(|(url, _)| url.clone())
            .collect()
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn are_any_working(&self) -> bool {
        self.states().any(|state| *state == State::Working)
    }

    /// Whether a peer that has not answered yet may still do so.
    pub(super) fn may_any_still_answer(&self) -> bool {
        self.states()
            .any(|state| matches!(state, State::Unknown | State::Optional))
    }

    pub(super) fn have_all_failed(&self) -> bool {
        !self.0.is_empty() && self.states().all(|state| matches!(state, State::Failed(_)))
    }

    /// Returns an error if any receiver has failed, with the hosts for each cause.
    pub(super) fn check(&self) -> Result<()> {
        let mut hosts_by_cause = BTreeMap::<&str, Vec<&str>>::new();
        for receiver in self.0.values() {
            if let State::Failed(cause) = &receiver.state {
                let has_room =
                    hosts_by_cause.len() < MAX_CAUSES || hosts_by_cause.contains_key(&**cause);
                let cause = if has_room { cause } else { "other causes" };
                hosts_by_cause
                    .entry(cause)
                    .or_default()
                    .push(&receiver.host);
            }
        }
        if hosts_by_cause.is_empty() {
            return Ok(());
        }
        let failed: usize = hosts_by_cause.values().map(Vec::len).sum();
        let all = self
            .states()
            .filter(|state| **state != State::Optional)
            .count();
        let describe = |(cause, hosts)| format!("{} ({cause})", fold_hosts(hosts));
        let causes: Vec<String> = hosts_by_cause.into_iter().map(describe).collect();
        bail!("{failed} of {all} receivers failed: {}", causes.join("; "))
    }

    /// Prints a note about the receivers that have not confirmed the files.
    pub(super) fn note_missing_receipts(&self) {
        let lacks_receipt =
            |receiver: &&Receiver| matches!(receiver.state, State::NoReceipts | State::Unknown);
        let unconfirmed: Vec<&str> = self
            .0
            .values()
            .filter(lacks_receipt)
            .map(|receiver| &*receiver.host)
            .collect();
        if !unconfirmed.is_empty() {
            note(format_args!(
                "no receipt from {}, which may be an older sss-ctl or another program; \
                 it may not have saved the files, or their modes",
                fold_hosts(unconfirmed)
            ));
        } else if !self.states().any(|state| *state == State::Done) {
            note("no receipt came from anyone");
        }
    }

    fn states(&self) -> impl Iterator<Item = &State> {
        self.0.values().map(|receiver| &receiver.state)
    }

    fn find_or_add(&mut self, url: &str) -> Option<&mut Receiver> {
        if self.0.len() < MAX_RECEIVERS {
            self.0.entry(url.into()).or_insert_with(|| Receiver {
                host: url.into(),
                state: State::Unknown,
                last_heard: Instant::now(),
                is_listed: false,
            });
        }
        self.0.get_mut(url)
    }
}

impl Receiver {
    fn has_finished(&self) -> bool {
        matches!(self.state, State::Done | State::Failed(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_folds_the_hosts_of_each_cause() {
        let mut receivers = Receivers::default();
        for number in 1..=12 {
            let receiver = receivers.find_or_add(&number.to_string()).unwrap();
            receiver.host = format!("node{number:02}");
            receiver.state = match number {
                3..=5 | 9 => State::Failed("disk full".into()),
                12 => State::Failed("died".into()),
                _ => State::Done,
            };
        }
        receivers.fail("1", "its own word counts");
        assert_eq!(
            receivers.check().unwrap_err().to_string(),
            "5 of 12 receivers failed: node12 (died); node[03-05,09] (disk full)"
        );
    }
}
