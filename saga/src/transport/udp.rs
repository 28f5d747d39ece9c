//! The task of a link over UDP.
//!
//! A message is sent once, and may be lost. Handshake messages and control frames are repeated
//! until they are answered. A control frame has its sequence number as its payload, and is accepted
//! only in order.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use sss_messaging::datagram::{BUFFER_BYTES, Reassembly, fragment_size, fragments, message_number};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, sleep, timeout};

use super::connection::Target;
use super::udp_packet::{self, ACK, FRAGMENT, HANDSHAKE, HEADER_BYTES, Packet};
use super::udp_socket::{self, Path, bind};
use crate::node::Link;
use crate::protocol::frame::{Decoder, Frame, Kind};
use crate::protocol::{Control, Handshake, Hello, LinkId, MAX_META_BYTES, decode};
use crate::shared::Shared;
use crate::{Correctness, Error, Ordering, Properties, Result, Session};

pub(crate) const MAX_MESSAGE_BYTES: usize = 8 << 20;
/// The sender pauses after this many bytes, or a single message could overflow the receiver's
/// socket.
const MAX_BURST_BYTES: usize = 96 << 10;
/// Roughly what the kernel charges a socket's buffer for a datagram, beside its data.
const KERNEL_OVERHEAD: usize = 768;
/// The limit on the control frames that are sent again in one tick.
const MAX_RESENT_CONTROLS: usize = 32;
/// How long one of several addresses may be silent before the next is tried.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);
const TICK_INTERVAL: Duration = Duration::from_millis(100);
const TICKS_PER_HEARTBEAT: u32 = 5;
pub(crate) const MAX_QUEUED_DATAGRAMS: usize = 512;

/// Says hello at each of the host's addresses in turn, until there is an answer.
///
/// The attempts do not overlap, since a server would take two of them for two peers.
pub(crate) async fn say_hello(
    target: &Target,
    hello: &Hello,
    session: &Session,
) -> Result<(UdpSocket, Handshake)> {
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
        match timeout(ADDRESS_TIMEOUT, say_hello_at(&socket, hello)).await {
            Ok(Ok(answer)) => return Ok((socket, answer)),
            Ok(Err(error)) => failure = error,
            Err(_) => sockets.push_back(socket),
        }
    }
    Err(failure)
}

async fn connect(address: SocketAddr) -> Result<UdpSocket> {
    let local_ip: IpAddr = match address.ip() {
        ip if ip.is_loopback() => ip,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = bind((local_ip, 0).into()).map_err(Error::no_success)?;
    socket.connect(address).await.map_err(Error::no_success)?;
    Ok(socket)
}

/// Repeats the hello until an answer arrives.
async fn say_hello_at(socket: &UdpSocket, hello: &Hello) -> Result<Handshake> {
    let request = udp_packet::handshake(hello.link, &Handshake::Hello(hello.clone()));
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        socket.send(&request).await.map_err(Error::no_success)?;
        let Ok(received) = timeout(2 * TICK_INTERVAL, socket.recv(&mut buffer)).await else {
            continue;
        };
        let length = received.map_err(Error::no_success)?;
        if let Some(packet) = Packet::parse(&buffer[..length])
            && packet.link == hello.link
            && packet.kind == HANDSHAKE
        {
            return decode(packet.content);
        }
    }
}

