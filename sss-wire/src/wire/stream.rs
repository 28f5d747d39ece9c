//! Byte streams: reading without a buffer of their own, and closing without losing the last reply.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use sss_net::tls::explain_tls;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;

/// The most that is read or written in one step.
pub(super) const STEP_BYTES: usize = 64 << 10;
const LINGER_TIMEOUT: Duration = Duration::from_secs(2);

/// A stream of bytes in both directions, such as a socket or a TLS connection.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Reads up to `BYTES` onto the stack, passes them to `take`, and returns how many there were.
#[inline(never)] // Otherwise every caller's stack frame would include the largest buffer.
pub(super) fn poll_read<const BYTES: usize>(
    stream: &mut (impl AsyncRead + Unpin),
    context: &mut Context<'_>,
    take: impl FnOnce(&[u8]),
) -> Poll<io::Result<usize>> {
    let mut scratch = [MaybeUninit::uninit(); BYTES];
    let mut scratch = ReadBuf::uninit(&mut scratch);
    match ready!(Pin::new(stream).poll_read(context, &mut scratch)) {
        // TLS peers often close with no close_notify. The framing shows whether anything was cut.
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
            return Poll::Ready(Err(explain_tls(error)));
        }
        _ => take(scratch.filled()),
    }
    Poll::Ready(Ok(scratch.filled().len()))
}

/// Ends the output, and then discards input until the peer closes too, for a short while at most.
///
/// Closing a socket that has unread input resets the connection, and a reset can destroy the last
/// reply before the peer has read it.
pub(super) async fn linger(stream: &mut impl Stream) {
    let drain = async {
        stream.shutdown().await?;
        while poll_fn(|context| poll_read::<STEP_BYTES>(stream, context, |_| {})).await? > 0 {}
        io::Result::Ok(())
    };
    drop(timeout(LINGER_TIMEOUT, drain).await);
}
