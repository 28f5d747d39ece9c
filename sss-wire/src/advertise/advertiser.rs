//! The rules for choosing a host, which the parent module's documentation lists in order.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use sss_net::machine::{
    address_with_most_clients, all_interfaces, guess_cluster_address, has_address, host_name,
    is_loopback_host, outward_addresses,
};
use sss_net::warn_throttled;
use sss_schemas::{Field, LocationField, check_single_host};

use super::certificate_names::{any_host_in, host_name_in, own_certificate};
use super::route::{Probe, Route};
use crate::Error;
use crate::wire::Wires;

const HOST_VARIABLE: &str = "SSS_HOST";

/// Chooses the host to register for one service. The [module's documentation](super) gives the
/// rules.
#[derive(Clone, Debug)]
pub struct Advertiser {
    wires: Wires,
    uses_tls: bool,
    /// The host that the user asked to register.
    host: Option<String>,
    /// The host that the service was told to listen on.
    listening_as: Option<String>,
    /// The specific address that the service is bound to.
    bound: Option<IpAddr>,
}

/// The choice that an [`Advertiser`] has made.
#[derive(Clone, Debug)]
pub struct Advertised {
    /// The name or address to register.
    pub host: String,
    /// The address to bind so that the service can be reached as `host`. It is the unspecified
    /// address if the service must listen on every interface.
    pub listen: IpAddr,
    /// Why this host was chosen, in words for an administrator.
    pub reason: String,
    /// The route that led to this choice. Without one, the choice is fixed and is never
    /// reconsidered.
    route: Option<Route>,
}

impl Advertiser {
    /// Creates an advertiser for a service that speaks `wire`.
    ///
    /// `wires` supplies the configuration, which says where the directory is. `wire` can be any
    /// protocol's name, and only `ssl` affects the choice.
    pub fn new(wires: &Wires, wire: &str) -> Self {
        Self {
            wires: wires.clone(),
            uses_tls: LocationField::Protocol.normalize(wire) == "ssl",
            host: None,
            listening_as: None,
            bound: None,
        }
    }

    /// Registers `host`, overriding every other rule. `None` leaves the choice open.
    pub fn with_host(self, host: Option<String>) -> Self {
        Self { host, ..self }
    }

    /// Says that the service is bound to `address`. `None` or an unspecified address leaves the
    /// choice open.
    pub fn bound_to(self, address: Option<IpAddr>) -> Self {
        Self {
            bound: address.filter(|address| !address.is_unspecified()),
            ..self
        }
    }

    /// Says that the service was told to listen on `host`, which is a name or an address.
    ///
    /// That host is then registered as it is written. `$SSS_HOST` overrides it, unless it is on
    /// loopback. An unspecified address leaves the choice open.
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

    /// Makes the choice. `time` bounds the look-up of the directory's names.
    ///
    /// If those names do not resolve or have no route, as early in a boot, the error [is
    /// transient](Error::is_transient).
    pub async fn choose(&self, time: Duration) -> Result<Advertised, Error> {
        if let Some(choice) = self.explicit_choice()? {
            return Ok(choice);
        }
        if let Some(address) = self.bound {
            let choice = Advertised::at(address, "the service listens there".into());
            return Ok(self.fit_to_certificate(choice, Some(address)).await);
        }
        let route = Route::find(&self.wires, Probe::IfAmbiguous, time).await?;
        Ok(self.choose_for_route(route).await)
    }

    /// Chooses again if the network may have changed since `current` was chosen. Returns `None` to
    /// keep it.
    ///
    /// `is_failing` says that the directory is not answering, which forces a new choice.
    pub(crate) async fn reconsider(
        &self,
        current: &Advertised,
        is_failing: bool,
        time: Duration,
    ) -> Option<Advertised> {
        let route = current.route.as_ref()?;
        if route.is_unchanged() && !is_failing {
            return None;
        }
        // The route must be shown to work. Otherwise, while the cluster's link is down, the service
        // would move to the address of the default route.
        let route = Route::find(&self.wires, Probe::Always, time).await.ok()?;
        Some(self.choose_for_route(route).await)
    }

