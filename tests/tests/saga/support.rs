//! Endpoints on one back end, and what the tests do with them again and again.

use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;

pub use saga_message::Topology::{Multicast, PeerToPeer, PointToPoint, PublishSubscriber};
pub use saga_message::*;
use sss_tests::{Cluster, Proxy};
pub use sss_tests::{DEADLINE, until, within};
use sss_wire::{Event, EventFilter, Location, LocationField, Paging, Since};

pub const TOPOLOGIES: [Topology; 4] = [PointToPoint, Multicast, PublishSubscriber, PeerToPeer];
pub const MIB: usize = 1 << 20;
/// The shortest link timeout that a busy machine will not run into.
pub const SHORT_LINK_TIMEOUT: Duration = Duration::from_secs(4);

/// Makes a test of each function for each back end.
macro_rules! on_back_ends {
    ($back_ends:tt: $($test:ident),+ $(,)?) => { $(on_back_ends!(@ $test $back_ends);)+ };
    (@ $test:ident [$($back_end:ident),+]) => {
        mod $test {
            $(#[tokio::test]
            async fn $back_end() {
                let testbed = super::Testbed::new(stringify!($back_end));
                super::within(Box::pin(super::$test(&testbed))).await
            })+
        }
    };
}

/// A back end, with a cluster's credentials. The daemons run only for `sss://`.
pub struct Testbed {
    pub scheme: &'static str,
    pub cluster: Cluster,
    pub session: Session,
}

impl Testbed {
    pub fn new(scheme: &'static str) -> Self {
        let cluster = Cluster::builder().wires(&["challenge", "ssl"]).configure();
        if scheme == "sss" {
            cluster.start_daemons();
        }
        Self {
            scheme,
            session: Session::new(cluster.client()),
            cluster,
        }
    }

    /// An endpoint with the strongest defaults that the back end has, and a URL of its own.
    pub fn endpoint(&self, topology: Topology) -> Builder {
        let builder = Endpoint::builder()
            .session(&self.session)
            .topology(topology);
        match self.scheme {
            "sss" => builder.url(format!("sss://test-{}", rand::random::<u32>())),
            "tcp" => builder.url("tcp://127.0.0.1"),
            _ => builder.url("udp://127.0.0.1").unreliable(),
        }
    }

    /// What the event manager's cache has of a server's group.
    pub async fn events_of(&self, server: &Endpoint) -> Vec<Event> {
        let filter = EventFilter::all().component(server.url().replace("sss://", "saga/"));
        self.cluster
            .client()
            .get_events(&[filter], Paging::since(Since::Start))
            .await
            .unwrap()
            .events
    }

    /// A proxy in front of `server`, and the URL that leads through it.
    pub async fn proxy(&self, server: &Endpoint) -> (Proxy, String) {
        let start = |target: SocketAddr| Proxy::start((target.ip(), 0).into(), target);
        let Some(name) = server
            .url()
            .strip_prefix("sss://")
            .map(|name| format!("saga/{}", name.split('#').next().unwrap()))
        else {
            let proxy = start(
                server
                    .url()
                    .strip_prefix("tcp://")
                    .unwrap()
                    .parse()
                    .unwrap(),
            );
            let url = format!("tcp://{}", proxy.address());
            return (proxy, url);
        };
        let client = self.cluster.client();
        let alias = format!("proxy-{}", rand::random::<u32>());
        let real = client.find(&name).await.unwrap().remove(0);
        let proxy = start(format!("{}:{}", real.host(), real.port()).parse().unwrap());
        let location = Location::new(
            &format!("saga/{alias}"),
            &real.host(),
            proxy.address().port(),
            "saga",
        )
        .unwrap();
        client
            .add_locations(&[location.with(LocationField::Meta, &server.url()).unwrap()])
            .await
            .unwrap();
        (proxy, format!("sss://{alias}"))
    }
}

pub async fn serving(builder: &Builder) -> Endpoint {
    let endpoint = builder.clone().build().unwrap();
    endpoint.listen().await.unwrap();
    endpoint
}

pub async fn connected(builder: &Builder, url: &str) -> Endpoint {
    let endpoint = builder.clone().build().unwrap();
    endpoint.connect(url, DEADLINE).await.unwrap();
    endpoint
}

/// A server, and clients that are connected to it.
pub async fn star<const N: usize>(builder: &Builder) -> (Endpoint, [Endpoint; N]) {
    let server = serving(builder).await;
    let mut clients = Vec::new();
    for _ in 0..N {
        clients.push(connected(builder, &server.url()).await);
    }
    if server.properties().topology == PublishSubscriber {
        until(|| {
            clients
                .iter()
                .all(|client| client.receivers().unwrap().len() == N)
        })
        .await;
    }
    (server, clients.try_into().unwrap())
}

