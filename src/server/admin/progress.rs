//! How far a rebuild is, and how long it has to go.

use serde::{Deserialize, Serialize};

use crate::cluster::{Records, State};
use crate::sys::clock;

/// Of the shards that are rebuilding now. Others may have to follow them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub converted_bytes: u64,
    pub remaining_bytes: u64,
    /// At the pace so far, if there has been any.
    pub seconds_left: Option<u64>,
}

/// Times a rebuild.
#[derive(Default)]
pub struct Stopwatch(Option<Lap>);

struct Lap {
    started_us: u64,
    /// Unlike `converted_bytes`, it includes shards that have finished.
    done_bytes: u64,
    latest: Progress,
}

impl Stopwatch {
    pub fn observe(&mut self, records: &Records) {
        self.record(tally(records), clock::mono_us());
    }

    fn record(&mut self, progress: Option<Progress>, now_us: u64) {
        let Some(mut latest) = progress else { return self.0 = None };
        let lap = self.0.get_or_insert(Lap { started_us: now_us, done_bytes: 0, latest });
        let gain = lap.latest.remaining_bytes.saturating_sub(latest.remaining_bytes);
        lap.done_bytes = lap.done_bytes.saturating_add(gain);
        let spent_us = u128::from(now_us - lap.started_us);
        let left_us =
            (spent_us * u128::from(latest.remaining_bytes)).checked_div(lap.done_bytes.into());
        latest.seconds_left = left_us.and_then(|us| us.div_ceil(1_000_000).try_into().ok());
        lap.latest = latest;
    }

    /// `None` if nothing is rebuilding.
    pub fn progress(&self) -> Option<Progress> {
        self.0.as_ref().map(|lap| lap.latest)
    }
}

fn tally(records: &Records) -> Option<Progress> {
    let mut sum = None;
    for view in records.views.values() {
        for role in view.roles.iter().filter(|role| role.state != State::Settled) {
            let sum: &mut Progress = sum.get_or_insert_default();
            let report = records.group_report(role.node, view.group).copied().unwrap_or_default();
            sum.converted_bytes = sum.converted_bytes.saturating_add(report.converted_bytes);
            sum.remaining_bytes = sum.remaining_bytes.saturating_add(report.remaining_bytes);
        }
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_the_pace_even_when_work_is_added() {
        let mut stopwatch = Stopwatch::default();
        for (at_secs, remaining_bytes, expected) in [
            (10, Some(100), None),
            (12, Some(80), Some(8)),
            (12, Some(200), Some(20)),
            (13, None, None),
            (99, Some(50), None),
            (100, Some(25), Some(1)),
        ] {
            let progress = |remaining_bytes| Progress { remaining_bytes, ..Progress::default() };
            stopwatch.record(remaining_bytes.map(progress), at_secs * 1_000_000);
            assert_eq!(stopwatch.progress().and_then(|it| it.seconds_left), expected, "{at_secs}");
        }
    }
}
