//! The owner's side of a snapshot: a scan of the column, page by page, while writes go on.
//!
//! The scan meets every item that is there throughout. So it holds each write up to the mark, or a
//! later one to the same key.

use std::collections::{BTreeSet, VecDeque};

use super::{Ground, Owner};
use crate::cluster::{Assignment, ColumnId};
use crate::group::Context;
use crate::group::arena::Arena;
use crate::group::log::Log;
use crate::group::replica::{Contents, Replica};
use crate::native::LoggerId;
use crate::protocol::peer::{Posting, Xid};
use crate::rule::Rule;
use crate::slots::{SlotMap, Slots};
use crate::store::{Archive, Blocked, Cover, Cue, Rank, Watermarks};

/// What an owner has been asked for, and is doing about it.
#[derive(Default)]
pub struct Captures {
    pub is_wanted: bool,
    current: Option<Capture>,
    /// The mark of the last that could not be written.
    failed: u64,
    /// Whether the last snapshot was written, once that has been tried.
    is_last_written: Option<bool>,
    /// The column's era and clock after each update, back to one that is stable.
    ranks: VecDeque<(Xid, Rank)>,
}

struct Capture {
    mark: u64,
    is_last: bool,
    flush_at: u32,
    /// The slots that were here when it began, each with its own rank.
    began_with: Vec<(Assignment, Rank)>,
    /// Where the scan is, or the last update that it may have seen.
    position: Result<u64, Xid>,
}

/// Where an owner stands with a last snapshot that it owes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    Due,
    /// The column is not whole here, or the file could not be written.
    Unable,
}

/// How a scan goes on.
#[derive(Debug)]
pub enum Page {
    More,
    /// It is over, but not all that it saw is stable yet.
    Unsettled,
    Last {
        covers: Vec<Cover>,
        flush_at: u32,
        loggers: BTreeSet<LoggerId>,
        /// It was taken without a lease, so the column's owner may be another by now.
        is_sealed: bool,
    },
}

impl Captures {
    /// Call it when all that `replica` holds is in sealed updates.
    pub(super) fn note_sealed(&mut self, log: &Log, replica: &Replica, cx: &Context<'_>) {
        if cx.custody.keeps_snapshots() {
            self.ranks.pop_back_if(|last| last.0 == log.sealed());
            self.ranks.push_back((log.sealed(), rank_of(replica)));
            while self.ranks.get(1).is_some_and(|next| next.0 <= log.stable()) {
                self.ranks.pop_front();
            }
        }
    }

    /// The column's era and clock as far as every heir knows them.
    fn stable_rank(&self, log: &Log, replica: &Replica) -> Rank {
        if log.latest() == log.stable() || !Rule::OutrankPredecessor.holds() {
            return rank_of(replica);
        }
        self.ranks.iter().rfind(|it| it.0 <= log.stable()).map(|it| it.1).unwrap_or_default()
    }

    /// Ends the scan with this mark.
    pub fn end(&mut self, mark: u64, has_failed: bool) {
        let Some(capture) = self.current.take_if(|it| it.mark == mark) else { return };
        if capture.is_last {
            self.is_last_written = Some(!has_failed && capture.position.is_err());
        } else if has_failed {
            self.failed = mark;
        }
    }

    /// Gives up a scan whose mark needs a lease.
    pub fn keep_only_last(&mut self) {
        self.current.take_if(|it| !it.is_last);
    }
}

fn rank_of(replica: &Replica) -> Rank {
    Rank { era: replica.contents.ledger.era, mark: replica.contents.column.summary().last_cas }
}

impl Ground<'_> {
    /// The column's latest timestamp.
    pub(super) fn clock(&self) -> u64 {
        self.replica.contents.column.summary().last_cas
    }

    /// The slots whose items are here, sealed ones too.
    pub(super) fn holdings(&self, cx: &Context<'_>) -> Vec<Assignment> {
        let id = ColumnId { group: cx.view.group, column: self.replica.id };
        match cx.spec.is_protected() {
            true => self.replica.contents.tenure.held_by(id).collect(),
            false => cx.layout.map.assignments_of(id).collect(),
        }
    }

    pub(super) fn run_around(&self, slot: u16, cx: &Context<'_>) -> Slots {
        let mut runs = self.holdings(cx).into_iter().map(|it| it.slots);
        runs.find(|slots| slots.contains(slot)).unwrap_or(Slots::one(slot))
    }

    /// The marks of `slot`, and the slots around it that are here and have the same.
    pub(super) fn marks_around(&self, slot: u16, cx: &Context<'_>) -> (Slots, Watermarks) {
        let mut runs = self.replica.contents.ledger.marks.within(self.run_around(slot, cx));
        runs.find(|run| run.0.contains(slot)).expect("the runs cover the slot")
    }
}

impl Owner {
    /// `None`: it has acknowledged nothing, or has written its last snapshot.
    pub fn duty(&self, replica: &Replica, arena: &Arena) -> Option<Duty> {
        let is_whole = arena.holdings.has_all() && !replica.contents.ledger.is_restoring();
        match self.captures.is_last_written {
            _ if !self.charge.is_taken => None,
            Some(true) => None,
            None if is_whole => Some(Duty::Due),
            _ => Some(Duty::Unable),
        }
    }

