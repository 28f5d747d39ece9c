//! The simulated world: one event manager, its journal, and the model that it is checked against.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Arguments;
use std::hash::{DefaultHasher, Hash};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sss_daemon::Micros;
use sss_daemon::journal::Origin;
use sss_schemas::{Cursor, Epoch, Since};

use super::disk::{self, Disk};
use super::model::{Effect, Event, Model};
use super::peers::{Sender, Subscriber};
use super::vocabulary::{Filter, SUBSCRIBERS};
use crate::core::{Command, Core};
use crate::planner::{Limits, Planner, SaveScope, Scan, StepBudget, StreamHandle};
use crate::stored::record::{Fork, Record};
use crate::stored::{CacheLimits, Draft, Log, SEGMENT_BYTES, Seq, StreamKey};

/// What stays the same through one schedule.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) cache: CacheLimits,
    limits: Limits,
    /// Whether the planner has the real limits, which no schedule reaches.
    pub(super) has_default_limits: bool,
    /// Whether some events fill a segment of the log.
    pub(super) has_large_events: bool,
}

pub(super) struct World {
    pub(super) settings: Settings,
    pub(super) rng: StdRng,
    pub(super) now: Instant,
    started: Instant,
    /// How far the wall clock is set ahead.
    pub(super) clock_lead: Duration,
    pub(super) core: Core,
    pub(super) model: Model,
    pub(super) subscribers: BTreeMap<&'static str, Subscriber>,
    pub(super) senders: BTreeMap<StreamHandle, Sender>,
    scan: Option<Scan>,

    pub(super) disk: Disk,
    /// The commands that are planned and not yet written, each with its effect on the model.
    group: Vec<(Option<Record>, Effect)>,
    draft: Draft,
    /// The parts of a large request that are written and not yet applied.
    pub(super) staged: Staged,
    backup: Option<Backup>,

    /// Every cursor that a subscriber was given, with the event before it. This outlasts a restore.
    pub(super) cursors: Vec<(Cursor, Option<Event>)>,
    /// The event that each stream, epoch and number has stood for. This outlasts a restore too.
    pub(super) numbered: BTreeMap<(StreamKey, Epoch, Seq), Event>,
    pub(super) trace: DefaultHasher,
    is_printed: bool,
}

type Staged = VecDeque<(Arc<[u8]>, Effect)>;

#[derive(Clone)]
struct Backup {
    disk: Disk,
    staged: Staged,
    model: Model,
}

/// How the previous run of the event manager has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shutdown {
    Clean,
    Crash,
}

impl Settings {
    fn choose(rng: &mut StdRng) -> Self {
        let mut one_of = |values: &[usize]| *values.choose(rng).expect("some values");
        let mut limits = Limits::default();
        let has_default_limits = one_of(&[0, 1, 2, 3]) == 0;
        if !has_default_limits {
            limits.runs = one_of(&[4, 8, 1024]);
            limits.delivery_bytes = one_of(&[1, 400, 1 << 20]);
            limits.progress_bytes = one_of(&[1, 1 << 20]);
            limits.steps_per_event = one_of(&[0, 50, 20_000]);
            limits.steps_per_slice = one_of(&[100, 1000, 1_000_000]);
            limits.events_ahead = one_of(&[1, 8192]) as u64;
            limits.router.max_patterns_per_key = one_of(&[0, 1, 1024, 1024]);
            limits.router.evicted_bytes = one_of(&[0, 1 << 20]);
        }
        Self {
            cache: CacheLimits {
                events: one_of(&[4, 16, 64, 10_000]),
                bytes: usize::MAX,
                latest_bytes: one_of(&[1, 1500, usize::MAX, usize::MAX]),
                latest_growth: usize::MAX,
                has_history: one_of(&[0, 1]) == 0,
                segment_bytes: one_of(&[1, 400, 400, SEGMENT_BYTES]),
            },
            limits,
            has_default_limits,
            has_large_events: one_of(&[0, 1, 2, 3, 4, 5, 6, 7]) == 0,
        }
    }

    fn new_core(&self, seed: u64) -> Core {
        Core::new(Log::new(1, self.cache), Planner::new(self.limits, seed))
    }
}

