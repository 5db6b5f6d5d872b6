//! Showing a resize until it is over, for the commands that start one.

use std::io::{self, IsTerminal};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::admin::AdminFlags;
use super::patience::Patience;
use super::say;
use crate::server::admin::status::Status;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Between lines, where there is no terminal to redraw one on.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const BAR_WIDTH: usize = 24;
const ERASE_LINE: &str = "\r\x1b[K";

/// Returns once no resize is under way and `is_done` holds. That is asked only between resizes, and
/// may order another. `status` is from before the first began.
pub fn follow(
    mut admin: AdminFlags,
    mut status: Status,
    mut is_done: impl FnMut(&AdminFlags, &Status) -> Result<bool>,
) -> Result<()> {
    let (is_terminal, mut report_at) = (io::stdout().is_terminal(), Instant::now());
    let (erase, mut has_begun) = (if is_terminal { ERASE_LINE } else { "" }, false);
    let mut patience = Patience::new();
    loop {
        status = next_status(&mut admin, &status).context("the resize goes on unwatched")?;
        has_begun |= status.resizing;
        if !status.resizing && is_done(&admin, &status)? {
            let summary = status.resize.map(|resize| format!("{resize}\n"));
            return say(&format!("{erase}{}", summary.unwrap_or_default()));
        }
        if let Err(cause) = patience.check_moves(&status) {
            say(erase)?;
            return Err(cause.context("stopped waiting for the resize, which stays ordered"));
        }
        if is_terminal {
            say(&format!("{erase}{}", describe(&status, has_begun)))?;
        } else if Instant::now() >= report_at {
            report_at = Instant::now() + REPORT_INTERVAL;
            say(&format!("{}\n", describe(&status, has_begun)))?;
        }
        thread::sleep(POLL_INTERVAL);
    }
}

/// The node that has answered so far may be one that leaves.
fn next_status(admin: &mut AdminFlags, last: &Status) -> Result<Status> {
    admin.get("/status").or_else(|error| {
        let mut others = last.nodes.iter().filter_map(|node| node.admin_address);
        let found = others.find_map(|address| {
            *admin = admin.redirected(address);
            admin.get("/status").ok()
        });
        found.ok_or(error)
    })
}

fn describe(status: &Status, has_begun: bool) -> String {
    let Some(resize) = status.resize.as_ref().filter(|_| has_begun) else {
        let hint = if status.whole { "the new nodes to settle" } else { "a whole cluster" };
        return format!("waiting for {hint}");
    };
    let columns = status.groups.iter().flat_map(|group| &group.shards).filter(|it| it.owner);
    let fraction = resize.fraction(columns.count());
    let bar = "#".repeat((fraction * BAR_WIDTH as f64) as usize);
    format!("[{bar:BAR_WIDTH$}] {:3.0}% {resize}", fraction * 100.0)
}