    /// Begins a scan if one is wanted and can be had, and gives its mark.
    ///
    /// The last needs no lease, since the peers may be gone. So there may be a new owner, whose
    /// snapshots must outrank it. Its mark is one past the clock that every new owner inherits.
    pub fn begin_capture(&mut self, ground: &mut Ground<'_>, cx: &Context<'_>) -> Option<u64> {
        let is_last = cx.custody.is_sealed;
        let may_begin = is_last || (self.captures.is_wanted && self.may_answer(cx));
        if !may_begin || self.duty(ground.replica, ground.arena) != Some(Duty::Due) {
            return None;
        }
        let stable = self.captures.stable_rank(&self.log, ground.replica);
        let mark = store!(self, ground, cx, mut store => {
            store.flush_if_due();
            if is_last { stable.mark + 1 } else { store.tick() }
        });
        let Contents { column, tenure, ledger, .. } = &ground.replica.contents;
        let rank = Rank { era: if is_last { stable.era } else { ledger.era }, mark };
        let mut ranks = SlotMap::default();
        ranks.set(Slots::ALL, rank);
        tenure.sealed().into_iter().for_each(|it| ranks.set(it.slots, ledger.sealed_at.min(rank)));
        let began_with = ground.holdings(cx).into_iter().flat_map(|held| {
            let runs = ranks.within(held.slots).filter(|run| run.1.mark > 0);
            runs.map(move |(slots, rank)| (Assignment { slots, ..held }, rank))
        });
        let (flush_at, began_with) = (column.summary().flush_at, began_with.collect());
        let capture = Capture { mark, is_last, flush_at, began_with, position: Ok(0) };
        (self.captures.current, self.captures.is_wanted) = (Some(capture), false);
        Some(mark)
    }

    /// Moves the clock past the mark of any last snapshot of an earlier owner. Deletes do not move
    /// it, and the wall clock may be behind.
    pub(super) fn outrank_predecessor(&mut self, ground: &mut Ground<'_>, cx: &Context<'_>) {
        if Rule::OutrankPredecessor.holds() {
            let past_its_mark = ground.clock() + 2;
            store!(self, ground, cx, mut store => store.advance(past_its_mark));
        }
    }

    pub(super) fn raise_era(&mut self, era: u64, ground: &mut Ground<'_>) {
        if era > ground.replica.contents.ledger.era {
            self.post(Posting::Era(era), ground);
        }
    }

    /// Makes sure that the next snapshot outranks a file that a restore went without.
    fn outrank(&mut self, file: Rank, ground: &mut Ground<'_>, cx: &Context<'_>) {
        let own = rank_of(ground.replica);
        if self.restore.is_none() && (file.era > own.era || file.mark > own.mark) {
            self.raise_era(file.era, ground);
            store!(self, ground, cx, mut store => store.advance(file.mark));
            self.captures.is_wanted |= rank_of(ground.replica) != own;
        }
    }

    /// Appends the next records of the scan with this mark. `None`: there is no such scan.
    pub fn capture_page(
        &mut self,
        mark: u64,
        out: &mut Vec<u8>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Option<Page> {
        let position = self.captures.current.as_ref().filter(|it| it.mark == mark)?.position;
        let next = match position {
            Ok(cursor) => {
                store!(self, ground, cx, mut store => store.write_page(cursor, out)).ok()?
            }
            Err(xid) if xid > self.log.stable() && !cx.custody.is_sealed => {
                return Some(Page::Unsettled);
            }
            Err(_) => {
                let capture = self.captures.current.as_ref()?;
                return Some(Page::Last {
                    covers: capture.covers(&ground.holdings(cx)),
                    flush_at: capture.flush_at,
                    loggers: ground.replica.contents.ledger.loggers(cx.now.mono_us),
                    is_sealed: capture.is_last,
                });
            }
        };
        self.captures.current.as_mut()?.position = next.ok_or(self.log.latest());
        Some(Page::More)
    }

    pub(super) fn note_seal(&mut self, ground: &mut Ground<'_>, cx: &Context<'_>) {
        if cx.custody.keeps_snapshots() {
            store!(self, ground, cx, mut store => store.tick());
            self.post(Posting::Sealed(rank_of(ground.replica)), ground);
        }
    }

    pub(super) fn answer_archive(
        &mut self,
        slot: u16,
        step: Archive<'_>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Result<Cue, Blocked> {
        match step {
            // It is from before a restore, or has been overtaken by another that is wanted.
            Archive::Commit(cover) if cover.era != ground.replica.contents.ledger.era => {
                Ok(Cue::Taken)
            }
            Archive::Commit(Cover { slots, mark, .. }) => {
                let runs: Vec<_> = ground.replica.contents.ledger.marks.within(slots).collect();
                for (slots, Watermarks { newest, .. }) in
                    runs.into_iter().filter(|run| run.1.newest < mark)
                {
                    self.post(
                        Posting::Watermarks(slots, Watermarks { newest: mark, durable: newest }),
                        ground,
                    );
                }
                Ok(Cue::Taken)
            }
            Archive::Inquire { after, held } => {
                self.outrank(held, ground, cx);
                let ((slots, marks), captures) =
                    (ground.marks_around(slot, cx), &mut self.captures);
                let after = after.filter(|&after| marks.newest <= after);
                let has_failed = after
                    .is_some_and(|after| captures.failed > after || !cx.custody.keeps_snapshots());
                let begun = captures.current.as_ref().map_or(0, |it| it.mark);
                captures.is_wanted |= !has_failed && after.is_some_and(|after| begun <= after);
                Ok(Cue::Standing { slots, marks, clock: ground.clock(), has_failed })
            }
            _ => self.take_restore_step(step, ground, cx),
        }
    }
}

impl Capture {
    /// Slots that have left meanwhile took their items with them.
    fn covers(&self, held: &[Assignment]) -> Vec<Cover> {
        let kept = self.began_with.iter().flat_map(|&(began, Rank { era, mark })| {
            held.iter().filter(move |it| it.place == began.place).filter_map(move |it| {
                let start = it.slots.start().max(began.slots.start());
                let slots = (start, it.slots.end().min(began.slots.end())).try_into().ok()?;
                Some(Cover { slots, mark, era })
            })
        });
        kept.collect()
    }
}
