//! Which of memcached's counters a command and its answer move.

use crate::native::{Answer, Call, Condition, Receipt, Verdict, Write};
use crate::node::latency::{Class, Stamp};
use crate::node::stats::Counters;
use crate::store::{Action, Cas, Count, Fetch, Outcome};

/// A command, as far as the counters tell commands apart.
#[derive(Clone, Copy)]
pub enum Tally {
    Get,
    Touch,
    Store,
    Cas,
    Delete,
    Increment,
    Decrement,
    Flush,
    Replay,
    /// memcached has no counter for it, or the client did not ask for it.
    Nothing,
}

/// An outcome without its borrowed value, so that the cache is free to lend its counters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Hit,
    Miss,
    Conflict,
    OutOfMemory,
    TimedOut,
    Other,
}

impl Ending {
    pub fn of(outcome: &Outcome<'_>) -> Self {
        match outcome {
            Outcome::Hit { .. }
            | Outcome::Found { .. }
            | Outcome::Stored { .. }
            | Outcome::Done
            | Outcome::Counter { .. } => Self::Hit,
            Outcome::Miss => Self::Miss,
            Outcome::Exists => Self::Conflict,
            Outcome::OutOfMemory => Self::OutOfMemory,
            Outcome::TimedOut => Self::TimedOut,
            Outcome::Answer(Answer::Written(Receipt { verdict, .. })) => match verdict {
                Verdict::Applied | Verdict::Counted { .. } => Self::Hit,
                Verdict::Missing => Self::Miss,
                Verdict::Conflict => Self::Conflict,
                Verdict::NoRoom => Self::OutOfMemory,
                Verdict::NotNumeric => Self::Other,
            },
            _ => Self::Other,
        }
    }
}

impl Tally {
    pub fn of(action: &Action<'_>) -> Self {
        match action {
            Action::Get { touch: None, .. } => Self::Get,
            Action::Fetch(Fetch { touch: None, bid: Some(_), .. }) => Self::Get,
            Action::Fetch(Fetch { touch: None, .. }) | Action::List(_) => Self::Nothing,
            Action::Get { .. } | Action::Fetch(_) | Action::Touch { .. } => Self::Touch,
            Action::Store { cas: Cas { expected: None, .. }, .. } => Self::Store,
            Action::Store { .. } => Self::Cas,
            Action::Delete { .. } | Action::Invalidate(_) => Self::Delete,
            Action::Count(Count { is_down: false, .. }) => Self::Increment,
            Action::Count(_) => Self::Decrement,
            Action::Flush { .. } => Self::Flush,
            Action::Call(Call::Write { write, .. }) => match write {
                Write::Store { condition: Condition::Cas(_), .. } => Self::Cas,
                Write::Store { .. } | Write::Extend { .. } => Self::Store,
                Write::Delete { .. } => Self::Delete,
                Write::Count { is_down: false, .. } => Self::Increment,
                Write::Count { .. } => Self::Decrement,
                Write::Touch { .. } => Self::Touch,
            },
            Action::Call(Call::Replay { .. }) => Self::Replay,
            Action::Call(_) | Action::Archive(_) => Self::Nothing,
        }
    }

    /// Counts a command that was answered on the spot.
    pub fn count(self, ending: Ending, counters: &mut Counters) {
        self.count_since(counters.latency.stamp(), ending, counters);
    }

    pub fn count_since(self, started: Stamp, ending: Ending, counters: &mut Counters) {
        match self {
            Self::Get => counters.latency.answered(Class::Read, started),
            Self::Nothing => {}
            _ => counters.latency.answered(Class::Write, started),
        }
        match ending {
            Ending::TimedOut => counters.request_timeouts += 1,
            _ => self.add(ending, counters),
        }
    }

    fn add(self, ending: Ending, counters: &mut Counters) {
        let hit = u64::from(ending == Ending::Hit);
        let miss = u64::from(ending == Ending::Miss);
        match self {
            Self::Get => {
                counters.cmd_get += 1;
                counters.get_hits += hit;
                counters.get_misses += 1 - hit;
            }
            Self::Touch => {
                counters.cmd_touch += 1;
                counters.touch_hits += hit;
                counters.touch_misses += 1 - hit;
            }
            Self::Store => {
                counters.cmd_set += 1;
                counters.store_no_memory += u64::from(ending == Ending::OutOfMemory);
            }
            Self::Cas => {
                Self::Store.add(ending, counters);
                counters.cas_hits += hit;
                counters.cas_misses += miss;
                counters.cas_badval += u64::from(ending == Ending::Conflict);
            }
            Self::Delete => {
                counters.delete_hits += hit;
                counters.delete_misses += miss;
            }
            Self::Increment => {
                counters.incr_hits += hit;
                counters.incr_misses += miss;
            }
            Self::Decrement => {
                counters.decr_hits += hit;
                counters.decr_misses += miss;
            }
            Self::Flush => counters.cmd_flush += 1,
            Self::Replay => counters.replayed_writes += 1,
            Self::Nothing => {}
        }
    }
}
