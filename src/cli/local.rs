//! `xorcache local`: a whole cluster on this machine.

use std::cell::RefCell;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};
use clap::{ArgAction, Args, Subcommand, value_parser};

use super::clients::ClientFlags;
use super::definition::DefinitionFlags;
use super::local_secret::{self, Deposit};
use super::options::{self, Common, MAX_WORKERS};
use super::snapshot_flags::SnapshotFlags;
use super::{BadUsage, local_resize};
use crate::cluster::{Records, Seat, Spec};
use crate::server::local::{self, Event, Plan};
use crate::server::snapshot::{self, Settings};
use crate::server::{Config, log};
use crate::sys::Transport;

/// Where each kind of port begins, and the last ends, counted from `-p`.
pub const ADMIN_PORTS: u16 = 100;
const PEER_PORTS: u16 = 200;
pub const END_OF_PORTS: u16 = 400;

/// How many nodes of this many workers there are ports for.
pub fn most_nodes(workers: u16) -> u16 {
    ((END_OF_PORTS - PEER_PORTS) / workers.max(1)).min(ADMIN_PORTS)
}

pub fn name_of(node: u16) -> String {
    format!("node-{node}")
}

#[derive(Subcommand)]
enum Change {
    /// Grow or shrink the running cluster, and wait until it is balanced
    Resize(local_resize::Arguments),
}

#[derive(Args)]
#[command(args_override_self = true, args_conflicts_with_subcommands = true)]
pub struct Arguments {
    #[command(subcommand)]
    change: Option<Change>,
    /// Number of nodes [default: the code's columns]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=ADMIN_PORTS as i64))]
    nodes: Option<u16>,
    /// Further nodes, which wait for the seat of one that fails or is drained
    #[arg(long, value_name = "N", default_value_t = 0)]
    #[arg(value_parser = value_parser!(u16).range(..ADMIN_PORTS as i64))]
    spares: u16,
    /// Node i takes clients on PORT+i and admin requests on PORT+100+i; peers stay below PORT+400
    #[arg(short, long, default_value_t = 11211)]
    #[arg(value_parser = value_parser!(u16).range(1..=(1 << 16) - END_OF_PORTS as i64))]
    port: u16,
    /// IP address for clients and admin requests
    #[arg(short, long, value_name = "ADDR", default_value = "127.0.0.1")]
    listen: IpAddr,
    /// IP address for the links between nodes; RDMA needs that of its device
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1")]
    peer_listen: IpAddr,
    /// Worker threads per node
    #[arg(short, long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=MAX_WORKERS))]
    threads: u16,
    /// Leave dead nodes dead
    #[arg(long)]
    no_restart: bool,
    #[command(flatten)]
    definition: DefinitionFlags,
    /// What carries the links between nodes; a list, separated by commas, has one for each node
    #[arg(long, value_enum, default_value = "auto", value_delimiter = ',', action = ArgAction::Set)]
    transport: Vec<Transport>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    clients: ClientFlags,
    #[command(flatten)]
    snapshots: SnapshotFlags,
}

pub fn run(arguments: Arguments) -> Result<()> {
    if let Some(Change::Resize(resize)) = arguments.change {
        return local_resize::run(resize);
    }
    let hash_seed = u64::from_le_bytes(options::random()?);
    let secret = local_secret::make()?;
    let plan = arguments.plan(hash_seed, &secret).map_err(BadUsage)?;
    log::start("supervisor", plan.verbosity);
    arguments.clients.notice();
    let nodes = plan.nodes.clone();
    let kept = nodes.iter().filter_map(|node| Some(node.snapshots.clone()?.directory));
    snapshot::gather_orphans(&kept.collect::<Vec<_>>()).context("--data-dir")?;
    let deposit = RefCell::new(Deposit::default());
    let leave_secret = |nodes: &[Config]| {
        let mut ports = nodes.iter().filter_map(|node| node.admin_address);
        if let Err(error) = ports.try_for_each(|port| deposit.borrow_mut().leave(&secret, port)) {
            tracing::warn!("commands that need the cluster's secret will not work: {error:#}");
        }
    };
    local::supervise(plan, |event| match event {
        Event::Joined(node) => leave_secret(std::slice::from_ref(node)),
        Event::Ready(pids) => {
            leave_secret(&nodes);
            // Whether anyone reads this is no reason to stop serving.
            let _ = io::stdout().write_all(arguments.welcome(&nodes, pids).as_bytes());
        }
    })
}

impl Arguments {
    fn plan(&self, hash_seed: u64, secret: &[u8; 32]) -> Result<Plan> {
        let count = self.seats() + self.spares;
        ensure!(count <= ADMIN_PORTS, "--nodes and --spares come to more than {ADMIN_PORTS}");
        let (workers, most) = (count * self.threads, END_OF_PORTS - PEER_PORTS);
        ensure!(workers <= most, "--nodes × -t is {workers}, but there are {most} ports for peers");
        let named = self.transport.len();
        ensure!([1, count.into()].contains(&named), "--transport names {named} for {count} nodes");
        ensure!(!self.peer_listen.is_unspecified(), "--peer-listen must be an address to dial");
        let is_pinned = |at: u16| options::can_pin(workers.max((at + 1) * self.threads).into());
        let (client_options, tls) = (self.clients.options()?, self.clients.tls()?);
        let snapshots = self.snapshots.settings()?;
        let node = |at| Config {
            snapshots: snapshots
                .clone()
                .map(|all| Settings { directory: all.directory.join(name_of(at)), ..all }),
            client_options: client_options.clone(),
            tls: tls.clone(),
            ..self.node(at, is_pinned(at), secret)
        };
        let nodes: Vec<_> = (0..count).map(node).collect();
        let joiner = |at| Config { is_spare: false, ..node(at) };
        let reserve = (0..most_nodes(self.threads)).map(joiner).collect();
        let seated = nodes.iter().filter(|node| !node.is_spare);
        let seats = seated.map(|node| Seat { name: node.name.clone(), zone: None });
        let settings = self.definition.settings("local", self.threads, hash_seed);
        let (spec, layout) = Spec::define(settings, seats.collect())?;
        let records = Records::new(spec, layout);
        Ok(Plan {
            records,
            nodes,
            reserve,
            restarts: !self.no_restart,
            verbosity: self.common.verbose,
        })
    }

