//! Uses one of the libraries with all its defaults:
//! `resident component|saga-serve|saga-ask|grid [URL]`.

use saga_message::{Atomicity, Builder, Endpoint, Ordering, Reliability, Timeout};
use sss_grid::Grid;
use sss_wire::{Component, LeaseNotice, Request};

type Result = std::result::Result<(), Box<dyn std::error::Error>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments[0].as_str() {
        "component" => component().await,
        "saga-serve" => saga_serve(&arguments[1]).await,
        "saga-ask" => saga_ask(&arguments[1]).await,
        _ => grid().await,
    }
}

async fn component() -> Result {
    let component = Component::builder("resident")
        .ttl(std::time::Duration::from_secs(3))
        .serve(|_: Request| async { "<here/>" })
        .start()
        .await?;
    let mut notices = component.notices();
    while let Some(notice) = notices.next().await {
        if let LeaseNotice::Moved(location) = notice {
            println!("moved to {}", location.host());
        }
    }
    Ok(())
}

fn endpoint(url: &str) -> Builder {
    match url.starts_with("udp:") {
        true => Endpoint::point_to_point()
            .reliability(Reliability::UnReliable)
            .atomicity(Atomicity::AtMostOnce)
            .ordering(Ordering::Unordered),
        false => Endpoint::point_to_point(),
    }
}

async fn saga_serve(url: &str) -> Result {
    let server = endpoint(url).url(url).build()?;
    server.listen().await?;
    println!("serving {}", server.url());
    server.recv(Timeout::Forever).await?;
    println!("got it");
    std::future::pending().await
}

async fn saga_ask(url: &str) -> Result {
    let client = endpoint(url).build()?;
    client.connect(url, Timeout::Forever).await?;
    client.send(vec![1]).await?;
    std::future::pending().await
}

async fn grid() -> Result {
    let grid = Grid::builder("pair").join().await?;
    println!("joined");
    grid.wait_for(1).await?;
    grid.send(1 - grid.rank(), &7_u8).await?;
    println!("got {}", grid.receive().await?.decode::<u8>()?);
    std::future::pending().await
}
