//! `status`.

mod cluster;
mod credentials;
mod hosts;
mod sniff;

use std::borrow::Cow;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::{StreamExt, stream};
use sss_schemas::{Quoted, reply, request, xml};
use sss_wire::advertise::Advertised;
use sss_wire::wire::Connection;
use sss_wire::{EVENT_MANAGER, Info, Location, Refusal, SERVICE_DIRECTORY};
use tokio::time::{Instant, timeout_at};

use crate::failure::{Failure, even_if_unread, is_unreachable};
use crate::globals::Globals;
use crate::output::{Fields, Format, Row, list, note, print, printable, printable_lines};
use crate::session::Session;

const PROBES_AT_ONCE: usize = 32;
/// With the wrong wire, each side may wait for the other to speak first.
const STALL: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub(crate) struct Status {}

impl Status {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let say = |text: String| match globals.format {
            Format::Table => even_if_unread(print(printable_lines(&text))),
            _ => Ok(()),
        };
        let path = session.config().path().to_string_lossy();
        say(format!("Configuration: {}\n", printable(&path)))?;
        let probe = |daemon| probe_daemon(&session, daemon, globals.timeout());
        let (mut probes, more, choice) = tokio::join!(
            probe(SERVICE_DIRECTORY),
            probe(EVENT_MANAGER),
            hosts::own_choice(session.client()),
        );
        probes.extend(more);
        say(match &choice {
            Ok(choice) => format!(
                "Registers as:  {}, since {}\n\n",
                choice.host, choice.reason
            ),
            Err(error) => format!(
                "Registers as:  nothing yet: {}\n\n",
                printable(&error.to_string())
            ),
        })?;
        for probe in &mut probes {
            probe.choice = choice.as_ref().ok();
        }
        even_if_unread(list(globals.format, &probes))?;
        let [has_directory, has_events] = [SERVICE_DIRECTORY, EVENT_MANAGER].map(|daemon| {
            let mut its_own = probes.iter().filter(|probe| probe.daemon == daemon);
            its_own.any(|probe| probe.info.is_ok())
        });
        if globals.format == Format::Table && (has_directory || has_events) {
            let lines = cluster::lines(session.client(), has_directory, has_events).await;
            say(format!("\n{lines}"))?;
        }
        for remark in hosts::remarks(session.client(), has_directory).await {
            note(remark);
        }
        if probes
            .iter()
            .flat_map(|probe| &probe.location)
            .any(|location| location.protocol() == "ssl")
        {
            credentials::remarks(session.config(), SystemTime::now())
                .into_iter()
                .for_each(note);
        }
        conclude(probes)
    }
}

/// What one location of a daemon answered.
struct Probe<'a> {
    config: &'a Path,
    daemon: &'static str,
    /// There is none if the daemon could not be found.
    location: Option<Location>,
    info: Result<Info>,
    /// What this machine would register.
    choice: Option<&'a Advertised>,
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
        if let Some(at) = &self.location {
            fields.extend([
                ("host", at.host()),
                ("port", at.port().to_string().into()),
                ("protocol", at.protocol()),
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
        fields.extend(
            self.info
                .iter()
                .filter_map(|info| Some(("role", info.role.as_deref()?.into()))),
        );
        fields.push(("config", self.config.to_string_lossy()));
        if let Some(choice) = self.choice {
            fields.push(("registers_as", choice.host.as_str().into()));
            fields.push(("registers_because", choice.reason.as_str().into()));
        }
        fields
    }
}

async fn probe_daemon<'a>(
    session: &'a Session,
    daemon: &'static str,
    timeout: Duration,
) -> Vec<Probe<'a>> {
    let (config, deadline) = (session.config().path(), Instant::now() + timeout);
    let probe = async |location| {
        let info = diagnose(session, &location, deadline).await;
        Probe {
            config,
            daemon,
            location: Some(location),
            info,
            choice: None,
        }
    };
    match find(session, daemon).await {
        Ok(locations) => {
            stream::iter(locations)
                .map(probe)
                .buffered(PROBES_AT_ONCE)
                .collect()
                .await
        }
        Err(error) => vec![Probe {
            config,
            daemon,
            location: None,
            info: Err(error),
            choice: None,
        }],
    }
}

async fn find(session: &Session, daemon: &str) -> Result<Vec<Location>> {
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

/// Asks what the daemon is, and if that fails or stalls, finds out whether the port speaks another wire.
async fn diagnose(session: &Session, location: &Location, deadline: Instant) -> Result<Info> {
    let mut asking = std::pin::pin!(ask_info(session, location, deadline));
    let failure = match timeout_at(deadline.min(Instant::now() + STALL), &mut asking).await {
        Ok(Ok(info)) => return Ok(info),
        Ok(Err(error)) => Some(error),
        Err(_) => None,
    };
    if let Some(spoken) = sniff::wire_at(location, session.client().wires().resolver())
        .await
        .filter(|spoken| !spoken.fits(&location.protocol()))
    {
        let path = session.config().path().display();
        bail!(
            "{location} is the wrong wire: that port speaks {spoken}; correct the protocol or the port in {path}"
        );
    }
    match failure {
        Some(error) => Err(error),
        None => asking.await,
    }
}

async fn ask_info(session: &Session, location: &Location, deadline: Instant) -> Result<Info> {
    let (daemon, time) = (
        location.component(),
        deadline.saturating_duration_since(Instant::now()),
    );
    let mut connection = Connection::open(session.client().wires(), location, time).await?;
    let answer = timeout_at(deadline, connection.call(request::GET_INFO.as_bytes())).await;
    let answer = answer
        .unwrap_or_else(|silence| Err(silence.into()))
        .map_err(|error| {
            let message = format!("got no reply from {daemon:?} at {location} ({error})");
            // Under TLS 1.3 this is the moment at which a client learns that its certificate was refused.
            match error.kind() {
                std::io::ErrorKind::PermissionDenied => anyhow!(message),
                _ => {
                    Failure::Unreachable(message + "; check that it is running there, on this wire")
                        .into()
                }
            }
        })?;
    let info = read_info(&answer)
        .with_context(|| format!("{location} does not answer as {daemon:?} would"))?;
    ensure!(
        info.component == daemon,
        "{location} is {}, not {daemon:?}; correct its port",
        Quoted(&info.component)
    );
    Ok(info)
}

fn read_info(answer: &[u8]) -> Result<Info, Refusal> {
    let text = xml::decode(answer)?;
    reply::refusal(&text).map_or_else(|| reply::info(&text), Err)
}

/// Reports every problem, and fails if a daemon has no location that works.
fn conclude(probes: Vec<Probe<'_>>) -> Result<()> {
    let up: Vec<&str> = probes
        .iter()
        .filter(|probe| probe.info.is_ok())
        .map(|probe| probe.daemon)
        .collect();
    let mut problems: Vec<(bool, anyhow::Error)> = probes
        .into_iter()
        .filter_map(|probe| Some((!up.contains(&probe.daemon), probe.info.err()?)))
        .collect();
    // The gravest comes last, and sets the exit status.
    problems.sort_by_key(|(is_fatal, error)| (*is_fatal, is_unreachable(error)));
    let gravest = problems.pop_if(|(is_fatal, _)| *is_fatal);
    problems
        .iter()
        .for_each(|(_, error)| note(format_args!("{error:#}")));
    gravest.map_or(Ok(()), |(_, error)| Err(error))
}
