//! A link over UDP. Messages are sent once. Only greetings and a link's own control frames are repeated.
//!
//! ```text
//! link id u128 | lane u8 | content
//! ```

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use sss_messaging::datagram::{BUFFER_BYTES, Reassembly, fragment_size, fragments, message_number};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, sleep, timeout};

use super::pipe::Target;
use super::udp_socket::{self, Path, bind};
use crate::protocol::frame::{Decoder, Frame, Kind};
use crate::protocol::{Control, Greeting, Hello, LinkId, META_BYTES, decode, encode};
use crate::shared::Shared;
use crate::{Correctness, Error, Ordering, Properties, Result, Session};

pub(crate) const MAX_MESSAGE_BYTES: usize = 8 << 20;
const HEADER_BYTES: usize = 17;
/// After this much it pauses, or it would overflow the receiver's socket with a single message.
const BURST_BYTES: usize = 96 << 10;
/// How long one of several addresses may be silent before the next has its turn.
const ADDRESS_TIME: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(100);
const TICKS_A_BEAT: u32 = 5;
pub(crate) const QUEUED_DATAGRAMS: usize = 512;

const GREETING: u8 = 0;
/// A fragment of a frame.
const FRAGMENT: u8 = 1;
/// How many control frames have arrived. It is also the heartbeat.
const ACK: u8 = 2;

fn packet(id: LinkId, lane: u8, content: &[u8]) -> Vec<u8> {
    [&id.to_le_bytes()[..], &[lane], content].concat()
}

pub(crate) fn greeting_packet(id: LinkId, greeting: &Greeting) -> Vec<u8> {
    packet(id, GREETING, &encode(greeting))
}

pub(crate) fn link_of(packet: &[u8]) -> Option<LinkId> {
    unpack(packet).map(|(id, ..)| id)
}

pub(crate) fn read_hello(packet: &[u8]) -> Option<Hello> {
    let (link, _, content) = unpack(packet).filter(|(_, lane, _)| *lane == GREETING)?;
    match decode(content) {
        Ok(Greeting::Hello(hello)) => Some(Hello { link, ..hello }),
        _ => None,
    }
}

fn unpack(packet: &[u8]) -> Option<(LinkId, u8, &[u8])> {
    let (id, rest) = packet.split_first_chunk()?;
    rest.split_first()
        .map(|(lane, content)| (LinkId::from_le_bytes(*id), *lane, content))
}

/// Says hello at each of the host's addresses in turn, until there is an answer.
///
/// The attempts do not overlap, since a server would take two of them for two peers.
pub(crate) async fn greet(
    target: &Target,
    hello: &Hello,
    session: &Session,
) -> Result<(UdpSocket, Greeting)> {
    let addresses = session.resolve(&target.host, target.port).await?;
    let mut sockets = VecDeque::new();
    let mut failure = Error::no_success("it has no address");
    for address in addresses {
        match connect(address).await {
            Ok(socket) => sockets.push_back(socket),
            Err(error) => failure = error,
        }
    }
    while let Some(socket) = sockets.pop_front() {
        match timeout(ADDRESS_TIME, greet_at(&socket, hello)).await {
            Ok(Ok(answer)) => return Ok((socket, answer)),
            Ok(Err(error)) => failure = error,
            Err(_) => sockets.push_back(socket),
        }
    }
    Err(failure)
}

async fn connect(address: SocketAddr) -> Result<UdpSocket> {
    let any: IpAddr = if address.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = bind(
        (
            if address.ip().is_loopback() {
                address.ip()
            } else {
                any
            },
            0,
        )
            .into(),
    )
    .map_err(Error::no_success)?;
    socket.connect(address).await.map_err(Error::no_success)?;
    Ok(socket)
}

async fn greet_at(socket: &UdpSocket, hello: &Hello) -> Result<Greeting> {
    let request = greeting_packet(hello.link, &Greeting::Hello(hello.clone()));
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        socket.send(&request).await.map_err(Error::no_success)?;
        let Ok(received) = timeout(2 * TICK, socket.recv(&mut buffer)).await else {
            continue;
        };
        if let Some((_, GREETING, answer)) = unpack(&buffer[..received.map_err(Error::no_success)?])
            .filter(|(id, ..)| *id == hello.link)
        {
            return decode(answer);
        }
    }
}

