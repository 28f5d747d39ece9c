//! The methods of [`Client`] that only this project's own crates use. They are not part of the
//! promised API.

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use sss_net::Retry;
use sss_schemas::{reply, request};

use super::Client;
use super::exchange::{Call, Idempotence};
use crate::advertise::Advertiser;
use crate::{EVENT_MANAGER, Error};

impl Client {
    /// Waits until every cancelled `hold` has removed the location that it may have registered.
    #[doc(hidden)]
    pub async fn finish_cancelled_holds(&self) {
        self.registrations.close();
        self.registrations.wait().await;
    }

    /// Has `advertiser` choose an address, retrying while the directory's name or network is not
    /// yet up.
    #[doc(hidden)]
    pub async fn choose_address(&self, advertiser: &Advertiser) -> Result<IpAddr, Error> {
        let mut retry = Retry::within(self.patience.max(self.timeout));
        loop {
            match advertiser.choose_address(self.timeout).await {
                Err(error) if error.is_transient() => retry.pause_or(error).await?,
                outcome => return outcome,
            }
        }
    }

    /// How long one round over a component's locations may take.
    #[doc(hidden)]
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Publishes encoded `<event>` elements as batch number `batch` of `producer`.
    ///
    /// The event manager stores each batch only once, so this is safe to repeat with the same
    /// numbers.
    #[doc(hidden)]
    pub async fn publish_batch(
        &self,
        producer: &str,
        batch: u64,
        events: &str,
    ) -> Result<(), Error> {
        let request = [
            &request::add_event_start(producer, batch),
            events,
            request::ADD_EVENT_END,
        ]
        .concat();
        self.command(
            Call::command(EVENT_MANAGER, &request, Idempotence::Idempotent),
            |text| reply::expect(text, "events"),
        )
        .await
    }

    /// Like [`Client::add_locations`], for an `<add-location>` that the caller has written.
    #[doc(hidden)]
    pub async fn add_written_locations(&self, request: &str) -> Result<(), Error> {
        self.directory_command(request, Idempotence::Idempotent, |text| {
            reply::expect(text, "locations")
        })
        .await
    }

    /// Sends a read-only request to a daemon. An `<error>` reply is returned as an error.
    #[doc(hidden)]
    pub async fn read_from_daemon(&self, daemon: &str, request: &str) -> Result<Bytes, Error> {
        self.exchange(&Call::command(daemon, request, Idempotence::ReadOnly))
            .await
    }
}
