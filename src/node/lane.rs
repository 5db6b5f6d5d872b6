//! One lane of one node: its groups' views, shards and routes, and its links to the same lane on
//! every peer.

use std::mem;
use std::rc::Rc;

use tracing::{info, warn};

use super::links::Links;
use super::route::Route;
use super::scrubs::ScrubRequest;
use super::{Counters, Host, Origin};
use crate::cluster::{ColumnId, Epoch, GroupId, GroupReport, Node, Report, Spec, View};
use crate::code::plan::Shape;
use crate::group::rule::Rule;
use crate::group::{Context, PIECE_BYTES, Post, Shard, Tally};
use crate::protocol::peer::{
    Body, Channel, Findings, Malformed, Message, Replication, Scrub, frame,
};
use crate::queue::ByteQueue;
use crate::store::{Command, Outcome};
use crate::time::Time;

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
    groups: Vec<Group>,
    /// The totals of shards that are gone, so that counters never fall.
    retired: Counters,
    /// Takes turns with the loopback queue, which grows while its frames are handled.
    spare: ByteQueue,
}

/// What all groups of the lane see alike.
pub struct Shared {
    pub spec: Rc<Spec>,
    pub me: Node,
    pub now: Time,
    pub trusted_until_us: u64,
}

/// This node's part in one group: always a gateway, and perhaps a shard.
struct Group {
    view: Option<View>,
    shard: Option<Shard>,
    routes: Vec<Route>,
    scrub: ScrubRequest,
    /// Converted and remaining bytes, as of the last heartbeat.
    progress: (u64, u64),
}

impl Shared {
    fn context<'a>(&'a self, view: &'a View, post: &'a mut Links) -> Context<'a> {
        let Shared { ref spec, me, now, trusted_until_us } = *self;
        Context { spec, me, view, now, trusted_until_us, post }
    }
}

impl Lane {
    pub fn new(number: u16, shared: Shared, host: Rc<dyn Host>) -> Lane {
        let spec = &shared.spec;
        let group = |_| {
            let routes = (0..spec.code.data_columns()).map(|_| Route::default()).collect();
            Group { view: None, shard: None, routes, scrub: ScrubRequest::None, progress: (0, 0) }
        };
        let groups = (number..spec.groups).step_by(spec.lanes.into()).map(group).collect();
        let links = Links::new(shared.me, number, spec.lease_us(), shared.now.mono_us);
        Lane {
            number,
            links,
            shared,
            is_busy: false,
            host,
            groups,
            retired: Counters::default(),
            spare: ByteQueue::default(),
        }
    }

    fn position(&self, group: GroupId) -> Result<usize, Malformed> {
        let spec = &self.shared.spec;
        let is_ours = group < spec.groups && spec.lane_of(group) == self.number;
        is_ours
            .then_some(usize::from(group / spec.lanes))
            .ok_or(Malformed("a group of another lane"))
    }

