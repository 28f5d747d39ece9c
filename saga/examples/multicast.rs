//! Multicast: a simulation sends each step to all its viewers.
//!
//! `cargo run --example multicast [URL]`. With the daemons running, try the URL `sss://simulation`.

use saga_message::{Endpoint, Message, Result, Timeout};

#[tokio::main]
async fn main() -> Result<()> {
    let simulation = Endpoint::multicast()
        .url(std::env::args().nth(1).unwrap_or_default())
        .build()?;
    simulation.listen().await?;

    let viewers = [
        Endpoint::multicast().build()?,
        Endpoint::multicast().build()?,
    ];
    for viewer in &viewers {
        viewer.connect(&simulation.url(), Timeout::Forever).await?;
    }

    for step in 1..=3 {
        // All viewers share this one buffer.
        simulation
            .send(Message::new(vec![step; 8_000_000]).with_id(format!("step {step}")))
            .await?;
        for (number, viewer) in (1..).zip(&viewers) {
            let frame = viewer.recv(Timeout::Forever).await?;
            println!(
                "viewer {number} got {} bytes of {}",
                frame.size(),
                frame.id()
            );
        }
    }
    simulation.close().await
}
