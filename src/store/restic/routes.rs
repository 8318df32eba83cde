//! Answers one request.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, Method, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::Server;
use super::request::{File, Target, has_password, may_be_from_a_page, range};
use crate::store::{Name, StoreError};
use crate::text::escape;

const VERSION_1: &str = "application/vnd.x.restic.rest.v1";
const VERSION_2: &str = "application/vnd.x.restic.rest.v2";

type Handled = Result<Response, StoreError>;

fn refuse(status: StatusCode, why: &str) -> Handled {
    Ok((status, format!("{why}\n")).into_response())
}

impl Server {
    pub(super) async fn answer(
        self: Arc<Self>,
        request: Request<hyper::body::Incoming>,
        is_own_user: bool,
    ) -> Result<Response, Infallible> {
        let asked = format!("{} {}", request.method(), escape(request.uri().path()));
        let error = match self.route(request.map(Body::new), is_own_user).await {
            Ok(response) => return Ok(response),
            Err(error) => error,
        };
        let status = match error {
            StoreError::NotFound(_) => return Ok(StatusCode::NOT_FOUND.into_response()),
            StoreError::Source(_) => StatusCode::BAD_REQUEST,
            _ if error.is_full() => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        tracing::warn!("{asked}: {error}");
        Ok((status, format!("{error}\n")).into_response())
    }

    async fn route(self: &Arc<Self>, request: Request<Body>, is_own_user: bool) -> Handled {
        let (head, body) = request.into_parts();
        match &self.options.password {
            Some(password) if !has_password(&head.headers, password) => {
                let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"vpec\"")];
                return Ok((StatusCode::UNAUTHORIZED, challenge).into_response());
            }
            None if !is_own_user => {
                tracing::warn!(
                    "refused another user of this machine; to let others in, give --password-file"
                );
                return refuse(
                    StatusCode::FORBIDDEN,
                    "without a password, it answers only the user that it runs as",
                );
            }
            None if may_be_from_a_page(&head.headers) => {
                return refuse(
                    StatusCode::FORBIDDEN,
                    "without a password, call it localhost or by its address",
                );
            }
            _ => {}
        }
        let Some(target) = Target::parse(head.uri.path()) else {
            return refuse(StatusCode::NOT_FOUND, "that is no part of a restic repository");
        };
        match (head.method, target) {
            // Folders need not be made, but restic should hear at once if the store cannot be used.
            (Method::POST, Target::Repository(config)) => {
                self.client.has(&config).await.map(|_| ().into_response())
            }
            (Method::GET, Target::Folder(prefix)) => self.list(&prefix, &head.headers).await,
            (Method::HEAD, Target::File(file)) => {
                let size = self.client.find(&file.name, None).await?.object.size;
                Ok([(header::CONTENT_LENGTH, size)].into_response())
            }
            (Method::GET, Target::File(file)) => self.read(&file.name, &head.headers).await,
            (Method::POST, Target::File(file)) => {
                let mut transfer = self.monitor.transfer();
                self.write(file, body).await.inspect(|_| transfer.done = true)
            }
            (Method::DELETE, Target::File(file))
                if self.options.is_append_only && !file.is_lock =>
            {
                refuse(StatusCode::FORBIDDEN, "this repository is append-only")
            }
            (Method::DELETE, Target::File(file)) => match self.client.remove(&file.name).await {
                // The answer to an earlier attempt may have been lost.
                Err(StoreError::NotFound(_)) => Ok(StatusCode::OK.into_response()),
                removed => {
                    self.note(removed?);
                    Ok(StatusCode::OK.into_response())
                }
            },
            _ => refuse(StatusCode::METHOD_NOT_ALLOWED, "restic does not ask that"),
        }
    }

    async fn list(&self, prefix: &str, headers: &HeaderMap) -> Handled {
        let (listed, blame) = self.client.list(prefix.as_bytes(), false).await?;
        self.note(blame);
        let has_sizes = headers.get(header::ACCEPT).is_some_and(|it| it == VERSION_2);
        let files = listed.iter().map(|it| {
            let name = String::from_utf8_lossy(&it.name.as_bytes()[prefix.len()..]);
            if has_sizes { json!({ "name": name, "size": it.object.size }) } else { json!(name) }
        });
        let kind = [(header::CONTENT_TYPE, if has_sizes { VERSION_2 } else { VERSION_1 })];
        Ok((kind, Json(files.collect::<Value>())).into_response())
    }

    async fn read(self: &Arc<Self>, name: &Name, headers: &HeaderMap) -> Handled {
        let found = self.client.find(name, None).await?;
        let size = found.object.size;
        let asked = headers.get(header::RANGE).and_then(|it| range(it.to_str().ok()?, size));
        let (status, part) = match &asked {
            Some(bytes) if !bytes.is_empty() => {
                let part = format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1);
                (StatusCode::PARTIAL_CONTENT, Some([(header::CONTENT_RANGE, part)]))
            }
            Some(_) if size > 0 => {
                let whole = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
                return Ok((StatusCode::RANGE_NOT_SATISFIABLE, whole).into_response());
            }
            _ => (StatusCode::OK, None),
        };
        let bytes = asked.filter(|it| !it.is_empty()).unwrap_or(0..size);
        let len = [(header::CONTENT_LENGTH, bytes.end - bytes.start)];
        Ok((status, part, len, self.download(name, found, bytes).await?).into_response())
    }

    /// Refuses to replace the configuration. Every other file is named after its hash, so writing it again
    /// cannot change its contents.
    async fn write(&self, file: File, body: Body) -> Handled {
        let _alone = if file.hash.is_none() { Some(self.configuring.lock().await) } else { None };
        if file.hash.is_none() && self.client.has(&file.name).await? {
            return refuse(StatusCode::FORBIDDEN, "this repository has a configuration already");
        }
        self.upload(&file, body).await.map(|()| StatusCode::OK.into_response())
    }
}