pub(crate) async fn run_client(shared: Arc<Shared>, id: LinkId, socket: UdpSocket) {
    let Ok(peer) = socket.peer_addr() else {
        return shared.end_link(id, "its socket is not connected");
    };
    let path = Path { peer, local: None };
    let socket = Arc::new(socket);
    let (packets, incoming) = mpsc::channel(QUEUED_DATAGRAMS);
    let mut buffer = vec![0; BUFFER_BYTES];
    let read = async {
        loop {
            // An error is the echo of a datagram that nobody took. Silence ends the link, if that goes on.
            if let Ok(length) = socket.recv(&mut buffer).await {
                drop(packets.send(buffer[..length].to_vec()).await);
            }
        }
    };
    tokio::select! {
        () = Driver::new(shared, id, socket.clone(), path, None).run(incoming) => {}
        () = read => {}
    }
}

pub(crate) struct Driver {
    shared: Arc<Shared>,
    id: LinkId,
    properties: Properties,
    socket: Arc<UdpSocket>,
    path: Path,
    /// A server's answer, for as often as the client says hello.
    welcome: Option<Vec<u8>>,
    reassembly: Reassembly,
    /// The numbers of the last frame that was sent, and of the latest message that has come.
    last_number: u64,
    latest_received: u64,
    burst: usize,
    /// Control frames that are not acknowledged yet, how many before them are, and how many have come.
    controls: VecDeque<Frame>,
    controls_acknowledged: u64,
    controls_received: u64,
}

impl Driver {
    pub(crate) fn new(
        shared: Arc<Shared>,
        id: LinkId,
        socket: Arc<UdpSocket>,
        path: Path,
        welcome: Option<Vec<u8>>,
    ) -> Self {
        let properties = shared.node().properties;
        let reassembly = Reassembly::new(2 * (MAX_MESSAGE_BYTES + META_BYTES));
        let controls = VecDeque::new();
        Self {
            shared,
            id,
            properties,
            socket,
            path,
            welcome,
            reassembly,
            last_number: 0,
            latest_received: 0,
            burst: 0,
            controls,
            controls_acknowledged: 0,
            controls_received: 0,
        }
    }

