//! The [`Handler`] trait, with the [`Request`] that a handler gets and the [`Reply`] that it
//! returns.

use std::borrow::Cow;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use sss_net::Charge;

use super::peers::{ForwardedClient, Peer};
use crate::wire::Identity;
use crate::{Act, Refusal};

/// Answers requests.
///
/// It is implemented for every closure that takes a [`Request`] and returns a future of anything
/// that converts into a [`Reply`]:
///
/// ```
/// use sss_wire::{Component, Refusal, Request};
///
/// async fn answer(request: Request) -> Result<String, Refusal> {
///     let text = request.text()?;
///     Ok(format!("<length bytes=\"{}\"/>", text.len()))
/// }
///
/// let builder = Component::builder("counter").serve(answer);
/// ```
///
/// Requests on one connection are handled in order, and those on different connections
/// concurrently.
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

/// One message from a client, with what is known about that client.
pub struct Request {
    pub(super) body: Bytes,
    pub(super) peer: Arc<Peer>,
    pub(super) forwarded_client: Option<Arc<ForwardedClient>>,
    /// The index of the request's component among those of the listener.
    pub(super) addressee: usize,
}

impl Request {
    /// The message as it arrived.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The message as text, decoded by its byte-order mark or XML declaration, without trailing
    /// white space or NUL.
    pub fn text(&self) -> Result<Cow<'_, str>, Refusal> {
        Ok(sss_schemas::xml::decode(&self.body)?)
    }

    /// The name of the component that the request is for.
    pub fn component(&self) -> &str {
        self.peer
            .service
            .components
            .get(self.addressee)
            .map_or("", String::as_str)
    }

    /// The name of the wire that the request came on.
    pub fn wire(&self) -> &str {
        match &self.forwarded_client {
            Some(client) => &client.wire,
            None => &self.peer.service.wire_name,
        }
    }

    /// Whether the request came on a wire that authenticates its clients.
    pub fn is_authenticated(&self) -> bool {
        self.peer.service.authenticates
    }

    /// The name that the client has proved, if its wire has names.
    ///
    /// On `ssl` that is the common name of its certificate. On `munge` it is its user's name, or
    /// the uid of a user without one. [`Request::wire`] tells which it is.
    pub fn peer_name(&self) -> Option<&str> {
        self.identity().map(Identity::name)
    }

    /// Who the client has proved to be, on a wire that has names.
    pub fn identity(&self) -> Option<&Identity> {
        match &self.forwarded_client {
            Some(client) => client.identity.as_ref(),
            None => self.peer.identity.get(),
        }
    }

    /// Treats later requests on this connection as coming from another client, on `wire`. A
    /// follower uses this to forward its client's requests to the leader.
    #[doc(hidden)]
    pub fn act_for(&self, wire: String, identity: Option<Identity>) {
        *self.peer.forwarded_client.lock() = Some(Arc::new(ForwardedClient { wire, identity }));
    }

    /// Returns this request as coming from the connection's own peer, ignoring
    /// [`Request::act_for`].
    #[doc(hidden)]
    pub fn without_forwarded_client(&self) -> Self {
        Self {
            body: self.body.clone(),
            peer: self.peer.clone(),
            forwarded_client: None,
            addressee: self.addressee,
        }
    }

    /// Whether [`Request::act_for`] was called on this connection.
    #[doc(hidden)]
    pub fn is_passed_on(&self) -> bool {
        self.forwarded_client.is_some()
    }

    /// Checks that the `<access>` rules let the client do `act` as each of `components`, and logs a
    /// refusal.
    ///
    /// A client with no [identity](Request::identity) always passes, because rules apply only to
    /// names.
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

    /// Charges the server's budget for the `bytes` that this request takes once decoded, until the
    /// result is dropped.
    #[doc(hidden)]
    pub fn reserve(&self, bytes: usize) -> Result<Option<Charge>, Refusal> {
        Charge::for_decoded(self.peer.budget(), self.body.len(), bytes)
    }

    /// Completes when the server wants to close the connection, for example because it is stopping
    /// or needs room.
    ///
    /// A handler that waits for a long time should wait for this too, and then answer at once.
    pub async fn interrupted(&self) {
        self.peer.interrupt.cancelled().await;
    }

    /// Like [`Request::interrupted`], but it also completes when the client has closed its
    /// connection. It must be awaited in the handler's own task.
    #[doc(hidden)]
    pub async fn interrupted_or_abandoned(&self) {
        self.peer.is_long_polling.store(true, Relaxed);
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

/// The answer to a request.
///
/// It converts from text, from bytes, from a [`Refusal`], which is sent as an `<error>`, and from a
/// `Result` of those.
#[derive(Clone, Debug)]
pub struct Reply {
    pub(super) body: Bytes,
    pub(super) repeatable: bool,
    pub(super) hangs_up: bool,
}

impl Reply {
    /// Declares that the request changed nothing. A server that is short of memory may then drop
    /// this reply, and tell the client to retry.
    pub fn repeatable(self) -> Self {
        Self {
            repeatable: true,
            ..self
        }
    }

    /// Closes the connection instead of replying, which tells the client that the outcome is
    /// unknown.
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
