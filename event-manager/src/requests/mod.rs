//! The work of each kind of request, from its decoded form to its reply.

mod listing;
mod publish;
mod query;
mod search;
mod subscribe;
mod window;

pub(crate) use self::listing::{delete_subscriptions, get_subscriptions};
pub(crate) use self::publish::Publishing;
pub(crate) use self::query::get_events;
pub(crate) use self::subscribe::Subscribing;
#[cfg(test)]
pub(crate) use self::subscribe::into_parts;
#[cfg(test)]
pub(crate) use self::{search::Search, window::Window};
