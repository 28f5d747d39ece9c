//! The handler of a component's server, which separates deliveries of events from other requests.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use sss_schemas::Quoted;
use sss_schemas::reply::Delivery;

use super::inbox::Inboxes;
use crate::server::Handler;
use crate::{Refusal, RefusalKind, Reply, Request};

pub(super) type BoxedHandler = Arc<dyn Fn(Request) -> BoxFuture<'static, Reply> + Send + Sync>;

/// Passes deliveries to their streams' inboxes, and every other request to the author's handler.
pub(super) struct Dispatcher {
    pub(super) inboxes: Arc<Inboxes>,
    pub(super) handler: Option<BoxedHandler>,
}

impl Handler for Dispatcher {
    async fn handle(&self, request: Request) -> Reply {
        if let Err(refusal) = request.check_delivering() {
            return refusal.into();
        }
        match (Delivery::decode(request.body()), &self.handler) {
            (Some(Ok(delivery)), _) => {
                if let Err(refusal) = check_addressee(&delivery, &request) {
                    return refusal.into();
                }
                self.inboxes.deliver(delivery, &request).await.into()
            }
            (Some(Err(refusal)), _) => refusal.into(),
            (None, Some(handler)) => handler(request).await,
            (None, None) => Refusal::new(
                RefusalKind::UnknownCommand,
                "this component answers no requests",
            )
            .into(),
        }
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        self.inboxes.close();
    }
}

/// Refuses a delivery for another component, which may have had this port and still be registered.
fn check_addressee(delivery: &Delivery, request: &Request) -> Result<(), Refusal> {
    match &delivery.notify {
        Some(notify) if notify != request.component() => Err(Refusal::unavailable(format!(
            "this is {}, not {}",
            Quoted(request.component()),
            Quoted(notify)
        ))),
        _ => Ok(()),
    }
}
