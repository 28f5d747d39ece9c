//! Checking that clients on `munge` would take this process for a daemon.

use anyhow::{Context, Result, ensure};
use sss_schemas::Quoted;
use sss_wire::internal::Munge;
use sss_wire::{Act, Config, Error};

/// Refuses a configuration that names another user, or whose rules would lock the daemon itself
/// out.
///
/// At boot, munged and the user database may come up later than the daemon, so their absence
/// passes.
pub(crate) async fn check(config: &Config, component: &str) -> Result<()> {
    let munge = Munge::new(config)?;
    let path = config.path().display();
    let daemon_user = tolerate_outage(munge.daemon_user().await);
    let Some(user) = daemon_user.with_context(|| format!("cannot use {path}"))? else {
        return Ok(());
    };
    let name = Quoted(user.name());
    ensure!(
        munge
            .rules()
            .rights_of(&user)
            .allow(Act::Publish, component),
        "the rules for users do not let the daemon-user publish as {component}; \
         put <access user={name} as=\"*\"/> first in the rules-file of {path}"
    );
    let Some(uid) = tolerate_outage(munge.own_uid().await)? else {
        return Ok(());
    };
    ensure!(
        uid == user.uid(),
        "this process runs as uid {uid}, but clients on munge expect the user {name}; \
         run it as that user, or change daemon-user in {path}"
    );
    Ok(())
}

/// Turns a failure that may pass, such as munged being down, into a warning and `None`.
fn tolerate_outage<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    match outcome {
        Err(error) if error.is_transient() => {
            tracing::warn!("nobody can connect on munge just now: {error}");
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
