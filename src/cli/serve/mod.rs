//! `xorcache serve`: one node, alone or in a cluster.

mod alone;
mod config_file;
mod debian_file;
mod foreign;
mod intent;
mod limits;
mod member;
mod service;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{ArgMatches, Args, value_parser};

use super::BadUsage;
use super::clients::ClientFlags;
use super::etcd::EtcdFlags;
use super::options::{self, Common, DEFAULT_WORKERS, MAX_WORKERS};
use super::snapshot_flags::SnapshotFlags;
use crate::node::ClientOptions;
use crate::node::stats::VERSION;
use crate::server::{Config, Server, log};
use crate::sys::process::User;
use foreign::ForeignFlags;
pub use intent::Intent;
pub use limits::Limits;
use member::MemberFlags;
use service::{ServiceFlags, Traces};

/// Where the admin port is, counted from `-p`, unless `--admin` says.
const ADMIN_OFFSET: u16 = 100;
const LOOPBACK: &str = "127.0.0.1";
const NO_TLS: &str = "notls:";

#[derive(Args)]
#[command(args_override_self = true)]
pub struct Arguments {
    /// A TOML file whose keys are the long names of these flags, or a file such as Debian's
    /// /etc/memcached.conf; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// TCP port for clients
    #[arg(short, long, default_value_t = 11211)]
    port: u16,
    /// Where to listen: HOST or HOST:PORT, after `notls:` to exempt it from -Z; repeat it,
    /// or separate several by commas
    #[arg(short, long, value_name = "ADDR", default_value = "127.0.0.1", value_delimiter = ',')]
    listen: Vec<String>,
    /// Memory for items and their index: MiB, or a size such as 4G [default: 64, or the cluster's]
    #[arg(short, long, value_name = "MIB", value_parser = options::memory_bytes)]
    memory_limit: Option<u64>,
    /// Largest value: bytes, or a size such as 512k [default: 1m, or the cluster's]
    #[arg(short = 'I', long, value_name = "SIZE", value_parser = options::item_bytes)]
    max_item_size: Option<u32>,
    /// Worker threads
    #[arg(short, long, value_name = "N", default_value_t = DEFAULT_WORKERS)]
    #[arg(value_parser = value_parser!(u16).range(1..=MAX_WORKERS))]
    threads: u16,
    /// When memory is full, answer with an error instead of evicting
    #[arg(short = 'M', long)]
    disable_evictions: bool,
    /// If started as root, become this user once the ports are open
    #[arg(short, long)]
    user: Option<String>,
    /// Print the version as memcached does
    #[arg(short = 'V', long)]
    version: bool,
    /// Where to serve status and metrics over HTTP: HOST or HOST:PORT [default: nowhere, or in a
    /// cluster or with --data-dir 127.0.0.1 and the client port + 100]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    foreign: ForeignFlags,
    #[command(flatten)]
    service: ServiceFlags,
    #[command(flatten)]
    clients: ClientFlags,
    #[command(flatten)]
    snapshots: SnapshotFlags,
    #[command(flatten)]
    member: MemberFlags,
    #[command(flatten)]
    etcd: EtcdFlags,
}

/// `given` tells which of `arguments` were typed.
pub fn run(mut arguments: Arguments, given: &ArgMatches) -> Result<()> {
    if arguments.version {
        return super::say(&format!("memcached {VERSION}\n"));
    }
    if let Some(path) = &arguments.config {
        arguments = config_file::merge(path, given).map_err(BadUsage)?;
    }
    if arguments.etcd.are_given() { member::run(&arguments) } else { alone::run(&arguments) }
}

impl Arguments {
    /// What holds for any node, with or without peers.
    fn config(&self, name: String) -> Result<Config> {
        self.foreign.refuse()?;
        let unix_socket = self.service.unix_socket.as_ref().map(|path| path.display().to_string());
        let admin = self.admin.as_ref().map(|text| self.address(text, ADMIN_OFFSET));
        Ok(Config {
            name,
            client_addresses: self.client_addresses(|_| true)?,
            plain_addresses: self.client_addresses(|text| text.starts_with(NO_TLS))?,
            client_options: ClientOptions { unix_socket, ..self.clients.options()? },
            tls: self.clients.tls()?,
            admin_address: admin.transpose().context("--admin")?,
            workers: self.threads,
            first_cpu: options::can_pin(self.threads.into()).then_some(0),
            max_connections: self.common.conn_limit as usize,
            busy_poll: self.common.busy_poll,
            snapshots: self.snapshots.settings()?,
            ..Config::default()
        })
    }

    /// The addresses of the `-l` that are wanted. As in memcached, `-s` turns TCP off.
    fn client_addresses(&self, is_wanted: impl Fn(&str) -> bool) -> Result<Vec<SocketAddr>> {
        let mut addresses = Vec::new();
        let texts = self.listen.iter().map(|text| text.trim());
        for text in texts.filter(|text| self.service.unix_socket.is_none() && is_wanted(text)) {
            let found = options::resolve(text.trim_start_matches(NO_TLS), self.port);
            for address in found.context("-l")? {
                ensure!(address.port() != 0, "-p 0 turns TCP off, which needs -s");
                if !addresses.contains(&address) {
                    addresses.push(address);
                }
            }
        }
        Ok(addresses)
    }

    /// The first address of `HOST:PORT`, or of `HOST` at `offset` from the client port.
    fn address(&self, text: &str, offset: u16) -> Result<SocketAddr> {
        let addresses = options::resolve(text, self.port.checked_add(offset).unwrap_or(0))?;
        let usable = addresses.into_iter().find(|address| address.port() != 0);
        usable.with_context(|| format!("{text:?} needs a port: HOST:PORT"))
    }

    /// Takes the ports, then gives up root.
    fn bind(&self, config: Config) -> Result<(Server, Traces)> {
        let find = |name| User::named(name).with_context(|| format!("-u {name:?}"));
        let user = self.user.as_deref().map(find).transpose().map_err(BadUsage)?;
        log::start(&config.name, self.common.verbose);
        self.foreign.notice();
        self.clients.notice();
        let mut server = Server::bind(config)?;
        let traces = self.service.start(&mut server, user, self.common.verbose > 0)?;
        Ok((server, traces))
    }
}

/// What prints the `ready` line.
fn announcer(config: &Config, role: &str) -> impl FnOnce() + use<> {
    let addresses = config.client_addresses.iter().map(SocketAddr::to_string);
    let addresses: Vec<_> = addresses.chain(config.client_options.unix_socket.clone()).collect();
    let line = format!("ready on {} ({role})\n", addresses.join(", "));
    // Whether anyone reads this is no reason to stop serving.
    move || drop(super::say(&line))
}
