//! The processes of a run, the proxies between them, and what can be done to each.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rand::Rng;
use sss_wire::{Event, EventFilter, Paging, Received, Since};
use tokio::task::JoinHandle;

use super::{Change, History, LoggedEvent, Observation, ObservationFile, Stream, Time};
use crate::network::CLIENT_HOSTS;
use crate::{
    Answer, Cluster, ClusterBuilder, DAEMONS, DEADLINE, DIRECTORY, EVENTS, HeadNodes, Process,
    Proxy, RUNTIME, Shim, Signal, Subscriber, WIRES, command, eventually, program, request,
};

/// The cache is small, so that a stopped subscriber really loses events.
pub(super) const CACHE_EVENTS: usize = 4000;
pub(super) const PUBLISHERS: [&str; 2] = ["publisher-1", "publisher-2"];
pub(super) const SUBSCRIBERS: [&str; 4] = ["library-all", "library-odd", "raw-plain", "raw-named"];

pub(super) struct Testbed {
    actors: BTreeMap<&'static str, Process>,
    observation_files: BTreeMap<&'static str, ObservationFile>,
    /// The proxy through which each daemon and subscriber is reached.
    proxies: BTreeMap<&'static str, Proxy>,
    shims: BTreeMap<&'static str, Shim>,
    watched: Arc<Mutex<Vec<LoggedEvent>>>,
    watcher: Option<JoinHandle<()>>,
    /// This subscriber takes every delivery and answers none, for the whole run.
    _silent: Option<Subscriber>,
    /// The configuration of the actors.
    config: PathBuf,
    proxy_host: IpAddr,
    pub(super) cluster: Arc<Cluster>,
    pub(super) history: History,
}

impl Testbed {
    pub(super) fn builder() -> ClusterBuilder {
        Cluster::builder().options(&[
            "--cache-events",
            &CACHE_EVENTS.to_string(),
            "--subscriber-timeout",
            "86400",
        ])
    }

    /// Starts one of each daemon, behind a proxy and on a disk that can fail.
    pub(super) fn set_up(has_history: bool) -> Self {
        let mut builder = Self::builder();
        if has_history {
            builder = builder.options(&["--history=30d"]);
        }
        let cluster = builder.configure();
        let host = cluster.client_host;
        let proxy_host = proxy_host(cluster.client_host);
        let direct = fs::read_to_string(cluster.config_path()).unwrap();
        let config = cluster.folder().join("proxied.conf");
        fs::write(
            &config,
            direct.replace(&host.to_string(), &proxy_host.to_string()),
        )
        .unwrap();
        let mut testbed = Self::new(cluster.into(), config, proxy_host);
        testbed.history.keeps_everything = has_history;
        testbed.shims = DAEMONS
            .into_iter()
            .map(|daemon| (daemon, Shim::new(&testbed.cluster, daemon)))
            .collect();
        for daemon in DAEMONS {
            testbed.add_proxy(daemon);
        }
        for daemon in DAEMONS {
            testbed.start(daemon);
        }
        testbed.with_actors()
    }

    /// Uses replicas that are running.
    pub(super) fn on(heads: &HeadNodes) -> Self {
        heads.wait_for_current_format();
        Self::new(
            heads.all[0].clone(),
            heads.all[0].config_path(),
            CLIENT_HOSTS[1].into(),
        )
        .with_actors()
    }

    fn new(cluster: Arc<Cluster>, config: PathBuf, proxy_host: IpAddr) -> Self {
        Self {
            actors: BTreeMap::new(),
            observation_files: BTreeMap::new(),
            proxies: BTreeMap::new(),
            shims: BTreeMap::new(),
            watched: Arc::default(),
            watcher: None,
            _silent: None,
            config,
            proxy_host,
            cluster,
            history: History::default(),
        }
    }

    fn with_actors(mut self) -> Self {
        for subscriber in SUBSCRIBERS {
            self.add_proxy(subscriber);
        }
        self.start_watcher();
        self.add_subscribers();
        for publisher in PUBLISHERS {
            self.start(publisher);
        }
        self
    }

    fn add_proxy(&mut self, name: &'static str) {
        let address = self.address(name);
        self.proxies.insert(
            name,
            Proxy::start((self.proxy_host, address.port()).into(), address),
        );
    }

