//! Choosing the host under which a service on this machine is registered, and where it listens.
//!
//! Every machine of the cluster reaches the directory. So a node takes its address on the way
//! there, and the directory's own machine takes the name by which the others know it.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use sss_schemas::{Field, LocationField, check_single_host};

use super::certified::{any_host_in, host_name_in, own_certificate};
use super::route::{Proof, Route};
use crate::Error;
use crate::wire::Wires;
use sss_net::machine::{
    address_most_called, all_interfaces, has_address, host_name, is_loopback_host,
    likeliest_address, outward_addresses,
};
use sss_net::warn_throttled;

const VARIABLE: &str = "SSS_HOST";

/// Makes the choice for one service.
#[derive(Clone, Debug)]
pub struct Advertiser {
    wires: Wires,
    uses_tls: bool,
    host: Option<String>,
    /// The host that the service was told to listen on.
    listening_as: Option<String>,
    bound: Option<IpAddr>,
}

/// A choice.
#[derive(Clone, Debug)]
pub struct Advertised {
    /// What to register.
    pub host: String,
    /// What to bind, so that the service can be reached as `host`.
    pub listen: IpAddr,
    /// Why, as a sentence for an administrator.
    pub reason: String,
    /// There is none if the choice was the user's.
    route: Option<Route>,
}

impl Advertiser {
    /// For a service on `wire`.
    pub fn new(wires: &Wires, wire: &str) -> Self {
        Self {
            wires: wires.clone(),
            uses_tls: LocationField::Protocol.normalize(wire) == "ssl",
            host: None,
            listening_as: None,
            bound: None,
        }
    }

    /// Takes `host`, if the user gave one, over every other choice.
    pub fn with_host(self, host: Option<String>) -> Self {
        Self { host, ..self }
    }

    /// For a service that listens on `address`, if the user gave one.
    pub fn bound_to(self, address: Option<IpAddr>) -> Self {
        Self {
            bound: address.filter(|address| !address.is_unspecified()),
            ..self
        }
    }

    /// For a service that was told to listen on `host`. Only `SSS_HOST` comes before that.
    pub fn listening_as(self, host: &str) -> Self {
        match host.parse::<IpAddr>() {
            Ok(address) if address.is_unspecified() => self,
            _ if is_loopback_host(host) => self.with_host(Some(host.into())),
            _ => Self {
                listening_as: Some(host.into()),
                ..self
            },
        }
    }

    /// Chooses within `time`. While the directory's name or network is missing, the error is transient.
    pub async fn choose(&self, time: Duration) -> Result<Advertised, Error> {
        if let Some(given) = self.given()? {
            return Ok(given);
        }
        if let Some(address) = self.bound {
            let choice = Advertised::at(address, "the service listens there".into());
            return Ok(self.certify(choice, Some(address)).await);
        }
        let route = Route::find(&self.wires, Proof::IfAmbiguous, time).await?;
        Ok(self.follow(route).await)
    }

    /// A new choice, if the network has changed so that `current` is wrong.
    ///
    /// `is_failing` says that the directory does not answer, which is reason to look closer.
    pub(crate) async fn reconsider(
        &self,
        current: &Advertised,
        is_failing: bool,
        time: Duration,
    ) -> Option<Advertised> {
        let route = current.route.as_ref()?;
        if route.holds() && !is_failing {
            return None;
        }
        // While a link is down, the default route must not draw the service to the outside.
        let route = Route::find(&self.wires, Proof::Always, time).await.ok()?;
        Some(self.follow(route).await)
    }

    /// Chooses an address of this machine, for a protocol whose peers take no names.
    pub async fn choose_address(&self, time: Duration) -> Result<IpAddr, Error> {
        if let Some(address) = self.bound {
            return Ok(address);
        }
        let choice = self.choose(time).await?;
        let (named, port) = match choice.route {
            _ if !choice.listen.is_unspecified() => return Ok(choice.listen),
            Some(Route::OwnName {
                addresses, port, ..
            }) => (addresses, port),
            _ => return self.own_address_of(&choice.host, time).await,
        };
        let called = tokio::task::spawn_blocking(move || address_most_called(port)).await;
        let guess = called.ok().flatten().or_else(|| likeliest_address(&named));
        Ok(guess.unwrap_or(Ipv4Addr::LOCALHOST.into()))
    }

    async fn own_address_of(&self, host: &str, time: Duration) -> Result<IpAddr, Error> {
        let resolved = tokio::time::timeout(time, self.wires.resolver().resolve(host, 0)).await;
        let addresses = resolved.ok().and_then(Result::ok).unwrap_or_default();
        let own = addresses
            .iter()
            .map(|address| address.ip())
            .filter(|ip| has_address(*ip));
        match own.min_by_key(|address| (address.is_loopback(), address.is_ipv6())) {
            Some(address) if address.is_loopback() => Ok(likeliest_address(&[]).unwrap_or(address)),
            Some(address) => Ok(address),
            None => Err(Error::Local(format!(
                "{VARIABLE} is {host:?}, which leads to no address of this machine; give an address"
            ))),
        }
    }

