//! `xorcache serve`: one node.

use std::io::{self, Write};
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};

use super::BadUsage;
use super::options::{self, Common, MAX_WORKERS};
use crate::cluster::{Records, Seat, Settings, Spec};
use crate::code::Code;
use crate::server::{Config, Server, Standalone, log};
use crate::sys::process::User;

const NAME: &str = "standalone";
const ADMIN_PORT: u16 = 11311;

#[derive(Args)]
#[command(args_override_self = true)]
pub struct Arguments {
    /// TCP port for clients
    #[arg(short, long, default_value_t = 11211, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// Where to listen: HOST or HOST:PORT; repeat it, or separate several by commas
    #[arg(short, long, value_name = "ADDR", default_value = "127.0.0.1", value_delimiter = ',')]
    listen: Vec<String>,
    /// Memory for items and their index, in MiB
    #[arg(short, long, value_name = "MIB", default_value = "64")]
    #[arg(value_parser = options::memory_bytes)]
    memory_limit: u64,
    /// Worker threads
    #[arg(short, long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = value_parser!(u16).range(1..=MAX_WORKERS))]
    threads: u16,
    /// When memory is full, answer with an error instead of evicting
    #[arg(short = 'M', long)]
    disable_evictions: bool,
    /// If started as root, become this user once the ports are open
    #[arg(short, long)]
    user: Option<String>,
    /// Only 0, which means off: there is no UDP
    #[arg(short = 'U', long, value_name = "PORT", default_value_t = 0)]
    udp_port: u16,
    /// Serve /status, /healthz and /readyz over HTTP at HOST or HOST:PORT
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    #[command(flatten)]
    common: Common,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let hash_seed = u64::from_le_bytes(options::random()?);
    let records = arguments.records(hash_seed).map_err(BadUsage)?;
    let config = arguments.config().map_err(BadUsage)?;
    let user = arguments.user().map_err(BadUsage)?;
    log::start(NAME, arguments.common.verbose);

    let addresses: Vec<_> = config.client_addresses.iter().map(SocketAddr::to_string).collect();
    let server = Server::bind(config)?;
    if let Some(user) = user {
        user.assume().context("cannot become the user that -u names")?;
    }
    tracing::warn!("this is a single unprotected cache: if it stops, its items are lost");
    let on_ready = || {
        // Whether anyone reads this is no reason to stop serving.
        let _ = writeln!(io::stdout(), "ready on {} (one unprotected node)", addresses.join(", "));
    };
    server.run(Standalone::new(records, on_ready))
}

impl Arguments {
    fn records(&self, hash_seed: u64) -> Result<Records> {
        let settings = Settings {
            name: NAME.to_owned(),
            code: Code::UNPROTECTED,
            workers: self.threads,
            groups: None,
            memory_bytes: self.memory_limit,
            max_value_bytes: self.common.max_item_size,
            evict: !self.disable_evictions,
            hash_seed,
            // With no peers to wait for, these only pace the timers.
            lease_ms: 500,
            give_up_after_ms: 30_000,
            replace_after_ms: 30_000,
            recovery_plan: Default::default(),
            recovery_rate: None,
        };
        let (spec, layout) = Spec::define(settings, vec![Seat { name: NAME.into(), zone: None }])?;
        Ok(Records::new(spec, layout))
    }

    fn config(&self) -> Result<Config> {
        ensure!(self.udp_port == 0, "-U {}: UDP is not supported; use -U 0", self.udp_port);
        let mut client_addresses = Vec::new();
        for text in &self.listen {
            for address in options::resolve(text, self.port).context("-l")? {
                if !client_addresses.contains(&address) {
                    client_addresses.push(address);
                }
            }
        }
        let admin = self.admin.as_ref().map(|text| options::resolve(text, ADMIN_PORT));
        let admin = admin.transpose().context("--admin")?;
        Ok(Config {
            name: NAME.to_owned(),
            client_addresses,
            admin_address: admin.into_iter().flatten().next(),
            peer_addresses: Vec::new(),
            workers: self.threads,
            first_cpu: options::can_pin(self.threads.into()).then_some(0),
            max_connections: self.common.conn_limit as usize,
            secret: Vec::new(),
        })
    }

    fn user(&self) -> Result<Option<User>> {
        let find = |name| User::named(name).with_context(|| format!("-u {name:?}"));
        self.user.as_deref().map(find).transpose()
    }
}
