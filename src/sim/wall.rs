//! The machines' wall clocks, which disagree and step, and when a deadline passes by them.

use super::history::{Span, Verb};
use super::network::Machine;
use super::world::World;

pub const SECOND_US: i64 = 1_000_000;
/// 2026-01-01.
pub const START_UNIX_US: i64 = 1_767_225_600 * SECOND_US;
/// Each process reads its machine's clock up to this far ahead.
pub const JITTER_US: i64 = 2000;
/// A larger exptime is a Unix time.
const MAX_RELATIVE_SECS: i64 = 30 * 86_400;

#[derive(Default)]
pub struct WallClocks {
    /// By machine, how far it is ahead of the world's time. Machines to come have the first's.
    offsets_us: Vec<i64>,
    /// Every step so far.
    steps: Vec<Step>,
}

/// From this time on, the slowest and the fastest clock had these offsets.
#[derive(Clone, Copy, Default)]
struct Step {
    at_us: u64,
    least_us: i64,
    most_us: i64,
}

impl WallClocks {
    pub fn offset_us(&self, machine: Machine) -> i64 {
        self.offsets_us.get(machine).or(self.offsets_us.first()).copied().unwrap_or(0)
    }

    /// The Unix time that a machine's clock shows.
    pub fn unix_secs(&self, machine: Machine, now_us: u64) -> i64 {
        (START_UNIX_US + now_us as i64 + self.offset_us(machine)) / SECOND_US
    }

    /// When the deadline that `verb` sets, at some time during `span`, passes: from the first time
    /// that any clock may have reached it until the last time that one may not have.
    fn expiry(&self, verb: &Verb, span: Span, end_us: u64) -> Span {
        let span = Span { until_us: span.until_us.min(end_us), ..span };
        let during = || self.periods().filter_map(|(period, it)| Some((period.within(span)?, it)));
        let (earliest_secs, latest_secs) = match verb.exptime() {
            exptime if exptime > MAX_RELATIVE_SECS => (exptime, exptime),
            exptime => {
                let secs = |at_us: u64, offset_us| (at_us as i64 + offset_us) / SECOND_US;
                let least = during().map(|(period, it)| secs(period.from_us, it.least_us)).min();
                let most = during().map(|(period, it)| secs(period.until_us, it.most_us)).max();
                // memcached's delay runs a second short.
                let delay = exptime - i64::from(verb.is_flush());
                (least.unwrap() + delay, most.unwrap() + delay)
            }
        };
        let reaches = |secs: i64, offset_us: i64| (secs * SECOND_US - offset_us).max(0) as u64;
        let later =
            || self.periods().filter_map(|(it, step)| Some((it.after(span.from_us)?, step)));
        let from_us = later().find_map(|(period, step)| {
            Some(period.after(reaches(earliest_secs, step.most_us))?.from_us)
        });
        let until_us = later().filter_map(|(period, step)| {
            let short = Span { from_us: 0, until_us: reaches(latest_secs, step.least_us) };
            Some(period.within(short)?.until_us)
        });
        Span { from_us: from_us.unwrap(), until_us: until_us.last().unwrap_or(0) }
    }

    /// The times between steps. The offsets are those from Unix time.
    fn periods(&self) -> impl Iterator<Item = (Span, Step)> {
        let steps = [Step::default()].into_iter().chain(self.steps.iter().copied());
        let ends = self.steps.iter().map(|step| step.at_us).chain([u64::MAX]);
        steps.zip(ends).map(|(Step { at_us, least_us, most_us }, until_us)| {
            let (least_us, most_us) =
                (START_UNIX_US + least_us, START_UNIX_US + most_us + JITTER_US);
            (Span { from_us: at_us, until_us }, Step { at_us, least_us, most_us })
        })
    }
}

impl Span {
    fn within(self, other: Span) -> Option<Span> {
        let (from_us, until_us) =
            (self.from_us.max(other.from_us), self.until_us.min(other.until_us));
        (from_us <= until_us).then_some(Span { from_us, until_us })
    }

    fn after(self, from_us: u64) -> Option<Span> {
        self.within(Span::since(from_us))
    }
}

impl World {
    /// Steps the wall clocks of some machines, forwards or backwards.
    pub fn step_clocks(&mut self, machines: impl IntoIterator<Item = Machine>, by_us: i64) {
        let (first_us, clocks) = (self.wall_clocks.offset_us(0), &mut self.wall_clocks);
        clocks.offsets_us.resize(self.machines.len(), first_us);
        for machine in machines {
            clocks.offsets_us[machine] += by_us;
            if let Some(process) = &mut self.machines[machine] {
                process.set_wall_offset(clocks.offsets_us[machine]);
            }
        }
        let offsets = || clocks.offsets_us.iter().copied();
        let (least_us, most_us) = (offsets().min().unwrap(), offsets().max().unwrap());
        clocks.steps.push(Step { at_us: self.now_us, least_us, most_us });
    }

    /// Now and then lets a second pass at once, since a run lasts only about one; sets one clock up
    /// to three seconds apart from another; or puts one ahead for a moment.
    pub fn step_clocks_at_random(&mut self) {
        let count = self.machines.len();
        let (machine, other) = (self.rng.usize(..count), self.rng.usize(..count));
        match self.rng.u8(..40) {
            0..3 => self.step_clocks(0..count, SECOND_US),
            3 | 4 => {
                let gap_us =
                    self.wall_clocks.offset_us(other) - self.wall_clocks.offset_us(machine);
                let skew_us = self.rng.i64(-3 * SECOND_US..3 * SECOND_US);
                self.step_clocks([machine], gap_us + skew_us);
            }
            5 => {
                let moment_us = self.rng.u64(..2000);
                self.step_clocks([machine], 3 * SECOND_US);
                self.run_for(moment_us);
                self.step_clocks([machine], -3 * SECOND_US);
            }
            _ => {}
        }
    }

    /// Works out when each operation's deadline passed. Call it once no more clocks step.
    pub fn date_deadlines(&mut self) {
        for operation in &mut self.history.operations {
            let verb = &operation.request.verb;
            if verb.exptime() > 0 {
                operation.expiry = self.wall_clocks.expiry(verb, operation.span(), self.now_us);
            }
        }
    }
}
