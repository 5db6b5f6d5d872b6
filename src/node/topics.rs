//! The rows that `stats` shows for each topic.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::stats::Stats;
use super::{ClientOptions, Counters, Protocol};
use crate::cluster::Spec;
use crate::protocol::{Row, Topic};

/// One worker's part of an answer, or several merged.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Part {
    pub counters: Counters,
    /// About its connections, if they were asked for.
    pub rows: Vec<Row>,
}

pub fn row(name: impl Display, value: impl Display) -> Row {
    (name.to_string(), value.to_string())
}

/// There are no slabs, so all items count as one class, number 1.
pub fn rows(
    topic: Topic,
    stats: &Stats,
    conns: Vec<Row>,
    spec: &Spec,
    options: &ClientOptions,
) -> Vec<Row> {
    let counters = &stats.counters;
    match topic {
        Topic::General => stats.fields().map(|(name, figure)| row(name, figure)).collect(),
        Topic::Settings => settings(stats, spec, options),
        Topic::Items if counters.curr_items == 0 => Vec::new(),
        Topic::Items => vec![
            row("items:1:number", counters.curr_items),
            row("items:1:mem_requested", counters.bytes),
            row("items:1:evicted", counters.evictions),
            row("items:1:outofmemory", counters.store_no_memory),
            row("items:1:reclaimed", counters.reclaimed),
        ],
        Topic::Slabs => vec![row("active_slabs", 0), row("total_malloced", counters.bytes)],
        Topic::Conns => conns,
        Topic::Reset => Vec::new(),
    }
}

fn settings(stats: &Stats, spec: &Spec, options: &ClientOptions) -> Vec<Row> {
    let yes = |is_so| if is_so { "yes" } else { "no" };
    let asks = |unless| !options.credentials.is_empty() && options.protocol != unless;
    let protocol = match options.protocol {
        Protocol::Auto => "auto-negotiate",
        Protocol::Text => "ascii",
        Protocol::Binary => "binary",
    };
    vec![
        row("maxbytes", stats.process.limit_maxbytes),
        row("maxconns", stats.process.max_connections),
        row("udpport", 0),
        row("evictions", if spec.limits.evict { "on" } else { "off" }),
        row("domain_socket", options.unix_socket.as_deref().unwrap_or("NULL")),
        row("num_threads", stats.process.threads),
        row("cas_enabled", yes(!options.hides_cas)),
        row("binding_protocol", protocol),
        row("auth_enabled_sasl", yes(asks(Protocol::Text))),
        row("auth_enabled_ascii", yes(asks(Protocol::Binary))),
        row("item_size_max", spec.limits.max_value_bytes),
        row("flush_enabled", yes(!options.forbids_flush)),
        row("dump_enabled", yes(!options.forbids_dump)),
        row("cluster_code", spec.code),
        row("cluster_lease_ms", spec.lease_ms),
        row("request_timeout_ms", options.request_timeout_us(spec).unwrap_or(0).div_ceil(1000)),
    ]
}
