//! The SSS event manager, which stores events and delivers them to subscribers. This crate is
//! internal, and no part of the promised API.
//!
//! # Terms
//!
//! - The *log* has all events in one order, and numbers them. Its newest part is the *cache* in
//!   memory. Older events may be in the *history* on disk.
//! - A *subscriber* is a component's name. It has *streams*. Each stream has *subscriptions*, which
//!   say what it gets, and a *position* in the log.
//! - A subscription that names no stream is *plain*, and goes to the subscriber's unnamed stream.
//! - A *cursor* is a position as clients see it: the log's id and an event's number. A stream gets
//!   a new *epoch* when it is created or moved, which tells a replay from a repeat.
//! - A stream is *owed* the events that match its subscriptions and that it has yet to acknowledge.
//! - The *journal*, from `sss-daemon`, is the only way in which lasting state changes. It *plans*
//!   each command into a record, writes the record, and then *applies* it.
//! - Several *replicas* may share one journal. The *leader* writes and delivers, and the
//!   *followers* only apply its records and answer `get-event`.
//!
//! # The three parts
//!
//! Each part depends only on those before it.
//!
//! 1. `stored` is what the journal keeps: the log, the subscriptions and the positions. It does no
//!    I/O.
//! 2. `planner` decides which events each stream is owed, and when and where to send them. It does
//!    no I/O either, and takes the time as an argument.
//! 3. `senders` have the sockets and the timers. They decide only when to close a connection, and
//!    when to pause for a larger delivery.
//!
//! # From `add-event` to a subscriber
//!
//! Start reading here. The event is first stored:
//!
//! 1. `service.rs` has `decode` to parse the request, `authorize` to check it, and `execute` to
//!    pass it on. Their caller is `sss-daemon/src/service.rs`, which handles every daemon's requests.
//! 2. `requests/add_event.rs`: `PublishRequest::run` submits a `Command::Publish` to the journal.
//! 3. `stored/plan.rs`: the journal calls `plan_publish`, by way of `state.rs` and `core.rs`. It
//!    skips a repeated batch, numbers the events, and makes a record, which the journal writes.
//! 4. `stored/apply.rs`: the journal then calls `apply`, by the same way. `publish` appends the
//!    events to the log, and reports a `Change::Published`.
//!
//! It is matched within that same call of `apply`, under the state's lock:
//!
//! 5. `planner/observe.rs`: `Planner::observe` receives that change, and starts routing.
//! 6. `planner/scheduling.rs`: `route_within` has the router (`planner/router.rs`) match the event
//!    against all subscriptions, and adds it to the *backlog* of each stream that is owed it.
//!    `schedule` then queues those streams to have their senders woken. Routing that exceeds its
//!    budget of steps is finished by `tasks/routing.rs`.
//!
//! Once `apply` has returned, the publisher gets its reply. It does not wait for the delivery:
//!
//! 7. `senders/dispatch.rs`: `State::wake_tasks` has woken `dispatch`, which starts or wakes one
//!    sender for each queued stream.
//! 8. `planner/delivery.rs`: the sender calls `next_step`. It is told first to connect to one of
//!    the subscriber's locations, and then to send the front of the backlog.
//! 9. `senders/sender.rs`: `Sender::send` writes an `<events>` message, and reads the reply.
//! 10. `planner/delivery.rs`: `acknowledged` removes the events from the backlog. After a failure
//!     they stay there, and the sender tries again.
//! 11. `tasks/saving.rs`: shortly afterwards, the stream's new position is saved in the journal. A
//!     crash before that repeats the delivery, and never loses it.
//!
//! The subscriber's side is described at the top of `sss-wire/src/component/mod.rs`. A reader that
//! polls with `get-event` takes no part in steps 5 to 11: `State::apply` wakes its waiting request
//! through `watchers`.
//!
//! # The other modules
//!
//! | Module | Job |
//! |---|---|
//! | `core` | Joins `stored` and `planner`, and defines the commands |
//! | `state` | Puts the core behind the journal's lock, and wakes the tasks that have work |
//! | `service` | Starts and stops the daemon, and dispatches requests |
//! | `requests` | Answers each kind of request |
//! | `tasks` | Background work: routing, scans, saving, look-ups, archiving |
//! | `watchers` | The `get-event` requests that wait for a new event |
//! | `locator` | Asks the directory where subscribers are |
//! | `history` | The files that take events when they leave the cache |
//! | `options`, `metrics`, `admin` | The command line, `/metrics` and the status page |
//! | `simulation` | A seeded test of `core` against a naive model |
//!
//! # Running it in a program
//!
//! ```
//! use sss_daemon::{CommandLine, Running};
//! use sss_event_manager::EventManager;
//!
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::fs::write("sss.conf", "<locations/>")?;
//! # std::fs::write("sss.key", "a secret")?;
//! let options = CommandLine::from_arguments([
//!     "daemon",
//!     "--config=sss.conf",
//!     "--state-dir=state",
//!     "--listen=challenge://127.0.0.1:0",
//! ])?;
//! sss_daemon::run(async {
//!     let running = Running::<EventManager>::start(options).await?;
//!     anyhow::Ok(running.stop().await)
//! })??;
//! # anyhow::Ok(())
//! ```

mod admin;
mod core;
mod history;
mod locator;
mod metrics;
mod options;
mod planner;
mod requests;
mod senders;
mod service;
#[cfg(test)]
mod simulation;
mod state;
mod stored;
mod tasks;
mod watchers;

pub use service::EventManager;