pub async fn try_connecting(builder: &Builder, url: &str) -> Result<()> {
    builder
        .clone()
        .build()
        .unwrap()
        .connect(url, DEADLINE)
        .await
}

/// An endpoint on a runtime of its own, which vanishes with no goodbye when this is dropped.
pub struct KillableEndpoint {
    pub endpoint: Endpoint,
    runtime: Option<tokio::runtime::Runtime>,
}

impl KillableEndpoint {
    /// Starts an endpoint that connects to `url`, or serves if there is none.
    pub async fn start(testbed: &Testbed, builder: &Builder, url: Option<String>) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        // A session of its own, since its connections to the daemons die with it.
        let builder = builder
            .clone()
            .session(&Session::new(testbed.cluster.client()));
        let open = async move {
            match url {
                Some(url) => connected(&builder, &url).await,
                None => serving(&builder).await,
            }
        };
        Self {
            endpoint: runtime.spawn(open).await.unwrap(),
            runtime: Some(runtime),
        }
    }

    /// Stops its thread, with its sockets open, until the result is dropped.
    pub fn freeze(&self) -> mpsc::Sender<()> {
        let (thaw, thawed) = mpsc::channel();
        let (freezing, frozen) = mpsc::channel();
        self.runtime
            .as_ref()
            .unwrap()
            .spawn(async move { freezing.send(()).map(|()| thawed.recv()) });
        frozen.recv().unwrap();
        thaw
    }
}

impl Drop for KillableEndpoint {
    fn drop(&mut self) {
        let runtime = self.runtime.take();
        std::thread::spawn(move || drop(runtime)).join().unwrap();
    }
}

pub async fn next(endpoint: &Endpoint) -> Message {
    endpoint.recv(Timeout::Forever).await.unwrap()
}

pub async fn text(endpoint: &Endpoint) -> String {
    String::from_utf8(next(endpoint).await.data().to_vec()).unwrap()
}

/// Checks that nothing more comes from `sender`, once all that it sent has arrived.
pub async fn assert_no_more(receiver: &Endpoint, sender: &Endpoint) {
    sender.flush().await.unwrap();
    assert_eq!(receiver.test(Timeout::Now).await, Ok(None));
}

/// Bytes in which any shift, swap or change shows.
pub fn pattern(seed: usize, size: usize) -> Vec<u8> {
    let block: Vec<u8> = (0..size.min(1021))
        .map(|index| ((index + 1) * (2 * seed + 1) % 251) as u8)
        .collect();
    let mut bytes = block.repeat(size.div_ceil(1021));
    bytes.truncate(size);
    bytes
}

/// Sends messages of these sizes, each with its number as its ID.
pub async fn send_numbered(sender: &Endpoint, sizes: &[usize]) {
    for (number, size) in sizes.iter().enumerate() {
        sender
            .send(Message::new(pattern(number, *size)).with_id(number.to_string()))
            .await
            .unwrap();
    }
    sender.flush().await.unwrap();
}

pub async fn expect_numbered(receiver: &Endpoint, sizes: &[usize]) {
    for (number, size) in sizes.iter().enumerate() {
        let message = next(receiver).await;
        assert_eq!(message.id(), number.to_string());
        assert!(
            message.data() == pattern(number, *size),
            "message {number} has changed"
        );
    }
}

/// Checks that each message arrives once, whole and in order.
pub async fn transfer(sender: &Endpoint, receiver: &Endpoint, sizes: &[usize]) {
    tokio::join!(
        send_numbered(sender, sizes),
        expect_numbered(receiver, sizes)
    );
    assert_no_more(receiver, sender).await;
}

#[track_caller]
pub fn assert_fails<T: std::fmt::Debug>(
    outcome: Result<T>,
    kind: ErrorKind,
    naming: &str,
) -> Error {
    let error = outcome.unwrap_err();
    assert!(
        error.kind() == kind && error.message().contains(naming),
        "expected {kind:?} with {naming:?}, not {error}"
    );
    error
}

/// Sends these messages and flushes, and returns the peers that any of those calls named.
pub async fn peers_missed(
    sender: &Endpoint,
    messages: impl IntoIterator<Item = Vec<u8>>,
) -> Vec<String> {
    let mut outcomes = Vec::new();
    for message in messages {
        outcomes.push(sender.send(message).await);
    }
    outcomes.push(sender.flush().await);
    let mut peers = Vec::new();
    for error in outcomes.into_iter().filter_map(Result::err) {
        assert!(
            error.kind() == ErrorKind::NoSuccess && !error.peers().is_empty(),
            "{error}"
        );
        peers.extend_from_slice(error.peers());
    }
    peers.sort();
    peers.dedup();
    peers
}

pub fn sorted_urls<const N: usize>(endpoints: [&Endpoint; N]) -> Vec<String> {
    let mut urls = endpoints.map(Endpoint::url).to_vec();
    urls.sort();
    urls
}
