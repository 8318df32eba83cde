//! Tells systemd how a service is doing.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use super::abstract_address;

/// As sd_notify(3). A manager that hears nothing ends the service, so a failure is logged.
pub(crate) fn tell_manager(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    let tell = || {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => abstract_address(name),
            None => SocketAddr::from_pathname(&name),
        };
        UnixDatagram::unbound()?.send_to_addr(format!("{state}\n").as_bytes(), &address?)
    };
    if let Err(error) = tell() {
        tracing::warn!("cannot send {state} to the service manager: {error}");
    }
}
