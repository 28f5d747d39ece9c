//! PeerToPeer: four peers form a ring, and what one says reaches each of the others once.
//!
//! `cargo run --example peer_to_peer [URL]`. With the daemons running, try the URL `sss://workers`.

use saga_message::{Endpoint, Result, Timeout};

#[tokio::main]
async fn main() -> Result<()> {
    let mut peers = Vec::new();
    for _ in 0..4 {
        let peer = Endpoint::peer_to_peer()
            .url(std::env::args().nth(1).unwrap_or_default())
            .build()?;
        peer.listen().await?;
        peers.push(peer);
    }
    for (peer, next) in peers.iter().zip(peers.iter().cycle().skip(1)) {
        peer.connect(&next.url(), Timeout::Forever).await?;
    }

    peers[0].send("checkpoint now").await?;
    for (number, peer) in peers.iter().enumerate().skip(1) {
        println!(
            "peer {number} heard {:?}",
            String::from_utf8_lossy(peer.recv(Timeout::Forever).await?.data())
        );
    }
    for peer in peers {
        peer.close().await?;
    }
    Ok(())
}
