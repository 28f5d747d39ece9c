//! DNS over TCP, where each message follows its length.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::answer::{Responder, Transport};
use crate::http::Connections;
use crate::limits::IDLE_TIMEOUT;

pub(super) async fn serve(
    listener: TcpListener,
    connections: Connections,
    responder: Arc<Responder>,
) {
    loop {
        let (mut socket, permit) = connections.accept(&listener).await;
        let responder = responder.clone();
        let converse = async move {
            while let Ok(Ok(())) = timeout(IDLE_TIMEOUT, answer_one(&mut socket, &responder)).await
            {
            }
        };
        tokio::spawn(async move {
            // This moves the whole permit into the task, which holds it until the connection ends.
            let permit = permit;
            permit.evicted.run_until_cancelled(converse).await
        });
    }
}

async fn answer_one(socket: &mut TcpStream, responder: &Responder) -> io::Result<()> {
    let mut query = vec![0; socket.read_u16().await?.into()];
    socket.read_exact(&mut query).await?;
    let mut answer = Vec::new();
    if !responder.answer(&query, Transport::Tcp, &mut answer) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let length = u16::try_from(answer.len()).map_err(io::Error::other)?;
    socket
        .write_all(&[&length.to_be_bytes()[..], &answer].concat())
        .await
}
