//! `up`: runs both daemons and the gateway in this process, for trying them out on one machine.
//!
//! The daemons listen only on loopback, and only on a wire that authenticates. On its first run,
//! `up` writes a configuration and a secret for this user.

use std::env;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use sss_daemon::admin::Routes;
use sss_daemon::journal::OpenError;
use sss_daemon::{Address, CommandLine, Listen, Running, Signals, Supervised};
use sss_event_manager::EventManager;
use sss_gateway::Gateway;
use sss_service_directory::ServiceDirectory;
use sss_wire::wire::Wires;
use sss_wire::{Config, EVENT_MANAGER, Location, SERVICE_DIRECTORY};

use crate::failure::ignore_closed_output;
use crate::globals::Globals;
use crate::output::{print, printable_lines};
use crate::setup::{self, DEFAULT_PORTS, shell};

const EXAMPLE_COMMANDS: [&str; 5] = [
    "status",
    "add-location process-manager --host localhost --port 7435 --ttl 300",
    "get-locations",
    "add-event node-monitor node-down --each 'node[01-03]'",
    "get-events --msg 'node-*'",
];
const EXAMPLE_EVENT: &str = r#"{"component": "node-monitor", "msg": "node-up", "data": "node01"}"#;
/// The gateway uses these ports if they are free.
const PREFERRED_HTTP_PORT: u16 = 7090;
const PREFERRED_DNS_PORT: u16 = 7053;
/// The limit on open files is split into this many parts: two for each daemon, and one for the
/// gateway.
const DESCRIPTOR_PARTS: usize = 5;

#[derive(Debug, Args)]
pub(crate) struct Up {
    /// The folder under which both daemons keep their state [default: ~/.local/state/sss]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Serve neither the status page nor DNS, which this machine's other users could read
    #[arg(long)]
    no_page: bool,
}

impl Up {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let mut signals = Signals::listen()?;
        sss_daemon::raise_descriptor_limit();
        let state = self.state_dir.or_else(sss_daemon::default_state_root);
        let state =
            state.context("there is no home folder to keep the state in; give --state-dir")?;
        let named_config = globals.config.clone().or_else(|| path_from_env("SSS_CONF"));
        // The examples are for a second terminal, which may lack this one's environment variables.
        let is_default_config =
            named_config.is_none() && path_from_env("XDG_CONFIG_HOME").is_none();
        let config_path = match named_config {
            Some(path) => path,
            None => user_configuration()?,
        };
        let config = Config::load(config_path)?;
        check_private(&config)?;

        let start_all = async {
            let admin = (!self.no_page).then(|| on_loopback(0));
            let directory = start_daemon::<ServiceDirectory>(&config, &state, admin, &[]).await?;
            let events =
                start_daemon::<EventManager>(&config, &state, None, &["--history=30d"]).await?;
            let gateway = start_gateway(&config, !self.no_page).await?;
            anyhow::Ok((directory, events, gateway))
        };
        let (directory, events, gateway) = tokio::select! {
            started = start_all => started?,
            () = signals.stop() => return Ok(()),
        };
        let text = printable_lines(&welcome_text(
            &config,
            &state,
            directory.admin_address(),
            &gateway,
            is_default_config,
        ));
        // The daemons share this thread, so a stalled reader of the output must not block it.
        let serve = async {
            ignore_closed_output(tokio::task::spawn_blocking(|| print(text)).await?)?;
            std::future::pending().await
        };
        let printed = tokio::select! {
            failed = serve => failed,
            () = signals.stop() => Ok(()),
        };
        gateway.stop().await;
        if config.locations_of(EVENT_MANAGER).next().is_some() {
            // The directory is still announcing that the gateway has gone, and would log a warning
            // if the event manager stopped first.
            directory.stop().await;
            events.stop().await;
        } else {
            // The event manager needs the directory in order to deregister.
            events.stop().await;
            directory.stop().await;
        }
        printed
    }
}

fn path_from_env(name: &str) -> Option<PathBuf> {
    env::var_os(name)
        .filter(|value| !value.is_empty())
        .map(PathBuf::from)
}

/// Returns the path of this user's configuration, and writes that file if it is missing.
/// `/etc/sss.conf` is never used, since it belongs to a real cluster.
fn user_configuration() -> Result<PathBuf> {
    let path = sss_conf::user_config_path()
        .context("there is no home folder for the configuration; give --config")?;
    if !setup::exists(&path) {
        let ports = free_ports().context("cannot find free ports on 127.0.0.1")?;
        let mut files = vec![setup::configuration(
            &path,
            Path::new(""),
            "127.0.0.1",
            ports,
            "challenge",
        )?];
        if let Some(folder) = path.parent() {
            let secret = setup::secret(folder);
            if !setup::exists(secret.path()) {
                files.push(secret);
            }
        }
        setup::create_all(&files)?;
    }
    Ok(path)
}

/// Ports for both daemons: the default ones where they are free, and otherwise any.
fn free_ports() -> std::io::Result<[u16; 2]> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let [first, second] = DEFAULT_PORTS.map(|port| bind(port).or_else(|_| bind(0)));
    Ok([first?.local_addr()?.port(), second?.local_addr()?.port()])
}

