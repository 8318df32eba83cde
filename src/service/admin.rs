//! The admin endpoint: `/status`, `/metrics` and `/healthz` over HTTP.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{Method, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Extension, Json, Router};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use reqwest::redirect::Policy;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Monitor, Snapshot, metrics};
use crate::text::{escape, shorten};

/// Anyone who can reach the port may use the endpoint, so it holds few connections, and none for long.
const MAX_CONNECTIONS: usize = 32;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_MESSAGE: usize = 64 << 10;
const MAX_ANSWER: usize = 4 << 20;

/// A running endpoint. Dropping this value stops the endpoint.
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

#[derive(Debug, thiserror::Error)]
pub(crate) enum FetchError {
    #[error("{}", innermost(.0))]
    Unreachable(#[source] reqwest::Error),
    #[error("what answers there is not a vpec admin endpoint")]
    NotOurs,
    #[error("{}", escape(.0))]
    Refused(String),
}

impl From<reqwest::Error> for FetchError {
    fn from(error: reqwest::Error) -> Self {
        let has_answered = !(error.is_connect() || error.is_timeout() || error.is_builder());
        if has_answered { Self::NotOurs } else { Self::Unreachable(error) }
    }
}

/// Fetches `/status` from a running service.
pub(crate) async fn fetch_status(address: &str) -> Result<Snapshot, FetchError> {
    let snapshot: Snapshot = ask(address, Method::GET, "status", None).await?;
    Some(snapshot).filter(|it| !it.role.is_empty()).ok_or(FetchError::NotOurs)
}

/// Makes one request of a running service.
pub(crate) async fn ask<T: DeserializeOwned>(
    address: &str,
    method: Method,
    route: &str,
    body: Option<Value>,
) -> Result<T, FetchError> {
    // reqwest wants a provider for TLS, even where it speaks none.
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(Policy::none());
    let mut request = client
        .timeout(REQUEST_TIMEOUT)
        .build()?
        .request(method, format!("http://{address}/{route}"));
    if let Some(body) = body {
        request = request.header(header::CONTENT_TYPE, "application/json").body(body.to_string());
    }
    let (mut response, mut body) = (request.send().await?, Vec::new());
    while body.len() < MAX_ANSWER
        && let Some(chunk) = response.chunk().await?
    {
        body.extend(chunk);
    }
    let answer: Value = serde_json::from_slice(&body).map_err(|_| FetchError::NotOurs)?;
    match answer["message"].as_str().filter(|_| !response.status().is_success()) {
        Some(why) => Err(FetchError::Refused(shorten(why, 500).to_string())),
        None => serde_json::from_value(answer).map_err(|_| FetchError::NotOurs),
    }
}

/// Of reqwest's errors only the innermost names the cause.
fn innermost<'a>(error: &'a (dyn Error + 'static)) -> &'a dyn Error {
    error.source().map_or(error, innermost)
}
