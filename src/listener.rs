//! Serving HTTP/1.1 and HTTP/2, and so gRPC, on one port.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

/// Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 250_000;
const MAX_STREAMS: u32 = 4096;
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// How long calls under way may take to finish at shutdown.
const DRAIN: Duration = Duration::from_secs(5);

/// The other end of the connection, in every request's extensions.
#[derive(Clone, Copy, Debug)]
pub struct Peer(pub SocketAddr);

impl Peer {
    pub fn address(extensions: &http::Extensions) -> String {
        extensions.get::<Self>().map(|peer| peer.0.ip().to_canonical().to_string()).unwrap_or_default()
    }
}

pub fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // After a restart every sidecar returns at once.
    socket.listen(4096)
}

/// Serves until `shutdown`. An HTTP/2 peer is pinged every `keepalive`, and dropped if it takes as
/// long again to answer.
pub async fn serve(listener: TcpListener, router: Router, keepalive: Duration, shutdown: CancellationToken) {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(keepalive)
        .keep_alive_timeout(keepalive)
        .max_concurrent_streams(MAX_STREAMS)
        // Envoy resets a Check whenever a client gives up. Dropping the connection for that would
        // take the sidecar's access log with it.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize);
    let builder = Arc::new(builder);
    let (connections, room) = (TaskTracker::new(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));

    let accept = async {
        while let Ok(permit) = room.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let served = connection(stream, Peer(peer), builder.clone(), router.clone(), shutdown.clone());
                    connections.spawn(async move {
                        served.await;
                        drop(permit);
                    });
                }
                Err(error) => {
                    // Usually no file descriptors are left, which trying again at once cannot fix.
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(250)).await;
                }
            }
        }
    };
    shutdown.run_until_cancelled(accept).await;
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn connection(
    stream: TcpStream,
    peer: Peer,
    builder: Arc<Builder<TokioExecutor>>,
    router: Router,
    shutdown: CancellationToken,
) {
    let _ = stream.set_nodelay(true);
    // Until the first bytes tell HTTP/1.1 from HTTP/2, neither one's timer runs.
    let Some(Ok(Ok(_))) = shutdown.run_until_cancelled(timeout(HEADER_TIMEOUT, stream.peek(&mut [0]))).await else {
        return;
    };
    let service = hyper::service::service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(peer);
        router.clone().oneshot(request)
    });
    let mut served = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if shutdown.run_until_cancelled(served.as_mut()).await.is_none() {
        served.as_mut().graceful_shutdown();
        let _ = timeout(DRAIN, served).await;
    }
}
