//! memcached's flags for what is not here. Those that only tune it are ignored with a notice;
//! those whose absence a client would see are refused.

use anyhow::{Result, ensure};
use clap::Args;

#[derive(Args)]
pub struct ForeignFlags {
    /// Only 0, which means off: there is no UDP
    #[arg(short = 'U', long, value_name = "PORT", default_value_t = 0)]
    udp_port: u16,
    #[arg(short = 'D', long, hide = true)]
    prefix_delimiter: Option<String>,
    #[arg(short = 'e', long, hide = true)]
    memory_file: Option<String>,

    #[arg(short = 'f', long, hide = true)]
    slab_growth_factor: Option<f64>,
    #[arg(short = 'n', long, hide = true)]
    slab_min_size: Option<u32>,
    #[arg(short = 'R', long, hide = true)]
    max_reqs_per_event: Option<u32>,
    #[arg(short = 'N', long, alias = "napi_ids", hide = true)]
    napi_ids: Option<u32>,
    #[arg(short = 'k', long, hide = true)]
    lock_memory: bool,
    #[arg(short = 'L', long, hide = true)]
    enable_largepages: bool,
    #[arg(short = 'r', long, hide = true)]
    enable_coredumps: bool,
    #[arg(short = 'W', long, hide = true)]
    disable_watch: bool,
}

impl ForeignFlags {
    pub fn refuse(&self) -> Result<()> {
        ensure!(self.udp_port == 0, "-U {}: UDP is not supported; use -U 0", self.udp_port);
        ensure!(self.prefix_delimiter.is_none(), "-D: statistics by key prefix are not supported");
        ensure!(
            self.memory_file.is_none(),
            "-e: a memory file is not supported; items outlive a restart in a cluster, or with --data-dir"
        );
        Ok(())
    }

    pub fn notice(&self) {
        let flags = [
            (self.slab_growth_factor.is_some(), "-f", "there are no slabs"),
            (self.slab_min_size.is_some(), "-n", "there are no slabs"),
            (self.max_reqs_per_event.is_some(), "-R", "a connection's turn is bounded already"),
            (self.napi_ids.is_some(), "-N", "connections are dealt to the workers in turn"),
            (self.lock_memory, "-k", "memory is not locked, so run without swap"),
            (self.enable_largepages, "-L", "huge pages are used whenever there are any"),
            (self.enable_coredumps, "-r", "set the limit with `ulimit -c` or LimitCORE="),
            (self.disable_watch, "-W", "there is no watch command"),
        ];
        for (_, flag, reason) in flags.into_iter().filter(|&(is_given, ..)| is_given) {
            tracing::info!("{flag} is ignored: {reason}");
        }
    }
}
