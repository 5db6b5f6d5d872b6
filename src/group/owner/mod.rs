//! The owner's side of a data column: its log, and its way into each epoch.
//!
//! The owner changes its index and arena at once and lets the answer wait for the followers. That
//! is sound because an owner never outlives its log: it keeps the column and resends what is
//! unstable, or it loses the column and its whole shard with it.

/// Lends the owner's parts to the store. A macro, so that the other fields stay free.
macro_rules! store {
    ($owner:ident, $ground:ident, $cx:ident, $store:pat => $action:expr) => {{
        let (arena, holdings) = $ground.arena.split();
        let journal = &mut $crate::group::owner::recorder::Recorder {
            is_protected: $cx.spec.is_protected(),
            log: &mut $owner.log,
            unstable: &mut $owner.unstable,
            holdings,
            freezer: &$owner.freezer,
            departure: $owner.departure.as_mut(),
        };
        let (column, keeper) = (&mut $ground.replica.contents.column, &mut $owner.keeper);
        let $store = $crate::store::Store { column, keeper, arena, journal, now: $cx.now };
        $action
    }};
}

mod answers;
mod backlog;
mod calls;
mod capture;
mod charge;
mod departure;
mod freezer;
mod lease;
mod recorder;
mod restore;
mod serve;
mod tenancy;
mod upkeep;

use std::collections::BTreeMap;

use self::answers::Answers;
use self::backlog::Backlog;
use self::capture::Captures;
pub use self::capture::{Duty, Page};
use self::charge::Charge;
use self::departure::Departure;
use self::freezer::Freezer;
use self::lease::Lease;
use self::recorder::Unstable;
use self::restore::Restore;
pub use self::restore::RestoreCounts;
use self::tenancy::Bounce;
use super::Context;
use super::arena::Arena;
use super::log::Log;
use super::replica::Replica;
use super::scrub::Inspections;
use crate::cluster::{Assignment, Generation, Node};
use crate::protocol::peer::{Entry, Malformed, Replication, Xid};
use crate::rule::Rule;
use crate::store::{Counts, Keeper, Limits};

/// No write starts while this much of the log is unstable.
const WINDOW_BYTES: usize = 1 << 20;
/// The share of the window that an index copy or background work takes.
const QUANTUM_BYTES: usize = WINDOW_BYTES / 8;
/// An update is sealed at the end of a turn, or after the command that takes it past this size.
const BATCH_BYTES: usize = 64 << 10;
/// The most of an update that one frame carries.
pub const PIECE_BYTES: usize = 128 << 10;

/// The column that an owner works on, and the arena that holds it.
pub struct Ground<'a> {
    pub replica: &'a mut Replica,
    pub arena: &'a mut Arena,
}

pub struct Owner {
    phase: Phase,
    /// Empty until the takeover has settled where the log ends.
    log: Log,
    keeper: Keeper,
    lease: Lease,
    pub freezer: Freezer,
    pub inspections: Inspections,
    unstable: Unstable,
    answers: Answers,
    backlog: Backlog,
    /// Where the index copy for a new follower has got to.
    copy_cursor: Option<u64>,
    /// The updates that hold the copy's last piece, and the last step of background work.
    copied: Xid,
    maintained: Xid,
    /// The update that holds the last change of the tenure.
    amended: Xid,
    /// The version of the last layout that it has acted on, and the move that this orders.
    heeded: Option<Generation>,
    ordered: Option<Assignment>,
    departure: Option<Departure>,
    bounces: Vec<Bounce>,
    restore: Option<Restore>,
    pub restores: RestoreCounts,
    pub captures: Captures,
    pub charge: Charge,
    /// Arena bytes that a request waits for.
    pub demands: Vec<std::ops::Range<usize>>,
}

enum Phase {
    /// Taking over: what each follower has received.
    Syncing(BTreeMap<Node, Option<Xid>>),
    /// Which followers have resumed, and whether each needs the index.
    Resuming(BTreeMap<Node, bool>),
    /// What each follower has acknowledged.
    Serving(Vec<(Node, Xid)>),
}