/// Refuses a configuration that would open the daemons to other machines, or to this machine's
/// other users.
fn check_private(config: &Config) -> Result<()> {
    let path = config.path().display();
    let wires = Wires::new(config.clone());
    let advice = "run sss-service-directory and sss-event-manager instead";
    ensure!(
        config.locations_of(SERVICE_DIRECTORY).next().is_some(),
        "{path} has no location of {SERVICE_DIRECTORY}; add one on 127.0.0.1"
    );
    for location in daemon_locations(config) {
        let problem = format!("{path} puts {} at {location}", location.component());
        ensure!(
            setup::is_loopback(&location.host()),
            "{problem}, but `up` listens on loopback only; use 127.0.0.1 there, or {advice}"
        );
        ensure!(
            wires.get(&location.protocol())?.authenticates(),
            "{problem}, but `up` needs a wire that authenticates; use challenge or ssl there, or {advice}"
        );
    }
    Ok(())
}

fn daemon_locations(config: &Config) -> impl Iterator<Item = &Location> {
    let directories = config.locations_of(SERVICE_DIRECTORY);
    directories.chain(config.locations_of(EVENT_MANAGER))
}

async fn start_daemon<D: Routes>(
    config: &Config,
    state: &Path,
    admin: Option<Address>,
    extra_options: &[&str],
) -> Result<Running<D>> {
    // The environment is not read, so that a variable for a real daemon, such as SSS_LISTEN, cannot
    // expose this one.
    let mut command_line = CommandLine::from_arguments([D::NAME].iter().chain(extra_options))?;
    let options = &mut command_line.common;
    options.descriptors = Some(sss_daemon::descriptor_limit() / DESCRIPTOR_PARTS * 2);
    options.config = Some(config.path().into());
    options.state_dir = Some(state.join(D::NAME));
    options.admin = admin;
    if config.locations_of(D::NAME).next().is_none() {
        // With no configured location, the daemon takes a free port on the directory's host and
        // wire, and registers that.
        let directory = config.locations_of(SERVICE_DIRECTORY).next();
        options.listen.extend(directory.map(Listen::from));
        for listen in &mut options.listen {
            listen.address.port = 0;
        }
    }
    Running::start(command_line)
        .await
        .map_err(|error| match error.downcast_ref() {
            Some(OpenError::InUse(folder)) => anyhow!(
                "{} is already running, with its state in {}; use it, or stop it first. \
             A second `up` needs its own --config and --state-dir",
                D::NAME,
                folder.display()
            ),
            _ => error.context(format!(
                "cannot start the {} of {}",
                D::NAME,
                config.path().display()
            )),
        })
}

async fn start_gateway(config: &Config, serves_dns: bool) -> Result<Gateway> {
    let start_on = |http_port, dns_port| {
        Gateway::start(sss_gateway::Options {
            config: Some(config.path().into()),
            http: Some(on_loopback(http_port)),
            dns: serves_dns.then(|| on_loopback(dns_port)),
            has_temporary_token: true,
            descriptors: Some(sss_daemon::descriptor_limit() / DESCRIPTOR_PARTS),
            ..sss_gateway::Options::default()
        })
    };
    let started = match start_on(PREFERRED_HTTP_PORT, PREFERRED_DNS_PORT).await {
        Err(_) => start_on(0, 0).await,
        started => started,
    };
    started.context("cannot start the gateway")
}

fn on_loopback(port: u16) -> Address {
    Address {
        host: Ipv4Addr::LOCALHOST.to_string(),
        port,
    }
}

/// Says where everything listens, and gives commands to try.
fn welcome_text(
    config: &Config,
    state: &Path,
    page: Option<SocketAddr>,
    gateway: &Gateway,
    is_default_config: bool,
) -> String {
    let mut text = String::from("Both daemons are running. Ctrl-C stops them.\n\n");
    for location in daemon_locations(config) {
        text += &format!("  {:19}{location}\n", location.component());
    }
    let http = gateway.address("http");
    let dns = gateway.address("dns");
    if let Some(address) = http {
        text += &format!("  {:19}{address} (HTTP)\n", "gateway");
    }
    if let Some(address) = dns {
        text += &format!("  {:19}{address} (DNS)\n", "gateway");
    }
    if let Some(address) = page {
        text += &format!("  {:19}http://{address}/\n", "status page");
    }
    text += &format!("  {:19}{}\n", "configuration", config.path().display());
    text += &format!("  {:19}{}\n", "state", state.display());

    let mut ctl = shell::program("sss-ctl");
    if !is_default_config {
        ctl += &format!(" --config {}", shell::quote(config.path()));
    }
    text += "\nTry these in a second terminal:\n\n";
    text.extend(EXAMPLE_COMMANDS.map(|command| format!("  {ctl} {command}\n")));
    text += "\nThe gateway serves programs that know nothing of SSS:\n\n";
    if let (Some(address), Some(token)) = (http, gateway.temporary_token()) {
        // The token goes as a password, because curl hides a password from `ps` but not a header.
        text += &format!("  curl --user up:{token} {address}/v1/events --data '{EXAMPLE_EVENT}'\n");
    }
    if let Some(address) = dns {
        let host = address.ip();
        let port = address.port();
        text += &format!("  dig @{host} -p {port} +short _{SERVICE_DIRECTORY}._tcp.sss SRV\n");
    }
    text + "\nThe command `watch` follows events as they come, and `--help` lists the rest.\n"
}
