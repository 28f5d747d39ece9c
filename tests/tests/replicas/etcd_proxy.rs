//! A proxy in front of a real etcd member that refuses some calls, as the access rules of later
//! releases do.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use http_body_util::{Either, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::service::service_fn;
use hyper::{Request, Response, client, server};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

/// A rule is given each call's method, such as `Compact`, and says whether to refuse it.
type Rule = dyn Fn(&str) -> bool + Send + Sync;

pub struct EtcdProxy {
    pub url: String,
    _runtime: Runtime,
}

impl EtcdProxy {
    pub fn start(
        member: SocketAddr,
        refuses: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind((member.ip(), 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let refuses: Arc<Rule> = Arc::new(refuses);
        let runtime = Runtime::new().unwrap();
        runtime.spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok((caller, _)) = listener.accept().await {
                tokio::spawn(relay(caller, member, refuses.clone()));
            }
        });
        Self {
            url,
            _runtime: runtime,
        }
    }
}

async fn relay(caller: TcpStream, member: SocketAddr, refuses: Arc<Rule>) -> hyper::Result<()> {
    let [caller, member] = [caller, TcpStream::connect(member).await.unwrap()].map(|socket| {
        socket.set_nodelay(true).unwrap();
        TokioIo::new(socket)
    });
    let (member, connection) = client::conn::http2::handshake(TokioExecutor::new(), member).await?;
    tokio::spawn(connection);
    let answer = move |call: Request<Incoming>| {
        let method = call.uri().path().rsplit('/').next().unwrap();
        let is_refused = tokio::task::block_in_place(|| refuses(method));
        let mut member = member.clone();
        async move {
            if is_refused {
                return hyper::Result::Ok(permission_denied().map(Either::Left));
            }
            Ok(member.send_request(call).await?.map(Either::Right))
        }
    };
    server::conn::http2::Builder::new(TokioExecutor::new())
        .serve_connection(caller, service_fn(answer))
        .await
}

fn permission_denied() -> Response<Empty<Bytes>> {
    Response::builder()
        .header("content-type", "application/grpc")
        .header("grpc-status", "7")
        .header("grpc-message", "etcdserver: permission denied")
        .body(Empty::new())
        .unwrap()
}
