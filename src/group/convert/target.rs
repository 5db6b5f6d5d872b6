//! A shard that lacks runs: which it asks for next, and when.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{WINDOW, report_load};
use crate::group::Context;
use crate::group::arena::Holdings;
use crate::protocol::peer::{Conversion, Pace, Run};

/// The first plans are made before any link is measured, so they are few. Each job that ends makes
/// room for one more.
const FIRST_WINDOW: usize = 4;

#[derive(Debug, Default)]
pub struct Target {
    asked: BTreeSet<Run>,
    /// Every run below this is held or asked for.
    sweep: Run,
    sweep_window: usize,
    installs: usize,
    paused_until_us: u64,
}

impl Target {
    /// Asks for runs ahead of the sweep, whatever its pace, as far as the window has room.
    pub fn demand(&mut self, runs: Range<Run>, holdings: &Holdings, cx: &mut Context<'_>) {
        for run in runs {
            self.ask(run, WINDOW, holdings, cx);
        }
    }

    /// Keeps the sweep's window full.
    pub fn sweep(&mut self, holdings: &Holdings, cx: &mut Context<'_>) {
        let window = self.sweep_window.min(FIRST_WINDOW + self.installs).clamp(1, WINDOW);
        while cx.now.mono_us >= self.paused_until_us
            && self.sweep < holdings.runs()
            && self.ask(self.sweep, window, holdings, cx)
        {
            self.sweep += 1;
        }
    }

    fn ask(&mut self, run: Run, window: usize, holdings: &Holdings, cx: &mut Context<'_>) -> bool {
        if holdings.has(run) || self.asked.contains(&run) {
            return true;
        }
        if self.asked.len() >= window {
            return false;
        }
        self.asked.insert(run);
        cx.send_leader(run, Conversion::Want);
        // A whole shard reports when it is frozen.
        if cx.view.role(cx.me).is_some_and(|role| !role.is_whole()) {
            report_load(run, cx);
        }
        true
    }

    pub fn has_asked_for(&self, run: Run) -> bool {
        self.asked.contains(&run)
    }

    pub fn set_pace(&mut self, run: Run, pace: Pace, now_us: u64) {
        // Free space ahead of the sweep converts at no cost, unlike the sweep's own runs.
        if run < self.sweep {
            self.sweep_window = pace.window.into();
        }
        self.paused_until_us = self.paused_until_us.max(now_us + u64::from(pace.pause_us));
    }

    pub fn installed(&mut self, run: Run, cx: &mut Context<'_>) {
        self.asked.remove(&run);
        self.installs += 1;
        cx.send_leader(run, Conversion::Installed);
    }
}