impl Owner {
    pub fn new(limits: Limits) -> Owner {
        Owner {
            phase: Phase::Syncing(BTreeMap::new()),
            log: Log::default(),
            keeper: Keeper::new(limits),
            lease: Lease::default(),
            freezer: Freezer::default(),
            inspections: Inspections::default(),
            unstable: Unstable::default(),
            answers: Answers::default(),
            backlog: Backlog::default(),
            copy_cursor: None,
            copied: 0,
            maintained: 0,
            amended: 0,
            heeded: None,
            ordered: None,
            departure: None,
            bounces: Vec::new(),
            restore: None,
            restores: RestoreCounts::default(),
            captures: Captures::default(),
            charge: Charge::default(),
            demands: Vec::new(),
        }
    }

    pub fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving(_))
    }

    pub fn unstable_bytes(&self) -> u64 {
        self.log.len_bytes() as u64
    }

    pub fn may_answer(&self, cx: &Context<'_>) -> bool {
        self.is_serving() && self.charge.is_taken && self.lease.is_held(cx) && !cx.custody.is_sealed
    }

    pub fn counts(&self) -> Counts {
        self.keeper.counts()
    }

    /// Enters a new epoch. Gateways will resend what is unanswered, so all that waits is dropped.
    pub fn enter_epoch(&mut self, column: u8, cx: &mut Context<'_>) {
        self.backlog = Backlog::default();
        self.keeper.stop_awaiting();
        self.answers.clear();
        self.bounces.clear();
        self.freezer = Freezer::default();
        self.inspections = Inspections::default();
        self.copy_cursor = None;
        self.charge.enter_epoch();
        if let Phase::Syncing(received) = &mut self.phase {
            received.clear();
            cx.send_followers(column, Replication::Sync);
        } else {
            self.resume(column, cx);
        }
    }

    fn resume(&mut self, column: u8, cx: &mut Context<'_>) {
        if self.log.open_bytes() > 0 {
            self.log.seal();
        }
        self.phase = Phase::Resuming(BTreeMap::new());
        self.lease.ask(column, self.log.stable(), cx);
        cx.send_followers(column, Replication::Resume { stable: self.log.stable() });
    }

    /// Handles another shard's answer.
    pub fn hear(
        &mut self,
        from: Node,
        step: Replication<'_>,
        column: u8,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let is_follower = cx.view.followers(column).any(|follower| follower == from);
        match (step, &mut self.phase) {
            (Replication::Grant { asked_us }, _) => {
                self.lease.note_grant(from, asked_us, column, cx)
            }
            (Replication::Synced { received }, Phase::Syncing(answers)) if is_follower => {
                answers.insert(from, received);
            }
            (Replication::Resumed { needs_index }, Phase::Resuming(resumed)) if is_follower => {
                resumed.insert(from, needs_index);
            }
            (Replication::Resumed { .. }, _) if !Rule::AllResume.holds() => {}
            (Replication::Ack { received }, Phase::Serving(acks))
                if received <= self.log.sealed() =>
            {
                acks.iter_mut().filter(|ack| ack.0 == from).for_each(|ack| ack.1 = received);
            }
            _ => return Err(Malformed("an answer to no question")),
        }
        Ok(())
    }

    /// Does all that has become possible this turn.
    pub fn advance(
        &mut self,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let column = ground.replica.id;
        self.finish_sync(ground, cx)?;
        self.finish_resume(ground.replica, cx);
        if self.is_serving() {
            self.stabilise(column, cx);
            self.heed_map(ground, cx);
            self.begin_restore(ground, cx);
            self.take_charge(ground, cx);
            self.run_waiting(ground, cx);
            self.copy_index(ground.replica);
            self.seal(ground.replica, cx);
            self.release_bounces(column, cx);
            let top = ground.replica.contents.column.summary().top;
            self.freezer.answer(self.log.stable(), top, &ground.arena.holdings, cx);
        } else if self.charge.is_taken {
            self.take_charge(ground, cx);
        }
        Ok(())
    }

    /// An update that some follower lacks was never acknowledged to a client, so the minimum is
    /// safe. It is also all that every follower can be brought to.
    fn finish_sync(
        &mut self,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let (Phase::Syncing(answers), Ground { replica, arena }) = (&self.phase, ground) else {
            return Ok(());
        };
        let is_bound = Rule::WaitOut.holds() && cx.now.mono_us < replica.granted_until_us();
        if is_bound || answers.len() < cx.view.followers(replica.id).count() {
            return Ok(());
        }
        let ours = replica.log.as_ref().map_or(0, Log::sealed);
        let theirs = answers.values().flatten().filter(|_| Rule::MinimumXid.holds());
        let stable = theirs.fold(ours, |least, &received| least.min(received));
        replica.rewind(stable, arena)?;
        self.log = Log::after(stable);
        self.resume(replica.id, cx);
        Ok(())
    }

    /// No update leaves until all have discarded their tails. Otherwise two followers could hold
    /// different updates under one xid when the next owner takes the minimum.
    fn finish_resume(&mut self, replica: &Replica, cx: &mut Context<'_>) {
        let Phase::Resuming(resumed) = &self.phase else { return };
        if resumed.len() < cx.view.followers(replica.id).count() && Rule::AllResume.holds() {
            return;
        }
        self.captures.note_sealed(&self.log, replica, cx);
        let (stable, needs_index) = (self.log.stable(), resumed.values().any(|&needs| needs));
        self.phase =
            Phase::Serving(cx.view.followers(replica.id).map(|node| (node, stable)).collect());
        for (xid, entries) in self.log.updates() {
            send_update(replica.id, xid, stable, entries, cx);
        }
        if needs_index {
            replica.contents.preamble().for_each(|entry| self.log.record(&entry));
            self.copy_cursor = Some(0);
        }
    }

    /// Streams the index through the log: one piece per round trip, however busy clients keep it.
    fn copy_index(&mut self, replica: &Replica) {
        if self.copy_cursor.is_none() || self.copied > self.log.stable() {
            return;
        }
        let end_bytes = self.log.len_bytes() + QUANTUM_BYTES;
        while let Some(cursor) = self.copy_cursor
            && self.log.len_bytes() < end_bytes
        {
            let log = &mut self.log;
            self.copy_cursor =
                replica.contents.column.scan(cursor, |item| log.record(&Entry::CopyItem(item)));
            if self.copy_cursor.is_none() {
                log.record(&Entry::CopyEnd);
            }
        }
        self.copied = self.log.latest();
    }

    fn seal(&mut self, replica: &Replica, cx: &mut Context<'_>) {
        if self.log.open_bytes() > 0 {
            let (column, xid, stable) = (replica.id, self.log.latest(), self.log.stable());
            send_update(column, xid, stable, self.log.seal(), cx);
            self.captures.note_sealed(&self.log, replica, cx);
            self.stabilise(column, cx);
        }
    }

    fn stabilise(&mut self, column: u8, cx: &mut Context<'_>) {
        let Phase::Serving(acks) = &self.phase else { return };
        let stable = acks.iter().map(|ack| ack.1).min().unwrap_or(self.log.sealed());
        let mut is_large = false;
        self.log.stabilise(stable, |update| is_large |= update.len() > PIECE_BYTES);
        if is_large {
            // The followers should not hold it until the next update happens to tell them.
            self.lease.ask(column, self.log.stable(), cx);
        }
        // The mark of a last snapshot covers only what was stable when it began.
        if !cx.custody.is_sealed {
            self.answers.release(self.log.stable(), column, cx);
        }
    }

    /// Renews the lease and lets the followers drain their buffers.
    pub fn heartbeat(&mut self, column: u8, cx: &mut Context<'_>) {
        if !matches!(self.phase, Phase::Syncing(_)) {
            self.lease.ask(column, self.log.stable(), cx);
        }
        self.log.relax();
        self.backlog.relax();
        self.answers.relax();
    }
}

fn send_update(column: u8, xid: Xid, stable: Xid, update: &[u8], cx: &mut Context<'_>) {
    let mut pieces = update.chunks(PIECE_BYTES).peekable();
    while let Some(entries) = pieces.next() {
        let is_last = pieces.peek().is_none();
        cx.send_followers(column, Replication::Update { xid, stable, is_last, entries });
    }
}
