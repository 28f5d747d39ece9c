//! The background tasks. The core says what work there is, and these tasks do it in short slices.
//!
//! Most of them sleep on one of the `Wakeups` in `state`. `service` starts them.
//!
//! | Module | Job |
//! |---|---|
//! | `routing` | Routes the events that publishing had no time for |
//! | `scanning` | Runs the planner's scans on another thread |
//! | `saving` | Saves the positions of streams in the journal |
//! | `liveness` | Looks subscribers up in the directory, and drops those that are gone |
//! | `long_polls` | Wakes waiting `get-event` requests when there are many |
//! | `archiving` | Writes the events that have left the cache to the history |
//! | `origin` | Detects that the journal was restored from a backup |

mod archiving;
mod liveness;
mod long_polls;
mod origin;
mod routing;
mod saving;
mod scanning;

pub(crate) use self::archiving::Archiver;
pub(crate) use self::liveness::{recheck_removals, track_subscribers};
pub(crate) use self::long_polls::wake_watchers;
pub(crate) use self::origin::{check_origin, renew_origin};
pub(crate) use self::routing::do_deferred_work;
pub(crate) use self::saving::{save_all_progress, save_progress_periodically};
pub(crate) use self::scanning::scan;
