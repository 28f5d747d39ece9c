//! A client whose calls end within `--timeout`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sss_net::Retry;
use sss_wire::{Client, Config, Error};

use crate::failure::Failure;
use crate::globals::Globals;

/// Added to `--timeout` so that the client's own deadline comes first, since its error says more.
const TIMEOUT_MARGIN: Duration = Duration::from_millis(250);

pub(crate) struct Session {
    client: Client,
    config: Arc<Config>,
    timeout: Duration,
}

impl Session {
    /// Loads the configuration. Nothing is connected yet.
    pub(crate) fn new(globals: &Globals) -> Result<Self> {
        let config = Config::find(globals.config.as_deref())?;
        let client = Client::new(config).with_timeout(globals.timeout());
        Ok(Self {
            config: client.wires().config(),
            client,
            timeout: globals.timeout(),
        })
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    /// Like [`Session::ask`], but retries until the timeout while the daemon is down.
    pub(crate) async fn ask_with_retries<T>(
        &self,
        component: &str,
        call: impl AsyncFn(&Client) -> Result<T, Error>,
    ) -> Result<T> {
        let mut retry = Retry::within(self.timeout);
        let repeat = async |client: &Client| loop {
            match call(client).await {
                Err(error) if error.is_transient() => retry.pause_or(error).await?,
                outcome => return outcome,
            }
        };
        self.ask(component, repeat).await
    }

    /// Makes one call to `component`. The client limits each attempt, and this limits them
    /// together.
    pub(crate) async fn ask<T>(
        &self,
        component: &str,
        call: impl AsyncFnOnce(&Client) -> Result<T, Error>,
    ) -> Result<T> {
        let timeout = self.timeout;
        let reply = tokio::time::timeout(timeout + TIMEOUT_MARGIN, call(&self.client)).await;
        if let Ok(outcome) = reply {
            return Ok(outcome?);
        }
        let locations: Vec<String> = self
            .config()
            .locations_of(component)
            .map(|location| format!(" at {location}"))
            .collect();
        let locations = locations.join(" or");
        let advice = "the outcome is unknown, so check before you repeat the request";
        Err(Failure::Unreachable(format!(
            "got no reply from {component:?}{locations} in {timeout:?}; {advice}"
        ))
        .into())
    }
}
