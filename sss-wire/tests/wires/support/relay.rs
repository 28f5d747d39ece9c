//! A relay that cuts a connection into single bytes.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

/// Listens on the port that it returns, and passes one connection on to `port`.
pub(crate) async fn trickle(port: u16) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own_port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        let sockets = [
            listener.accept().await?.0,
            TcpStream::connect(("127.0.0.1", port)).await?,
        ];
        for socket in &sockets {
            socket.set_nodelay(true)?;
        }
        let [(from_client, to_client), (from_server, to_server)] =
            sockets.map(TcpStream::into_split);
        tokio::try_join!(
            pass_on(from_client, to_server),
            pass_on(from_server, to_client)
        )
    });
    own_port
}

async fn pass_on(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> io::Result<()> {
    while let Ok(byte) = from.read_u8().await {
        to.write_u8(byte).await?;
        // The reader is on this thread. One turn finds its socket ready, and the next lets it take
        // the byte.
        tokio::task::yield_now().await;
        tokio::task::yield_now().await;
    }
    Ok(())
}
