//! `xorcache scrub`: checks all parity and checksums while the cluster serves.

use std::fmt::Write;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::admin::AdminFlags;
use super::patience::Patience;
use super::say;
use crate::protocol::peer::Findings;
use crate::server::admin::status::Status;
use crate::server::scrubs::Board;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const REPORT_INTERVAL: Duration = Duration::from_secs(2);

pub fn run(admin: &AdminFlags) -> Result<()> {
    let before: Status = admin.get("/status")?;
    ensure!(!before.groups.is_empty(), "the cluster has not begun to serve");
    let number: u64 = admin.post("/scrub").context("cannot start a scrub")?;
    let (mut patience, mut report_at) = (Patience::new(), Instant::now() + REPORT_INTERVAL);
    let (board, status) = loop {
        let board: Board = admin.get("/scrub").context("lost sight of the scrub")?;
        let status: Status = admin.get("/status").context("lost sight of the scrub")?;
        // A later scrub, begun by someone else, serves as well.
        ensure!(board.number >= number, "the node restarted during the scrub");
        // Groups that a resize opens or closes meanwhile are left out.
        let due =
            status.groups.iter().filter(|now| before.groups.iter().any(|it| it.group == now.group));
        let done = due.clone().filter(|it| board.groups.contains_key(&it.group)).count();
        let groups = due.count();
        if done == groups {
            break (board, status);
        }
        patience.check_work(&status, done as u64).context("stopped waiting for the scrub")?;
        if Instant::now() >= report_at {
            report_at = Instant::now() + REPORT_INTERVAL;
            let hint = if status.whole { "" } else { "; a group is scrubbed once it has settled" };
            say(&format!("scrubbed {done} of {groups} groups{hint}\n"))?;
        }
        thread::sleep(POLL_INTERVAL);
    };
    say(&describe(&board))?;
    if !status.whole {
        say("the cluster is not whole: only the shards that it has were checked\n")?;
    }
    let is_clean = |findings: &Findings| findings.bad_units == 0 && findings.dropped_values == 0;
    ensure!(
        board.groups.values().all(is_clean),
        "the scrub found damage; check those nodes' memory"
    );
    Ok(())
}

fn describe(board: &Board) -> String {
    let mut text = String::new();
    for (group, findings) in &board.groups {
        for bad in &findings.examples {
            let columns: Vec<_> =
                bad.repaired.iter().map(|column| format!("column {column}")).collect();
            let _ = writeln!(
                text,
                "group {group}, unit {} disagreed: rewrote {}",
                bad.unit,
                columns.join(", ")
            );
        }
    }
    let total = |figure: fn(&Findings) -> u64| board.groups.values().map(figure).sum::<u64>();
    let _ = writeln!(
        text,
        "checked {} units and {} values in {} groups: {} units disagreed, {} values were dropped",
        total(|findings| findings.units),
        total(|findings| findings.values),
        board.groups.len(),
        total(|findings| findings.bad_units),
        total(|findings| findings.dropped_values),
    );
    text
}
