//! Asks each location of a daemon what it is, and finds out why one does not answer.

use std::borrow::Cow;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::{StreamExt, stream};
use sss_schemas::{Quoted, reply, request, xml};
use sss_wire::advertise::Advertised;
use sss_wire::wire::Connection;
use sss_wire::{Info, Location, Refusal, SERVICE_DIRECTORY};
use tokio::time::{Instant, timeout_at};

use super::detect::detect_wire;
use crate::failure::{Failure, is_unreachable};
use crate::output::{Fields, Row};
use crate::session::Session;

const MAX_CONCURRENT_PROBES: usize = 32;
/// After this long with no answer, the port is checked for another wire. With the wrong wire, each
/// side may be waiting for the other to speak first.
const STALL_TIMEOUT: Duration = Duration::from_millis(500);

/// What one location of a daemon answered.
pub(super) struct Probe<'a> {
    config: &'a Path,
    pub(super) daemon: &'static str,
    /// `None` if the daemon could not be looked up.
    pub(super) location: Option<Location>,
    pub(super) info: Result<Info>,
    /// The host that this machine would register. JSON and XML repeat it in each row.
    pub(super) advertised: Option<&'a Advertised>,
}

impl Row for Probe<'_> {
    const ELEMENT: &'static str = "daemon";
    const LIST: &'static str = "daemons";
    const COLUMNS: &'static [&'static str] = &[
        "component",
        "state",
        "role",
        "host",
        "port",
        "protocol",
        "version",
    ];

    fn fields(&self) -> Fields<'_> {
        let mut fields = vec![("component", Cow::from(self.daemon))];
        if let Some(location) = &self.location {
            fields.extend([
                ("host", location.host()),
                ("port", location.port().to_string().into()),
                ("protocol", location.protocol()),
            ]);
        }
        fields.extend(match &self.info {
            Ok(info) => [
                ("state", "up".into()),
                ("version", info.version.as_str().into()),
            ],
            Err(error) => {
                let state = if is_unreachable(error) {
                    "unreachable"
                } else {
                    "failed"
                };
                [
                    ("state", state.into()),
                    ("problem", format!("{error:#}").into()),
                ]
            }
        });
        if let Ok(info) = &self.info
            && let Some(role) = info.role.as_deref()
        {
            fields.push(("role", role.into()));
        }
        fields.push(("config", self.config.to_string_lossy()));
        if let Some(advertised) = self.advertised {
            fields.push(("registers_as", advertised.host.as_str().into()));
            fields.push(("registers_because", advertised.reason.as_str().into()));
        }
        fields
    }
}

/// Probes every location of `daemon`. If it has none, the one result says why.
pub(super) async fn probe_daemon<'a>(
    session: &'a Session,
    daemon: &'static str,
    timeout: Duration,
) -> Vec<Probe<'a>> {
    let config = session.config().path();
    let deadline = Instant::now() + timeout;
    let probe = async |location| {
        let info = diagnose(session, &location, deadline).await;
        Probe {
            config,
            daemon,
            location: Some(location),
            info,
            advertised: None,
        }
    };
    match find_locations(session, daemon).await {
        Ok(locations) => {
            stream::iter(locations)
                .map(probe)
                .buffered(MAX_CONCURRENT_PROBES)
                .collect()
                .await
        }
        Err(error) => vec![Probe {
            config,
            daemon,
            location: None,
            info: Err(error),
            advertised: None,
        }],
    }
}

async fn find_locations(session: &Session, daemon: &str) -> Result<Vec<Location>> {
    let found = session
        .ask(SERVICE_DIRECTORY, async |client| client.find(daemon).await)
        .await;
    let mut locations = found.with_context(|| format!("cannot look up {daemon:?}"))?;
    ensure!(
        !locations.is_empty(),
        "{daemon:?} has no location; add one to {}",
        session.config().path().display()
    );
    locations.sort_by_cached_key(|location| {
        (
            location.tier(),
            location.host().into_owned(),
            location.port(),
        )
    });
    Ok(locations)
}

/// Asks what the daemon is, and if that fails or stalls, finds out whether the port speaks another
/// wire.
async fn diagnose(session: &Session, location: &Location, deadline: Instant) -> Result<Info> {
    let mut asking = std::pin::pin!(ask_info(session, location, deadline));
    let failure = match timeout_at(deadline.min(Instant::now() + STALL_TIMEOUT), &mut asking).await
    {
        Ok(Ok(info)) => return Ok(info),
        Ok(Err(error)) => Some(error),
        Err(_) => None,
    };
    let detected = detect_wire(location, session.client().wires().resolver()).await;
    if let Some(detected) = detected
        && !detected.matches(&location.protocol())
    {
        let path = session.config().path().display();
        bail!(
            "{location} is the wrong wire: that port speaks {detected}; correct the protocol or the port in {path}"
        );
    }
    match failure {
        Some(error) => Err(error),
        None => asking.await,
    }
}

async fn ask_info(session: &Session, location: &Location, deadline: Instant) -> Result<Info> {
    let daemon = location.component();
    let remaining = deadline.saturating_duration_since(Instant::now());
    let mut connection = Connection::open(session.client().wires(), location, remaining).await?;
    let answer = timeout_at(deadline, connection.call(request::GET_INFO.as_bytes())).await;
    let answer = answer.unwrap_or_else(|elapsed| Err(elapsed.into()));
    let answer = answer.map_err(|error| {
        let message = format!("got no reply from {daemon:?} at {location} ({error})");
        // Under TLS 1.3, a client learns only at this point that its certificate was refused.
        if error.kind() == std::io::ErrorKind::PermissionDenied {
            return anyhow!(message);
        }
        Failure::Unreachable(message + "; check that it is running there, on this wire").into()
    })?;
    let info = parse_info(&answer)
        .with_context(|| format!("{location} does not answer as {daemon:?} would"))?;
    ensure!(
        info.component == daemon,
        "{location} is {}, not {daemon:?}; correct its port",
        Quoted(&info.component)
    );
    Ok(info)
}

fn parse_info(answer: &[u8]) -> Result<Info, Refusal> {
    let text = xml::decode(answer)?;
    match reply::refusal(&text) {
        Some(refusal) => Err(refusal),
        None => reply::info(&text),
    }
}
