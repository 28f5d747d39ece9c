//! `get-event`: searches the log for one page of events, and waits for new ones if asked to.
//!
//! A search starts on the serving thread. If it needs the disk or exceeds its budget, it starts
//! again on another thread, with a copy of the log.

use std::sync::Arc;

use parking_lot::MutexGuard;
use sss_daemon::journal::Journal;
use sss_daemon::search::{self, Budget, Stop};
use sss_daemon::{Context, Micros};
use sss_schemas::pattern::{Pattern, PatternSet};
use sss_schemas::request::{GetEvents, Paging};
use sss_schemas::{Cursor, Refusal, Since, Syntax, xml};
use sss_wire::Request;
use tokio::time::{Instant, sleep_until};

use super::search::{Page, Search};
use super::window::Window;
use crate::history::History;
use crate::state::State;
use crate::stored::{Archive, LatestView, Log, Seq};
use crate::watchers::Watch;

/// A page, and the cursor at which the next one starts.
struct Found {
    page: Page,
    cursor: Cursor,
}

/// A request's registration with the watchers, which ends when this is dropped.
struct Waiting<'a> {
    journal: &'a Journal<State>,
    watch: Watch,
}

/// What has happened by the end of a wait.
enum WaitOutcome {
    /// This event has arrived at the last moment, and might match.
    Event(Seq),
    /// Nothing has matched up to this cursor, which is the end of the log.
    NoMatch(Cursor),
}

/// Answers a `get-event`.
pub(crate) async fn get_events(
    context: &Context,
    journal: &Journal<State>,
    get: GetEvents,
    request: &Request,
) -> Result<String, Refusal> {
    let paging = get.paging;
    let get = Arc::new(get);
    let mut window = Window::of(&paging, journal.state().log(), Micros::now())?;
    let wait = paging.wait.unwrap_or_default();
    let deadline = Instant::now() + window.time_left().map_or(wait, |left| left.min(wait));
    let mut is_interrupted = false;
    loop {
        let mut found = search_log(journal, &get, &window).await?;
        if found.is_worth_returning() || is_interrupted || Instant::now() >= deadline {
            return found.into_reply(paging);
        }
        let next = found.cursor.seq() + 1;
        window = found.page.window.resumed_at(next);
        let Some(mut waiting) = Waiting::begin(journal, &get, found.page.searched_until) else {
            // The log has grown, so search again. Yield first, or a log that grows during every
            // search would starve other requests.
            tokio::task::yield_now().await;
            continue;
        };
        tokio::select! {
            biased;
            Ok(seq) = &mut waiting.watch.woken => {
                window = window.resumed_at(seq);
                continue;
            }
            () = sleep_until(deadline) => {}
            () = request.interrupted_or_abandoned() => is_interrupted = true,
            refusal = context.out_of_date() => return Err(refusal),
        }
        match waiting.end() {
            WaitOutcome::Event(seq) => window = window.resumed_at(seq),
            WaitOutcome::NoMatch(end_of_log) => {
                found.cursor = end_of_log;
                return found.into_reply(paging);
            }
        }
    }
}

/// Finds the cursor before the first event that was received at `time` or later. Returns `None` if
/// that event is in the cache, or if events since `time` have been lost.
pub(super) async fn find_in_history(
    journal: &Journal<State>,
    time: Since,
) -> Result<Option<Cursor>, Refusal> {
    let get = Arc::new(GetEvents {
        patterns: PatternSet::new([Pattern::new([], Syntax::Plain)])?,
        paging: Paging::since(time),
    });
    let window = {
        let state = journal.state();
        let log = state.log();
        let window = Window::of(&get.paging, log, Micros::now())?;
        if log.resolve(time)? >= log.first_cached() || window.lost_in(log) > 0 {
            return Ok(None);
        }
        window
    };
    // A page with a limit of no events ends just before its first match.
    let found = search_off_thread(journal, &get, &window, 0).await?;
    Ok((found.page.lost == 0).then_some(found.cursor))
}

