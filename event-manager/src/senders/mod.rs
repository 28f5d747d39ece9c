//! The sockets and timers of delivery.
//!
//! Each stream that has events gets its own task and connection, so none can hold up another. A
//! sender decides nothing. It asks the planner for its next step, and reports how that went.

mod dispatch;
mod payload;
mod permits;
mod sender;

pub(crate) use self::dispatch::dispatch;