    fn seats(&self) -> u16 {
        self.nodes.unwrap_or(self.definition.code.columns() as u16)
    }

    fn node(&self, at: u16, is_pinned: bool, secret: &[u8]) -> Config {
        let first_worker = at * self.threads;
        let peer_address = |worker| {
            SocketAddr::from((self.peer_listen, self.port + PEER_PORTS + first_worker + worker))
        };
        Config {
            name: name_of(at),
            is_spare: at >= self.seats(),
            client_addresses: vec![(self.listen, self.port + at).into()],
            admin_address: Some((self.listen, self.port + ADMIN_PORTS + at).into()),
            peer_addresses: (0..self.threads).map(peer_address).collect(),
            transport: self.transport[usize::from(at) % self.transport.len()],
            busy_poll: self.common.busy_poll,
            workers: self.threads,
            first_cpu: is_pinned.then_some(first_worker.into()),
            max_connections: self.common.conn_limit as usize,
            secret: secret.to_vec(),
            ..Config::default()
        }
    }

    /// The `ready` line, the addresses, and a failure to try.
    fn welcome(&self, nodes: &[Config], pids: &[u32]) -> String {
        let (code, spare) = (self.definition.code, self.definition.code.parity_columns());
        let mut text = format!(
            "ready: {} nodes, {code}, {} MiB each; failures tolerated: {spare}\n\n",
            nodes.len(),
            self.definition.memory_limit >> 20,
        );
        for (node, pid) in nodes.iter().zip(pids) {
            let admin = node.admin_address.map(|address| format!("http://{address}/"));
            let (name, clients) = (&node.name, node.client_addresses[0]);
            let (admin, note) =
                (admin.unwrap_or_default(), if node.is_spare { "  spare" } else { "" });
            text += &format!("  {name:<7}  {clients}  {admin}  pid {pid}{note}\n");
        }
        if spare > 0 {
            let victims: Vec<_> = pids[..spare].iter().map(u32::to_string).collect();
            let (host, first, last) = (self.listen, self.port, self.port + nodes.len() as u16 - 1);
            text += &format!(
                "\nAny node serves any key. To try a failure, in another terminal:\n\n  \
                 printf 'set greeting 0 0 5\\r\\nhello\\r\\nquit\\r\\n' | nc {host} {first}\n  \
                 kill -9 {}\n  \
                 printf 'get greeting\\r\\nquit\\r\\n' | nc {host} {last}\n",
                victims.join(" "),
            );
        }
        text + "\nCtrl-C stops the cluster.\n"
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use clap::Parser;

    use super::*;

    fn plan(flags: &str) -> Result<Plan> {
        #[derive(Parser)]
        struct Line {
            #[command(flatten)]
            arguments: Arguments,
        }
        Line::try_parse_from(format!("local {flags}").split(' '))?.arguments.plan(1, &[0; 32])
    }

    #[test]
    fn the_largest_cluster_fills_its_block_of_ports_and_peers_stay_on_loopback() {
        let nodes = plan("--nodes 100 -t 2 -p 65136 -l 0.0.0.0").unwrap().nodes;
        let peers = || nodes.iter().flat_map(|node| &node.peer_addresses);
        let others = nodes.iter().flat_map(|n| n.client_addresses.iter().chain(&n.admin_address));
        let ports: BTreeSet<_> = peers().chain(others).map(SocketAddr::port).collect();
        assert_eq!(ports, (65136..=65535).collect());
        assert!(peers().all(|address| address.ip().is_loopback()));
        for flags in ["--nodes 101", "--nodes 99 --spares 2", "--nodes 67 -t 3", "-p 65137"] {
            assert!(plan(flags).is_err(), "{flags}");
        }
    }

    #[test]
    fn a_transport_is_for_all_nodes_or_one_is_for_each() {
        let transports = |flags| {
            plan(flags).ok().map(|plan| plan.nodes.iter().map(|node| node.transport).collect())
        };
        let (auto, tcp) = (Transport::Auto, Transport::Tcp);
        assert_eq!(transports("--transport rdma --transport tcp"), Some(vec![tcp; 6]));
        assert_eq!(transports("--code copies:2 --transport auto,tcp"), Some(vec![auto, tcp]));
        assert_eq!(transports("--transport auto,tcp"), None);
    }

    #[test]
    fn only_the_default_give_up_time_grows_with_the_lease() {
        let give_up_ms = |flags| plan(flags).ok().map(|plan| plan.records.spec.give_up_after_ms);
        assert_eq!(give_up_ms("--lease 1s"), Some(30_000));
        assert_eq!(give_up_ms("--lease 10s"), Some(40_000));
        assert_eq!(give_up_ms("--lease 10s --give-up-after 30s"), None);
    }
}