    pub(super) fn start(&mut self, name: &'static str) {
        let folder = self.cluster.folder();
        let proxied = &self.config;
        if let Some(shim) = self.shims.get(name) {
            let mut command = shim.command(&self.cluster);
            command
                .env("SSS_CONF", proxied)
                .env("SSS_LISTEN", format!("challenge://{}", self.address(name)));
            return self.cluster.start_command(name, &mut command);
        }
        let observation_file = folder.join(format!("{name}.observations"));
        self.observation_files
            .entry(name)
            .or_insert_with(|| ObservationFile::open(&observation_file));
        let mut actor = command(program("examples/actor"), folder);
        actor
            .env("SSS_CONF", proxied)
            .arg(name)
            .arg(observation_file);
        if SUBSCRIBERS.contains(&name) {
            actor.args([self.address(name).to_string(), self.proxy_host.to_string()]);
        }
        self.actors.insert(name, Process::spawn(&mut actor));
    }

    pub(super) fn kill(&mut self, name: &'static str) {
        match self.actors.remove(name) {
            Some(mut actor) => assert_eq!(actor.status(), None, "{name} has ended by itself"),
            None => self.cluster.kill(name),
        }
    }

    pub(super) fn signal(&self, name: &str, signal: Signal) {
        match self.actors.get(name) {
            Some(actor) => actor.signal(signal),
            None => self.cluster.signal(name, signal),
        }
    }

    pub(super) fn cut_power(&self, daemon: &str, survival_chance: f64, random: &mut impl Rng) {
        self.shims[daemon].cut_power(&self.cluster, survival_chance, random);
    }

    pub(super) fn fail_disk(&self, daemon: &str, failing: bool) {
        self.shims[daemon].set_failing(failing);
    }

    pub(super) fn cut_connections_to(&self, name: &str) {
        self.proxies[name].cut();
    }

    /// Pushes everything out of the cache, no faster than the watcher reads.
    pub(super) fn flush_cache(&self) {
        for _ in 0..4 {
            self.cluster
                .publish((0..CACHE_EVENTS / 4).map(|_| "filler"));
            self.wait_for_watcher();
        }
    }

    pub(super) fn wait_for_watcher(&self) {
        let end: sss_wire::Cursor = self.cluster.cursor().parse().unwrap();
        eventually("the watcher has caught up", || {
            self.watched
                .lock()
                .last()
                .is_some_and(|event| event.seq >= end.seq())
        });
    }

    /// Brings the history up to date with what the actors have written.
    pub(super) fn read_observations(&mut self) {
        for (name, observation_file) in &mut self.observation_files {
            match self.history.streams.get_mut(*name) {
                Some(stream) => observation_file.read_new(&mut stream.observations),
                None => observation_file
                    .read_new(self.history.publishers.entry(name.to_string()).or_default()),
            }
        }
    }

    /// Waits until `done` holds or the deadline passes. The checker later says what was missing.
    pub(super) fn wait(&mut self, deadline: Instant, done: impl Fn(&History) -> bool) {
        self.read_observations();
        while !done(&self.history) && Instant::now() < deadline {
            std::thread::sleep(std::time::Duration::from_millis(10));
            self.read_observations();
        }
    }

    /// Ends the publishers, lets everything reach the subscribers, and ends those.
    pub(super) fn drain(&mut self) {
        for publisher in PUBLISHERS {
            self.kill(publisher);
        }
        // The directory announces in order, and streams deliver in order, so these two markers come
        // last.
        self.cluster.register("last", &[]);
        eventually("the directory has announced everything", || {
            !self.cluster.announcements("last").is_empty()
        });
        self.cluster.ok(
            EVENTS,
            request(
                "add-event",
                &[("component", "schedule"), ("msg", "odd"), ("data", "end")],
            ),
        );
        let is_end = |(_, observation): &(Time, Observation)| matches!(observation, Observation::Received(data, _) if data == "end");
        self.wait(Instant::now() + DEADLINE, |history| {
            history
                .streams
                .values()
                .all(|stream| stream.observations.iter().rev().any(is_end))
        });
        self.wait_for_watcher();
        for subscriber in SUBSCRIBERS {
            self.kill(subscriber);
        }
        let is_event = |(_, observation): &(Time, Observation)| {
            matches!(observation, Observation::Acknowledged(Change::Event(_)))
        };
        assert!(
            self.history
                .publishers
                .values()
                .all(|observations| observations.iter().any(is_event)),
            "a history with no event proves nothing"
        );
    }

