//! HTTP for a server that is not trusted. It cannot redirect the client to another address, or make it
//! hold an endless answer.

use std::error::Error;
use std::net::IpAddr;
use std::pin::Pin;
use std::time::Duration;

use axum::http::{Method, StatusCode};
use futures_util::StreamExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use reqwest::Url;
use reqwest::redirect::Policy;
use tokio::time::{Instant, timeout};

use crate::link::Backoff;
use crate::store::error::Fault;
use crate::store::message::printable;

/// The longest answer, which is that of a checkpoint.
pub(super) const MAX_BODY: usize = 128 << 20;
/// Nothing shows how far an upload has come, so it is given the time that it takes at this rate.
const SLOWEST_BYTES_PER_SECOND: u32 = 8_000;

#[derive(Clone, Debug)]
pub(super) struct Http {
    client: reqwest::Client,
    /// How long the server may be silent.
    silence: Duration,
}

impl Http {
    pub fn new(endpoint: Option<&str>, silence: Duration) -> Result<Self, Fault> {
        let endpoint = endpoint.and_then(|it| Url::parse(it).ok());
        let uses_tls = endpoint.as_ref().is_none_or(|it| it.scheme() == "https");
        let is_here = endpoint.as_ref().and_then(Url::host_str).is_some_and(|host| {
            let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
            host == "localhost" || address.is_ok_and(|it| it.is_loopback())
        });
        // The notice is about post-quantum key exchange. All that is stored is sealed apart from TLS.
        #[allow(deprecated)]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = reqwest::Client::builder()
            .user_agent(concat!("vpec/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::none())
            .connect_timeout(silence)
            .http1_only();
        let builder = if uses_tls { builder } else { builder.tls_certs_only([]) };
        let builder = if is_here { builder.no_proxy() } else { builder };
        let client = builder.build().map_err(|error| Fault::Declined(root_cause(&error)))?;
        Ok(Self { client, silence })
    }

    /// Each request is tried again by itself, or a long listing would never get past a server that throttles.
    async fn persist(&self, request: HttpRequest) -> Result<HttpResponse, Fault> {
        let (mut backoff, mut first_refusal) = (Backoff::default(), None);
        loop {
            match self.exchange(request.clone()).await {
                Err(Fault::Busy(_))
                    if first_refusal.get_or_insert_with(Instant::now).elapsed()
                        < self.silence / 2 =>
                {
                    backoff.wait().await;
                }
                outcome => return outcome,
            }
        }
    }

    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Fault> {
        let upload = Duration::from_secs(request.body().content_length() as u64);
        let limit = self.silence + upload / SLOWEST_BYTES_PER_SECOND;
        let (method, sent) = (request.method().clone(), self.client.call(request));
        let response = timeout(limit, sent).await.map_err(|_| Fault::Late)?.map_err(broken)?;
        let (head, body) = response.into_parts();
        let (mut chunks, mut body) = (body.bytes_stream(), Vec::new());
        while let Some(chunk) =
            timeout(self.silence, chunks.next()).await.map_err(|_| Fault::Late)?
        {
            body.extend_from_slice(&chunk.map_err(broken)?);
            if body.len() > MAX_BODY {
                return Err(Fault::Garbled);
            }
        }
        let code = if head.status.is_success() { "".into() } else { error_code(&body) };
        let why = printable(format!("it answered {} {code}", head.status).trim_end());
        match head.status {
            status if status.is_success() => Ok(HttpResponse::from_parts(head, body.into())),
            StatusCode::NOT_FOUND if method != Method::PUT && code != "NoSuchBucket" => {
                Ok(HttpResponse::from_parts(head, Vec::new().into()))
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                Err(Fault::Declined(format!("{why}; check its credentials")))
            }
            StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT => Err(Fault::Busy(why)),
            StatusCode::NOT_IMPLEMENTED | StatusCode::INSUFFICIENT_STORAGE => {
                Err(Fault::Declined(why))
            }
            status if status.is_server_error() || code == "RequestTimeout" => Err(Fault::Busy(why)),
            status if status.is_redirection() || code == "AuthorizationHeaderMalformed" => {
                Err(Fault::Declined(format!("{why}; check the endpoint and the region in its URL")))
            }
            _ => Err(Fault::Declined(why)),
        }
    }
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

impl HttpService for Http {
    fn call<'a: 'b, 'b>(
        &'a self,
        request: HttpRequest,
    ) -> Pin<Box<dyn Future<Output = Result<HttpResponse, HttpError>> + Send + 'b>> {
        let wrap = |fault| HttpError::new(HttpErrorKind::Unknown, fault);
        Box::pin(async move { self.persist(request).await.map_err(wrap) })
    }
}

fn broken(error: HttpError) -> Fault {
    match error.kind() {
        HttpErrorKind::Connect => Fault::Unreachable(root_cause(&error)),
        _ => Fault::Busy(root_cause(&error)),
    }
}

/// The name that S3 gives to an error.
fn error_code(body: &[u8]) -> String {
    let text = String::from_utf8_lossy(&body[..body.len().min(4096)]);
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
    code.map_or(String::new(), |(code, _)| code.to_owned())
}

pub(super) fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    printable(&causes(error).last().unwrap_or(error).to_string())
}
