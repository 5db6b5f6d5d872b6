//! A lane's requests on their way to the owners, and its best knowledge of where each slot is.
//!
//! A request stays with the column that it was sent to until that column answers it or says that
//! it never will. So it takes effect once, though no result ever moves with a slot. A request that
//! times out is never sent again, and its column gets no other until that one is out of the way.

use std::collections::BTreeMap;
use std::mem;
use std::num::NonZeroU64;

use slab::Slab;

use super::Origin;
use super::lane::Sink;
use super::route::{Route, Waiter};
use crate::cluster::{Assignment, ColumnId, GroupId, Place};
use crate::frame;
use crate::protocol::peer::{Attempt, Errand};
use crate::rule::Rule;
use crate::slots::{SlotMap, Slots};
use crate::store::{Command, Outcome};

pub struct Gateway {
    places: SlotMap<Place>,
    data_columns: usize,
    routes: BTreeMap<GroupId, Vec<Route>>,
    /// Oldest first.
    detours: Vec<Detour>,
    flushes: Slab<Flush>,
    /// Those that are yet to be told that their request has timed out.
    given_up: Vec<Waiter>,
    /// Routes that were given requests, and have not been looked at since.
    pub stirred: Vec<ColumnId>,
    /// For the slot moves that this lane's shards make.
    pub receipts: Vec<Receipt>,
}

/// Requests for slots that have moved. They wait for all that the old column was sent, since some
/// of that will come back and must go first.
struct Detour {
    slots: Slots,
    from: ColumnId,
    /// The first sequence number that it need not wait for.
    barrier: u64,
    /// Each with its slot, and the sequence number that it had, if it was sent.
    requests: Vec<(u64, u16, Waiter, Vec<u8>)>,
    /// When [`Gateway::time_out`] first saw it.
    seen_us: Option<NonZeroU64>,
    is_overdue: bool,
}

impl Detour {
    fn give_up(&mut self, is_chosen: impl Fn(&Waiter) -> bool, given_up: &mut Vec<Waiter>) {
        given_up.extend(self.requests.extract_if(.., |it| is_chosen(&it.2)).map(|it| it.2));
    }
}

/// A client's flush, which is one request per run of slots.
struct Flush {
    origin: Origin,
    parts: usize,
    outcome: Outcome<'static>,
}

/// The answer to a step of a slot move.
pub struct Receipt {
    pub group: GroupId,
    pub attempt: Attempt,
    pub len_bytes: usize,
    pub outcome: Outcome<'static>,
}

impl Gateway {
    pub fn new(places: SlotMap<Place>, data_columns: usize) -> Gateway {
        let (routes, detours, flushes, given_up, stirred, receipts) = Default::default();
        Gateway { places, data_columns, routes, detours, flushes, given_up, stirred, receipts }
    }

    pub fn route(&mut self, id: ColumnId) -> &mut Route {
        let routes = || (0..self.data_columns).map(|_| Route::default()).collect();
        &mut self.routes.entry(id.group).or_insert_with(routes)[usize::from(id.column)]
    }

    /// Where a request for `slot` goes now. `None`: into [`Gateway::hold`].
    pub fn locate(&self, slot: u16) -> Option<Assignment> {
        let is_held = Rule::Detour.holds() && self.detours.iter().any(|it| it.slots.contains(slot));
        (!is_held).then(|| Assignment { slots: Slots::one(slot), place: self.places.get(slot) })
    }

    pub fn hold(&mut self, slot: u16, origin: Origin, command: &Command<'_>) {
        let mut errand = Vec::new();
        frame::encode(&Errand::Command(*command), &mut errand);
        self.resend(u64::MAX, slot, Waiter::Client(origin), errand);
    }

    fn resend(&mut self, sequence: u64, slot: u16, waiter: Waiter, errand: Vec<u8>) {
        match self.detours.iter_mut().find(|detour| detour.slots.contains(slot)) {
            Some(detour) if detour.is_overdue && waiter.can_time_out() => {
                self.given_up.push(waiter)
            }
            Some(detour) => detour.requests.push((sequence, slot, waiter, errand)),
            None => self.send(Slots::one(slot), self.places.get(slot), waiter, &errand),
        }
    }