/// Runs the client's end of a link, which has a socket of its own.
pub(crate) async fn run_client(shared: Arc<Shared>, id: LinkId, socket: UdpSocket) {
    let Ok(peer) = socket.peer_addr() else {
        shared.end_link(id, "its socket is not connected");
        return;
    };
    let path = Path { peer, local: None };
    let socket = Arc::new(socket);
    let (packets, incoming) = mpsc::channel(MAX_QUEUED_DATAGRAMS);
    let mut buffer = vec![0; BUFFER_BYTES];
    let read = async {
        loop {
            // An error only says that an earlier datagram was not taken. If that lasts, silence
            // ends the link.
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
    /// On the server, the datagram to send again each time that the client repeats its hello.
    welcome: Option<Vec<u8>>,
    reassembly: Reassembly,
    /// The number of the last frame that was sent.
    last_number: u64,
    /// The number of the latest data frame that has arrived. `Ordered` drops any older one.
    latest_received: u64,
    /// The bytes sent since the last pause.
    burst_bytes: usize,
    /// The control frames that the peer has not acknowledged, oldest first.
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
        let reassembly = Reassembly::new(2 * (MAX_MESSAGE_BYTES + MAX_META_BYTES));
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
            burst_bytes: 0,
            controls: VecDeque::new(),
            controls_acknowledged: 0,
            controls_received: 0,
        }
    }

    /// Runs the link until it ends. `incoming` brings the datagrams of this link.
    pub(crate) async fn run(mut self, mut incoming: mpsc::Receiver<Vec<u8>>) {
        let Some(wakeup) = self.shared.with_link(self.id, |link| link.wakeup.clone()) else {
            return;
        };
        let mut ticks = tokio::time::interval_at(Instant::now() + TICK_INTERVAL, TICK_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.repeat_welcome().await;
        let mut tick_count = 0u32;
        let mut silent_ticks = 0;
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
                    tick_count = tick_count.wrapping_add(1);
                    silent_ticks += 1;
                    if TICK_INTERVAL * silent_ticks > self.shared.settings.link_timeout {
                        break "it fell silent".into();
                    }
                    self.resend_controls().await;
                    if tick_count.is_multiple_of(TICKS_PER_HEARTBEAT) {
                        self.send_heartbeat().await;
                    }
                    self.burst_bytes = 0;
                }
                Some(datagram) = incoming.recv() => {
                    silent_ticks = 0;
                    if let Err(error) = self.receive(&datagram).await {
                        break error.message().into();
                    }
                }
                () = std::future::ready(()), if is_busy => {}
                () = wakeup.notified() => {}
            }
        };
        self.shared.end_link(self.id, cause);
    }

    async fn receive(&mut self, datagram: &[u8]) -> Result<()> {
        let Some(packet) = Packet::parse(datagram).filter(|packet| packet.link == self.id) else {
            return Ok(());
        };
        match packet.kind {
            HANDSHAKE => self.repeat_welcome().await,
            ACK => self.receive_ack(packet.content),
            FRAGMENT => self.receive_fragment(packet.content).await?,
            _ => {}
        }
        Ok(())
    }

    /// Drops the acknowledged control frames. A stale or impossible count is ignored.
    fn receive_ack(&mut self, content: &[u8]) {
        let Ok(count) = content.try_into().map(u64::from_le_bytes) else {
            return;
        };
        if let Some(new) = count.checked_sub(self.controls_acknowledged)
            && new <= self.controls.len() as u64
        {
            self.controls.drain(..new as usize);
            self.controls_acknowledged += new;
        }
    }

    async fn receive_fragment(&mut self, fragment: &[u8]) -> Result<()> {
        let Some(frame) = self
            .reassembly
            .add(fragment)
            .and_then(|bytes| self.read_frame(&bytes))
        else {
            return Ok(());
        };
        if frame.kind == Kind::Control {
            let is_next = frame.payload[..] == self.controls_received.to_le_bytes();
            self.controls_received += u64::from(is_next);
            self.send_ack().await;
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
        let arrival = self.shared.decode_arrival(frame, self.properties)?;
        self.shared
            .update(|node| node.receive_datagram(self.id, arrival))
    }

    /// Decodes a reassembled frame. A damaged frame counts as lost.
    fn read_frame(&self, mut bytes: &[u8]) -> Option<Frame> {
        // The payload of a control frame, which is its sequence number, must never be skipped.
        let max_payload = self.shared.settings.max_message_bytes.max(8);
        let mut decoder = Decoder::new(self.is_verified(), max_payload);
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
            // UDP links have no flow control, so the peer needs no releases.
            if matches!(decode(&frame.meta), Ok(Control::Release(_))) {
                return;
            }
            let number = self.controls_acknowledged + self.controls.len() as u64;
            frame.payload = number.to_le_bytes().to_vec().into();
            self.controls.push_back(frame.clone());
        }
        self.send_frame(&frame).await;
    }

    async fn resend_controls(&mut self) {
        let oldest: Vec<Frame> = self
            .controls
            .iter()
            .take(MAX_RESENT_CONTROLS)
            .cloned()
            .collect();
        for frame in oldest {
            self.send_frame(&frame).await;
        }
    }

    async fn send_heartbeat(&mut self) {
        self.send_ack().await;
        self.shared.with_link(self.id, Link::send_heartbeat);
    }

    async fn send_ack(&mut self) {
        self.send(&udp_packet::ack(self.id, self.controls_received))
            .await;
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
        let size = fragment_size(self.path.peer, HEADER_BYTES);
        for fragment in fragments(self.last_number, &bytes, size) {
            self.send(&udp_packet::fragment(self.id, &fragment)).await;
        }
    }

    /// Sends a datagram, which counts as lost if that fails.
    async fn send(&mut self, packet: &[u8]) {
        drop(udp_socket::send(&self.socket, packet, self.path).await);
        self.burst_bytes += packet.len() + KERNEL_OVERHEAD;
        if self.burst_bytes >= MAX_BURST_BYTES {
            self.burst_bytes = 0;
            sleep(Duration::from_millis(1)).await;
        }
    }

    fn is_verified(&self) -> bool {
        self.properties.correctness == Correctness::Verified
    }
}