    fn given(&self) -> Result<Option<Advertised>, Error> {
        let (host, reason) = match &self.host {
            Some(host) => (host.clone(), "it was given".to_owned()),
            // No other name could lead to a socket on loopback.
            None if self.bound.is_some_and(|address| address.is_loopback()) => return Ok(None),
            None => match (host_from_environment()?, &self.listening_as) {
                (Some(host), _) => (host, format!("{VARIABLE} says so")),
                (None, Some(host)) => (host.clone(), "the service listens there".to_owned()),
                (None, None) => return Ok(None),
            },
        };
        let normal = LocationField::Host.normalize(&host);
        let listen = match normal.parse() {
            Ok(address) if has_address(address) => address,
            _ if is_loopback_host(&normal) => Ipv4Addr::LOCALHOST.into(),
            _ => all_interfaces(),
        };
        Ok(Some(Advertised {
            host,
            listen: self.bound.unwrap_or(listen),
            reason,
            route: None,
        }))
    }

    async fn follow(&self, route: Route) -> Advertised {
        let at = |address, reason: &str| (Advertised::at(address, reason.into()), Some(address));
        let (choice, address) = match &route {
            Route::Loopback(address) => at(
                *address,
                "the directory is on loopback, so no other machine takes part",
            ),
            Route::OwnAddress(address) => at(
                *address,
                "the directory is on this machine, at that address",
            ),
            Route::Remote { source, target } => at(
                *source,
                &format!(
                    "it is this machine's address on the way to the directory at {}",
                    target.ip()
                ),
            ),
            Route::OwnName {
                name, addresses, ..
            } => match outward_addresses()[..] {
                [only] if addresses[..] == [only] && !self.uses_tls => at(
                    only,
                    "the directory is on this machine, which has no other address",
                ),
                _ => {
                    let reason =
                        "the directory is on this machine, and the others reach it by that name";
                    (Advertised::named(name.clone(), reason.into()), None)
                }
            },
        };
        Advertised {
            route: Some(route),
            ..self.certify(choice, address).await
        }
    }

    /// On TLS, changes `choice` to a host that the certificate is valid for.
    ///
    /// `address` is the choice's host, if that is no name.
    async fn certify(&self, choice: Advertised, address: Option<IpAddr>) -> Advertised {
        let Some(certificate) = self
            .uses_tls
            .then(|| own_certificate(&self.wires))
            .flatten()
        else {
            return choice;
        };
        let is_valid = certificate.is_valid_for(&choice.host);
        let name = match address {
            None if is_valid => return choice,
            Some(address) if address.is_loopback() => {
                let needs_name = !is_valid && certificate.is_valid_for("localhost");
                let host = if needs_name {
                    "localhost".into()
                } else {
                    choice.host
                };
                return Advertised { host, ..choice };
            }
            _ => match host_name_in(&certificate) {
                None if is_valid => return choice,
                None => any_host_in(&certificate, &self.wires).await,
                name => name,
            },
        };
        let Some(name) = name else {
            let problem =
                "this machine's certificate names no host, so clients on ssl will refuse it";
            warn_throttled!("{problem}");
            let reason = format!("{}; but {problem}", choice.reason);
            return Advertised { reason, ..choice };
        };
        Advertised::named(
            name,
            "this machine's certificate is valid for that name".into(),
        )
    }
}

impl Advertised {
    fn at(address: IpAddr, reason: String) -> Self {
        Self {
            host: address.to_string(),
            listen: address,
            reason,
            route: None,
        }
    }

    /// Nobody here knows to which interface a name leads on other machines.
    fn named(host: String, reason: String) -> Self {
        Self {
            host,
            listen: all_interfaces(),
            reason,
            route: None,
        }
    }

    /// Whether a service would have to do nothing to change from one to the other.
    pub(crate) fn is_same_place(&self, other: &Self) -> bool {
        self.host == other.host && self.listen == other.listen
    }
}

/// What others should call this machine, where there is no directory to go by.
pub fn public_name() -> Result<String, Error> {
    if let Some(host) = host_from_environment()? {
        return Ok(LocationField::Host.normalize(&host).into());
    }
    let name = host_name();
    let address = is_loopback_host(&name)
        .then(|| likeliest_address(&[]))
        .flatten();
    Ok(address.map_or(name, |address| address.to_string()))
}

/// The value of `SSS_HOST`, if it has one.
pub fn host_from_environment() -> Result<Option<String>, Error> {
    let host = std::env::var_os(VARIABLE).unwrap_or_default();
    let host = host.to_string_lossy().trim().to_owned();
    if host.is_empty() {
        return Ok(None);
    }
    let checked =
        check_single_host(&host).and_then(|()| crate::Location::new("any", &host, 1, "any"));
    match checked {
        Ok(_) => Ok(Some(host)),
        Err(refusal) => Err(Error::Local(format!(
            "{VARIABLE} is wrong: {}",
            refusal.message()
        ))),
    }
}
