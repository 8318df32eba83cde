//! `vpec store node`.

use std::path::Path;

use axum::Router;

use crate::cli::services::{self, AdminArgs};
use crate::cli::{Exit, Outcome, Output};
use crate::config::ConfigFile;
use crate::store::config;
use crate::store::nodes::server::Server;

pub(super) fn run(path: &Path, admin: &AdminArgs, output: &Output) -> Outcome {
    let settings = config::node(&ConfigFile::read(path)?)?;
    let doing = format!("node {} is listening on", settings.index + 1);
    services::block_on(async {
        let stop = services::stop_signal()?;
        let server = Server::bind(settings)?;
        let reloads = services::on_hangup(|| {
            let file = ConfigFile::read(path)?;
            let fixed = "`number`, `listen`, `data` and [store] cannot change while the node runs";
            server
                .reload(config::node(&file)?)
                .then_some(())
                .ok_or_else(|| file.invalid(fixed).into())
        })?;
        let admin = admin.serve(&server.node.monitor, Router::new()).await?;
        services::ready(output, &doing, &[server.local_addr().to_string()], admin.as_ref());
        // Nothing needs finishing: what was acknowledged is already on disk.
        tokio::select! {
            () = server.serve() => {}
            () = reloads => {}
            () = stop.cancelled() => {}
        }
        Ok(Exit::Complete)
    })
}
