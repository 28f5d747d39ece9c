//! A queue manager starts a process group that ends before it can subscribe, and still learns of
//! the end.
//!
//! With `sss-ctl up` running: `cargo run --example process_group`.

use std::error::Error;
use std::process::{Command, Stdio};

use sss_wire::{Client, Component, Event, EventFilter, Received, Refusal, Request, Since};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let client = Client::from_default_config()?;
    let handler = move |_: Request| run_process_group(client.clone());
    let process_manager = Component::builder("process-manager")
        .serve(handler)
        .start()
        .await?;
    let queue_manager = Component::builder("queue-manager").start().await?;

    let reply = queue_manager
        .client()
        .call("process-manager", "<create-process-group/>")
        .await?;
    let reply = str::from_utf8(&reply)?;
    let id = reply
        .strip_prefix("<process-group id=\"")
        .and_then(|rest| rest.strip_suffix("\"/>"))
        .ok_or(reply)?;
    println!("queue-manager: started process group {id}, and subscribes only now");

    // `Since::Start` replays the cache and carries on live, so it does not matter which side is
    // quicker.
    let about_group = EventFilter::all().component("process-manager").data(id);
    let mut events = queue_manager
        .subscribe(&format!("group-{id}"), &[about_group], Since::Start)
        .await?;
    while let Some(received) = events.next().await {
        let Received::Event(event) = received else {
            return Err("the end of the process group may have been lost".into());
        };
        println!(
            "queue-manager: {} {} {}",
            event.msg(),
            event.data(),
            event.body()
        );
        if event.msg() == "process-ended" {
            break;
        }
    }

    events.unsubscribe().await?;
    queue_manager.shutdown().await?;
    Ok(process_manager.shutdown().await?)
}

/// Runs a job so short that it has ended before the reply is sent.
async fn run_process_group(client: Client) -> Result<String, Refusal> {
    let run = async {
        let mut job = Command::new("true").stdin(Stdio::null()).spawn()?;
        let id = job.id().to_string();
        client
            .publish(&Event::new("process-manager", "process-started", &id))
            .await?;
        let status = job.wait()?;
        client
            .publish(
                &Event::new("process-manager", "process-ended", &id).with_body(status.to_string()),
            )
            .await?;
        Ok::<_, Box<dyn Error + Send + Sync>>(format!("<process-group id=\"{id}\"/>"))
    };
    run.await
        .map_err(|error| Refusal::unavailable(error.to_string()))
}
