//! The `munge` wire, on which each side learns which Unix user the other is.
//!
//! The two sides open a TLS tunnel, exchange MUNGE credentials that are bound to it, and then speak
//! `basic` inside it.
//!
//! | Module | Job |
//! |---|---|
//! | `tunnel` | TLS with a throw-away key |
//! | `handshake` | The exchange of credentials. Start here. |
//! | `munged`, `message` | Having this machine's munged make and check credentials |
//! | `accounts` | Looking up users' names and uids |

mod accounts;
mod handshake;
pub mod message;
mod munged;
mod tunnel;

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use sss_conf::{User, UserRules};
use sss_schemas::Quoted;
use tokio::net::TcpStream;

use self::accounts::Accounts;
use self::handshake::{ExpectedUser, HandshakeError};
use self::message::ANYBODY;
use self::munged::Munged;
use self::tunnel::Tunnels;
use super::{Handshake, LengthFraming, Session, Wire};
use crate::{Config, ConfigError, EVENT_MANAGER, Error, Location, Refusal, SERVICE_DIRECTORY};

/// The name of the built-in `munge` wire, on which each side proves its Unix user through MUNGE.
///
/// Compare it with [`Location::protocol`] or [`Request::wire`](crate::Request::wire), or pass it
/// wherever a wire's name is expected.
pub const MUNGE: &str = "munge";
const DEFAULT_SOCKET: &str = "/run/munge/munge.socket.2";
const DEFAULT_DAEMON_USER: &str = "root";

/// The cache is global so that it survives a reload, which may happen while the user database is
/// down.
static ACCOUNTS: LazyLock<Accounts> = LazyLock::new(Accounts::new);

/// The `munge` wire, with its settings and its rules for users. Clones share everything.
#[derive(Clone)]
pub struct Munge(Arc<Shared>);

struct Shared {
    tunnels: Tunnels,
    munged: Munged,
    daemon_user: String,
    rules: UserRules,
}

impl Munge {
    /// Reads the settings and the rules. Neither munged nor the user database is asked yet.
    pub fn new(config: &Config) -> Result<Self, Error> {
        config.check_wire_options(MUNGE)?;
        let rules = Self::files(config).pop().map(|path| UserRules::load(&path));
        let socket = config.wire_path(MUNGE, "socket");
        let daemon_user = config
            .wire_option(MUNGE, "daemon-user")
            .map_or(DEFAULT_DAEMON_USER, str::trim);
        if daemon_user.parse() == Ok(ANYBODY) {
            return Err(ConfigError::file(config.path(), "daemon-user is no uid").into());
        }
        let tunnels = Tunnels::new();
        Ok(Self(Arc::new(Shared {
            tunnels: tunnels
                .map_err(|error| Error::Local(format!("cannot set up TLS: {error}")))?,
            munged: Munged::new(socket.unwrap_or_else(|| DEFAULT_SOCKET.into())),
            daemon_user: daemon_user.into(),
            rules: rules.transpose()?.unwrap_or_default(),
        })))
    }

    pub(super) fn files(config: &Config) -> Vec<PathBuf> {
        config.wire_path(MUNGE, "rules-file").into_iter().collect()
    }

    /// The access rules and quotas from `rules-file`.
    pub fn rules(&self) -> &UserRules {
        &self.0.rules
    }

    /// This process's uid as munged sees it. In a container, that can differ from what the process
    /// sees.
    pub async fn own_uid(&self) -> Result<u32, Error> {
        Ok(self
            .0
            .munged
            .own_uid()
            .await
            .map_err(HandshakeError::from)?)
    }

    /// The user whom the daemons must run as.
    pub async fn daemon_user(&self) -> Result<User, Error> {
        Ok(self.user(self.required_daemon_uid().await?).await?)
    }

    async fn user(&self, uid: u32) -> Result<User, HandshakeError> {
        let administrator =
            async { Ok::<_, HandshakeError>(uid == 0 || self.daemon_uid().await? == Some(uid)) };
        let (name, is_administrator) = tokio::join!(ACCOUNTS.name_of(uid), administrator);
        let name = name.map_err(|cause| {
            HandshakeError::Unavailable(format!(
                "the name of uid {uid} cannot be looked up: {cause}"
            ))
        })?;
        Ok(User::new(uid, name.as_deref(), is_administrator?))
    }

    async fn daemon_uid(&self) -> Result<Option<u32>, HandshakeError> {
        let name = &self.0.daemon_user;
        ACCOUNTS.uid_of(name).await.map_err(|cause| {
            let name = Quoted(name);
            HandshakeError::Unavailable(format!(
                "the daemon-user {name} cannot be looked up: {cause}"
            ))
        })
    }

    async fn required_daemon_uid(&self) -> Result<u32, HandshakeError> {
        let uid = self.daemon_uid().await?.filter(|uid| *uid != ANYBODY);
        uid.ok_or_else(|| {
            HandshakeError::Refused(format!(
                "the daemon-user {} does not exist on this machine; add it, or give its uid in sss.conf",
                Quoted(&self.0.daemon_user)
            ))
        })
    }

    /// Returns the user that the server at `location` must run as. That is the location's recorded
    /// user, or `daemon-user` for a daemon and for a location that has none.
    async fn expected_at(&self, location: &Location) -> Result<ExpectedUser, HandshakeError> {
        let is_daemon = [SERVICE_DIRECTORY, EVENT_MANAGER].contains(&location.component());
        let recorded = location.user().filter(|_| !is_daemon);
        Ok(ExpectedUser {
            uid: match recorded {
                Some(uid) => uid,
                None => self.required_daemon_uid().await?,
            },
            is_daemon_user: recorded.is_none(),
        })
    }
}

impl Wire for Munge {
    fn authenticates(&self) -> bool {
        true
    }

    fn connect<'a>(&'a self, socket: TcpStream, location: &'a Location) -> Handshake<'a> {
        Box::pin(async move {
            let expected = self.expected_at(location).await?;
            let (mut tunnel, binding) = self.0.tunnels.connect(socket).await?;
            handshake::connect(self, &mut tunnel, &binding, location, &expected).await?;
            Ok(Session::new(tunnel, LengthFraming::default()))
        })
    }

    fn accept<'a>(&'a self, socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async move {
            let (mut tunnel, binding) = self.0.tunnels.accept(socket).await?;
            let caller = handshake::accept(self, &mut tunnel, &binding).await?;
            Ok(Session::new(tunnel, LengthFraming::default()).with_identity(caller))
        })
    }

    fn as_munge(&self) -> Option<&Munge> {
        Some(self)
    }
}

impl fmt::Debug for Munge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Munge")
            .field("daemon_user", &self.0.daemon_user)
            .finish_non_exhaustive()
    }
}

impl From<HandshakeError> for Error {
    fn from(error: HandshakeError) -> Self {
        match error {
            HandshakeError::Unavailable(cause) => Refusal::unavailable(cause).into(),
            other => Self::Local(std::io::Error::from(other).to_string()),
        }
    }
}
