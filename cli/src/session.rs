//! A client whose calls end within `--timeout`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sss_net::Retry;
use sss_wire::{Client, Config, Error};

use crate::failure::Failure;
use crate::globals::Globals;

/// Lets the client's own deadline come first, since its error says more.
const GRACE: Duration = Duration::from_millis(250);

pub(crate) struct Session {
    client: Client,
    config: Arc<Config>,
    timeout: Duration,
}

impl Session {
    /// Loads the configuration. Nothing is connected yet.
    pub(crate) fn new(globals: &Globals) -> Result<Self> {
        let client =
            Client::new(Config::find(globals.config.as_deref())?).with_timeout(globals.timeout());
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

    /// As [`Session::ask`], but a daemon that is down has the whole timeout to come up.
    pub(crate) async fn ask_patiently<T>(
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

    /// Makes one call to `component`. The client's timeout holds for each try, and this one for them all.
    pub(crate) async fn ask<T>(
        &self,
        component: &str,
        call: impl AsyncFnOnce(&Client) -> Result<T, Error>,
    ) -> Result<T> {
        if let Ok(outcome) = tokio::time::timeout(self.timeout + GRACE, call(&self.client)).await {
            return Ok(outcome?);
        }
        let places: Vec<String> = self
            .config()
            .locations_of(component)
            .map(|place| format!(" at {place}"))
            .collect();
        let (places, timeout) = (places.join(" or"), self.timeout);
        let advice = "the outcome is unknown, so check before you repeat the request";
        Err(Failure::Unreachable(format!(
            "got no reply from {component:?}{places} in {timeout:?}; {advice}"
        ))
        .into())
    }
}
