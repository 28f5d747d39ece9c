//! PublishSubscriber: a sensor sends on two channels, and an operator hears only the one that it
//! joined.
//!
//! `cargo run --example publish_subscriber [URL]`. With the daemons running, try the URL
//! `sss://machine-room`.

use saga_message::{Endpoint, Result, Timeout};

#[tokio::main]
async fn main() -> Result<()> {
    let room = Endpoint::publish_subscriber()
        .url(std::env::args().nth(1).unwrap_or_default())
        .build()?;
    room.listen().await?;

    let (sensor, operator) = (
        Endpoint::publish_subscriber().build()?,
        Endpoint::publish_subscriber().build()?,
    );
    sensor.connect(&room.url(), Timeout::Forever).await?;
    operator.connect(&room.url(), Timeout::Forever).await?;
    operator.join("alarms").await?;

    sensor.send_on("readings", "node016 is at 51 C").await?;
    sensor.send_on("alarms", "node017 is at 95 C").await?;

    let alarm = operator.recv(Timeout::Forever).await?;
    println!(
        "the operator got {:?} on {:?}",
        String::from_utf8_lossy(alarm.data()),
        alarm.channel()
    );
    sensor.close().await?;
    operator.close().await?;
    room.close().await
}
