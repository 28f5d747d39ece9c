//! Two SAGA endpoints, each on a thread with a runtime of its own.

use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use saga_message::{Bytes, Endpoint, Timeout};
use tokio::sync::oneshot;

use super::Exchange;
use crate::measure;

pub(super) fn rate(exchange: Exchange) -> Result<f64> {
    let (announce, url) = oneshot::channel();
    let server = std::thread::spawn(move || measure(serve(exchange, announce)));
    let (sent, seconds) = measure(async { send(exchange, &url.await?).await })?;
    let received = server
        .join()
        .map_err(|_| anyhow!("the server panicked"))??;
    ensure!(
        received == sent * exchange.size as u64,
        "bytes went missing"
    );
    Ok(sent as f64 / seconds)
}

async fn serve(exchange: Exchange, announce: oneshot::Sender<String>) -> Result<u64> {
    let server = Endpoint::point_to_point().build()?;
    let mut bytes = 0;
    server.listen().await?;
    let _ = announce.send(server.url());
    loop {
        let message = server.recv(Timeout::Forever).await?;
        let size = message.size();
        bytes += size as u64;
        if exchange.is_echoed || size == 0 {
            server.send(message).await?;
        }
        if size == 0 {
            server.close().await?;
            return Ok(bytes);
        }
    }
}

async fn send(exchange: Exchange, url: &str) -> Result<(u64, f64)> {
    let client = Endpoint::point_to_point().build()?;
    let data = Bytes::from(vec![7; exchange.size]);
    client.connect(url, Timeout::Forever).await?;
    let started = Instant::now();
    let mut sent = 0;
    while sent % exchange.stride() != 0 || started.elapsed() < exchange.duration {
        client.send(data.clone()).await?;
        if exchange.is_echoed {
            client.recv(Timeout::Forever).await?;
        }
        sent += 1;
    }
    client.send("").await?;
    client.recv(Timeout::Forever).await?;
    let seconds = started.elapsed().as_secs_f64();
    client.close().await?;
    Ok((sent, seconds))
}
