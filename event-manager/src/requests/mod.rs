//! The handler of each request, from its decoded form to its reply. `service` calls them.
//!
//! | Module | Job |
//! |---|---|
//! | `add_event` | `add-event` |
//! | `get_event` | `get-event`, including the wait of a long poll |
//! | `window` | Which part of the log a `get-event` asks for |
//! | `search` | One page of results from that part |
//! | `add_subscription` | `add-subscription` |
//! | `subscriptions` | `get-subscription` and `del-subscription` |

mod add_event;
mod add_subscription;
mod get_event;
mod search;
mod subscriptions;
mod window;

pub(crate) use self::add_event::PublishRequest;
pub(crate) use self::add_subscription::SubscribeRequest;
#[cfg(test)]
pub(crate) use self::add_subscription::into_parts;
pub(crate) use self::get_event::get_events;
pub(crate) use self::subscriptions::{delete_subscriptions, get_subscriptions};
#[cfg(test)]
pub(crate) use self::{search::Search, window::Window};
