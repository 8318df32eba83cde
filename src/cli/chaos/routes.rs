//! The proxy's own admin routes: its attacks, and its record.

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{delete, get};
use axum::{Json, Router};
use serde_json::{Value, json};

use super::orders::Entry;
use super::{describe, take};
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
}

async fn list(State(adversary): Shared) -> Json<Value> {
    Json(adversary.rules.list().iter().map(|rule| describe(rule)).collect())
}

/// It insists on the JSON content type, which a web page cannot send to another site unasked.
async fn add(State(adversary): Shared, entry: Result<Json<Entry>, JsonRejection>) -> Reply {
    let entry = match entry {
        Ok(Json(entry)) => entry,
        Err(rejection) => return error(rejection.status(), &rejection.body_text()),
    };
    let field = Field { params: adversary.params, paths: adversary.paths };
    match entry.order(field).and_then(|order| take(&adversary, order)) {
        Ok(rule) => (StatusCode::CREATED, Json(describe(&rule))),
        Err(failure) => error(StatusCode::UNPROCESSABLE_ENTITY, &failure.message),
    }
}

async fn remove(State(adversary): Shared, Path(id): Path<String>) -> Reply {
    match adversary.rules.remove(|rule| id.parse() == Ok(rule.id)).first() {
        Some(rule) => (StatusCode::OK, Json(describe(rule))),
        None => error(StatusCode::NOT_FOUND, "no attack has this id; GET /attacks lists them"),
    }
}

async fn remove_all(State(adversary): Shared) -> Json<Value> {
    Json(adversary.rules.remove(|_| true).iter().map(|rule| describe(rule)).collect())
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
