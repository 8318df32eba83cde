//! HTTP for a server that is not trusted. The server cannot redirect the client to another address, or make it
//! hold an endless answer.

use std::sync::{Arc, Once};
use std::time::Duration;

use axum::http::response::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use data_encoding::BASE64;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use md5::{Digest, Md5};
use object_store::ClientOptions;
use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use reqwest::Url;
use reqwest::redirect::Policy;
use tokio::time::{Instant, timeout};

use super::{answer, trust};
use crate::link::Backoff;
use crate::store::backends::location::{Bucket, Credentials};
use crate::store::backends::place::MAX_BODY;
use crate::store::backends::requests::{fault, root_cause};
use crate::store::error::Fault;
use crate::sys::sockets::is_loopback_host;

/// Nothing shows how far an upload has come, so it is given the time that it takes at this rate.
const SLOWEST_BYTES_PER_SECOND: u32 = 8_000;

#[derive(Clone, Debug)]
pub(super) struct Http {
    client: reqwest::Client,
    bucket: Bucket,
    credential: Arc<AwsCredential>,
    /// How long the server may be silent, or ask to be tried again.
    silence: Duration,
    versions_warning: Arc<Once>,
}

impl Http {
    pub fn new(
        bucket: &Bucket,
        credentials: &Credentials,
        silence: Duration,
    ) -> Result<Self, Fault> {
        let endpoint = bucket.endpoint.as_ref().and_then(|it| Url::parse(it).ok());
        let uses_tls = endpoint.as_ref().is_none_or(|it| it.scheme() == "https");
        let is_here = endpoint.as_ref().and_then(Url::host_str).is_some_and(is_loopback_host);
        let _ = trust::provider().install_default();
        let builder = reqwest::Client::builder()
            .user_agent(concat!("vpec/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::none())
            .connect_timeout(silence)
            .http1_only();
        let builder = match uses_tls {
            true => builder.tls_backend_preconfigured(
                trust::config().map_err(|error| Fault::Declined(error.to_string()))?,
            ),
            false => builder.tls_certs_only([]),
        };
        let builder = if is_here { builder.no_proxy() } else { builder };
        let Credentials {
            access_key_id: key_id,
            secret_access_key: secret_key,
            session_token: token,
        } = credentials.clone();
        Ok(Self {
            client: builder.build().map_err(fault)?,
            bucket: bucket.clone(),
            credential: Arc::new(AwsCredential { key_id, secret_key, token }),
            silence,
            versions_warning: Arc::new(Once::new()),
        })
    }

    /// Each request is tried again by itself, or a long listing would never get past a server that throttles.
    async fn persist(&self, mut request: HttpRequest) -> Result<HttpResponse, Fault> {
        if request.method() == Method::PUT {
            add_checksum(&mut request).await?;
        }
        let (mut backoff, mut first_refusal) = (Backoff::default(), None);
        loop {
            match self.exchange(self.signed(request.clone())?).await {
                Err(Fault::Busy(_))
                    if first_refusal.get_or_insert_with(Instant::now).elapsed() < self.silence =>
                {
                    backoff.wait().await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Signs `request` again. `object_store`'s signature lacks the checksum, and grows too old while a slow
    /// upload is tried again.
    fn signed(&self, mut request: HttpRequest) -> Result<HttpRequest, Fault> {
        let digest =
            request.headers().get("x-amz-content-sha256").and_then(|it| hex::decode(it).ok());
        request.headers_mut().remove(header::AUTHORIZATION);
        let signer = AwsAuthorizer::new(&self.credential, "s3", &self.bucket.region);
        signer.try_authorize(&mut request, digest.as_deref()).map_err(fault).map(|()| request)
    }

    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Fault> {
        let upload = Duration::from_secs(request.body().content_length() as u64);
        let limit = self.silence + upload / SLOWEST_BYTES_PER_SECOND;
        let is_listing = request.uri().query().is_some_and(|it| it.contains("list-type="));
        let may_be_absent = !is_listing && request.method() != Method::PUT;
        let range = request.headers().get(header::RANGE).cloned();
        let response = timeout(limit, self.client.call(request)).await.map_err(|_| Fault::Late)?;
        let (mut head, body) = response.map_err(broken)?.into_parts();
        let mut body = self.read(body).await?;
        if !head.status.is_success() {
            let refusal = answer::Refusal::parse(&body);
            return match head.status {
                StatusCode::NOT_FOUND if may_be_absent && refusal.code != "NoSuchBucket" => {
                    Ok(HttpResponse::from_parts(head, Vec::new().into()))
                }
                _ => Err(refusal.into_fault(&head)),
            };
        }
        if is_listing {
            answer::check_listing(&body)?;
        }
        if head.headers.get("x-amz-delete-marker").is_some_and(|it| it == "true") {
            self.versions_warning.call_once(|| {
                tracing::warn!(
                    "the bucket {} has versioning, so what vpec deletes there still takes space; give it a \
                     lifecycle rule that expires noncurrent versions and their delete markers",
                    self.bucket.name
                );
            });
        }
        if let Some(range) = range.filter(|_| head.status == StatusCode::OK) {
            cut_to_range(&range, &mut head, &mut body).ok_or(Fault::Garbled)?;
        }
        // `object_store` demands an ETag, for which vpec has no use.
        head.headers.insert(header::ETAG, HeaderValue::from_static("\"\""));
        Ok(HttpResponse::from_parts(head, body.into()))
    }

    async fn read(&self, body: HttpResponseBody) -> Result<Vec<u8>, Fault> {
        let (mut chunks, mut body) = (body.bytes_stream(), Vec::new());
        while let Some(chunk) =
            timeout(self.silence, chunks.next()).await.map_err(|_| Fault::Late)?
        {
            body.extend_from_slice(&chunk.map_err(broken)?);
            if body.len() > MAX_BODY {
                return Err(Fault::Garbled);
            }
        }
        Ok(body)
    }
}

/// A bucket with Object Lock demands a checksum, and MD5 is the one that every provider takes.
async fn add_checksum(request: &mut HttpRequest) -> Result<(), Fault> {
    let (mut hasher, mut chunks) =
        (Md5::new(), axum::body::Body::new(request.body().clone()).into_data_stream());
    while let Some(chunk) = chunks.next().await {
        hasher.update(chunk.map_err(fault)?);
    }
    let checksum = HeaderValue::from_str(&BASE64.encode(&hasher.finalize())).map_err(fault)?;
    request.headers_mut().insert("content-md5", checksum);
    Ok(())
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
    ) -> BoxFuture<'b, Result<HttpResponse, HttpError>> {
        let wrap = |fault| HttpError::new(HttpErrorKind::Unknown, fault);
        Box::pin(async move { self.persist(request).await.map_err(wrap) })
    }
}

fn broken(error: HttpError) -> Fault {
    match (error.kind(), root_cause(&error)) {
        (HttpErrorKind::Connect, why) if why.contains("certificate") => {
            Fault::Unreachable(format!("{why}; {}", trust::ADVICE))
        }
        (HttpErrorKind::Connect, why) => Fault::Unreachable(why),
        (_, why) => Fault::Busy(why),
    }
}

/// HTTP lets a server answer a request for a range with the whole key, which `object_store` refuses.
fn cut_to_range(range: &HeaderValue, head: &mut Parts, body: &mut Vec<u8>) -> Option<()> {
    head.status = StatusCode::PARTIAL_CONTENT;
    if !head.headers.contains_key(header::CONTENT_RANGE) {
        let (first, last) = range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        let (first, last) =
            (first.parse().ok()?, body.len().checked_sub(1)?.min(last.parse().ok()?));
        head.headers.insert(
            header::CONTENT_RANGE,
            format!("bytes {first}-{last}/{}", body.len()).try_into().ok()?,
        );
        *body = body.get(first..=last)?.to_vec();
        head.headers.insert(header::CONTENT_LENGTH, body.len().into());
    }
    Some(())
}
