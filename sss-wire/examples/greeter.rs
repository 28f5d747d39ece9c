//! A whole component: it answers requests, publishes, and prints the events that it subscribes to.
//!
//! With `sss-ctl up` running: `cargo run --example greeter`. Then try
//! `echo '<hello/>' | sss-ctl send greeter` and `sss-ctl add-event health-check node-down node017`.

use sss_wire::{Component, Error, EventFilter, Received, Request, Since};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let answer =
        |request: Request| async move { format!("<greeting bytes=\"{}\"/>", request.body().len()) };
    let component = Component::builder("greeter").serve(answer).start().await?;
    let mut failures = component
        .subscribe(
            "failures",
            &[EventFilter::all().msg("node-down")],
            Since::Now,
        )
        .await?;
    component
        .publish("started", &component.location().host())
        .await?;

    loop {
        tokio::select! {
            Some(received) = failures.next() => match received {
                Received::Event(event) => println!("{:?} is down", event.data()),
                Received::Gap(gap) => println!("{gap}"),
            },
            _ = tokio::signal::ctrl_c() => break,
        }
    }
    failures.close().await?;
    component.shutdown().await
}