    /// Runs a command, or sends it to its column's owner.
    pub fn submit(
        &mut self,
        id: ColumnId,
        origin: Origin,
        command: &Command<'_>,
    ) -> Option<Outcome<'_>> {
        let group = &mut self.groups[usize::from(id.group / self.shared.spec.lanes)];
        let route = &mut group.routes[usize::from(id.column)];
        let Some(view) = &group.view else {
            route.push(origin, command);
            return None;
        };
        let mut cx = self.shared.context(view, &mut self.links);
        let can_run = |shard: &Shard| shard.can_run_directly(id.column, command, &cx);
        if route.is_all_sent() && group.shard.as_ref().is_some_and(can_run) {
            return group.shard.as_mut().map(|shard| shard.run_directly(command, &cx));
        }
        if view.owner(id.column).is_none() {
            return Some(Outcome::Unavailable);
        }
        route.push(origin, command);
        forward(route, id.column, &mut group.shard, &mut cx);
        None
    }

    /// Moves to a newer view, from the coordinator or a peer.
    pub fn adopt(&mut self, view: View, sink: &mut Sink<'_>) -> Result<(), Malformed> {
        let at = self.position(view.group)?;
        let group = &mut self.groups[at];
        if group.view.as_ref().is_some_and(|known| known.epoch >= view.epoch) {
            return Ok(());
        }
        if !view.fits(self.shared.spec.code) {
            return Err(Malformed("a view that no controller makes"));
        }
        let known_losses = group.view.take().map(|known| known.losses);
        let view = &*group.view.insert(view);
        let mut cx = self.shared.context(view, &mut self.links);
        let role = view.role(cx.me);
        if let Some(shard) = group.shard.take_if(|shard| !role.is_some_and(|r| shard.can_play(r))) {
            info!(group = view.group, epoch = view.epoch, "the view no longer needs our shard");
            add_totals(&mut self.retired, &shard.tally());
            self.host.discard(shard.retire(&mut cx));
        }
        if let Some(&role) = role {
            let arena = || self.host.arena(cx.spec.arena_bytes());
            let shard = group.shard.get_or_insert_with(|| Shard::new(role, arena(), &cx));
            shard.enter_epoch(role, &mut cx);
        }
        group.scrub.send(&mut cx);
        for (column, route) in (0..).zip(&mut group.routes) {
            // The results went with a lost column, so a resent write might take effect twice.
            let at = usize::from(column);
            let was_lost = known_losses.as_ref().is_some_and(|known| known[at] != view.losses[at]);
            while (was_lost || view.owner(column).is_none())
                && let Some(origin) = route.abandon()
            {
                sink(origin, Outcome::Unavailable);
            }
            route.rewind();
            forward(route, column, &mut group.shard, &mut cx);
        }
        Ok(())
    }

    /// Takes bytes from the socket of the link to `from`.
    pub fn receive(&mut self, from: Node, bytes: &[u8], sink: &mut Sink<'_>) {
        self.links.note_heard(from);
        if let Err(cause) = self.try_receive(from, bytes, sink) {
            self.links.condemn(from, cause);
        }
    }

    fn try_receive(
        &mut self,
        from: Node,
        bytes: &[u8],
        sink: &mut Sink<'_>,
    ) -> Result<(), Malformed> {
        let spec = &self.shared.spec;
        let largest = spec.run_bytes().max(PIECE_BYTES).max(spec.limits.max_value_bytes as usize);
        self.links.link(from).map_or(Ok(()), |link| link.receive(bytes))?;
        for channel in Channel::ALL {
            let inbox = self.links.link(from).map(|link| link.inbox(channel));
            let Some(mut inbox) = inbox.filter(|inbox| !inbox.is_empty()).map(mem::take) else {
                continue;
            };
            let (mut rest, mut messages) = (inbox.bytes(), 0);
            while let Some(message) = frame::read(&mut rest, largest + 4096)? {
                self.dispatch(from, message, sink)?;
                messages += 1;
            }
            if matches!(channel, Channel::Log | Channel::Requests) {
                self.links.meter().count_client_traffic(messages, inbox.len() - rest.len());
            }
            inbox.consume(inbox.len() - rest.len());
            if let Some(link) = self.links.link(from) {
                *link.inbox(channel) = inbox;
            }
        }
        Ok(())
    }

    fn dispatch(
        &mut self,
        from: Node,
        message: Message<'_>,
        sink: &mut Sink<'_>,
    ) -> Result<(), Malformed> {
        match message {
            Message::View(view) => self.adopt(view.into_owned(), sink),
            Message::Group { group, epoch, body } => {
                let at = self.position(group)?;
                let Group { view, shard, routes, scrub, .. } = &mut self.groups[at];
                let view = view.as_ref().filter(|view| view.epoch >= epoch);
                let view = view.ok_or(Malformed("a message ahead of its view"))?;
                let mut cx = self.shared.context(view, &mut self.links);
                if let Body::Scrub(Scrub::Finished(number, findings)) = body {
                    scrub.finish(number, findings);
                    return Ok(());
                }
                deliver(from, epoch, body, shard, routes, &mut cx, sink)
            }
        }
    }

    /// Lets every shard act on this turn's events, and on what the node tells itself.
    pub fn advance(&mut self, sink: &mut Sink<'_>) {
        self.is_busy = true;
        // A shard that converts from its own runs alone would otherwise finish in one turn.
        for _ in 0..MAX_ROUNDS {
            self.each_shard(|shard, cx| {
                if let Err(cause) = shard.advance(cx) {
                    warn!(group = cx.view.group, "the takeover cannot go on: {cause}");
                }
            });
            if self.links.loopback.is_empty() {
                self.is_busy = false;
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
    }

    fn each_shard(&mut self, mut act: impl FnMut(&mut Shard, &mut Context<'_>)) {
        for group in &mut self.groups {
            if let (Some(view), Some(shard)) = (&group.view, &mut group.shard) {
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

    pub fn heartbeat(&mut self) {
        self.links.heartbeat();
        self.links.meter().update(&self.shared.spec, self.shared.now.mono_us);
        self.spare.relax();
        self.each_shard(Shard::heartbeat);
        for group in &mut self.groups {
            group.routes.iter_mut().for_each(Route::relax);
            group.progress = (0, 0);
            if let (Some(view), Some(shard)) = (&group.view, &group.shard) {
                self.links.relay(view);
                group.progress = shard.progress(&self.shared.spec);
            }
        }
    }

    pub fn start_scrub(&mut self, number: u64) {
        for group in &mut self.groups {
            group.scrub = ScrubRequest::Wanted(number);
            if let Some(view) = &group.view {
                group.scrub.send(&mut self.shared.context(view, &mut self.links));
            }
        }
    }

    pub fn poll_scrub(&mut self) -> Option<(u64, GroupId, Findings)> {
        self.groups.iter_mut().find_map(|group| {
            let (number, findings) = group.scrub.take_findings()?;
            Some((number, group.view.as_ref()?.group, findings))
        })
    }

    pub fn report(&self, report: &mut Report) {
        report.suspects.extend(self.links.suspects());
        for group in &self.groups {
            let Some(view) = &group.view else { continue };
            let mut entry =
                GroupReport { group: view.group, epoch: view.epoch, ..Default::default() };
            (entry.converted_bytes, entry.remaining_bytes) = group.progress;
            group.shard.iter().for_each(|shard| shard.report(&mut entry));
            report.groups.push(entry);
        }
    }

    pub fn counters(&self) -> Counters {
        let mut counters = self.retired;
        counters.peer_errors = self.links.errors;
        for tally in self.groups.iter().filter_map(|group| group.shard.as_ref()).map(Shard::tally) {
            add_totals(&mut counters, &tally);
            counters.curr_items += tally.items;
            counters.bytes += tally.bytes;
            counters.parity_lag_bytes += tally.unstable_bytes;
        }
        let views = self.groups.iter().map(|group| group.view.as_ref());
        counters.cluster_rebuilding = views.clone().flatten().map(|v| v.rebuilding() as u64).sum();
        counters.cluster_tolerates = views.map(|view| view.map_or(0, View::tolerates) as u64).min();
        counters
    }

    /// This node's shard of `group`, for checking parity.
    #[cfg(test)]
    pub fn shard(&mut self, group: GroupId) -> Option<&mut Shard> {
        let at = self.position(group).ok()?;
        self.groups[at].shard.as_mut()
    }
}

/// Hands a message to the part of a group that it is for.
fn deliver(
    from: Node,
    epoch: Epoch,
    body: Body<'_>,
    shard: &mut Option<Shard>,
    routes: &mut [Route],
    cx: &mut Context<'_>,
    sink: &mut Sink<'_>,
) -> Result<(), Malformed> {
    let is_stale =
        epoch < cx.view.epoch && (Rule::StaleJob.holds() || !matches!(body, Body::Job { .. }));
    match (body, &mut *shard) {
        (Body::Log { column, step: Replication::Release }, shard) => {
            shard.iter_mut().for_each(|shard| shard.hear_release(from, column, epoch));
            Ok(())
        }
        _ if is_stale => Ok(()),
        (Body::Reply { column, sequence, outcome }, _) if cx.view.owner(column) == Some(from) => {
            let route = &mut routes[usize::from(column)];
            route.answer(sequence).into_iter().for_each(|origin| sink(origin, outcome));
            forward(route, column, shard, cx);
            Ok(())
        }
        (Body::Request(request), Some(shard)) => shard.hear_request(from, request, cx),
        (Body::Log { column, step }, Some(shard)) => shard.hear_log(from, column, step, cx),
        (Body::Job { run, step }, Some(shard)) => shard.hear_job(from, run, step, cx),
        (Body::Scrub(step), Some(shard)) => shard.hear_scrub(from, step, cx),
        _ => Err(Malformed("a message for a shard that we do not have")),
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

fn add_totals(counters: &mut Counters, tally: &Tally) {
    counters.total_items += tally.counts.total_items;
    counters.evictions += tally.counts.evictions;
    counters.reclaimed += tally.counts.reclaimed;
    counters.crc_failures += tally.counts.crc_failures;
    let (work, jobs) = (&tally.recovery, |shape: Shape| tally.recovery.jobs[shape as usize]);
    counters.recovery_bytes_sent += work.bytes_sent;
    counters.recovery_bytes_received += work.bytes_received;
    counters.recovery_jobs_copy += work.copies;
    counters.recovery_jobs_direct += jobs(Shape::Direct);
    counters.recovery_jobs_rdor += jobs(Shape::Rdor);
    counters.recovery_jobs_crr += jobs(Shape::Crr);
    counters.recovery_jobs_chain += jobs(Shape::Chain);
    counters.recovery_fallbacks += work.fallbacks;
}
