//! What a handler gets, and what it gives back.

use std::borrow::Cow;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::peers::{Peer, Principal};
use crate::identity::Identity;
use crate::{Act, Refusal};
use sss_net::Charge;

/// Answers requests. An async closure that takes a [`Request`] and returns text, bytes or a `Result` of them is one.
///
/// Requests on one connection are handled in order, and those on different connections concurrently.
pub trait Handler: Send + Sync + 'static {
    /// Answers one request.
    fn handle(&self, request: Request) -> impl Future<Output = Reply> + Send;
}

impl<F, Answer> Handler for F
where
    F: Fn(Request) -> Answer + Send + Sync + 'static,
    Answer: Future<Output: Into<Reply>> + Send,
{
    async fn handle(&self, request: Request) -> Reply {
        self(request).await.into()
    }
}

/// One message from a client.
pub struct Request {
    pub(super) body: Bytes,
    pub(super) peer: Arc<Peer>,
    pub(super) principal: Option<Arc<Principal>>,
    pub(super) addressee: usize,
}

impl Request {
    /// The message as it arrived.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The message as text, decoded by its byte-order mark or XML declaration, without trailing white space or NUL.
    pub fn text(&self) -> Result<Cow<'_, str>, Refusal> {
        Ok(sss_schemas::xml::decode(&self.body)?)
    }

    /// The component that it is for.
    pub fn component(&self) -> &str {
        self.peer
            .service
            .components
            .get(self.addressee)
            .map_or("", String::as_str)
    }

    /// The name of the wire that it came on.
    pub fn wire(&self) -> &str {
        match &self.principal {
            Some(principal) => &principal.wire,
            None => &self.peer.service.wire_name,
        }
    }

    /// Whether that wire authenticates its clients.
    pub fn is_authenticated(&self) -> bool {
        self.peer.service.authenticates
    }

    /// The name that the client proved to have: on `ssl` the common name of its certificate, and on
    /// `munge` its user's name, or else its uid. [`Request::wire`] tells which it is.
    pub fn peer_name(&self) -> Option<&str> {
        self.identity().map(Identity::name)
    }

    /// Who the client has proved to be, on a wire that has names.
    pub fn identity(&self) -> Option<&Identity> {
        match &self.principal {
            Some(principal) => principal.identity.as_ref(),
            None => self.peer.identity.get(),
        }
    }

    /// Takes the later requests on this connection as those of another client.
    #[doc(hidden)]
    pub fn act_for(&self, wire: String, identity: Option<Identity>) {
        *self.peer.principal.lock() = Some(Arc::new(Principal { wire, identity }));
    }

    /// The same request as that of the connection's own peer, whoever that is acting for.
    #[doc(hidden)]
    pub fn as_own(&self) -> Self {
        Self {
            body: self.body.clone(),
            peer: self.peer.clone(),
            principal: None,
            addressee: self.addressee,
        }
    }

    /// Whether [`Request::act_for`] was called on this connection.
    #[doc(hidden)]
    pub fn is_passed_on(&self) -> bool {
        self.principal.is_some()
    }

    /// Refuses, and logs that, unless the `<access>` rules let the client do `act` as each of `components`.
    pub fn check_access<'c>(
        &self,
        act: Act,
        components: impl IntoIterator<Item = &'c str>,
    ) -> Result<(), Refusal> {
        let Some(identity) = self.identity() else {
            return Ok(());
        };
        identity.check_access(&self.peer.service.wires, self.peer(), act, components)
    }

    /// Refuses a delivery from a client that may not deliver.
    pub(crate) fn check_delivering(&self) -> Result<(), Refusal> {
        let Some(identity) = self.identity() else {
            return Ok(());
        };
        identity.check_delivering(&self.peer.service.wires, self.peer(), &self.body)
    }

    /// The client's address.
    pub fn peer(&self) -> SocketAddr {
        self.peer.address
    }

    /// Counts the `bytes` that it takes once decoded against the server's budget, until the result is dropped.
    #[doc(hidden)]
    pub fn reserve(&self, bytes: usize) -> Result<Option<Charge>, Refusal> {
        Charge::for_decoded(self.peer.budget(), self.body.len(), bytes)
    }

    /// Completes when the server wants the connection back. A handler that waits for something should then answer.
    pub async fn interrupted(&self) {
        self.peer.leave.cancelled().await;
    }

    /// The same, and also once the client has closed its connection. Await it in the handler's task.
    #[doc(hidden)]
    pub async fn interrupted_or_abandoned(&self) {
        self.peer.is_waiting.store(true, Relaxed);
        self.interrupted().await;
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("peer", &self.peer())
            .field("wire", &self.wire())
            .field("body", &self.body)
            .finish()
    }
}

/// The answer to a request. A [`Refusal`] becomes an `<error>`.
#[derive(Clone, Debug)]
pub struct Reply {
    pub(super) body: Bytes,
    pub(super) repeatable: bool,
    pub(super) hangs_up: bool,
}

impl Reply {
    /// Marks the request as one that changed nothing, so a server that is short of memory may ask for it again.
    pub fn repeatable(self) -> Self {
        Self {
            repeatable: true,
            ..self
        }
    }

    /// Closes the connection with no reply. That is how a client is told that the outcome is unknown.
    pub fn hang_up() -> Self {
        Self {
            hangs_up: true,
            ..Bytes::new().into()
        }
    }
}

macro_rules! reply_from {
    ($($body:ty),+) => {$(
        impl From<$body> for Reply {
            fn from(body: $body) -> Self {
                Self { body: body.into(), repeatable: false, hangs_up: false }
            }
        }
    )+};
}
reply_from!(Bytes, String, Vec<u8>, &'static str);

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        refusal.to_xml().into()
    }
}

impl<T: Into<Reply>> From<Result<T, Refusal>> for Reply {
    fn from(result: Result<T, Refusal>) -> Self {
        result.map_or_else(Self::from, Into::into)
    }
}
