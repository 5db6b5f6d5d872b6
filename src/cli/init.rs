//! `xorcache init`: defines a cluster in etcd.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, ensure};
use clap::{Args, value_parser};
use serde_json::Value;

use super::definition::DefinitionFlags;
use super::etcd::EtcdFlags;
use super::options::{self, DEFAULT_WORKERS, MAX_WORKERS};
use super::{BadUsage, block_on, say};
use crate::cluster::{Layout, Registration, Seat, Spec};
use crate::server::etcd::{Definition, Registry};

#[derive(Args)]
#[command(args_override_self = true)]
pub struct Arguments {
    /// A node to seat; repeat it, or separate several by commas [default: those that have
    /// registered, less the spares]
    #[arg(long = "node", value_name = "NAME[@ZONE]", value_delimiter = ',')]
    #[arg(value_parser = options::seat)]
    nodes: Vec<Seat>,
    /// Worker threads per node [default: the fewest that a registered node has, or 4]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_WORKERS))]
    threads: Option<u16>,
    #[command(flatten)]
    definition: DefinitionFlags,
    #[command(flatten)]
    etcd: EtcdFlags,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let cluster = arguments.etcd.cluster().map_err(BadUsage)?;
    let registry = arguments.etcd.access().and_then(|access| Registry::new(access, cluster));
    let registry = registry.map_err(BadUsage)?;
    block_on(async {
        loop {
            let (existing, registered) = registry.read().await?;
            if let Some(existing) = existing {
                arguments.ensure_same(&existing).map_err(BadUsage)?;
                return say(&format!("cluster {cluster} is already defined in just this way\n"));
            }
            let hash_seed = u64::from_le_bytes(options::random()?);
            let defined = arguments.define(cluster, &registered, hash_seed);
            let (spec, layout) = defined.map_err(BadUsage)?;
            if registry.define(&spec, &layout).await? {
                return say(&summary(&spec, &layout));
            }
        }
    })
}

impl Arguments {
    fn define(&self, name: &str, registered: &[Registration], seed: u64) -> Result<(Spec, Layout)> {
        let offered = registered.iter().filter(|node| !node.spare);
        let mut known: Vec<_> =
            offered.map(|node| Seat { name: node.name.clone(), zone: node.zone.clone() }).collect();
        known.sort_by(|a, b| a.name.cmp(&b.name));
        let (seats, code) = (self.seats(&known)?, self.definition.code);
        ensure!(
            !self.nodes.is_empty() || seats.len() >= code.columns(),
            "{code} needs at least {} nodes, and {} have registered; start them with \
             `xorcache serve` first, or name them with --node",
            code.columns(),
            seats.len(),
        );
        let seated = registered.iter().filter(|node| seats.iter().any(|s| s.name == node.name));
        let fewest = seated.filter_map(|node| node.peer_addresses.len().try_into().ok()).min();
        let workers = self.threads.or(fewest).unwrap_or(DEFAULT_WORKERS);
        Ok(Spec::define(self.definition.settings(name, workers, seed), seats)?)
    }

    /// The seats asked for. What the flags leave open is as in `known`.
    fn seats(&self, known: &[Seat]) -> Result<Vec<Seat>> {
        let mut seats = if self.nodes.is_empty() { known } else { &self.nodes }.to_vec();
        for Seat { name, zone } in &mut seats {
            let known = known.iter().find(|known| known.name == *name);
            if let Some(known) = known.and_then(|known| known.zone.as_ref()) {
                let asked = zone.get_or_insert_with(|| known.clone());
                ensure!(asked == known, "{name} is in zone {known:?}, not {asked:?}");
            }
        }
        Ok(seats)
    }

    fn ensure_same(&self, Definition { spec, founders, .. }: &Definition) -> Result<()> {
        let refusal = |difference: String| {
            anyhow!(
                "cluster {} is already defined differently ({difference}); a definition cannot \
                 be changed, so choose another name",
                spec.name.escape_debug(),
            )
        };
        let seats = self.seats(founders).map_err(|error| refusal(error.to_string()))?;
        if names(&seats) != names(founders) {
            return Err(refusal(format!("its nodes are {}", names(founders))));
        }
        let workers = self.threads.unwrap_or(spec.lanes);
        let settings = self.definition.settings(&spec.name, workers, spec.limits.hash_seed);
        let (asked, _) = Spec::define(settings, seats)?;
        let found = differences("", &serde_json::to_value(spec)?, &serde_json::to_value(asked)?);
        if found.is_empty() { Ok(()) } else { Err(refusal(found.join("; "))) }
    }
}

fn names(seats: &[Seat]) -> String {
    let name = |Seat { name, zone }: &Seat| match zone {
        Some(zone) => format!("{name}@{zone}").escape_debug().to_string(),
        None => name.escape_debug().to_string(),
    };
    Vec::from_iter(seats.iter().map(name).collect::<BTreeSet<_>>()).join(", ")
}

fn differences(field: &str, stored: &Value, asked: &Value) -> Vec<String> {
    match stored {
        Value::Object(fields) => {
            fields.iter().flat_map(|(name, value)| differences(name, value, &asked[name])).collect()
        }
        _ if stored == asked => Vec::new(),
        _ => vec![format!("{field} is {stored}, not {asked}")],
    }
}

fn summary(spec: &Spec, layout: &Layout) -> String {
    format!(
        "defined cluster {}: {}, {} groups, {} MiB per node; failures tolerated: {}\n\
         nodes: {}\n\
         It serves once `xorcache serve` runs on each of them.\n",
        spec.name,
        spec.code,
        spec.groups,
        spec.memory_bytes >> 20,
        spec.code.parity_columns(),
        names(&layout.seats),
    )
}
