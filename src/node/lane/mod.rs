//! One lane of one node: its groups' views and shards, its gateway, and its links to the same lane
//! on every peer.

mod figures;
mod gossip;
mod inbound;
mod snapshots;

use std::collections::BTreeMap;
use std::mem;
use std::rc::Rc;
use std::sync::Arc;

use tracing::{info, warn};

use super::gateway::{Gateway, Receipt};
use super::links::Links;
use super::route::{Route, Waiter};
use super::scrubs::ScrubRequest;
use super::{Counters, Host, Origin};
use crate::cluster::{
    Assignment, ColumnId, Generation, GroupId, GroupReport, Layout, Node, Spec, View,
};
use crate::frame;
use crate::group::{Context, Custody, Post, Shard, Succession};
use crate::native::Answer;
use crate::protocol::peer::{Body, Errand, Findings, Malformed};
use crate::queue::ByteQueue;
use crate::slots::SLOTS;
use crate::store::{Action, Command, Lookahead, Outcome};
use crate::time::Time;
use gossip::Gossip;
pub use gossip::Heard;

/// How often per turn a lane reads what it has sent itself.
const MAX_ROUNDS: usize = 4;

/// Takes the answers to commands that [`Lane::submit`] could not answer at once.
pub type Sink<'a> = dyn FnMut(Origin, Outcome<'_>) + 'a;

pub struct Lane {
    pub number: u16,
    pub links: Links,
    pub shared: Shared,
    /// The last turn left work undone.
    pub is_busy: bool,
    host: Rc<dyn Host>,
    /// Those whose view it has seen.
    groups: BTreeMap<GroupId, Group>,
    pub gateway: Gateway,
    /// See [`Report::routes_by`](crate::cluster::Report::routes_by).
    routes_by: Generation,
    /// The totals of shards that are gone, so that counters never fall.
    retired: Counters,
    /// Takes turns with the loopback queue, which grows while its frames are handled.
    spare: ByteQueue,
    /// The steps of a slot move, between the shard that makes them and the gateway.
    transfers: ByteQueue,
}

/// What all groups of the lane see alike.
pub struct Shared {
    pub spec: Rc<Spec>,
    pub layout: Arc<Layout>,
    pub me: Node,
    pub now: Time,
    pub trusted_until_us: u64,
    pub custody: Custody,
}

struct Group {
    view: View,
    shard: Option<Shard>,
    succession: Succession,
    scrub: ScrubRequest,
    /// The figures that change with every write, as of the last heartbeat or view.
    sizes: GroupReport,
    gossip: Gossip,
}

impl Shared {
    fn context<'a>(&'a self, view: &'a View, post: &'a mut Links) -> Context<'a> {
        let Shared { ref spec, ref layout, me, now, trusted_until_us, custody } = *self;
        Context { spec, layout, me, view, now, trusted_until_us, custody, post }
    }
}

impl Lane {
    pub fn new(number: u16, shared: Shared, host: Rc<dyn Host>) -> Lane {
        let Shared { spec, layout, me, now, .. } = &shared;
        Lane {
            number,
            links: Links::new(*me, number, spec.lease_us(), now.mono_us),
            gateway: Gateway::new(layout.map.places.clone(), spec.code.data_columns()),
            routes_by: layout.version,
            shared,
            is_busy: false,
            host,
            groups: BTreeMap::new(),
            retired: Counters::default(),
            spare: ByteQueue::default(),
            transfers: ByteQueue::default(),
        }
    }