    pub(crate) async fn run(mut self, mut incoming: mpsc::Receiver<Vec<u8>>) {
        let Some(wakeup) = self
            .shared
            .node()
            .links
            .get(&self.id)
            .map(|link| link.wakeup.clone())
        else {
            return;
        };
        let mut ticks = tokio::time::interval_at(Instant::now() + TICK, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.repeat_welcome().await;
        let (mut count, mut silent) = (0u32, 0);
        let cause = loop {
            let next = self.shared.update(|node| {
                let frame = node.pop_datagram(self.id);
                node.links
                    .get(&self.id)
                    .map(|link| (frame, link.is_leaving))
            });
            let Some((frame, is_leaving)) = next else {
                return;
            };
            let is_busy = frame.is_some();
            match frame {
                Some(frame) => self.send_first_time(frame).await,
                None if is_leaving && self.controls.is_empty() => break "it hung up".to_owned(),
                None => {}
            }
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    count = count.wrapping_add(1);
                    silent += 1;
                    if TICK * silent > self.shared.settings.link_timeout {
                        break "it fell silent".into();
                    }
                    self.repeat(count.is_multiple_of(TICKS_A_BEAT)).await;
                }
                Some(packet) = incoming.recv() => {
                    silent = 0;
                    if let Err(error) = self.take(&packet).await {
                        break error.message().into();
                    }
                }
                () = std::future::ready(()), if is_busy => {}
                () = wakeup.notified() => {}
            }
        };
        self.shared.end_link(self.id, cause);
    }

    async fn take(&mut self, packet: &[u8]) -> Result<()> {
        match unpack(packet).filter(|(id, ..)| *id == self.id) {
            Some((_, GREETING, _)) => self.repeat_welcome().await,
            Some((_, ACK, count)) => {
                let new = count.try_into().ok().and_then(|count| {
                    u64::from_le_bytes(count).checked_sub(self.controls_acknowledged)
                });
                if let Some(new) = new.filter(|new| *new <= self.controls.len() as u64) {
                    self.controls.drain(..new as usize);
                    self.controls_acknowledged += new;
                }
            }
            Some((_, FRAGMENT, fragment)) => {
                let Some(frame) = self
                    .reassembly
                    .add(fragment)
                    .and_then(|bytes| self.read_frame(&bytes))
                else {
                    return Ok(());
                };
                if frame.kind == Kind::Control {
                    // Its payload is its number.
                    let is_next = frame.payload[..] == self.controls_received.to_le_bytes();
                    self.controls_received += u64::from(is_next);
                    self.send(&packet_of_count(self.id, self.controls_received))
                        .await;
                    if !is_next {
                        return Ok(());
                    }
                } else if self.properties.ordering == Ordering::Ordered {
                    let number = message_number(fragment).unwrap_or_default();
                    if number < self.latest_received {
                        return Ok(());
                    }
                    self.latest_received = number;
                }
                let arrival = self.shared.examine(frame, self.properties)?;
                self.shared
                    .update(|node| node.receive_datagram(self.id, arrival))?;
            }
            _ => {}
        }
        Ok(())
    }

    /// A damaged frame is as good as lost.
    fn read_frame(&self, mut bytes: &[u8]) -> Option<Frame> {
        let mut decoder = Decoder::new(
            self.is_verified(),
            self.shared.settings.max_message_bytes.max(8),
        );
        while !bytes.is_empty() {
            let mut space = decoder.space();
            space.put_slice(bytes.split_off(..space.remaining_mut().min(bytes.len()))?);
            if let Some(frame) = decoder.frame().ok()? {
                return Some(frame).filter(|frame| frame.kind != Kind::Ack);
            }
        }
        None
    }

    async fn send_first_time(&mut self, mut frame: Frame) {
        if frame.kind == Kind::Control {
            // There are no windows here.
            if matches!(decode(&frame.meta), Ok(Control::Release(_))) {
                return;
            }
            frame.payload = (self.controls_acknowledged + self.controls.len() as u64)
                .to_le_bytes()
                .to_vec()
                .into();
            self.controls.push_back(frame.clone());
        }
        self.send_frame(&frame).await;
    }

    async fn repeat(&mut self, with_beat: bool) {
        for frame in self.controls.iter().take(32).cloned().collect::<Vec<_>>() {
            self.send_frame(&frame).await;
        }
        if with_beat {
            self.send(&packet_of_count(self.id, self.controls_received))
                .await;
            if let Some(link) = self.shared.node().links.get_mut(&self.id) {
                link.beat();
            }
        }
        self.burst = 0;
    }

    async fn repeat_welcome(&mut self) {
        if let Some(welcome) = self.welcome.clone() {
            self.send(&welcome).await;
        }
    }

    async fn send_frame(&mut self, frame: &Frame) {
        let mut bytes = Vec::with_capacity(frame.cost() as usize);
        frame.write(self.is_verified(), &mut bytes);
        self.last_number += 1;
        for fragment in fragments(
            self.last_number,
            &bytes,
            fragment_size(self.path.peer, HEADER_BYTES),
        ) {
            self.send(&packet(self.id, FRAGMENT, &fragment)).await;
        }
    }

    /// A datagram that cannot be sent is one more that is lost.
    async fn send(&mut self, packet: &[u8]) {
        const KERNEL_OVERHEAD: usize = 768;
        drop(udp_socket::send(&self.socket, packet, self.path).await);
        self.burst += packet.len() + KERNEL_OVERHEAD;
        if self.burst >= BURST_BYTES {
            self.burst = 0;
            sleep(Duration::from_millis(1)).await;
        }
    }

    fn is_verified(&self) -> bool {
        self.properties.correctness == Correctness::Verified
    }
}

fn packet_of_count(id: LinkId, count: u64) -> Vec<u8> {
    packet(id, ACK, &count.to_le_bytes())
}
