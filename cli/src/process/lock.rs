//! Named locks among the processes of one machine.
//!
//! A lock is an abstract socket, which needs no folder and is freed when the last process closes
//! it.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use tokio::time::sleep;

const RETRY_INTERVAL: Duration = Duration::from_millis(25);

/// Waits until the lock of this name is free, and takes it.
pub(crate) async fn lock(name: &str) -> io::Result<OwnedFd> {
    let address = SocketAddr::from_abstract_name(format!("sss-ctl/{name}"))?;
    loop {
        match UnixDatagram::bind_addr(&address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => sleep(RETRY_INTERVAL).await,
            bound => return Ok(bound?.into()),
        }
    }
}