    fn send(&mut self, slots: Slots, place: Place, waiter: Waiter, errand: &[u8]) {
        if self.route(place.id).is_overdue() && waiter.can_time_out() {
            return self.given_up.push(waiter);
        }
        self.route(place.id).push_encoded(waiter, slots, place.generation, errand);
        self.stirred.push(place.id);
    }

    /// Flushes each slot of the lane once, wherever it is or is going.
    pub fn flush(
        &mut self,
        origin: Origin,
        command: &Command<'_>,
        is_ours: impl Fn(Place) -> bool,
    ) {
        let mut errand = Vec::new();
        frame::encode(&Errand::Command(*command), &mut errand);
        let flush = self.flushes.insert(Flush { origin, parts: 0, outcome: Outcome::Done });
        let runs: Vec<_> = self.places.runs().filter(|&(_, place)| is_ours(place)).collect();
        runs.into_iter().for_each(|(slots, _)| self.flush_slots(flush, slots, &errand));
    }

    fn flush_slots(&mut self, flush: usize, slots: Slots, errand: &[u8]) {
        for (slots, place) in self.places.within(slots).collect::<Vec<_>>() {
            self.flushes[flush].parts += 1;
            self.send(slots, place, Waiter::Flush(flush), errand);
        }
    }

    /// Takes news of where some slots are, as far as it is news.
    pub fn learn(&mut self, Assignment { slots, place }: Assignment) {
        let outdated = self.places.within(slots).filter(|it| it.1.generation < place.generation);
        for (slots, Place { id: from, .. }) in outdated.collect::<Vec<_>>() {
            self.places.set(slots, place);
            let unanswered = self.route(from).unanswered();
            if !unanswered.is_empty() {
                self.detours.push(Detour {
                    slots,
                    from,
                    barrier: unanswered.end,
                    requests: vec![],
                    seen_us: None,
                    is_overdue: false,
                });
            }
        }
    }

    /// Whether anything that was sent to a slot's old column is still unanswered.
    pub fn has_detours(&self) -> bool {
        !self.detours.is_empty()
    }

    /// Sends on the requests that need wait no longer.
    pub fn end_detours(&mut self) {
        let is_over = |routes: &BTreeMap<_, Vec<Route>>, Detour { from, barrier, .. }: &Detour| {
            let route = routes.get(&from.group).map(|routes| &routes[usize::from(from.column)]);
            // Requests that were given up unsent may have left it short of the barrier.
            route.map(Route::unanswered).is_none_or(|it| it.is_empty() || it.start >= *barrier)
        };
        while let Some(at) = self.detours.iter().position(|detour| is_over(&self.routes, detour)) {
            let mut requests = self.detours.remove(at).requests;
            requests.sort_by_key(|request| request.0);
            for (_, slot, waiter, errand) in requests {
                self.resend(u64::MAX, slot, waiter, errand);
            }
        }
    }

    pub fn answer(
        &mut self,
        id: ColumnId,
        sequence: u64,
        outcome: Outcome<'_>,
        sink: &mut Sink<'_>,
    ) {
        if let Some(waiter) = self.route(id).answer(sequence) {
            self.tell(waiter, outcome, sink);
        }
    }

    fn tell(&mut self, waiter: Waiter, outcome: Outcome<'_>, sink: &mut Sink<'_>) {
        match waiter {
            Waiter::Nobody => {}
            Waiter::Client(origin) => sink(origin, outcome),
            Waiter::Flush(at) => {
                let flush = &mut self.flushes[at];
                flush.parts -= 1;
                if outcome != Outcome::Done {
                    flush.outcome = outcome.detach().unwrap_or(Outcome::Unavailable);
                }
                if flush.parts == 0 {
                    let Flush { origin, outcome, .. } = self.flushes.remove(at);
                    sink(origin, outcome);
                }
            }
            Waiter::Move { group, attempt, len_bytes } => {
                let outcome = outcome.detach().unwrap_or(Outcome::Unavailable);
                self.receipts.push(Receipt {
                    group,
                    attempt,
                    len_bytes: len_bytes as usize,
                    outcome,
                });
            }
        }
    }

