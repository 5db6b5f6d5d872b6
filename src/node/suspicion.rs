//! Which of its peers a lane accuses of silence.
//!
//! When more shards of a group fall silent than it can spare, the controller waits for them. They
//! go and come back at slightly different times, though. Were each reported so, there would be a
//! moment when few enough were accused to be dropped, though the rest were as silent, or they
//! themselves as good as back. So a lane accuses such peers together, and clears them together.

use crate::cluster::{Node, Spec, View};
use crate::rule::Rule;

/// Long enough for a dial that hangs to time out, and for the next to succeed.
const GRACE_LEASES: u64 = 3;

/// What a lane has heard from one peer.
#[derive(Debug)]
pub struct Hearing {
    pub heard_us: u64,
    pub is_suspected: bool,
    /// It is not accused before this time, since others that were silent with it are back.
    excused_until_us: u64,
}

/// How a peer stands in a group of ours.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Heard,
    /// Silent for long enough that it may be accused next.
    Overdue,
    Silent,
}

impl Hearing {
    pub fn new(now_us: u64) -> Hearing {
        Hearing { heard_us: now_us, is_suspected: false, excused_until_us: 0 }
    }

    /// `patience_us` is how long it may be silent before it is first accused.
    pub fn standing(&self, spec: &Spec, patience_us: u64, now_us: u64) -> Standing {
        // Losing its shards to us must not clear its name.
        let limit_us = if self.is_suspected { spec.lease_us() } else { patience_us };
        match now_us - self.heard_us {
            silent_us if silent_us > limit_us && now_us >= self.excused_until_us => {
                Standing::Silent
            }
            silent_us if silent_us > limit_us / 2 => Standing::Overdue,
            _ => Standing::Heard,
        }
    }

    pub fn excuse(&mut self, spec: &Spec, now_us: u64) {
        self.is_suspected = false;
        self.excused_until_us = now_us + GRACE_LEASES * spec.lease_us();
    }
}

fn can_spare(view: &View, test: impl Fn(Node) -> bool) -> bool {
    view.can_decode(|role| !test(role.node))
}

/// Whether new accusations in this group should wait, to see if the overdue are silent too.
pub fn is_undecided(view: &View, standing: impl Fn(Node) -> Standing) -> bool {
    Rule::AccuseTogether.holds()
        && can_spare(view, |node| standing(node) == Standing::Silent)
        && !can_spare(view, |node| standing(node) >= Standing::Overdue)
}

/// Whether the group had more suspects than it can spare, and enough of them are now back.
pub fn is_recovering(
    view: &View,
    is_suspected: impl Fn(Node) -> bool,
    standing: impl Fn(Node) -> Standing,
) -> bool {
    Rule::ClearTogether.holds()
        && !can_spare(view, &is_suspected)
        && can_spare(view, |node| is_suspected(node) && standing(node) == Standing::Silent)
}
