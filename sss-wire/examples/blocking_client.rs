//! A client without async. It lists the directory, publishes an event, and reads that event back.
//!
//! With `sss-ctl up` running: `cargo run --example blocking_client`.

use sss_wire::blocking::Client;
use sss_wire::{Error, Event, EventFilter, LocationFilter, Received, Since};

fn main() -> Result<(), Error> {
    let client = Client::from_default_config()?;
    for location in client.get_locations(&[LocationFilter::all()])? {
        println!("{:?} is at {location}", location.component());
    }

    let mut watch = client.watch(&[EventFilter::all().component("backup")], Since::Now)?;
    client.publish(&Event::new("backup", "finished", "/home").with_body("4,211 files"))?;
    if let Some(Received::Event(event)) = watch.next().transpose()? {
        println!(
            "read back {:?} with the body {:?}",
            event.data(),
            event.body()
        );
    }
    Ok(())
}
