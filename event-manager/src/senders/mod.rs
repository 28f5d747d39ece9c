//! The sockets and timers of delivery.
//!
//! Each stream that has events to deliver gets its own task, called a *sender*, and its own
//! connection. So one slow subscriber cannot hold up another. A sender asks the planner for its
//! next step, takes that step, and reports the outcome.
//!
//! | Module | Job |
//! |---|---|
//! | `dispatch` | Starts or wakes a sender for each stream that the planner names |
//! | `sender` | The loop of one sender: connect, send, read the reply |
//! | `payload` | The bytes of one `<events>` message |
//! | `permits` | The limit on open connections |

mod dispatch;
mod payload;
mod permits;
mod sender;

pub(crate) use self::dispatch::dispatch;