    /// Adds what the daemons hold now to the history.
    pub(super) fn into_history(mut self) -> History {
        self.read_observations();
        self.history.watched = self.watched.lock().clone();
        let paging = Paging::since(Since::Start).with_limit(1000);
        self.history.cached = self.read(paging);
        self.history.latest = self.read(paging.only_latest());
        self.history.held = self.held();
        std::mem::take(&mut self.history)
    }

    fn held(&self) -> BTreeSet<Change> {
        let subscriptions = self.cluster.subscriptions("silent", "data");
        let mut held: BTreeSet<Change> = subscriptions
            .into_iter()
            .map(Change::Subscription)
            .collect();
        let mut directory = self.cluster.link(DIRECTORY);
        let marks = directory.ask(request("get-maintenance", &[]));
        held.extend(marks.column("host").into_iter().map(Change::Mark));
        for location in self
            .cluster
            .find("*", &[("down", "*"), ("ttl", "*")])
            .children
        {
            let name = &location.attributes["component"];
            held.insert(Change::Location(name.clone()));
            held.extend(location.get("down").map(|_| Change::Down(name.clone())));
            // An owner shows only in that it keeps others out.
            let rival = [
                ("component", name.as_str()),
                ("host", "rival"),
                ("port", "1"),
            ];
            if location.get("ttl").is_some()
                && directory.ask(request("add-location", &rival)).get("type") == Some("conflict")
            {
                held.insert(Change::Ownership(name.clone()));
            }
        }
        held
    }

    fn read(&self, mut paging: Paging) -> Vec<LoggedEvent> {
        let client = self.cluster.client();
        let mut events = Vec::new();
        loop {
            let page = RUNTIME
                .block_on(client.get_events(&[EventFilter::all()], paging))
                .unwrap();
            events.extend(page.events.iter().map(logged));
            if !page.more {
                return events;
            }
            paging.since = Some(Since::Cursor(page.cursor));
        }
    }

    fn address(&self, name: &str) -> SocketAddr {
        match SUBSCRIBERS
            .iter()
            .position(|subscriber| *subscriber == name)
        {
            // Subscribers take the ports of the wires that this cluster does not use.
            Some(index) => (
                self.cluster.client_host,
                self.cluster.address(EVENTS, WIRES[1 + index]).port(),
            )
                .into(),
            None => self.cluster.address(name, "challenge"),
        }
    }

    fn start_watcher(&mut self) {
        let mut watch = RUNTIME
            .block_on(
                self.cluster
                    .client()
                    .watch(&[EventFilter::all()], Since::Start),
            )
            .unwrap();
        let watched = self.watched.clone();
        // A gap shows as a break in the numbers.
        self.watcher = Some(RUNTIME.spawn(async move {
            loop {
                if let Received::Event(event) = watch.next().await.unwrap() {
                    watched.lock().push(logged(&event));
                }
            }
        }));
    }

    fn add_subscribers(&mut self) {
        let silent = self
            ._silent
            .insert(Subscriber::start(&self.cluster, "silent"));
        silent.answer(Answer::Silence);
        self.cluster.subscribe("silent", &[("component", "*")]);
        for name in SUBSCRIBERS {
            let kinds = if name == "library-odd" {
                &["odd"][..]
            } else {
                &["odd", "even"]
            };
            let stream = Stream {
                kinds: kinds.iter().map(|kind| kind.to_string()).collect(),
                drops_repeats: name.starts_with("library"),
                ..Stream::default()
            };
            self.history.streams.insert(name.into(), stream);
            self.start(name);
            eventually("it has subscribed", || {
                self.read_observations();
                self.history.streams[name]
                    .observations
                    .iter()
                    .any(|(_, observation)| *observation == Observation::Started)
            });
        }
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if let Some(watcher) = &self.watcher {
            watcher.abort();
        }
    }
}

fn logged(event: &Event) -> LoggedEvent {
    LoggedEvent {
        seq: event.seq().unwrap(),
        component: event.component().into(),
        msg: event.msg().into(),
        data: event.data().into(),
    }
}

/// The address for the proxies of the cluster on `host`. No cluster has 0 as its second number.
fn proxy_host(host: IpAddr) -> IpAddr {
    let IpAddr::V4(host) = host else {
        unreachable!("clusters are on IPv4")
    };
    let [_, _, third, fourth] = host.octets();
    Ipv4Addr::new(127, 0, third.max(1), fourth).into()
}
