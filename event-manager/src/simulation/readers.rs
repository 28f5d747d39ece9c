//! `get-event`: by cursor, by time, and for the latest events. Each page is checked against the
//! model.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use rand::RngExt;
use sss_daemon::Micros;
use sss_schemas::pattern::{Meter, Pattern, PatternSet};
use sss_schemas::request::Paging;
use sss_schemas::{EventField, Refusal, Since, Syntax, reply};

use super::vocabulary::{FILTERS, Filter};
use super::world::World;
use crate::requests::{Search, Window};
use crate::stored::Seq;

struct Unlimited;

/// What one page has.
struct SeenPage {
    events: Vec<Seq>,
    lost: u64,
    more: bool,
    next: Seq,
}

impl Meter for Unlimited {
    type Stop = Refusal;

    fn spend(&mut self, _: usize) -> Result<(), Refusal> {
        Ok(())
    }
}

impl World {
    /// Reads one page for a reader that follows its cursor from the disk through the cache to the
    /// end.
    pub(super) fn read_next_page(&mut self) {
        let filter = self.pick(&FILTERS);
        let from = self.model.read_until;
        let since = Since::Cursor(self.core.stored.log().cursor_before(from));
        let limit = self.pick(&[1, 4, 1000]);
        let read = self.read(filter, Paging::since(since).with_limit(limit));

        let (gone, kept): (Vec<Seq>, Vec<Seq>) = self
            .matches(filter, from..read.next)
            .partition(|seq| !read.events.contains(seq));
        assert_eq!(read.events, kept, "each once, and in order");
        assert!(
            gone.iter().all(|seq| self.model.is_gone(*seq)),
            "{gone:?} were skipped"
        );
        assert!(
            read.lost >= gone.len() as u64,
            "the loss of {gone:?} is not reported"
        );
        assert!(read.lost <= self.model.count_gone(from..read.next));
        assert!(read.more || read.next == self.model.next_seq());
        self.model.read_until = read.next;
    }

    /// Checks that a search between two times finds all events from then, whatever the clock has
    /// done.
    pub(super) fn read_a_span(&mut self) {
        let filter = self.pick(&FILTERS);
        let mut ends = [self.any_time(), self.any_time()];
        ends.sort();
        let [since, until] =
            ends.map(|time| Since::Time(UNIX_EPOCH + Duration::from_micros(time.0 as u64)));
        let read = self.read(filter, Paging::since(since).with_until(until));
        let received = |seq: &Seq| self.model.event(*seq).expect("an event").received;
        for seq in self.matches(filter, 1..self.model.next_seq()) {
            if (ends[0]..=ends[1]).contains(&received(&seq)) && !read.events.contains(&seq) {
                assert!(self.model.is_gone(seq), "{seq} is hidden from {ends:?}");
                assert!(
                    read.lost > 0,
                    "the loss of {seq} from {ends:?} is not reported"
                );
            }
        }
        for seq in &read.events {
            assert!(
                received(seq).0 / 1000 <= ends[1].0 / 1000,
                "{seq} is too late"
            );
            if received(seq) < ends[0] {
                cov_mark::hit!(search_follows_a_clock_that_stepped_back);
                assert!(
                    (1..*seq).any(|earlier| received(&earlier) >= ends[0]),
                    "{seq} is too early"
                );
            }
        }
    }

    /// Checks that the latest events are those that a full replay would leave, or that a loss is
    /// reported.
    pub(super) fn read_the_latest(&mut self) {
        let filter = self.pick(&FILTERS);
        let mut newest = BTreeMap::new();
        for seq in 1..self.model.next_seq() {
            let event = self.model.event(seq).expect("an event");
            newest.insert((&event.component, &event.data), seq);
        }
        let newest: Vec<Seq> = newest.into_values().collect();
        let expected: Vec<Seq> = self
            .matches(filter, 1..self.model.next_seq())
            .filter(|seq| newest.contains(seq))
            .collect();

        let mut paging = Paging::default()
            .only_latest()
            .with_limit(self.pick(&[1, 1000]));
        let mut found = Vec::new();
        let mut first_loss = None;
        loop {
            let read = self.read(filter, paging);
            found.extend(read.events);
            first_loss.get_or_insert(read.lost);
            if !read.more {
                assert_eq!(read.next, self.model.next_seq());
                break;
            }
            paging.since = Some(Since::Cursor(
                self.core.stored.log().cursor_before(read.next),
            ));
        }
        let (kept, missing): (Vec<Seq>, Vec<Seq>) =
            expected.iter().partition(|seq| found.contains(seq));
        assert_eq!(found, kept);
        assert!(
            first_loss >= Some(missing.len() as u64),
            "{missing:?} are missing"
        );
        assert!(missing.iter().all(|seq| *seq < self.model.first_cached()));
        if self.settings.cache.latest_bytes == usize::MAX {
            assert_eq!(first_loss, Some(0));
        }
    }

    fn any_time(&mut self) -> Micros {
        let seq = self.rng.random_range(0..self.model.next_seq());
        self.model
            .event(seq)
            .map_or(self.wall_clock(), |event| event.received)
    }

    fn matches(&self, filter: Filter, events: std::ops::Range<Seq>) -> impl Iterator<Item = Seq> {
        events.filter(move |seq| {
            let event = self.model.event(*seq).expect("an event");
            filter.matches(&event.msg, &event.data)
        })
    }

    fn read(&mut self, filter: Filter, paging: Paging) -> SeenPage {
        use EventField::*;
        let selector = filter.selector();
        let values = [
            (Component, "*"),
            (Msg, &selector.msg),
            (Data, &selector.data),
            (Time, "*"),
            (Seq, "*"),
        ];
        let patterns = PatternSet::new([Pattern::new(values, Syntax::Glob)]).expect("a pattern");
        if paging.latest {
            self.core.stored.update_latest_index();
        }
        let stored = &self.core.stored;
        let window = Window::of(&paging, stored.log(), self.wall_clock()).expect("a window");
        let limit = paging.limit.map_or(u64::MAX, u64::from);
        let mut meter = Unlimited;
        let search = Search::new(&patterns, window, limit, &mut meter);
        let page = match stored.latest().filter(|_| paging.latest) {
            Some(latest) => search.latest(stored.log(), latest.view()),
            None => search.all(stored.log(), Some(&mut self.disk.history)),
        };
        let page = page.expect("a page");

        let mut events = Vec::new();
        if !page.events.is_empty() {
            for event in
                reply::listed_events(&format!("<events>{}</events>", page.events)).expect("events")
            {
                let seq = event.seq().expect("a number");
                let expected = self.model.event(seq).expect("an event");
                assert_eq!(
                    (event.component(), event.msg(), event.data(), event.time()),
                    (
                        &*expected.component,
                        &*expected.msg,
                        &*expected.data,
                        Some(&*expected.time)
                    )
                );
                events.push(seq);
            }
        }
        self.log_step(format_args!(
            "read {filter:?} {:?}: {events:?}, {} lost",
            paging.since, page.lost
        ));
        SeenPage {
            events,
            lost: page.lost,
            more: page.more,
            next: page.next(),
        }
    }
}