async fn search_log(
    journal: &Journal<State>,
    get: &Arc<GetEvents>,
    window: &Window,
) -> Result<Found, Refusal> {
    let limit = get.paging.limit.map_or(u64::MAX, u64::from);
    {
        let state = state_for(journal, get);
        let source = Source {
            log: state.log(),
            latest: state.core().stored.latest().map(|latest| latest.view()),
            archive: None,
        };
        if get.paging.latest || !window.reaches_disk(source.log) {
            match source.search(get, window, limit, &mut Budget::inline()) {
                Ok(found) => return Ok(found),
                Err(Stop::Refused(refusal)) => return Err(refusal),
                Err(Stop::OverBudget) => {}
            }
        }
    }
    search_off_thread(journal, get, window, limit).await
}

async fn search_off_thread(
    journal: &Journal<State>,
    get: &Arc<GetEvents>,
    window: &Window,
    limit: u64,
) -> Result<Found, Refusal> {
    let prepare = || {
        let state = state_for(journal, get);
        let log = state.log().clone();
        let latest = state.core().stored.latest().filter(|_| get.paging.latest);
        let latest = latest.map(|latest| latest.view().clone());
        let mut reader = state.history.as_ref().map(History::reader);
        let get = get.clone();
        let window = window.clone();
        move |budget: &mut Budget| {
            let source = Source {
                log: &log,
                latest: latest.as_ref(),
                archive: reader.as_mut().map(|reader| -> &mut dyn Archive { reader }),
            };
            source.search(&get, &window, limit, budget)
        }
    };
    search::run(prepare).await
}

/// Locks the state, and brings the index of latest events up to date if `get` needs it.
fn state_for<'j>(journal: &'j Journal<State>, get: &GetEvents) -> MutexGuard<'j, State> {
    let mut state = journal.state();
    if get.paging.latest {
        state.change(|core| core.stored.update_latest_index());
    }
    state
}

/// What a search reads: the state itself, or a copy of it on another thread.
struct Source<'a> {
    log: &'a Log,
    latest: Option<&'a LatestView>,
    archive: Option<&'a mut dyn Archive>,
}

impl Source<'_> {
    fn search(
        self,
        get: &GetEvents,
        window: &Window,
        limit: u64,
        budget: &mut Budget,
    ) -> Result<Found, Stop> {
        let search = Search::new(&get.patterns, window.as_of(Micros::now()), limit, budget);
        let page = if get.paging.latest {
            let Some(latest) = self.latest else {
                let message =
                    "the event manager keeps no latest events, since its --latest-bytes is 0";
                return Err(Refusal::invalid(message).into());
            };
            search.latest(self.log, latest)?
        } else {
            search.all(self.log, self.archive)?
        };
        Ok(Found {
            cursor: self.log.cursor_before(page.next()),
            page,
        })
    }
}

impl Found {
    fn is_worth_returning(&self) -> bool {
        !self.page.events.is_empty() || self.page.lost > 0 || self.page.more
    }

    fn into_reply(self, paging: Paging) -> Result<String, Refusal> {
        let Page {
            mut events,
            lost,
            more,
            ..
        } = self.page;
        if more && paging.since.is_none() && paging.limit.is_none() && !paging.latest {
            let message =
                "these events have more than 16 MiB; read them in pages, with since=\"start\"";
            return Err(Refusal::too_large(message));
        }
        let mut root = String::from("<events");
        if paging != Paging::default() {
            xml::write_attribute(&mut root, "cursor", &self.cursor.to_string());
        }
        if more {
            xml::write_attribute(&mut root, "more", "true");
        }
        if lost > 0 {
            xml::write_attribute(&mut root, "lost", &lost.to_string());
        }
        events.insert_str(0, &(root + ">"));
        Ok(events + "</events>")
    }
}

impl<'a> Waiting<'a> {
    /// Starts to watch for events from `from` on. Returns `None` if the log has such events
    /// already.
    fn begin(journal: &'a Journal<State>, get: &GetEvents, from: Seq) -> Option<Self> {
        let mut state = journal.state();
        if from != state.log().next_seq() {
            return None;
        }
        let watch = state.watchers.add(&get.patterns);
        Some(Self { journal, watch })
    }

    fn end(&mut self) -> WaitOutcome {
        let mut state = self.journal.state();
        match state.watchers.remove(&mut self.watch) {
            Some(seq) => WaitOutcome::Event(seq),
            None => WaitOutcome::NoMatch(state.log().cursor_before(state.log().next_seq())),
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.journal.state().watchers.remove(&mut self.watch);
    }
}
