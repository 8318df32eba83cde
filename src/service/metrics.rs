//! A snapshot as Prometheus metrics.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::senders::SenderSnapshot;
use super::snapshot::{AttackSnapshot, PathSnapshot, PathState, Snapshot};

/// The classic text format, which every Prometheus and promtool reads.
pub(super) fn render(snapshot: Snapshot) -> String {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(snapshot));
    let mut open_metrics = String::new();
    text::encode_registry(&mut open_metrics, &registry).expect("writing to a string cannot fail");
    // The library writes OpenMetrics, which differs here only in describing a counter without
    // its `_total`. Each family is a HELP line, a TYPE line, and its samples.
    let open_metrics = format!("\n{}", open_metrics.trim_end());
    let families = open_metrics.split("\n# HELP ").skip(1).map(|family| {
        let name = family.split(' ').next().unwrap_or_default();
        match family.contains(&format!("\n# TYPE {name} counter")) {
            true => format!("# HELP {}\n", family.replacen(name, &format!("{name}_total"), 2)),
            false => format!("# HELP {family}\n"),
        }
    });
    families.collect()
}

fn single(
    encoder: &mut DescriptorEncoder<'_>,
    name: &str,
    help: &str,
    metric: impl EncodeMetric,
) -> fmt::Result {
    metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for (name, help, value) in [
            ("vpec_healthy", "1 unless more than T paths are out.", i64::from(self.healthy)),
            ("vpec_tolerated_paths", "T, the paths that may be faulty.", self.tolerate as i64),
            ("vpec_spare_paths", "How many more paths may fail.", self.spare_paths),
            ("vpec_transfers_active", "Transfers under way.", self.transfers_active as i64),
        ] {
            single(&mut encoder, name, help, ConstGauge::new(value))?;
        }
        for (name, help, value) in [
            ("vpec_transfers_done", "Transfers that ended whole.", self.transfers_done),
            ("vpec_transfers_failed", "Transfers that did not end whole.", self.transfers_failed),
            ("vpec_blocks_decoded", "Blocks decoded.", self.blocks_decoded),
            ("vpec_blocks_repaired", "Blocks that had to be sent again.", self.blocks_repaired),
            ("vpec_blocks_erased", "Blocks delivered with erasures.", self.blocks_erased),
            ("vpec_audited_blocks", "Blocks that T + 1 paths have audited.", self.audited_blocks),
            (
                "vpec_unprotected_blocks",
                "Blocks neither certain nor audited.",
                self.unprotected_blocks,
            ),
            (
                "vpec_quorums_lowered",
                "Sessions that went on with too few paths.",
                self.quorums_lowered,
            ),
        ] {
            single(&mut encoder, name, help, ConstCounter::new(value))?;
        }
        self.encode_delivery(&mut encoder)?;
        self.encode_tunnel(&mut encoder)?;
        self.encode_live(&mut encoder)?;
        self.encode_senders(&mut encoder)?;
        self.encode_attacks(&mut encoder)?;
        self.encode_paths(&mut encoder)
    }
}

type PathCounter = (&'static str, &'static str, fn(&PathSnapshot) -> u64);

const PATH_COUNTERS: [PathCounter; 7] = [
    ("vpec_path_sent_bytes", "Bytes that the link has sent.", |path| path.sent_bytes),
    ("vpec_path_received_bytes", "Bytes that the link has received.", |path| path.received_bytes),
    ("vpec_path_sent_packets", "QUIC packets sent.", |path| path.sent_packets),
    ("vpec_path_lost_packets", "QUIC packets sent and lost.", |path| path.lost_packets),
    ("vpec_path_lies", "Packets and messages proved false.", |path| path.lies),
    ("vpec_path_suspicions", "Packets that may have been false.", |path| path.suspicions),
    ("vpec_path_late_blocks", "Blocks decoded without this path.", |path| path.late_blocks),
];

type AttackGauge = (&'static str, &'static str, fn(&AttackSnapshot) -> Option<f64>);

const ATTACK_GAUGES: [AttackGauge; 3] = [
    ("vpec_attack_active", "1 while the attack runs.", |it| Some(u8::from(it.active).into())),
    ("vpec_attack_seconds_left", "The time until the attack ends, if it has an end.", |it| {
        it.ends_in
    }),
    ("vpec_attack_fired", "How often the attack has touched the traffic.", |it| {
        Some(it.fired as f64)
    }),
];

type SenderMetric = (&'static str, &'static str, MetricType, fn(&SenderSnapshot) -> u64);

const SENDER_METRICS: [SenderMetric; 7] = {
    use MetricType::{Counter, Gauge};
    [
        ("transfers_active", "Its transfers under way.", Gauge, |it| it.transfers_active),
        ("transfers_done", "Its transfers that ended whole.", Counter, |it| it.transfers_done),
        ("transfers_failed", "Its transfers that did not.", Counter, |it| it.transfers_failed),
        ("tunnels", "Its tunnels that are up.", Gauge, |it| it.tunnels),
        ("blocks_decoded", "Its blocks decoded.", Counter, |it| it.blocks_decoded),
        ("refused", "Refusals that are known to be its own.", Counter, |it| it.refused),
        (
            "last_success_timestamp_seconds",
            "When its last transfer ended whole, or 0.",
            Gauge,
            |it| it.last_success.unwrap_or(0),
        ),
    ]
};

