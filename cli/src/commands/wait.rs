//! `wait`: polls the directory until a component has enough locations.

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Args;
use sss_net::Backoff;
use sss_wire::{Client, EVENT_MANAGER, Error, Location, SERVICE_DIRECTORY};

use super::locations::show;
use crate::failure::Failure;
use crate::globals::Globals;
use crate::session::Session;

/// At this interval, ten thousand waiting nodes send about ten thousand requests a second.
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Args)]
pub(crate) struct Wait {
    /// The component that must have a location. If it is one of the daemons, it must also answer
    component: String,
    /// Wait for this many locations
    #[arg(long, value_name = "N", default_value = "1")]
    count: NonZeroUsize,
}

impl Wait {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let component = &self.component;
        let mut last_problem = anyhow::Error::from(Failure::Unreachable(
            "no answer came; see `sss-ctl status`".into(),
        ));
        let poll = async {
            let mut backoff = Backoff::up_to(MAX_POLL_INTERVAL);
            loop {
                last_problem = match self.find(session.client()).await {
                    Ok(found) if found.len() >= self.count.get() => return Ok(found),
                    Ok(found) => anyhow!("it has {} of {} locations", found.len(), self.count),
                    Err(error)
                        if error.is_transient() || matches!(error, Error::NotFound { .. }) =>
                    {
                        error.into()
                    }
                    Err(error) => return Err(error),
                };
                tokio::time::sleep(backoff.pause()).await;
            }
        };
        match tokio::time::timeout(globals.timeout(), poll).await {
            Ok(found) => show(globals.format, None, found?, ""),
            Err(_) => Err(last_problem.context(format!(
                "gave up on {component:?} after the --timeout of {:?}",
                globals.timeout()
            ))),
        }
    }

    async fn find(&self, client: &Client) -> Result<Vec<Location>, Error> {
        // A daemon's location may come from the configuration, so it does not show that the daemon
        // is up.
        if [SERVICE_DIRECTORY, EVENT_MANAGER].contains(&self.component.as_str()) {
            client.get_info(&self.component).await?;
        }
        client.find(&self.component).await
    }
}