    /// Runs a command, or sends it to the owner of `slot`. A flush is for the whole lane.
    pub fn submit(
        &mut self,
        slot: u16,
        origin: Origin,
        command: &Command<'_>,
    ) -> Option<Outcome<'_>> {
        if let Action::Flush { .. } = command.action {
            let spec = &self.shared.spec;
            self.gateway
                .flush(origin, command, |place| spec.lane_of(place.id.group) == self.number);
            return None;
        }
        let Some(asked) = self.gateway.locate(slot) else {
            self.gateway.hold(slot, origin, command);
            return None;
        };
        let (id, route) = (asked.place.id, self.gateway.route(asked.place.id));
        if route.is_overdue() && Waiter::Client(origin).can_time_out() {
            return Some(Outcome::TimedOut);
        }
        let Some(Group { view, shard, .. }) = self.groups.get_mut(&id.group) else {
            route.push(Waiter::Client(origin), asked, &Errand::Command(*command));
            return None;
        };
        let mut cx = self.shared.context(view, &mut self.links);
        let can_run = |shard: &Shard| shard.can_run_directly(asked, command, &cx);
        if route.is_all_sent() && shard.as_ref().is_some_and(can_run) {
            let outcome = shard.as_mut().and_then(|shard| shard.run_directly(command, &cx));
            if outcome.is_none() {
                route.push(Waiter::Client(origin), asked, &Errand::Command(*command));
                self.gateway.stirred.push(id);
            }
            return outcome;
        }
        if view.owner(id.column).is_none() {
            // Unlike a request that was on its way, it has surely had no effect.
            let is_call = matches!(command.action, Action::Call(_));
            return Some(if is_call {
                Outcome::Answer(Answer::Early)
            } else {
                Outcome::Unavailable
            });
        }
        route.push(Waiter::Client(origin), asked, &Errand::Command(*command));
        forward(route, id.column, shard, &mut cx);
        None
    }

    /// Has `lookahead` fetch an item, if it is here.
    pub fn look_ahead<'a>(&'a self, slot: u16, key: &'a [u8], lookahead: &mut Lookahead<'a>) {
        if let Some(Assignment { place, .. }) = self.gateway.locate(slot)
            && let Some(Group { shard: Some(shard), .. }) = self.groups.get(&place.id.group)
        {
            shard.look_ahead(place.id.column, key, lookahead);
        }
    }

    /// Moves to a newer layout.
    pub fn set_layout(&mut self, layout: Arc<Layout>, sink: &mut Sink<'_>) {
        let is_ours = |it: &Assignment| self.shared.spec.lane_of(it.place.id.group) == self.number;
        layout.map.assignments().filter(is_ours).for_each(|news| self.gateway.learn(news));
        self.gateway.close(|group| layout.has_closed(group), sink);
        for (_, group) in self.groups.extract_if(.., |&group, _| layout.has_closed(group)) {
            if let Some(shard) = group.shard {
                figures::add_totals(&mut self.retired, &shard.tally());
                shard.retire(&mut self.shared.context(&group.view, &mut self.links));
                self.host.discard(shard.scrap());
            }
            self.links.forget(group.view.group);
        }
        self.shared.layout = layout;
    }

    /// Moves to a newer view, from the coordinator or a peer.
    pub fn adopt(&mut self, view: View, sink: &mut Sink<'_>) -> Result<(), Malformed> {
        let (spec, number) = (self.shared.spec.clone(), view.group);
        let known = self.groups.get(&number).map(|group| &group.view);
        if self.shared.layout.has_closed(number) || known.is_some_and(|it| it.epoch >= view.epoch) {
            return Ok(());
        }
        if spec.lane_of(number) != self.number || self.groups.len() > 2 * usize::from(SLOTS) {
            return Err(Malformed("a group of another lane, or one too many"));
        } else if !view.fits(spec.code) {
            return Err(Malformed("a view that no controller makes"));
        }
        let known_losses = known.map(|known| known.losses.clone());
        let group = self.groups.entry(number).or_insert_with(|| {
            let (succession, scrub, sizes, gossip) = Default::default();
            Group { view: view.clone(), shard: None, succession, scrub, sizes, gossip }
        });
        group.view = view;
        let view = &group.view;
        let mut cx = self.shared.context(view, &mut self.links);
        let role = view.role(cx.me);
        if let Some(shard) = group.shard.take_if(|shard| !role.is_some_and(|r| shard.can_play(r))) {
            info!(group = number, epoch = view.epoch, "the view no longer needs our shard");
            figures::add_totals(&mut self.retired, &shard.tally());
            shard.retire(&mut cx);
            let losses = known_losses.as_ref().unwrap_or(&view.losses);
            if let Some(spent) = group.succession.retire(shard, losses, &cx) {
                self.host.discard(spent.scrap());
            }
        }
        group.succession.enter_epoch(&mut cx);
        if let Some(&role) = role {
            let arena = || self.host.arena(cx.spec.arena_bytes());
            let shard = group.shard.get_or_insert_with(|| Shard::new(role, arena(), &cx));
            shard.enter_epoch(role, &mut cx);
            shard.report_sizes(&mut group.sizes, cx.spec);
        }
        group.scrub.send(&mut cx);
        for id in spec.columns_of(number) {
            let at = usize::from(id.column);
            let losses = self.groups[&number].view.losses[at];
            if known_losses.as_ref().is_some_and(|known| known[at] != losses) {
                self.gateway.abandon(id, sink);
            }
            self.gateway.route(id).rewind();
            self.pump(id, sink);
        }
        Ok(())
    }

    /// Sends what a route has, or turns it all down if its column is vacant.
    fn pump(&mut self, id: ColumnId, sink: &mut Sink<'_>) {
        match self.groups.get_mut(&id.group) {
            Some(Group { view, .. }) if view.owner(id.column).is_none() => {
                self.gateway.abandon(id, sink)
            }
            Some(Group { view, shard, .. }) => {
                let cx = &mut self.shared.context(view, &mut self.links);
                forward(self.gateway.route(id), id.column, shard, cx);
            }
            None => {}
        }
    }

    /// Lets every shard act on this turn's events, and on what the node tells itself.
    pub fn advance(&mut self, sink: &mut Sink<'_>) {
        // A shard that converts from its own runs alone would otherwise finish in one turn.
        for _ in 0..MAX_ROUNDS {
            self.gateway.end_detours();
            self.gateway.report_timeouts(sink);
            let is_moving = self.move_slots();
            self.gateway.take_stirred().into_iter().for_each(|id| self.pump(id, sink));
            self.each_shard(|shard, cx| {
                if let Err(cause) = shard.advance(cx) {
                    warn!(group = cx.view.group, "the takeover cannot go on: {cause}");
                }
            });
            if self.links.loopback.is_empty() {
                self.is_busy = is_moving || !self.gateway.receipts.is_empty();
                return;
            }
            let (me, mut batch) = (self.shared.me, mem::take(&mut self.spare));
            mem::swap(&mut batch, &mut self.links.loopback);
            let mut rest = batch.bytes();
            while let Some(message) = frame::read_own(&mut rest) {
                if let Err(cause) = self.dispatch(me, message, sink) {
                    self.links.condemn(me, cause);
                }
            }
            batch.clear();
            self.spare = batch;
        }
        self.is_busy = true;
    }

    /// Passes the steps of slot moves to the gateway, and its answers back. True if there is more
    /// to do at once.
    fn move_slots(&mut self) -> bool {
        for Receipt { group, attempt, len_bytes, outcome } in self.gateway.receipts.drain(..) {
            if let Some(Group { view, shard: Some(shard), .. }) = self.groups.get_mut(&group) {
                let cx = self.shared.context(view, &mut self.links);
                shard.hear_transfer(attempt, len_bytes, outcome, &cx);
            }
        }
        let mut is_busy = false;
        for (&group, Group { view, shard, .. }) in &mut self.groups {
            let Some(shard) = shard else { continue };
            is_busy |= shard
                .send_slots(&mut self.transfers, &mut self.shared.context(view, &mut self.links));
            let (mut rest, mut left_bytes) = (self.transfers.bytes(), self.transfers.len());
            while let Some((slot_move, attempt, step)) =
                frame::read_own::<(Assignment, _, _)>(&mut rest)
            {
                let len_bytes = (mem::replace(&mut left_bytes, rest.len()) - rest.len()) as u32;
                let (id, waiter) = (slot_move.place.id, Waiter::Move { group, attempt, len_bytes });
                if self.shared.spec.is_column_in(self.number, id) {
                    self.gateway.route(id).push(
                        waiter,
                        slot_move,
                        &Errand::Transfer(attempt, step),
                    );
                    self.gateway.stirred.push(id);
                }
            }
            self.transfers.clear();
        }
        is_busy
    }

    pub fn each_shard(&mut self, mut act: impl FnMut(&mut Shard, &mut Context<'_>)) {
        for Group { view, shard, .. } in self.groups.values_mut() {
            if let Some(shard) = shard {
                act(shard, &mut self.shared.context(view, &mut self.links));
            }
        }
    }

    /// Takes a step of expiry in every column. True if more is urgent.
    pub fn maintain(&mut self) -> bool {
        let mut is_urgent = false;
        self.each_shard(|shard, cx| is_urgent |= shard.maintain(cx));
        is_urgent
    }

    /// See [`Links::check_silence`].
    pub fn check_silence(&mut self, stalled_us: u64) {
        let ours = self.groups.values().filter(|group| group.shard.is_some());
        self.links.check_silence(&self.shared.spec, stalled_us, ours.map(|group| &group.view));
    }

    pub fn heartbeat(&mut self) {
        let shared = self.groups.values().filter(|group| group.shard.is_some());
        self.links.heartbeat(shared.flat_map(|group| &group.view.roles).map(|role| role.node));
        self.links.meter().update(&self.shared.spec, self.shared.now.mono_us);
        self.spare.relax();
        self.transfers.relax();
        self.gateway.relax();
        if !self.gateway.has_detours() {
            self.routes_by = self.shared.layout.version;
        }
        for Group { view, shard, sizes, gossip, .. } in self.groups.values_mut() {
            gossip.count_heartbeat(view, &self.links);
            *sizes = GroupReport::default();
            if let Some(shard) = shard {
                let cx = &mut self.shared.context(view, &mut self.links);
                shard.heartbeat(cx);
                shard.report_sizes(sizes, cx.spec);
                let progress = gossip.assess(shard, *sizes, cx);
                self.links.relay(view);
                Gossip::tell(progress, view, &mut self.links);
            }
        }
    }

    pub fn start_scrub(&mut self, number: u64) {
        for Group { view, scrub, .. } in self.groups.values_mut() {
            *scrub = ScrubRequest::Wanted(number);
            scrub.send(&mut self.shared.context(view, &mut self.links));
        }
    }

    pub fn poll_scrub(&mut self) -> Option<(u64, GroupId, Findings)> {
        self.groups.iter_mut().find_map(|(&id, group)| {
            group.scrub.take_findings().map(|(number, findings)| (number, id, findings))
        })
    }

    #[cfg(test)]
    pub fn epoch_of(&self, group: GroupId) -> Option<crate::cluster::Epoch> {
        Some(self.groups.get(&group)?.view.epoch)
    }

    /// This node's shard of `group`, for checking parity.
    #[cfg(test)]
    pub fn shard(&mut self, group: GroupId) -> Option<&mut Shard> {
        self.groups.get_mut(&group)?.shard.as_mut()
    }
}

/// Sends what the route's window allows. Our own shard is called directly, so that a command
/// that skips the route never passes one that took it.
fn forward(route: &mut Route, column: u8, shard: &mut Option<Shard>, cx: &mut Context<'_>) {
    let Some(owner) = cx.view.owner(column) else { return };
    while let Some(request) = route.next(column) {
        match shard {
            Some(shard) if owner == cx.me => {
                shard.hear_request(owner, request, cx).expect("connections check their commands");
            }
            _ => cx.post.send(owner, cx.view, Body::Request(request)),
        }
    }
}
