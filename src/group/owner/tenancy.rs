//! How an owner takes slots on, and turns away requests for those that it has given up.

use super::{Ground, Owner};
use crate::cluster::{Assignment, ColumnId, Node};
use crate::group::Context;
use crate::protocol::peer::{Arrival, Attempt, Body, Entry, Term, Transfer};
use crate::rule::Rule;
use crate::store::{Blocked, Outcome};

/// A request that is to be told where its slots went. The gateways' windows bound them.
#[derive(Debug)]
pub struct Bounce {
    pub gateway: Node,
    pub sequence: u64,
    pub news: Assignment,
}

impl Owner {
    pub(super) fn amend_tenure(&mut self, term: Term, ground: &mut Ground<'_>) {
        ground.replica.contents.tenure.apply(term);
        self.log.record(&Entry::Term(term));
        self.amended = self.log.latest();
    }

    /// Takes on the slots that the map gives the column and its log does not mention: at its very
    /// start, and after it was lost.
    pub(super) fn heed_map(&mut self, ground: &mut Ground<'_>, cx: &Context<'_>) {
        let (layout, id) =
            (cx.layout, ColumnId { group: cx.view.group, column: ground.replica.id });
        if self.heeded == Some(layout.version) || layout.version < cx.view.restarted_under {
            return;
        }
        if self.heeded.is_none() && !cx.spec.is_protected() {
            layout
                .map
                .assignments_of(id)
                .for_each(|given| self.start_without(given.slots, ground, cx));
        }
        (self.heeded, self.ordered) = (Some(layout.version), layout.map.move_from(id));
        if !cx.spec.is_protected() {
            return;
        }
        if let Some(sealed) = ground.replica.contents.tenure.sealed()
            && layout.map.places.get(sealed.slots.start()).generation >= sealed.place.generation
        {
            self.let_go(sealed, ground, cx);
        }
        for given in layout.map.assignments_of(id) {
            for slots in ground.replica.contents.tenure.unheard_of(given) {
                if ground.replica.contents.tenure.arrival(slots).is_some() {
                    store!(self, ground, cx, mut store => store.drop_slots(slots));
                }
                self.amend_tenure(Term::Place(Assignment { slots, ..given }), ground);
                self.start_without(slots, ground, cx);
                // The lost column may have handed these over already.
                let slot_move = self.ordered.filter(|it| it.slots.overlaps(slots));
                slot_move.into_iter().for_each(|it| self.amend_tenure(Term::Seal(it), ground));
            }
        }
    }

    /// Ends a move whose target has the slots.
    pub(super) fn let_go(
        &mut self,
        slot_move: Assignment,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) {
        store!(self, ground, cx, mut store => store.drop_slots(slot_move.slots));
        self.amend_tenure(Term::Place(slot_move), ground);
    }

    /// Serves the sealed slots again, starting with the requests that have waited for them.
    pub(super) fn unseal(&mut self, ground: &mut Ground<'_>) {
        self.amend_tenure(Term::Unseal, ground);
        self.backlog.unseal();
    }

    /// Tells gateways of a move only once it is stable that the target has the slots. A successor
    /// that copied them again might undo what has been written there.
    pub(super) fn release_bounces(&mut self, column: u8, cx: &mut Context<'_>) {
        if !self.is_tenure_stable() {
            return;
        }
        for Bounce { gateway, sequence, news } in self.bounces.drain(..) {
            cx.send(gateway, Body::Moved { column, sequence, news });
        }
    }

    /// The target's side of a slot move.
    pub(super) fn take_transfer(
        &mut self,
        slot_move: Assignment,
        attempt: Attempt,
        step: Transfer<'_>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Result<Outcome<'static>, Blocked> {
        let (slots, generation) = (slot_move.slots, slot_move.place.generation);
        store!(self, ground, cx, mut store => store.flush_if_due());
        let contents = &ground.replica.contents;
        if contents.tenure.has_reached(slots, generation)
            || cx.layout.map.places.get(slots.start()).generation >= generation
        {
            return Ok(Outcome::Exists);
        }
        let flushed_cas = contents.column.summary().flushed_cas;
        let arrival = Arrival { slots, generation, attempt, flushed_cas };
        let begun = contents.tenure.arrival(slots);
        match step {
            Transfer::Begin => {
                if begun.is_some_and(|it| (it.generation, it.attempt) > (generation, attempt)) {
                    return Ok(Outcome::NotStored);
                }
                if begun.is_some() && Rule::FreshAttempt.holds() {
                    store!(self, ground, cx, mut store => store.drop_slots(slots));
                }
                self.amend_tenure(Term::Expect(arrival), ground);
            }
            _ if begun != Some(arrival) => return Ok(Outcome::NotStored),
            Transfer::Item { key, parcel } => {
                return store!(self, ground, cx, store => store.import(key, parcel));
            }
            Transfer::Open { last_cas, flush_at, era } => {
                let was_idle = contents.tenure.is_idle(slot_move.place.id);
                store!(self, ground, cx, mut store => store.succeed(slots, last_cas, flush_at, was_idle));
                self.raise_era(era, ground);
                self.amend_tenure(Term::Place(slot_move), ground);
                // The source may be about to leave, and its files with it.
                self.captures.is_wanted = true;
            }
        }
        Ok(Outcome::Done)
    }

    /// Whether every change of the tenure is stable.
    pub(super) fn is_tenure_stable(&self) -> bool {
        self.amended <= self.log.stable()
    }
}
