//! The gateway: DNS beside dnsmasq, posting beside `durable`, and what live streams cost.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use memchr::memmem;
use sss_wire::{Client, Location};

use super::Figures;
use crate::compare::DURABLE;
use crate::connection::{Connection, Exchange};
use crate::deployment::{Deployment, Role, version_of};
use crate::load::{Load, run_all, scatter};
use crate::number::grouped;
use crate::peers::{Broker, SOURCE, Sss, System};
use crate::{Settings, measure, medians};

static BASIC: Sss = Sss("basic");

const NAMES: usize = 10_000;
const QUERIES_IN_FLIGHT: usize = 32;
const STREAMS: usize = 1000;
const STREAMED_EVENTS: u32 = 100;
/// One stream and a thousand get their events at the same pace, since a daemon that has slept works
/// slower.
const STREAMING_INTERVAL: Duration = Duration::from_millis(25);

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let mut figures = Figures::new();
    if let Some(version) = version_of("dnsmasq", "--version") {
        let [ours, theirs, ratio] = medians(settings, || resolve_on_both(settings.duration()))?;
        figures.push((
            format!("DNS answers a second among 10,000 names: the gateway, dnsmasq {version}"),
            format!("{}, {} ({ratio:.2}×)", grouped(ours), grouped(theirs)),
        ));
    }
    let [posted, direct, share] = medians(settings, || {
        let posted = measure(post(settings.duration()))?;
        let direct = measure(async {
            let load = Load::start(&BASIC, true).await?;
            load.publish(DURABLE, settings.duration()).await
        })?;
        Ok([posted, direct, posted / direct])
    })?;
    figures.push((
        "Events a second from 32 clients that each send one: posted to the gateway, `durable`"
            .into(),
        format!(
            "{}, {} ({:.0}%)",
            grouped(posted),
            grouped(direct),
            share * 100.0
        ),
    ));
    let [one, many, ratio] = medians(settings, || {
        let one = measure(cost_of_streams(1))?;
        let many = measure(cost_of_streams(STREAMS))?;
        Ok([one, many, many / one])
    })?;
    figures.push((
        "The event manager's time for an event, with live streams on a gateway: 1, 1,000".into(),
        format!("{one:.0} µs, {many:.0} µs ({ratio:.2}×)"),
    ));
    Ok(figures)
}

/// Starts a gateway that serves on `option`. Returns its port, and the header line with its token.
fn start_gateway(deployment: &mut Deployment, option: &str) -> Result<(u16, String)> {
    let token = deployment
        .ctl()?
        .args(["token", "bench", "--as=*"])
        .output()?;
    let token = String::from_utf8(token.stdout)?;
    let mut gateway = Command::new(std::env::current_exe()?.with_file_name("sss-gateway"));
    gateway.env_clear().env("SSS_LOG", "error");
    gateway.env("SSS_CONF", deployment.config_path());
    let port = deployment.start_companion(|port| {
        gateway.arg(format!("{option}=127.0.0.1:{port}"));
        gateway
    })?;
    Ok((port, format!("Authorization: Bearer {}", token.trim())))
}

fn name_of(number: usize) -> String {
    format!("agent-{number:05}")
}

fn address_of(number: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0001 + number as u32)
}

fn resolve_on_both(duration: Duration) -> Result<[f64; 3]> {
    let mut deployment = Deployment::sss("challenge", true)?;
    let mut locations = Vec::new();
    let mut hosts = String::new();
    for number in 0..NAMES {
        let name = name_of(number);
        let address = address_of(number).to_string();
        locations.push(Location::new(&name, &address, 7435, "http")?);
        hosts += &format!("{address} {name}.sss\n");
    }
    let client = Client::new(deployment.config()?);
    measure(async { Ok(client.add_locations(&locations).await?) })?;
    let hosts_file = deployment.folder().join("hosts");
    fs::write(&hosts_file, hosts)?;

    let (gateway_port, _) = start_gateway(&mut deployment, "--dns")?;
    let dnsmasq_port = deployment.start_companion(|port| {
        let mut dnsmasq = Command::new("dnsmasq");
        dnsmasq.args([
            "--no-daemon",
            "--conf-file=/dev/null",
            "--no-resolv",
            "--no-hosts",
        ]);
        dnsmasq.args([
            "--listen-address=127.0.0.1",
            "--bind-interfaces",
            "--local=/sss/",
        ]);
        dnsmasq.arg(format!("--port={port}"));
        dnsmasq.arg(format!("--addn-hosts={}", hosts_file.display()));
        dnsmasq.stderr(std::process::Stdio::null());
        dnsmasq
    })?;
    let rate = |port| {
        // The first answers wait for the names to load.
        resolve(port, duration / 10)?;
        resolve(port, duration)
    };
    let ours = rate(gateway_port)?;
    let theirs = rate(dnsmasq_port)?;
    Ok([ours, theirs, ours / theirs])
}

