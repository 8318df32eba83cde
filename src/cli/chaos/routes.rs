//! The proxy's own admin routes: its attacks, and its record.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get};
use axum::{Extension, Json, Router};
use serde_json::{Value, json};

use super::orders::Entry;
use super::{end, take};
use crate::chaos::Adversary;
use crate::cli::chaos::orders::Field;
use crate::cli::output::path_numbers;

type Shared = State<Arc<Adversary>>;
type Reply = (StatusCode, Json<Value>);

pub(super) fn routes(adversary: Arc<Adversary>) -> Router {
    Router::new()
        .route("/attacks", get(list).post(add).delete(remove_all))
        .route("/attacks/{id}", delete(remove))
        .route("/record", get(record))
        .route("/liars", get(liars))
        .with_state(adversary)
        .layer(from_fn(changes_only_from_loopback))
}

/// Refuses changes from other hosts: there is no password, and the address may be open to them for
/// the sake of `/metrics`.
async fn changes_only_from_loopback(
    Extension(peer): Extension<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    if request.method().is_safe() || peer.ip().to_canonical().is_loopback() {
        return next.run(request).await;
    }
    error(
        StatusCode::FORBIDDEN,
        "attacks can be changed only from loopback; reach this proxy through `ssh -L`",
    )
    .into_response()
}

async fn list(State(adversary): Shared) -> Json<Value> {
    Json(json!(adversary.rules.snapshot()))
}

/// Adds an attack. The request must have the JSON content type, which a web page cannot send to
/// another site unasked.
async fn add(State(adversary): Shared, entry: Result<Json<Entry>, JsonRejection>) -> Reply {
    let entry = match entry {
        Ok(Json(entry)) => entry,
        Err(rejection) => return error(rejection.status(), &rejection.body_text()),
    };
    let field = Field { params: adversary.params, paths: adversary.paths };
    match entry.order(field).and_then(|order| take(&adversary, order)) {
        Ok(rule) => (StatusCode::CREATED, Json(json!(rule.snapshot()))),
        Err(failure) => error(StatusCode::UNPROCESSABLE_ENTITY, &failure.message),
    }
}

async fn remove(State(adversary): Shared, Path(id): Path<String>) -> Reply {
    match end(&adversary, |rule| id.parse() == Ok(rule.id)).first() {
        Some(rule) => (StatusCode::OK, Json(json!(rule))),
        None => error(
            StatusCode::NOT_FOUND,
            "no attack has this id; `vpec attack ls` and GET /attacks list them",
        ),
    }
}

async fn remove_all(State(adversary): Shared) -> Json<Value> {
    Json(json!(end(&adversary, |_| true)))
}

async fn record(State(adversary): Shared) -> Json<Value> {
    let entries = adversary.record.entries().into_iter().map(|(id, entry)| {
        json!({
            "transfer": id.transfer,
            "block": id.block,
            "round": entry.round,
            "attack": entry.attack,
            "deed": entry.deed.name(),
            "paths": path_numbers(entry.paths),
        })
    });
    Json(entries.collect())
}

async fn liars(State(adversary): Shared) -> Json<Value> {
    Json(path_numbers(adversary.record.liars()).into())
}

fn error(status: StatusCode, message: &str) -> Reply {
    (status, Json(json!({ "message": message })))
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use hyper::service::Service;
    use hyper_util::service::TowerToHyperService;

    use super::*;
    use crate::code::{Params, PathSet};

    #[tokio::test]
    async fn another_host_may_look_but_not_change() {
        let params = Params::new(3, 1).unwrap();
        let routes = routes(Adversary::new(params, params.all_paths(), PathSet::default(), 0));
        for (method, peer, status) in [
            ("DELETE", "127.0.0.1:1", 200),
            ("DELETE", "[::ffff:127.0.0.1]:1", 200),
            ("DELETE", "192.0.2.1:1", 403),
            ("POST", "192.0.2.1:1", 403),
            ("GET", "192.0.2.1:1", 200),
        ] {
            let request = Request::builder().method(method).uri("/attacks");
            let request =
                request.extension(peer.parse::<SocketAddr>().unwrap()).body(Body::empty());
            let response = TowerToHyperService::new(routes.clone()).call(request.unwrap()).await;
            assert_eq!(response.unwrap().status(), status, "{method} from {peer}");
        }
    }
}
