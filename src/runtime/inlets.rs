//! Makes the supply of links for each of a receiver's paths.

use std::sync::Arc;

use super::error::PathError;
use crate::config::Inlet;
use crate::config::flaws::share_a_port;
use crate::link::{Listener, Maker, Service, Supply, Waiter};

/// Paths that listen on the same port share its socket.
pub(super) fn supply(inlets: &[Inlet]) -> Result<Vec<Arc<Supply>>, PathError> {
    let mut supplies = vec![None; inlets.len()];
    for (path, inlet) in inlets.iter().enumerate() {
        match inlet {
            _ if supplies[path].is_some() => {}
            Inlet::Wait(spec) => {
                supplies[path] = Some(Supply::new(Maker::Waits(Waiter::new(spec.clone()).into())));
            }
            Inlet::Listen(first) => {
                let sharing = inlets.iter().enumerate().filter_map(|(other, inlet)| match inlet {
                    Inlet::Listen(spec)
                        if other == path || share_a_port(&first.address, &spec.address) =>
                    {
                        Some((other, spec.clone()))
                    }
                    _ => None,
                });
                let (paths, specs): (Vec<_>, Vec<_>) = sharing.unzip();
                let listeners = Listener::share(specs, Service::Transfer, |socket| socket)
                    .map_err(|source| PathError { path, source })?;
                for (path, listener) in paths.into_iter().zip(listeners) {
                    supplies[path] = Some(Supply::listening(listener));
                }
            }
        }
    }
    Ok(supplies.into_iter().flatten().collect())
}
