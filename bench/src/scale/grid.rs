//! A round of scatter and gather over UDP, beside the same exchange on bare sockets.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sss_grid::{Grid, Station};
use sss_wire::Client;
use tokio::net::UdpSocket;

use super::Figures;
use crate::deployment::Deployment;
use crate::{Settings, measure, medians};

/// With the one that scatters, that is 64 participants.
const WORKERS: usize = 63;
const TASK_BYTES: usize = 64;

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let deployment = Deployment::sss("challenge", true)?;
    let [grid, bare] = medians(settings, || {
        let client = Client::new(deployment.config()?);
        Ok([
            measure(on_grid(client, settings.duration()))?,
            measure(on_bare_sockets(settings.duration()))?,
        ])
    })?;
    let what = "A scatter and gather of 64 bytes each among 64 participants over UDP: `sss-grid`, bare sockets";
    Ok(vec![(
        what.into(),
        format!(
            "{:.0} µs, {:.0} µs ({:.2}×)",
            grid * 1e6,
            bare * 1e6,
            grid / bare
        ),
    )])
}

/// The seconds that one round takes.
async fn time(duration: Duration, mut round: impl AsyncFnMut() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    let mut rounds = 0.0;
    while started.elapsed() < duration {
        round().await?;
        rounds += 1.0;
    }
    Ok(started.elapsed().as_secs_f64() / rounds)
}

async fn on_grid(client: Client, duration: Duration) -> Result<f64> {
    // A station each gives them a socket each, and keeps them from using memory.
    let name = format!("bench-{}", std::time::UNIX_EPOCH.elapsed()?.as_nanos());
    let join = || {
        Grid::builder(&name)
            .client(&client)
            .station(&Station::separate())
            .join()
    };
    let root = join().await?;
    let task = "x".repeat(TASK_BYTES);
    for _ in 0..WORKERS {
        let worker = join().await?;
        tokio::spawn(async move {
            while let Ok(message) = worker.receive().await {
                worker
                    .send(message.sender(), message.decode::<&str>()?)
                    .await?;
            }
            anyhow::Ok(())
        });
    }
    root.wait_for(WORKERS).await?;
    time(duration, async || {
        let mut status = root.scatter_each([&task; WORKERS]).await?;
        let answers = root.gather(&mut status, Duration::from_secs(10)).await?;
        ensure!(
            status.is_complete()
                && answers
                    .iter()
                    .all(|answer| answer.decode::<&str>().is_ok_and(|text| text == task)),
            "an answer is missing"
        );
        Ok(())
    })
    .await
}

async fn on_bare_sockets(duration: Duration) -> Result<f64> {
    let root = UdpSocket::bind("127.0.0.1:0").await?;
    let mut workers = Vec::new();
    for _ in 0..WORKERS {
        let worker = UdpSocket::bind("127.0.0.1:0").await?;
        workers.push(worker.local_addr()?);
        tokio::spawn(async move {
            let mut task = [0; TASK_BYTES];
            while let Ok((_, sender)) = worker.recv_from(&mut task).await {
                worker.send_to(&task, sender).await?;
            }
            anyhow::Ok(())
        });
    }
    time(duration, async || {
        for worker in &workers {
            root.send_to(&[7; TASK_BYTES], worker).await?;
        }
        for _ in &workers {
            ensure!(
                root.recv(&mut [0; TASK_BYTES]).await? == TASK_BYTES,
                "an answer is cut"
            );
        }
        Ok(())
    })
    .await
}
