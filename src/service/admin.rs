//! The admin endpoint: `/status`, `/metrics` and `/healthz` over HTTP.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Extension, Json, Router};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Monitor, Snapshot, metrics};

/// Anyone who can reach the port may use it, so it holds few connections, and none for long.
const MAX_CONNECTIONS: usize = 32;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_MESSAGE: usize = 64 << 10;

/// A running endpoint. Dropping it stops it.
pub(crate) struct Admin {
    pub address: SocketAddr,
    _server: AbortOnDropHandle<()>,
}

/// Serves `monitor`, and any `more` routes, at `HOST:PORT`. Each request has its peer's address
/// as an extension.
pub(crate) async fn serve(address: &str, monitor: Monitor, more: Router) -> io::Result<Admin> {
    let listener = TcpListener::bind(address).await?;
    let routes = Router::new()
        .route("/status", get(async |State(monitor): State<Monitor>| Json(monitor.snapshot())))
        .route("/metrics", get(metrics))
        .route("/healthz", get(health))
        .with_state(monitor)
        .merge(more);
    let address = listener.local_addr()?;
    Ok(Admin { address, _server: AbortOnDropHandle::new(tokio::spawn(accept(listener, routes))) })
}

async fn accept(listener: TcpListener, routes: Router) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, peer)) = listener.accept().await else {
            // Most likely the process is out of descriptors, and will have some again soon.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let routes = routes.clone().layer(Extension(peer));
        let connection = hyper::server::conn::http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_MESSAGE)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
        tokio::spawn(async move {
            let _ = timeout(REQUEST_TIMEOUT, connection).await;
            drop(place);
        });
    }
}

async fn metrics(State(monitor): State<Monitor>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        metrics::render(monitor.snapshot()),
    )
}

async fn health(State(monitor): State<Monitor>) -> impl IntoResponse {
    let snapshot = monitor.snapshot();
    if snapshot.healthy {
        return (StatusCode::OK, "ok\n".to_owned());
    }
    let out = snapshot.paths.iter().filter(|path| path.state.is_out());
    let lines = out.map(|path| format!("path {} is {}\n", path.path, path.state.name()));
    (StatusCode::SERVICE_UNAVAILABLE, lines.collect())
}

/// Fetches `/status` from a running service.
pub(crate) async fn fetch_status(address: &str) -> io::Result<Snapshot> {
    let exchange = async {
        let mut stream = TcpStream::connect(address).await?;
        // HTTP/1.0 has the server send the body as it is, and then close.
        stream.write_all(b"GET /status HTTP/1.0\r\n\r\n").await?;
        let mut response = String::new();
        stream.take(MAX_MESSAGE as u64).read_to_string(&mut response).await?;
        let body =
            response.split_once("\r\n\r\n").and_then(|(_, body)| serde_json::from_str(body).ok());
        let snapshot = body.filter(|snapshot: &Snapshot| !snapshot.role.is_empty());
        snapshot.ok_or_else(|| io::Error::other("what answers there is not a vpec admin endpoint"))
    };
    timeout(REQUEST_TIMEOUT, exchange).await?
}
