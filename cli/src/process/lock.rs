//! Locks among the processes of one machine. They are abstract sockets, which need no folder and go
//! with the last process that has them open.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use tokio::time::sleep;

const PAUSE: Duration = Duration::from_millis(25);

/// Waits until the lock of this name is free, and takes it.
pub(crate) async fn lock(name: &str) -> io::Result<OwnedFd> {
    let address = SocketAddr::from_abstract_name(format!("sss-ctl/{name}"))?;
    loop {
        match UnixDatagram::bind_addr(&address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => sleep(PAUSE).await,
            bound => return Ok(bound?.into()),
        }
    }
}
