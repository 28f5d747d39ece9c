//! The `munge` wire: TLS, in which MUNGE tells each side which user the other is, and then `basic`.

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
use self::handshake::{Expected, Objection};
use self::message::ANYBODY;
use self::munged::Munged;
use self::tunnel::Tunnels;
use super::{Handshake, LengthFraming, Session, Wire};
use crate::{Config, ConfigError, EVENT_MANAGER, Error, Location, Refusal, SERVICE_DIRECTORY};

/// The wire's name.
pub const MUNGE: &str = "munge";
const DEFAULT_SOCKET: &str = "/run/munge/munge.socket.2";
const DEFAULT_DAEMON_USER: &str = "root";

/// One for the process, so that a reload keeps the names that it knows while their server is away.
static ACCOUNTS: LazyLock<Accounts> = LazyLock::new(Accounts::new);

/// The wire. Clones share everything.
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

    /// What users may do.
    pub fn rules(&self) -> &UserRules {
        &self.0.rules
    }

    /// This process's uid as munged sees it, which in a container is not what the process sees.
    pub async fn own_uid(&self) -> Result<u32, Error> {
        Ok(self.0.munged.own_uid().await.map_err(Objection::from)?)
    }

    /// The user whom the daemons must run as.
    pub async fn daemon_user(&self) -> Result<User, Error> {
        Ok(self.user(self.required_daemon_uid().await?).await?)
    }

    async fn user(&self, uid: u32) -> Result<User, Objection> {
        let administrator =
            async { Ok::<_, Objection>(uid == 0 || self.daemon_uid().await? == Some(uid)) };
        let (name, is_administrator) = tokio::join!(ACCOUNTS.name_of(uid), administrator);
        let name = name.map_err(|cause| {
            Objection::Unavailable(format!(
                "the name of uid {uid} cannot be looked up: {cause}"
            ))
        })?;
        Ok(User::new(uid, name.as_deref(), is_administrator?))
    }

    async fn daemon_uid(&self) -> Result<Option<u32>, Objection> {
        let name = &self.0.daemon_user;
        ACCOUNTS.uid_of(name).await.map_err(|cause| {
            let name = Quoted(name);
            Objection::Unavailable(format!(
                "the daemon-user {name} cannot be looked up: {cause}"
            ))
        })
    }

    async fn required_daemon_uid(&self) -> Result<u32, Objection> {
        let uid = self.daemon_uid().await?.filter(|uid| *uid != ANYBODY);
        uid.ok_or_else(|| {
            Objection::Refused(format!(
                "the daemon-user {} does not exist on this machine; add it, or give its uid in sss.conf",
                Quoted(&self.0.daemon_user)
            ))
        })
    }

    /// A daemon runs as `daemon-user`, whoever has registered it, and so does a location with no user.
    async fn expected_at(&self, location: &Location) -> Result<Expected, Objection> {
        let is_daemon = [SERVICE_DIRECTORY, EVENT_MANAGER].contains(&location.component());
        let recorded = location.user().filter(|_| !is_daemon);
        Ok(Expected {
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
            handshake::call(self, &mut tunnel, &binding, location, &expected).await?;
            Ok(Session::new(tunnel, LengthFraming::default()))
        })
    }

    fn accept<'a>(&'a self, socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async move {
            let (mut tunnel, binding) = self.0.tunnels.accept(socket).await?;
            let caller = handshake::answer(self, &mut tunnel, &binding).await?;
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

impl From<Objection> for Error {
    fn from(objection: Objection) -> Self {
        match objection {
            Objection::Unavailable(cause) => Refusal::unavailable(cause).into(),
            other => Self::Local(std::io::Error::from(other).to_string()),
        }
    }
}