    /// Takes back a request whose slots have moved on. [`Gateway::learn`] where to first.
    pub fn reroute(&mut self, id: ColumnId, sequence: u64, sink: &mut Sink<'_>) {
        let Some((waiter, request)) = self.route(id).request(id.column, sequence) else { return };
        let (slots, generation, errand) =
            (request.slots, request.generation, request.errand.to_vec());
        let has_moved = self.places.within(slots).any(|(_, place)| place.generation > generation);
        match waiter {
            Waiter::Client(_) if has_moved => {
                self.resend(sequence, slots.start(), waiter, errand);
                self.route(id).answer(sequence);
            }
            Waiter::Flush(flush) if has_moved => {
                self.flush_slots(flush, slots, &errand);
                self.answer(id, sequence, Outcome::Done, sink);
            }
            _ => self.answer(id, sequence, Outcome::Unavailable, sink),
        }
    }

    /// Gives up on a column whose results are gone, so that a resent write might take effect twice.
    pub fn abandon(&mut self, id: ColumnId, sink: &mut Sink<'_>) {
        for sequence in self.route(id).unanswered() {
            self.answer(id, sequence, Outcome::Unavailable, sink);
        }
    }

    /// Gives up the requests of every column that has kept one waiting for `timeout_us`.
    pub fn time_out(&mut self, timeout_us: u64, now_us: NonZeroU64) {
        for route in self.routes.values_mut().flatten() {
            if route.has_waited(timeout_us, now_us) {
                route.time_out(&mut self.given_up);
            }
        }
        for detour in &mut self.detours {
            if now_us.get() - detour.seen_us.get_or_insert(now_us).get() >= timeout_us {
                detour.is_overdue = true;
                detour.give_up(Waiter::can_time_out, &mut self.given_up);
            }
        }
    }

    /// Gives up the requests of clients that have gone.
    pub fn cancel(&mut self, has_gone: impl Fn(Origin) -> bool) {
        let Gateway { routes, detours, flushes, given_up, .. } = self;
        let is_chosen = |waiter: &Waiter| match *waiter {
            Waiter::Client(origin) => has_gone(origin),
            Waiter::Flush(at) => has_gone(flushes[at].origin),
            Waiter::Move { .. } | Waiter::Nobody => false,
        };
        routes.values_mut().flatten().for_each(|route| route.give_up(is_chosen, given_up));
        detours.iter_mut().for_each(|detour| detour.give_up(is_chosen, given_up));
    }

    /// Answers the requests that have been given up.
    pub fn report_timeouts(&mut self, sink: &mut Sink<'_>) {
        for waiter in mem::take(&mut self.given_up) {
            self.tell(waiter, Outcome::TimedOut, sink);
        }
    }

    pub fn count_overdue(&self) -> usize {
        self.routes.values().flatten().filter(|route| route.is_overdue()).count()
    }

    /// Ends the routes to groups that have been closed. Reads can try again at the slots' new place.
    pub fn close(&mut self, has_closed: impl Fn(GroupId) -> bool, sink: &mut Sink<'_>) {
        for group in self.routes.keys().copied().filter(|&it| has_closed(it)).collect::<Vec<_>>() {
            for id in (0..self.data_columns as u8).map(|column| ColumnId { group, column }) {
                for sequence in self.route(id).unanswered() {
                    let request = self.route(id).request(id.column, sequence);
                    let errand = request.and_then(|(_, it)| frame::decode(it.errand).ok());
                    match errand {
                        Some(Errand::Command(it)) if !it.action.is_write() => {
                            self.reroute(id, sequence, sink)
                        }
                        _ => self.answer(id, sequence, Outcome::Unavailable, sink),
                    }
                }
            }
            self.routes.remove(&group);
        }
        self.stirred.retain(|id| !has_closed(id.group));
    }

    /// The routes that were given requests, each once.
    pub fn take_stirred(&mut self) -> Vec<ColumnId> {
        let mut stirred = mem::take(&mut self.stirred);
        stirred.sort();
        stirred.dedup();
        stirred
    }

    pub fn relax(&mut self) {
        self.routes.values_mut().flatten().for_each(Route::relax);
    }
}
