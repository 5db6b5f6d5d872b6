//! The owner's side of a snapshot: a scan of the column, page by page, while writes go on.
//!
//! The scan meets every item that is there throughout. So it holds each write up to the mark, or a
//! later one to the same key.

use std::collections::BTreeSet;

use super::{Ground, Owner};
use crate::cluster::{Assignment, ColumnId};
use crate::group::Context;
use crate::native::LoggerId;
use crate::protocol::peer::{Posting, Xid};
use crate::slots::{SlotMap, Slots};
use crate::store::{Archive, Blocked, Cover, Cue, Watermarks};

/// What an owner has been asked for, and is doing about it.
#[derive(Default)]
pub struct Captures {
    pub is_wanted: bool,
    current: Option<Capture>,
    /// The mark of the last that could not be written.
    failed: u64,
    /// When slots were last sealed for a move. Later writes to them are the target's.
    sealed_at: u64,
}

struct Capture {
    mark: u64,
    flush_at: u32,
    /// The slots that were here when it began, each with its own mark.
    began_with: Vec<(Assignment, u64)>,
    /// Where the scan is, or the last update that it may have seen.
    position: Result<u64, Xid>,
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
    },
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
    /// Begins a scan if one is wanted and can be had, and gives its mark.
    ///
    /// A node that is sealed needs no lease, since its peers may be gone. But it may have been
    /// deposed, so its mark must not follow the clock, or it would pass for the latest.
    pub fn begin_capture(&mut self, ground: &mut Ground<'_>, cx: &Context<'_>) -> Option<u64> {
        let is_sealed = cx.custody.is_sealed;
        let may_begin = if is_sealed { self.heeded.is_some() } else { self.may_answer(cx) };
        let is_whole = ground.arena.holdings.has_all() && self.restore.is_none();
        if !(self.captures.is_wanted && may_begin && is_whole) {
            return None;
        }
        let next = ground.clock() + 1;
        let mark = store!(self, ground, cx, mut store => {
            store.flush_if_due();
            if is_sealed { store.advance(next) } else { store.tick() }
        });
        let sealed = ground.replica.contents.tenure.sealed().map(|it| it.slots);
        let mut marks = SlotMap::default();
        marks.set(Slots::ALL, mark);
        sealed.into_iter().for_each(|slots| marks.set(slots, self.captures.sealed_at));
        let began_with = ground.holdings(cx).into_iter().flat_map(|held| {
            let runs = marks.within(held.slots).filter(|run| run.1 > 0);
            runs.map(move |(slots, mark)| (Assignment { slots, ..held }, mark))
        });
        let flush_at = ground.replica.contents.column.summary().flush_at;
        let capture = Capture { mark, flush_at, began_with: began_with.collect(), position: Ok(0) };
        (self.captures.current, self.captures.is_wanted) = (Some(capture), false);
        Some(mark)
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
                });
            }
        };
        self.captures.current.as_mut()?.position = next.ok_or(self.log.latest());
        Some(Page::More)
    }

    /// Ends the scan with this mark.
    pub fn end_capture(&mut self, mark: u64, has_failed: bool) {
        if self.captures.current.take_if(|it| it.mark == mark).is_some() && has_failed {
            self.captures.failed = mark;
        }
    }

    pub(super) fn note_seal(&mut self, ground: &mut Ground<'_>, cx: &Context<'_>) {
        if cx.custody.replay_wait_us.is_some() {
            self.captures.sealed_at = store!(self, ground, cx, mut store => store.tick());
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
            Archive::Commit(Cover { slots, mark }) => {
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
            Archive::Inquire { after } => {
                let ((slots, marks), captures) =
                    (ground.marks_around(slot, cx), &mut self.captures);
                let after = after.filter(|&after| marks.newest <= after);
                let has_failed = after.is_some_and(|after| {
                    captures.failed > after || cx.custody.replay_wait_us.is_none()
                });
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
        let kept = self.began_with.iter().flat_map(|&(began, mark)| {
            held.iter().filter(move |it| it.place == began.place).filter_map(move |it| {
                let start = it.slots.start().max(began.slots.start());
                let slots = (start, it.slots.end().min(began.slots.end())).try_into().ok()?;
                Some(Cover { slots, mark })
            })
        });
        kept.collect()
    }
}
