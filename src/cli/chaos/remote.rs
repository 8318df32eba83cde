//! A running proxy, as its admin endpoint shows it.

use axum::http::Method;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::chaos::Order;
use crate::cli::Failure;
use crate::cli::output::path_numbers;
use crate::code::{MAX_PATHS, PathSet};
use crate::service::AttackSnapshot;
use crate::service::admin::{self, FetchError};
use crate::text::escape;

pub(in crate::cli) struct RemoteProxy {
    pub address: String,
    /// The paths whose relays it stands in for.
    pub paths: PathSet,
    pub tolerate: usize,
    /// Its attacks when it was found.
    pub attacks: Vec<AttackSnapshot>,
}

impl RemoteProxy {
    pub async fn find(address: &str) -> Result<Self, Failure> {
        let status = admin::fetch_status(address).await.map_err(|error| {
            Failure::failed(format_args!(
                "no answer from {address}: {error}; was `vpec chaos` started with --admin?"
            ))
        })?;
        let attacks = status.attacks.ok_or_else(|| {
            Failure::usage(format_args!(
                "{address} is a {}; stop the relay, and start this version's `vpec chaos` in its place",
                escape(&status.role)
            ))
        })?;
        let paths = status
            .paths
            .iter()
            .filter_map(|it| it.path.checked_sub(1).filter(|it| *it < MAX_PATHS));
        Ok(Self {
            address: address.to_owned(),
            paths: paths.collect(),
            tolerate: status.tolerate,
            attacks,
        })
    }

    /// Adds an attack, whose times count from now. `entry` has a scenario's keys.
    pub async fn add(&self, mut entry: Value) -> Result<AttackSnapshot, Failure> {
        entry["from_now"] = true.into();
        self.ask(Method::POST, "attacks", Some(entry)).await
    }

    /// Adds the part of `order` that falls on this proxy's paths.
    pub async fn add_order(&self, order: &Order) -> Result<AttackSnapshot, Failure> {
        self.add(json!({
            "name": order.attack.name,
            "paths": path_numbers(order.paths & self.paths),
            "at_once": order.at_once,
            "direction": order.ways.name(),
            "length": order.length.map(|it| it.as_secs_f64()),
            "probability": order.probability,
            "delay": order.delay.as_secs_f64(),
            "rate": order.rate,
        }))
        .await
    }

    pub async fn remove(&self, id: u64) -> Result<AttackSnapshot, Failure> {
        self.ask(Method::DELETE, &format!("attacks/{id}"), None).await
    }

    pub async fn remove_all(&self) -> Result<Vec<AttackSnapshot>, Failure> {
        self.ask(Method::DELETE, "attacks", None).await
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: Option<Value>,
    ) -> Result<T, Failure> {
        admin::ask(&self.address, method, route, body).await.map_err(|error| match error {
            FetchError::Refused(_) => {
                Failure::usage(format_args!("the proxy at {} says: {error}", self.address))
            }
            _ => Failure::failed(format_args!(
                "no answer from the proxy at {}: {error}",
                self.address
            )),
        })
    }
}