impl World {
    pub(super) fn new(seed: u64, is_printed: bool) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let settings = Settings::choose(&mut rng);
        let mut core = settings.new_core(seed);
        core.planner.lead(&core.stored);
        // Only the time since then matters.
        let started = Instant::now();
        let mut world = Self {
            settings,
            rng,
            now: started,
            started,
            clock_lead: Duration::ZERO,
            core,
            model: Model::new(settings.cache.events as u64, settings.cache.has_history),
            subscribers: SUBSCRIBERS.map(|name| (name, Subscriber::new(name))).into(),
            senders: BTreeMap::new(),
            scan: None,
            disk: Disk::default(),
            group: Vec::new(),
            draft: Draft::default(),
            staged: Staged::new(),
            backup: None,
            cursors: Vec::new(),
            numbered: BTreeMap::new(),
            trace: DefaultHasher::new(),
            is_printed,
        };
        world.log_step(format_args!("{settings:?}"));
        world
    }

    /// Adds a line to the trace, which a replay must repeat exactly.
    pub(super) fn log_step(&mut self, line: Arguments<'_>) {
        let line = format!("{:>10} {line}", self.clock().0);
        line.hash(&mut self.trace);
        if self.is_printed {
            println!("{line}");
        }
    }

    pub(super) fn clock(&self) -> Micros {
        Micros((self.now - self.started).as_micros() as i64)
    }

    /// The time with which events are stamped.
    pub(super) fn wall_clock(&self) -> Micros {
        self.clock().after(self.clock_lead)
    }

    pub(super) fn pick<T: Copy>(&mut self, values: &[T]) -> T {
        *values.choose(&mut self.rng).expect("some values")
    }

    /// Plans a command into the next group. `effect` turns its record into a change to the model.
    pub(super) fn submit(
        &mut self,
        command: Command,
        effect: impl FnOnce(&Option<Record>) -> Effect,
    ) {
        let record = self
            .core
            .plan(command, &mut self.draft)
            .expect("a valid request");
        let effect = effect(&record);
        self.log_step(format_args!("plan {effect:?}"));
        self.group.push((record, effect));
    }

    /// Plans all parts of a large request. They are applied one at a time, between other commands.
    pub(super) fn stage(&mut self, parts: Vec<(Command, Effect)>) {
        self.write_group();
        let mut draft = Draft::default();
        for (command, effect) in parts {
            if let Some(record) = self.core.plan(command, &mut draft).expect("a valid part") {
                self.staged.push_back((disk::encode(&record), effect));
            }
        }
    }

    pub(super) fn apply_next_part(&mut self) {
        self.write_group();
        if let Some((record, effect)) = self.staged.pop_front() {
            self.log_step(format_args!("part {effect:?}"));
            self.group.push((Some(disk::decode(&record)), effect));
            self.write_group();
        }
    }

    /// Writes and applies the planned commands.
    pub(super) fn write_group(&mut self) {
        self.finish_group(true);
    }

    /// Abandons the planned commands, as after a failed write.
    pub(super) fn fail_group(&mut self) {
        self.finish_group(false);
    }

    fn finish_group(&mut self, is_written: bool) {
        if self.group.is_empty() {
            return;
        }
        self.log_step(format_args!("written: {is_written}"));
        self.draft = Draft::default();
        for (record, effect) in std::mem::take(&mut self.group) {
            match record {
                Some(record) if is_written => {
                    let position = self.disk.write(&record);
                    self.core.apply(record, position, self.now, |_, _| {});
                }
                Some(record) => self.core.abandon(record),
                None => {}
            }
            if is_written {
                self.model.apply(effect);
            }
        }
        self.check_stored_state();
    }

    pub(super) fn save_progress(&mut self) {
        let scope = if self.rng.random() {
            SaveScope::Full
        } else {
            SaveScope::Routine
        };
        self.submit(Command::SaveProgress(scope), |_| Effect::Nothing);
    }

    pub(super) fn compact(&mut self) {
        self.write_group();
        self.log_step(format_args!("snapshot"));
        self.disk.compact(&self.core);
    }

    /// Begins a slice of a scan, or finishes the one that is running. Returns whether there was
    /// either.
    pub(super) fn scan(&mut self) -> bool {
        let Core {
            stored, planner, ..
        } = &mut self.core;
        if let Some(scan) = self.scan.take() {
            planner.finish_scan(stored, scan);
            self.log_step(format_args!("scan ends"));
        } else if planner.has_scans() {
            drop(planner.take_discarded_matchers());
            self.scan = planner.next_scan(stored);
            let steps = self.pick(&[50, 3000, 1_000_000]);
            if let Some(scan) = &mut self.scan {
                let history = &mut self.disk.history;
                scan.run(&mut StepBudget::new(steps), Some(history))
                    .expect("it can be read");
            }
            self.log_step(format_args!("scan begins, for {steps} steps"));
        } else {
            return false;
        }
        true
    }

    /// Does one slice of routing. Returns whether there was anything to do.
    pub(super) fn do_deferred_work(&mut self) -> bool {
        let has_deferred_work = self.core.has_deferred_work();
        if has_deferred_work {
            self.core.do_deferred_work(self.now);
            self.log_step(format_args!("routed up to {}", self.core.planner.routed()));
        }
        has_deferred_work
    }

    pub(super) fn stop_and_start(&mut self) {
        self.write_group();
        while self.core.planner.has_unsaved_progress() {
            self.save_progress();
            self.write_group();
        }
        self.start(Shutdown::Clean);
    }

    pub(super) fn crash(&mut self) {
        let is_written = self.rng.random();
        self.finish_group(is_written);
        self.start(Shutdown::Crash);
    }

    pub(super) fn back_up(&mut self) {
        self.log_step(format_args!("backup"));
        let disk = if self.group.is_empty() && self.staged.is_empty() {
            cov_mark::hit!(backup_is_an_image);
            self.disk.image(&self.core)
        } else {
            self.disk.clone()
        };
        self.backup = Some(Backup {
            disk,
            staged: self.staged.clone(),
            model: self.model.clone(),
        });
    }

    pub(super) fn restore(&mut self) {
        let Some(backup) = self.backup.clone() else {
            return;
        };
        self.fail_group();
        self.log_step(format_args!("restore"));
        self.disk = backup.disk;
        self.staged = backup.staged;
        self.model = backup.model;
        self.start(Shutdown::Crash);
        let fork = Fork {
            log: self.rng.random(),
            at: self.clock(),
        };
        let command = Command::SetOrigin {
            origin: Origin::BACKUP,
            fork: Some(fork),
        };
        self.submit(command, |_| Effect::Nothing);
        self.write_group();
        self.check_cursors();
    }

    /// Checks that a cursor is accepted if, and only if, it still follows the same event.
    pub(super) fn check_cursors(&self) {
        for (cursor, event) in &self.cursors {
            let resolved = self.core.stored.log().resolve(Since::Cursor(*cursor));
            if self.model.event(cursor.seq()) == event.as_ref() {
                assert_eq!(resolved.ok(), Some(cursor.seq() + 1), "{cursor}");
            } else {
                assert!(resolved.is_err(), "{cursor} now stands for another event");
                cov_mark::hit!(lost_cursor_is_refused);
            }
        }
    }

    fn start(&mut self, after: Shutdown) {
        let is_crash = after == Shutdown::Crash;
        self.log_step(format_args!("start, after a crash: {is_crash}"));
        self.now += Duration::from_secs(1);
        self.senders.clear();
        self.scan = None;
        self.model.restart(is_crash);
        self.core = self.settings.new_core(self.rng.random());
        self.disk.replay(&mut self.core, self.now);
        if self.settings.cache.has_history {
            self.disk
                .history
                .reopen(self.core.stored.log().first_in_memory());
            self.report_history();
        }
        self.core.planner.lead(&self.core.stored);
        self.core.planner.request_lookup_of_all();
        self.check_stored_state();
    }

    fn check_stored_state(&self) {
        let log = self.core.stored.log();
        assert_eq!(log.first_kept(), self.model.first_kept());
        assert_eq!(log.first_cached(), self.model.first_cached());
        assert_eq!(log.next_seq(), self.model.next_seq());
        let tables = self.core.stored.tables();
        assert_eq!(tables.stream_count(), self.model.streams.len());
        for (key, expected) in &self.model.streams {
            let stream = tables.find_stream(key).expect("the stream is stored");
            let filters: BTreeSet<Filter> = tables
                .subscriptions_of(stream)
                .map(|id| Filter::of(&tables.subscriptions()[id].selector))
                .collect();
            assert_eq!(filters, expected.filters, "{key:?}");
        }
    }
}