/// Keeps queries in flight, checks the address in each answer, and returns how many came a second.
fn resolve(port: u16, duration: Duration) -> Result<f64> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.connect((Ipv4Addr::LOCALHOST, port))?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    let queries: Vec<Vec<u8>> = (0..NAMES).map(query_for).collect();
    let mut answer = [0; 512];
    let mut sent = 0;
    let mut answered = 0;
    let started = Instant::now();
    loop {
        while sent - answered < QUERIES_IN_FLIGHT && started.elapsed() < duration {
            socket.send(&queries[scatter(sent, NAMES)])?;
            sent += 1;
        }
        if answered == sent {
            return Ok(answered as f64 / started.elapsed().as_secs_f64());
        }
        let length = socket.recv(&mut answer).context("an answer is missing")?;
        let number = u16::from_be_bytes([answer[0], answer[1]]).into();
        ensure!(
            answer[..length].ends_with(&address_of(number).octets()),
            "the answer for {} is wrong",
            name_of(number)
        );
        answered += 1;
    }
}

/// A query for an A record, with the name's number as its id.
fn query_for(number: usize) -> Vec<u8> {
    const ONE_QUESTION: &[u8] = &[1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    const ZONE_TYPE_AND_CLASS: &[u8] = b"\x03sss\0\0\x01\0\x01";
    let name = name_of(number);
    let id = (number as u16).to_be_bytes();
    [
        &id,
        ONE_QUESTION,
        &[name.len() as u8],
        name.as_bytes(),
        ZONE_TYPE_AND_CLASS,
    ]
    .concat()
}

async fn post(duration: Duration) -> Result<f64> {
    let mut deployment = BASIC.deploy(true)?;
    let (port, authorization) = start_gateway(&mut deployment, "--http")?;
    let exchange = |node| {
        let body =
            format!(r#"{{"component":"{SOURCE}","msg":"node-down","data":"node{node:05}"}}"#);
        let head = format!(
            "Host: localhost\r\n{authorization}\r\nContent-Length: {}",
            body.len()
        );
        let request = format!("POST /v1/events HTTP/1.1\r\n{head}\r\n\r\n{body}");
        Exchange::new(request, " 201 ", "{\"stored\":1}\n")
    };
    let exchanges: Vec<Exchange> = (0..DURABLE.nodes).map(exchange).collect();
    let connections = run_all((0..DURABLE.publishers).map(|_| Connection::connect(port))).await?;
    let sent = std::cell::Cell::new(0);
    let started = Instant::now();
    let run = async |mut connection: Connection| {
        while started.elapsed() < duration {
            let step = sent.replace(sent.get() + 1);
            connection.ask(&exchanges[step % exchanges.len()]).await?;
        }
        Ok(())
    };
    run_all(connections.into_iter().map(run)).await?;
    Ok(sent.get() as f64 / started.elapsed().as_secs_f64())
}

/// The event manager's processor time for each event, in microseconds. Every stream gets every
/// event.
async fn cost_of_streams(count: usize) -> Result<f64> {
    let mut load = Load::start(&BASIC, true).await?;
    let (port, authorization) = start_gateway(&mut load.deployment, "--http")?;
    let head = format!("{authorization}\r\nAccept: text/event-stream");
    let request = format!("GET /v1/events?component={SOURCE} HTTP/1.0\r\n{head}\r\n\r\n");
    let opening = Exchange::new(request, " 200 ", "\n\n");
    let mut streams = Vec::new();
    for _ in 0..count {
        let mut stream = Connection::connect(port).await?;
        stream.ask(&opening).await?;
        streams.push(stream);
    }
    let (_, mut publisher) = load.connect(Role::Events).await?;
    let event = BASIC.publish(0, &[0], true);
    let mut pace = tokio::time::interval(STREAMING_INTERVAL);
    let mut deliver = async || {
        pace.tick().await;
        publisher.ask(&event).await?;
        for stream in &mut streams {
            stream.received.clear();
            while memmem::find(&stream.received, b"}\n\n").is_none() {
                stream.read_more().await?;
            }
        }
        anyhow::Ok(())
    };
    deliver().await?;
    let before = load.deployment.cpu_seconds(Role::Events)?;
    for _ in 0..STREAMED_EVENTS {
        deliver().await?;
    }
    let seconds = load.deployment.cpu_seconds(Role::Events)? - before;
    Ok(seconds / f64::from(STREAMED_EVENTS) * 1e6)
}
