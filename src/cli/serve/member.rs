//! A node of a cluster that etcd coordinates.

use std::cell::OnceCell;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;

use super::{ADMIN_OFFSET, Arguments, LOOPBACK, Limits, announcer};
use crate::cli::{BadUsage, files, options};
use crate::cluster::{NodeId, Records, Seat};
use crate::server::Config;
use crate::server::etcd::Etcd;
use crate::sys::Transport;

/// Where the first peer port is, counted from `-p`, unless `--peer` says.
const PEER_OFFSET: u16 = 200;
const ADVISED_SECRET_BYTES: usize = 16;

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "In a cluster")]
pub struct MemberFlags {
    /// This node's name [default: the host name]
    #[arg(long, value_parser = options::name)]
    name: Option<String>,
    /// This node's failure domain, such as its rack
    #[arg(long, value_parser = options::name)]
    zone: Option<String>,
    /// Wait to take the seat of a node that fails or is drained
    #[arg(long)]
    spare: bool,
    /// Where to listen for peers: HOST or HOST:PORT; worker w takes PORT+w [default: 127.0.0.1
    /// and the client port + 200]
    #[arg(long, value_name = "ADDR")]
    peer: Option<String>,
    /// The host at which others reach this node, if --peer does not say
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    /// What carries the links to other nodes
    #[arg(long, value_enum, default_value = "auto")]
    transport: Transport,
    /// A file that holds the cluster's secret, the same on every node
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
}

impl MemberFlags {
    /// Someone who gives these expects protection, and must not get a lone cache. One that keeps
    /// snapshots has a use for a secret.
    pub fn ensure_unused(&self, keeps_snapshots: bool) -> Result<()> {
        let secret_file = self.secret_file.clone().filter(|_| keeps_snapshots);
        ensure!(
            *self == MemberFlags { secret_file, ..MemberFlags::default() },
            "--name, --zone, --spare, --peer, --advertise, --transport and --secret-file are for \
             a node of a cluster; give --etcd URLS and --cluster NAME too"
        );
        Ok(())
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let cluster = arguments.etcd.cluster().map_err(BadUsage)?;
    let config = config(arguments).map_err(BadUsage)?;
    let noticed = OnceCell::new();
    let check = |records: &Records| {
        vet(arguments, &config, records).map_err(BadUsage)?;
        noticed.get_or_init(|| notice(arguments, &config, records));
        Ok(())
    };
    let etcd = arguments.etcd.access().and_then(|access| Etcd::new(access, cluster, check));
    let etcd = etcd.map_err(BadUsage)?;
    let on_ready = announcer(&config, &format!("node {} of cluster {cluster}", config.name));
    let (server, _traces) = arguments.bind(config.clone())?;
    server.run(etcd, on_ready)
}

pub fn config(arguments: &Arguments) -> Result<Config> {
    let flags = &arguments.member;
    let mut config = arguments.config(flags.name.clone().map_or_else(host_name, Ok)?)?;
    if config.admin_address.is_none() {
        config.admin_address = Some(arguments.address(LOOPBACK, ADMIN_OFFSET).context("--admin")?);
    }
    let peer = flags.peer.as_deref().unwrap_or(LOOPBACK);
    let peer = arguments.address(peer, PEER_OFFSET).context("--peer")?;
    for worker in 0..config.workers {
        let port = peer.port().checked_add(worker).context("--peer: too few ports for -t")?;
        config.peer_addresses.push(SocketAddr::new(peer.ip(), port));
    }
    if let Some(host) = &flags.advertise {
        let found = options::resolve(host, 0).context("--advertise")?;
        let found = found.iter().find(|found| found.port() == 0 && !found.ip().is_unspecified());
        config.advertised_ip = Some(found.context("--advertise takes one host, and no port")?.ip());
    } else if peer.ip().is_unspecified() {
        bail!("--peer {peer} is no address that others can dial; add --advertise HOST");
    }
    match &flags.secret_file {
        Some(path) => config.secret = files::read_secret(path).context("--secret-file")?,
        None => ensure!(
            peer.ip().is_loopback(),
            "--peer {peer} is beyond loopback, where anyone could pose as a node; give every \
             node the same --secret-file"
        ),
    }
    Ok(Config {
        zone: flags.zone.clone(),
        is_spare: flags.spare,
        transport: flags.transport,
        ..config
    })
}

fn host_name() -> Result<String> {
    let name = gethostname::gethostname();
    options::name(&name.to_string_lossy())
        .map_err(|cause| anyhow!("the host name {name:?} will not do ({cause}); give --name"))
}

/// Refuses a cluster in which this node would break a promise that its flags make.
fn vet(arguments: &Arguments, config: &Config, records: &Records) -> Result<()> {
    let (name, needed_mib) = (&config.name, records.spec.memory_bytes >> 20);
    if let Some(seat) = records.layout.seats.iter().find(|seat| seat.id() == NodeId::of(name)) {
        ensure!(seat.name == *name, "{name:?} and {:?} have one hash; use another name", seat.name);
        if let Some(zone) = config.zone.as_ref().filter(|&zone| seat.zone.as_ref() != Some(zone)) {
            let seated = seat.zone.as_ref().map_or("no zone".into(), |it| format!("zone {it:?}"));
            bail!("--zone {zone} contradicts the cluster's layout, which has {name} in {seated}");
        }
    }
    if let Some(mib) = arguments.memory_limit.map(|bytes| bytes >> 20) {
        ensure!(
            mib >= needed_mib,
            "-m {mib}: the cluster is defined with {needed_mib} MiB per node"
        );
    }
    Ok(())
}

/// Says where the node will not do as its flags suggest.
fn notice(arguments: &Arguments, config: &Config, records: &Records) {
    for fault in Limits::of(arguments).overruled_by(&records.spec) {
        tracing::warn!("{fault}");
    }
    let id = NodeId::of(&config.name);
    if !config.is_spare && !records.layout.is_seated(id) {
        match records
            .plan_resize(&[Seat { name: config.name.clone(), zone: config.zone.clone() }], &[])
        {
            _ if records.layout.replaced.contains(&id) => {
                tracing::info!("a spare has taken this node's seat, so it waits as a spare");
            }
            Ok(_) => tracing::info!("no seat has this node's name, so the cluster will grow"),
            Err(cause) => tracing::warn!("this node waits as a spare: {cause}"),
        }
    }
    if (1..ADVISED_SECRET_BYTES).contains(&config.secret.len()) {
        tracing::warn!(
            "the secret is short enough to guess; use {ADVISED_SECRET_BYTES} bytes or more"
        );
    }
}
