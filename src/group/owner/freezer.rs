//! The runs that an owner has promised to leave alone while they are converted or scrubbed.

use crate::group::Context;
use crate::group::arena::Holdings;
use crate::protocol::peer::{Conversion, Cut, Run, Scrub, Xid};
use crate::rule::Rule;

/// Bounded by the number of runs, and in practice by the targets' windows.
#[derive(Debug, Default)]
pub struct Freezer {
    runs: Vec<Frozen>,
}

#[derive(Debug)]
struct Frozen {
    run: Run,
    /// The leader is answered once this update is stable. `None`: it has been.
    awaits: Option<Xid>,
}

impl Freezer {
    /// `latest` is the last update that may have touched the run.
    pub(super) fn freeze(&mut self, run: Run, latest: Xid) {
        self.thaw(run);
        self.runs.push(Frozen { run, awaits: Some(latest) });
    }

    pub fn thaw(&mut self, run: Run) {
        self.runs.retain(|frozen| frozen.run != run);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub(super) fn is_any_frozen(&self, runs: std::ops::Range<Run>) -> bool {
        Rule::Freeze.holds() && self.runs.iter().any(|frozen| runs.contains(&frozen.run))
    }

    /// Gives the leader our part of the cut for every run that has come to rest.
    pub(super) fn answer(
        &mut self,
        stable: Xid,
        top: u64,
        holdings: &Holdings,
        cx: &mut Context<'_>,
    ) {
        for frozen in &mut self.runs {
            if frozen.awaits.take_if(|xid| *xid <= stable).is_some() {
                let is_zero = frozen.run >= holdings.runs_of(0..top as usize).end;
                let (run, cut) = (frozen.run, Cut { xid: stable, is_zero });
                // An epoch has a leader or a scrubber, never both.
                cx.send_leader(
                    run,
                    Conversion::Frozen { holds: holdings.column(run), cut: Some(cut) },
                );
                cx.send_scrubber(Scrub::Frozen(run, cut));
            }
        }
    }
}