    /// Chooses an IP address of this machine, for a protocol whose peers cannot use names.
    pub(crate) async fn choose_address(&self, time: Duration) -> Result<IpAddr, Error> {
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
        let busiest = tokio::task::spawn_blocking(move || address_with_most_clients(port)).await;
        let guess = busiest
            .ok()
            .flatten()
            .or_else(|| guess_cluster_address(&named));
        Ok(guess.unwrap_or(Ipv4Addr::LOCALHOST.into()))
    }

    /// Resolves a given `host` to one of this machine's addresses, avoiding loopback if it can.
    async fn own_address_of(&self, host: &str, time: Duration) -> Result<IpAddr, Error> {
        let resolved = tokio::time::timeout(time, self.wires.resolver().resolve(host, 0)).await;
        let addresses = resolved.ok().and_then(Result::ok).unwrap_or_default();
        let own = addresses
            .iter()
            .map(|address| address.ip())
            .filter(|ip| has_address(*ip));
        match own.min_by_key(|address| (address.is_loopback(), address.is_ipv6())) {
            Some(address) if address.is_loopback() => {
                Ok(guess_cluster_address(&[]).unwrap_or(address))
            }
            Some(address) => Ok(address),
            None => Err(Error::Local(format!(
                "{HOST_VARIABLE} is {host:?}, which leads to no address of this machine; give an address"
            ))),
        }
    }

    /// The choice that the user has made through a setting or `SSS_HOST`, if any.
    fn explicit_choice(&self) -> Result<Option<Advertised>, Error> {
        let (host, reason) = match &self.host {
            Some(host) => (host.clone(), "it was given".to_owned()),
            // No other name could lead to a socket on loopback.
            None if self.bound.is_some_and(|address| address.is_loopback()) => return Ok(None),
            None => match (host_from_environment()?, &self.listening_as) {
                (Some(host), _) => (host, format!("{HOST_VARIABLE} says so")),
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

    async fn choose_for_route(&self, route: Route) -> Advertised {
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
            ..self.fit_to_certificate(choice, address).await
        }
    }

    /// On `ssl`, changes `choice` to a host that this machine's certificate is valid for.
    ///
    /// `address` is the choice's host if that is an address, and `None` if it is a name.
    async fn fit_to_certificate(&self, choice: Advertised, address: Option<IpAddr>) -> Advertised {
        if !self.uses_tls {
            return choice;
        }
        let Some(certificate) = own_certificate(&self.wires) else {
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

    /// Chooses a name. The service must listen everywhere, since other machines may resolve the
    /// name to any of this machine's addresses.
    fn named(host: String, reason: String) -> Self {
        Self {
            host,
            listen: all_interfaces(),
            reason,
            route: None,
        }
    }

    /// Whether both choices register the same host and bind the same address.
    pub(crate) fn has_same_addresses(&self, other: &Self) -> bool {
        self.host == other.host && self.listen == other.listen
    }
}

/// Returns what other machines should call this one, without consulting the directory's location.
///
/// That is `$SSS_HOST` if it is set, and otherwise the host name. If the host name is one like
/// `localhost`, it is a guess at the machine's address on the cluster's network.
pub fn public_name() -> Result<String, Error> {
    if let Some(host) = host_from_environment()? {
        return Ok(LocationField::Host.normalize(&host).into());
    }
    let name = host_name();
    if is_loopback_host(&name)
        && let Some(address) = guess_cluster_address(&[])
    {
        return Ok(address.to_string());
    }
    Ok(name)
}

/// Returns `$SSS_HOST`, or `None` if it is unset or blank. It fails if the value is not a single
/// valid host.
pub fn host_from_environment() -> Result<Option<String>, Error> {
    let host = std::env::var_os(HOST_VARIABLE).unwrap_or_default();
    let host = host.to_string_lossy().trim().to_owned();
    if host.is_empty() {
        return Ok(None);
    }
    let checked =
        check_single_host(&host).and_then(|()| crate::Location::new("any", &host, 1, "any"));
    match checked {
        Ok(_) => Ok(Some(host)),
        Err(refusal) => Err(Error::Local(format!(
            "{HOST_VARIABLE} is wrong: {}",
            refusal.message()
        ))),
    }
}
