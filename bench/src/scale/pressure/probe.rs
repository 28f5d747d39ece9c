//! Two small clients that find out how long others are kept waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::connection::{Connection, Exchange};
use crate::deployment::{Deployment, Role};
use crate::peers::Sss;

const PROBE_INTERVAL: Duration = Duration::from_millis(2);

/// A reader and a writer. They have their own thread, so that making the load does not delay them.
pub(crate) struct Probe {
    is_stopped: Arc<AtomicBool>,
    thread: JoinHandle<Result<Waits>>,
}

/// The longest time to a reply.
pub(crate) struct Waits {
    pub(crate) read: Duration,
    pub(crate) write: Duration,
}

impl Probe {
    pub(crate) fn start(deployment: &Deployment, role: Role) -> Self {
        let port = deployment.port(role);
        let is_stopped = Arc::new(AtomicBool::new(false));
        let flag = is_stopped.clone();
        let probe = async move {
            let (read, write) = tokio::try_join!(
                longest_wait(port, &flag, |_| read(role)),
                longest_wait(port, &flag, |number| write(role, number))
            )?;
            Ok(Waits { read, write })
        };
        Self {
            is_stopped,
            thread: thread::spawn(|| sss_daemon::run(probe)?),
        }
    }

    pub(crate) fn stop(self) -> Result<Waits> {
        self.is_stopped.store(true, Ordering::Relaxed);
        self.thread
            .join()
            .map_err(|_| anyhow!("the probe has panicked"))?
    }
}

async fn longest_wait(
    port: u16,
    is_stopped: &AtomicBool,
    request: impl Fn(usize) -> Exchange,
) -> Result<Duration> {
    let connecting = Instant::now();
    let mut connection = Connection::connect(port).await?.answer_challenge().await?;
    let mut longest = connecting.elapsed();
    for number in (0..).take_while(|_| !is_stopped.load(Ordering::Relaxed)) {
        let exchange = request(number);
        let sent = Instant::now();
        connection.ask(&exchange).await?;
        longest = longest.max(sent.elapsed());
        tokio::time::sleep(PROBE_INTERVAL).await;
    }
    Ok(longest)
}

fn read(role: Role) -> Exchange {
    match role {
        Role::Directory => {
            let pattern = r#"<location component="probe"/>"#;
            Sss::command("get-location", "", pattern, "", "</locations>")
        }
        Role::Events => {
            let pattern = r#"<event component="probe"/>"#;
            Sss::command("get-event", r#" since="now""#, pattern, "", "</events>")
        }
    }
}

fn write(role: Role, number: usize) -> Exchange {
    match role {
        Role::Directory => Sss::add_locations([number], ""),
        Role::Events => {
            let event = r#"<event component="probe" msg="m" data="d"/>"#;
            Sss::command("add-event", r#" echo="false""#, event, "", "<events/>")
        }
    }
}
