//! `xorcache snapshot`, and the flags that turn snapshots on.

use std::path::{self, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::admin::AdminFlags;
use super::say;
use crate::server::snapshot::{Order, Settings};
use crate::slots::{SLOTS, Slots};

const INTERVAL: Duration = Duration::from_secs(60);
const REPLAY_WAIT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const REPORT_INTERVAL: Duration = Duration::from_secs(2);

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

pub fn run(admin: &AdminFlags) -> Result<()> {
    let number: u64 = admin.post("/snapshot").context("cannot start a snapshot")?;
    let mut report_at = Instant::now() + REPORT_INTERVAL;
    let failed = loop {
        let order: Order = admin.get("/snapshot").context("lost sight of the snapshot")?;
        // A later order, given by someone else, serves as well.
        ensure!(order.number >= number, "the node restarted during the snapshot");
        let failed_slots: u32 = order.failed.iter().map(|it| u32::from(it.count())).sum();
        if u32::from(order.saved_slots) + failed_slots >= SLOTS.into() {
            break order.failed;
        }
        if Instant::now() >= report_at {
            report_at = Instant::now() + REPORT_INTERVAL;
            say(&format!("saved {} of {SLOTS} slots\n", order.saved_slots))?;
        }
        thread::sleep(POLL_INTERVAL);
    };
    let failed: Vec<_> = failed.iter().map(Slots::to_string).collect();
    ensure!(
        failed.is_empty(),
        "slots {} have no owner that could write them; the nodes' logs say why",
        failed.join(", ")
    );
    say("every write so far is in a snapshot\n")
}
