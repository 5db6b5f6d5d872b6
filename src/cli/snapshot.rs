//! `xorcache snapshot`: has every column saved, and waits until all are on disk.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::admin::AdminFlags;
use super::patience::Patience;
use super::say;
use crate::server::snapshot::OrderProgress;
use crate::slots::{SLOTS, Slots};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const REPORT_INTERVAL: Duration = Duration::from_secs(2);

pub fn run(admin: &AdminFlags) -> Result<()> {
    let number: u64 = admin.post("/snapshot").context("cannot start a snapshot")?;
    let (mut patience, mut report_at) = (Patience::new(), Instant::now() + REPORT_INTERVAL);
    let failed = loop {
        let order: OrderProgress = admin.get("/snapshot").context("lost sight of the snapshot")?;
        // A later order, given by someone else, serves as well.
        ensure!(order.number >= number, "the node restarted during the snapshot");
        let failed_slots: u32 = order.failed.iter().map(|it| u32::from(it.count())).sum();
        if u32::from(order.saved_slots) + failed_slots >= SLOTS.into() {
            break order.failed;
        }
        if Instant::now() >= report_at {
            report_at = Instant::now() + REPORT_INTERVAL;
            let status = admin.get("/status").context("lost sight of the snapshot")?;
            let waiting = patience.check_work(&status, order.saved_slots.into());
            waiting.context("stopped waiting for the snapshot, which is not complete")?;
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
