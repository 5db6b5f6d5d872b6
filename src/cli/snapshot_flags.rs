//! The flags that turn snapshots on, in `serve` and `local` alike.

use std::path::{self, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::server::snapshot::Settings;

const INTERVAL: Duration = Duration::from_secs(60);
const REPLAY_WAIT: Duration = Duration::from_secs(5);

#[derive(Args)]
#[command(next_help_heading = "Snapshots")]
pub struct SnapshotFlags {
    /// Keep snapshots in this directory, and restore from them what parity cannot rebuild
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// How often to write a snapshot [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = time)]
    snapshot_interval: Option<Duration>,
    /// The least that a restore after a crash waits for native clients to replay their logs [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = time)]
    replay_wait: Option<Duration>,
}

impl SnapshotFlags {
    pub fn settings(&self) -> Result<Option<Settings>> {
        let Some(directory) = &self.data_dir else {
            let is_tuned = self.snapshot_interval.or(self.replay_wait).is_some();
            ensure!(!is_tuned, "--snapshot-interval and --replay-wait need --data-dir");
            return Ok(None);
        };
        Ok(Some(Settings {
            directory: path::absolute(directory).context("--data-dir")?,
            interval: self.snapshot_interval.unwrap_or(INTERVAL),
            replay_wait: self.replay_wait.unwrap_or(REPLAY_WAIT),
        }))
    }
}

fn time(text: &str) -> Result<Duration, &'static str> {
    let bounds = Duration::from_millis(10)..=Duration::from_hours(365 * 24);
    let time = humantime::parse_duration(text).ok().filter(|time| bounds.contains(time));
    time.ok_or("expected a time such as 30s or 5m, from 10ms to a year")
}
