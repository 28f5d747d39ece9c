//! The client's way from a location to a session: name look-up, TCP connection and handshake.

use std::io::{self, ErrorKind};
use std::time::Duration;

use socket2::SockRef;
use sss_net::{connect, is_refused_credential, keep_alive, refusal_in};
use sss_schemas::limits;
use tokio::time::timeout;

use super::{Session, Wires};
use crate::{Attempt, Error, Location};

const KEEP_ALIVE_IDLE_TIME: Duration = Duration::from_secs(10);

/// What dropping the socket does.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnDrop {
    /// The kernel still sends what was written.
    Close,
    /// The kernel discards what it has not sent.
    Reset,
}

/// Opens a session with `location` within `time`.
pub(super) async fn dial(
    wires: &Wires,
    location: &Location,
    time: Duration,
    on_drop: OnDrop,
) -> Result<Session, Error> {
    let wire = wires.get(&location.protocol())?;
    // Each step updates this, so that a timeout names the step that was stuck.
    let mut timeout_cause = "the name server does not answer";
    let resolve_and_connect = async {
        let host = location.host();
        let addresses = wires.resolver().resolve(&host, location.port()).await?;
        timeout_cause = "no answer to the connection";
        let connect = async {
            let socket = connect(&addresses).await?;
            socket.set_nodelay(true)?;
            keep_alive(SockRef::from(&socket), KEEP_ALIVE_IDLE_TIME)?;
            if on_drop == OnDrop::Reset {
                SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
            }
            timeout_cause = "no answer to the handshake; is this the right wire?";
            wires
                .run_handshake(&*wire, wire.connect(socket, location))
                .await
        };
        // This limit leaves out the look-up, which takes longer if several name servers fail in a
        // row.
        io::Result::Ok(timeout(limits::HANDSHAKE_TIME, connect).await)
    };
    let outcome = match timeout(time, resolve_and_connect).await {
        Ok(Ok(Ok(outcome))) => outcome,
        Ok(Err(unresolved)) => Err(unresolved),
        Ok(Ok(Err(_elapsed))) | Err(_elapsed) => {
            Err(io::Error::new(ErrorKind::TimedOut, timeout_cause))
        }
    };
    outcome.map_err(|error| classify(error, location))
}

fn classify(error: io::Error, location: &Location) -> Error {
    if is_refused_credential(&error) {
        return Error::Authentication(Attempt::new(location, error));
    }
    // The peer was reached, so the advice of `Unreachable` would mislead.
    if let Some(refusal) = refusal_in(&error) {
        return refusal.clone().into();
    }
    Error::Unreachable {
        component: location.component().into(),
        attempts: vec![Attempt::new(location, error)],
    }
}