impl Snapshot {
    fn encode_senders(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let Some(refused) = self.refused else { return Ok(()) };
        let (name, help) = ("vpec_refused_senders", "Refusals of senders, by their cause.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (why, count) in [
            ("key", refused.key),
            ("secret", refused.secret),
            ("version", refused.version),
            ("terms", refused.terms),
        ] {
            ConstCounter::new(count).encode(family.encode_family(&[("why", why)])?)?;
        }
        for (name, help, kind, value) in
            SENDER_METRICS.into_iter().filter(|_| !self.senders.is_empty())
        {
            let name = format!("vpec_sender_{name}");
            let mut family = encoder.encode_descriptor(&name, help, None, kind)?;
            for sender in &self.senders {
                let labels = [("sender", sender.name.as_str())];
                let sample = family.encode_family(&labels)?;
                match kind {
                    MetricType::Counter => ConstCounter::new(value(sender)).encode(sample)?,
                    _ => ConstGauge::new(value(sender) as i64).encode(sample)?,
                }
            }
        }
        Ok(())
    }

    fn encode_delivery(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        for (name, help, value) in [
            (
                "vpec_delivering",
                "0 from a transfer that fails until one that ends whole.",
                self.delivering.map(u64::from),
            ),
            (
                "vpec_last_success_timestamp_seconds",
                "When a transfer last ended whole, or 0 if none has.",
                self.delivering.map(|_| self.last_success.unwrap_or(0)),
            ),
            (
                "vpec_backlog",
                "Entries that the watcher has yet to deliver or remove.",
                self.backlog,
            ),
            ("vpec_backlog_bytes", "The size of the backlog.", self.backlog_bytes),
            ("vpec_backlog_seconds", "How long its oldest entry has waited.", self.backlog_seconds),
        ] {
            if let Some(value) = value {
                single(encoder, name, help, ConstGauge::new(value as i64))?;
            }
        }
        Ok(())
    }

    fn encode_tunnel(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let Some(tunnel) = self.tunnel else { return Ok(()) };
        for (name, help, value) in [
            ("vpec_tunnel_sessions", "Tunnels that are up.", tunnel.sessions),
            ("vpec_tunnel_connections_open", "Connections being carried.", tunnel.open),
        ] {
            single(encoder, name, help, ConstGauge::new(value as i64))?;
        }
        for (name, help, value) in [
            ("vpec_tunnel_sent_bytes", "Bytes that connections put in.", tunnel.sent_bytes),
            ("vpec_tunnel_received_bytes", "Bytes handed to connections.", tunnel.received_bytes),
        ] {
            single(encoder, name, help, ConstCounter::new(value))?;
        }
        let (name, help) = ("vpec_tunnel_connections_ended", "Connections, by how they ended.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (how, count) in [
            ("closed", tunnel.closed),
            ("reset", tunnel.reset),
            ("not_permitted", tunnel.not_permitted),
            ("unreachable", tunnel.unreachable),
        ] {
            ConstCounter::new(count).encode(family.encode_family(&[("how", how)])?)?;
        }
        Ok(())
    }

    fn encode_live(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let Some(live) = &self.live else { return Ok(()) };
        let help = "Live blocks that rest on their fingerprint alone.";
        let unprotected = ConstCounter::new(live.unprotected_blocks);
        single(encoder, "vpec_live_unprotected_blocks", help, unprotected)?;
        let (name, help) = ("vpec_live_datagrams", "Datagrams, by what became of them.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (fate, count) in [
            ("sent", live.sent_datagrams),
            ("delivered", live.delivered_datagrams),
            ("lost", live.lost_datagrams),
            ("dropped", live.dropped_datagrams),
        ] {
            ConstCounter::new(count).encode(family.encode_family(&[("fate", fate)])?)?;
        }
        let (name, help) = ("vpec_live_packets", "Live packets, by what this path did with them.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (path, counts) in self.paths.iter().map(|it| it.path.to_string()).zip(&live.paths) {
            for (fate, count) in [
                ("delivered", counts.delivered_packets),
                ("lost", counts.lost_packets),
                ("late", counts.late_packets),
                ("false", counts.false_packets),
            ] {
                let labels = [("path", path.as_str()), ("fate", fate)];
                ConstCounter::new(count).encode(family.encode_family(&labels)?)?;
            }
        }
        Ok(())
    }

    fn encode_attacks(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let Some(attacks) = &self.attacks else { return Ok(()) };
        for (name, help, value) in ATTACK_GAUGES {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (attack, value) in attacks.iter().filter_map(|it| Some((it, value(it)?))) {
                let labels = [("id", attack.id.to_string()), ("attack", attack.name.clone())];
                ConstGauge::new(value).encode(family.encode_family(&labels)?)?;
            }
        }
        Ok(())
    }

    fn encode_paths(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        for (name, help, value) in PATH_COUNTERS {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for path in &self.paths {
                ConstCounter::new(value(path))
                    .encode(family.encode_family(&[("path", path.path)])?)?;
            }
        }
        let help = "The round trip to the next hop.";
        let mut family =
            encoder.encode_descriptor("vpec_path_rtt_seconds", help, None, MetricType::Gauge)?;
        for (path, rtt) in self.paths.iter().filter_map(|path| Some((path.path, path.rtt_seconds?)))
        {
            ConstGauge::new(rtt).encode(family.encode_family(&[("path", path)])?)?;
        }
        let help = "1 for the state that the path is in.";
        let mut family =
            encoder.encode_descriptor("vpec_path_state", help, None, MetricType::Gauge)?;
        for (path, state) in
            self.paths.iter().flat_map(|path| PathState::ALL.map(|state| (path, state)))
        {
            let number = path.path.to_string();
            let labels = [("path", number.as_str()), ("state", state.name())];
            ConstGauge::new(i64::from(path.state == state))
                .encode(family.encode_family(&labels)?)?;
        }
        Ok(())
    }
}
