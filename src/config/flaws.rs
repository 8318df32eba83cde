//! Settings that parse, and cannot do what was meant.

use std::net::IpAddr;
use std::path::Path;

use rustix::fs::{Access, access};

use crate::link::{DialSpec, Transport};

/// The positions of the first two `items` that `clash`, counting from 1.
pub(crate) fn first_clash<T>(
    items: &[T],
    clash: impl Fn(&T, &T) -> bool,
) -> Option<(usize, usize)> {
    items.iter().enumerate().find_map(|(later, item)| {
        Some((items[..later].iter().position(|earlier| clash(earlier, item))? + 1, later + 1))
    })
}

/// The host of a `HOST:PORT`, as far as it is known without a name server.
#[derive(PartialEq)]
enum Host {
    Every,
    Address(IpAddr),
    Name(String),
}

/// Splits an address into its host and its port. TCP and UDP each have their own ports.
fn split(address: &str) -> (Host, (Transport, u16)) {
    let (transport, address) = Transport::of(address);
    let (host, port) = address.rsplit_once(':').unwrap_or_default();
    let host = host.trim_matches(['[', ']']).to_lowercase();
    let host = match host.parse::<IpAddr>() {
        Ok(ip) if ip.is_ipv6() && ip.is_unspecified() => Host::Every,
        Ok(ip) => Host::Address(ip.to_canonical()),
        Err(_) if host == "*" => Host::Every,
        Err(_) if host == "localhost" => Host::Address([127, 0, 0, 1].into()),
        Err(_) => Host::Name(host),
    };
    (host, (transport, port.parse().unwrap_or_default()))
}

pub(crate) fn is_same_address(a: &str, b: &str) -> bool {
    split(a) == split(b)
}

/// Whether one host cannot listen on both addresses. Port 0 is whichever port is free.
pub(crate) fn share_a_port(a: &str, b: &str) -> bool {
    let ((a, a_port), (b, b_port)) = (split(a), split(b));
    let overlap = match (&a, &b) {
        (Host::Every, _) | (_, Host::Every) => true,
        (Host::Address(IpAddr::V4(a)), Host::Address(IpAddr::V4(b))) => {
            a == b || a.is_unspecified() || b.is_unspecified()
        }
        _ => a == b,
    };
    overlap && a_port == b_port && a_port.1 != 0
}

/// Describes two paths that leave by the same uplink for the same next hop, and so fail together. Ports on
/// loopback are a trial on one machine, or lead to other tunnels.
pub(crate) fn shared_fate(paths: &[&DialSpec]) -> Option<String> {
    let (first, second) = first_clash(paths, |a, b| {
        let ((host, port), (other_host, other_port)) = (split(&a.address), split(&b.address));
        let is_loopback = matches!(host, Host::Address(ip) if ip.is_loopback());
        let is_same_hop = match a.command.is_empty() {
            true => host == other_host && (port == other_port || !is_loopback),
            false => a.command == b.command,
        };
        is_same_hop && (a.local_address, &a.interface) == (b.local_address, &b.interface)
    })?;
    Some(format!(
        "paths {first} and {second} leave by the same uplink for the same next hop, {}, so they fail together; give \
         each its own uplink, with %INTERFACE in init or `interface` in the file, or its own relay",
        paths[second - 1].address
    ))
}

/// Why this user cannot run the command that is set under `key`, if that is so.
pub(crate) fn unusable_program(key: &str, command: &[String]) -> Option<String> {
    let program = command.first()?;
    let can_run = |file: &Path| file.is_file() && access(file, Access::EXEC_OK).is_ok();
    let cause = if program.contains('/') {
        match std::fs::metadata(program) {
            _ if can_run(Path::new(program)) => return None,
            Ok(_) => "it is not an executable file; try chmod +x".to_owned(),
            Err(error) => error.to_string(),
        }
    } else {
        let folders = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
        if std::env::split_paths(&folders).any(|folder| can_run(&folder.join(program))) {
            return None;
        }
        "it is not found in PATH; install it, or give its full name".to_owned()
    };
    let has_arguments = program.contains(' ') && !Path::new(program).exists();
    let hint = if has_arguments { "; each argument must be a string of its own" } else { "" };
    Some(format!("`{key}` cannot run \"{program}\": {cause}{hint}"))
}
