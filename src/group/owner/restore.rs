//! Restoring slots that a column starts without: hear what every node has, load the latest snapshot
//! of each slot, take the clients' replays, and open.
//!
//! The log says only which slots are being restored. A new owner begins again, and has the clients
//! replay again. What an earlier attempt left goes before a file is loaded, since that file may
//! know it to be deleted.

use std::collections::{BTreeMap, BTreeSet};

use tracing::{info, warn};

use super::{Ground, Owner};
use crate::cluster::{ColumnId, GroupId};
use crate::frame;
use crate::group::Context;
use crate::native::LoggerId;
use crate::protocol::peer::{Past, Posting};
use crate::rule::Rule;
use crate::slots::{SlotMap, Slots, slot_of};
use crate::store::{Archive, Blocked, Cover, Cue, Inventory, Offer, Record, Stock};

/// Longer gaps between ticks are times when no one could have been heard.
const MAX_TICK_US: u64 = 100_000;
/// Bounds on what peers and clients can make it keep.
const MAX_NODES: usize = 4096;
const MAX_AWAITED: usize = 1 << 16;
const QUOTA_BYTES_PER_KEY: u64 = 64;
/// Buckets that one step clears of leftovers.
const CLEAR_BUCKETS: usize = 64;

pub struct Restore {
    phase: Phase,
    slots: SlotMap<Progress>,
    offers: BTreeMap<u32, Vec<Cover>>,
    nodes: usize,
    /// No write can have been acknowledged after the snapshots.
    is_clean: bool,
    /// What the nodes have said of their directories.
    stocks: BTreeSet<Stock>,
    /// It has gone on without some node.
    has_given_up: bool,
    /// Items of snapshots and replays that were over the size limit, or that `-M` had no room for.
    left_out: u64,
    /// The latest era that any node knows of.
    era: u64,
    /// The column's clock when the phase began.
    pub phase_began_at: u64,
    /// Slots that have no snapshot yet may hold items of an earlier attempt.
    has_leftovers: bool,
    /// Where the scan is that removes them from the slots that are to be loaded next.
    clearing: Option<u64>,
    /// How long the phase has lasted, and when that was last brought up to date.
    elapsed_us: u64,
    ticked_us: u64,
    /// When, within the phase, it last had a reason to go on waiting for a node.
    heard_us: u64,
    /// Clients that have yet to replay the run that begins with this slot, and whether each has begun.
    awaited: BTreeMap<(LoggerId, u16), bool>,
    /// The latest replayed timestamp by the key's hash, so that a delete is not undone. A collision
    /// can only cost a miss.
    replayed: BTreeMap<u64, u64>,
    /// Replays that found that table full.
    refused_replays: u64,
    /// Replays that were too far ahead of the clock to be believed.
    pub doubted_replays: u64,
}

/// What an owner's restores have gone without.
#[derive(Clone, Copy, Debug, Default)]
pub struct RestoreCounts {
    /// Restores that had reason to think that a snapshot was missing, or that left items out.
    pub incomplete: u64,
    /// Slots that were opened without a snapshot.
    pub empty_slots: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Gathering,
    Loading { node: u32, ticket: u64, cover: Cover },
    Replaying,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Progress {
    #[default]
    NotNeeded,
    /// A mark of 0: nothing is loaded yet.
    Mark(u64),
}

impl Restore {
    fn new(lacking: impl Iterator<Item = Slots>, has_leftovers: bool, now_us: u64) -> Restore {
        let (mut slots, offers, awaited, replayed): (SlotMap<_>, _, _, _) = Default::default();
        lacking.for_each(|lacking| slots.set(lacking, Progress::Mark(0)));
        Restore {
            phase: Phase::Gathering,
            slots,
            offers,
            nodes: 1,
            is_clean: true,
            stocks: BTreeSet::new(),
            has_given_up: false,
            left_out: 0,
            era: 0,
            phase_began_at: 0,
            has_leftovers,
            clearing: None,
            elapsed_us: 0,
            ticked_us: now_us,
            heard_us: 0,
            awaited,
            replayed,
            refused_replays: 0,
            doubted_replays: 0,
        }
    }

    fn enter(&mut self, phase: Phase) {
        (self.phase, self.elapsed_us, self.heard_us) = (phase, 0, 0);
    }

    /// A node with an older map may have meant the column that a slot came from. Its offer would
    /// then seem to say that it has no file for ours.
    fn is_answered_by(&self, inventory: &Inventory, id: ColumnId, cx: &Context<'_>) -> bool {
        let ours = cx.layout.map.assignments_of(id).map(|it| it.slots);
        let mut lacking = ours.flat_map(|slots| self.loaded_below(slots, 1));
        lacking.all(|slots| inventory.speaks_for(slots))
    }

    fn note_offerer(&mut self, from: Offer) {
        self.is_clean &= from.is_clean;
        self.stocks.insert(from.stock);
        if from.expects_owner && self.phase == Phase::Gathering && Rule::AwaitHalted.holds() {
            self.heard_us = self.elapsed_us;
        }
        self.era = self.era.max(from.era);
        self.nodes = self.nodes.max(from.nodes as usize);
    }

    /// Turns to the latest snapshot of any slot that has none yet, or else to the clients.
    fn choose(&mut self, ticket: u64) {
        if let Phase::Loading { cover, .. } = self.phase {
            let is_unfinished = self.loaded_below(cover.slots, 1).next().is_some();
            self.has_leftovers |= is_unfinished;
        }
        let offered =
            self.offers.iter().flat_map(|(&node, it)| it.iter().map(move |it| (node, it)));
        let useful = offered.filter_map(|(node, &cover)| {
            let slots = self.loaded_below(cover.slots, 1).next().filter(|_| cover.mark > 0)?;
            Some((node, Cover { slots, ..cover }))
        });
        let best = useful.max_by_key(|(_, cover)| cover.rank());
        self.phase_began_at = ticket;
        self.clearing = (self.has_leftovers && best.is_some()).then_some(0);
        self.enter(best.map_or(Phase::Replaying, |(node, cover)| Phase::Loading {
            node,
            ticket,
            cover,
        }));
    }

    /// The runs of `slots` whose snapshot is older than `mark`.
    pub fn loaded_below(&self, slots: Slots, mark: u64) -> impl Iterator<Item = Slots> {
        let is_below = move |progress| matches!(progress, Progress::Mark(loaded) if loaded < mark);
        self.slots.within(slots).filter(move |run| is_below(run.1)).map(|run| run.0)
    }

    pub fn takes_replays(&self) -> bool {
        self.phase == Phase::Replaying
    }

    pub fn await_replay(&mut self, logger: LoggerId, run: Slots, has_begun: bool) {
        if self.awaited.len() < MAX_AWAITED {
            self.awaited.insert((logger, run.start()), has_begun);
        }
    }

    pub fn note_replayed(&mut self, logger: LoggerId, run: Slots) {
        self.awaited.remove(&(logger, run.start()));
    }

    /// Whether this is the latest write to `key` that the snapshot or any replay knows of, given
    /// that the key holds nothing.
    pub fn note_replay(&mut self, key: &[u8], timestamp: u64, cx: &Context<'_>) -> bool {
        let is_news = self.loaded_below(Slots::one(slot_of(key)), timestamp).next().is_some();
        if !is_news || !self.takes_replays() {
            return false;
        }
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(key, cx.spec.limits.hash_seed);
        let has_room =
            (self.replayed.len() as u64) < cx.spec.limits.quota_bytes / QUOTA_BYTES_PER_KEY;
        if !has_room && !self.replayed.contains_key(&hash) {
            self.refused_replays += 1;
            return false;
        }
        let latest = self.replayed.entry(hash).or_default();
        *latest = timestamp.max(*latest);
        *latest == timestamp
    }

    pub fn leave_out(&mut self, items: u64) {
        self.left_out = self.left_out.saturating_add(items);
    }

    fn count_empty_slots(&self) -> u64 {
        self.loaded_below(Slots::ALL, 1).map(|slots| u64::from(slots.count())).sum()
    }

    /// Why the files that it has loaded may not be the newest that were written.
    fn gap(&self) -> Option<&'static str> {
        let any = |stock| self.stocks.contains(&stock);
        if self.has_given_up {
            Some("a node was silent")
        } else if any(Stock::Incomplete) {
            Some("files are missing from a node's data directory")
        } else if any(Stock::Intact) && any(Stock::New) {
            Some("a node's data directory is new, though the cluster is not")
        } else if any(Stock::Intact) && self.count_empty_slots() > 0 {
            Some("no node has a snapshot of some slots")
        } else {
            None
        }
    }

    fn awaits_clients(&self) -> bool {
        self.awaited.values().any(|&has_begun| has_begun || !self.is_clean)
    }

    /// No file knows of a client that began after it was written, so there is always some wait.
    fn is_over(&self, cx: &Context<'_>) -> bool {
        let patience_us = if self.awaits_clients() { cx.spec.give_up_after_ms * 1000 } else { 0 };
        let wait_us = cx.custody.replay_wait_us.unwrap_or(0).max(patience_us);
        self.takes_replays() && (self.lacks_nothing() || self.elapsed_us >= wait_us)
    }

    fn lacks_nothing(&self) -> bool {
        self.is_clean && self.gap().is_none()
    }

    /// Logs and counts what it has gone without.
    fn report(&self, group: GroupId, column: u8, counts: &mut RestoreCounts) {
        let empty_slots = self.count_empty_slots();
        counts.empty_slots += empty_slots;
        counts.incomplete += u64::from(self.gap().is_some() || self.left_out > 0);
        if let Some(cause) = self.gap() {
            warn!(group, column, empty_slots, "the restore may have lost keys: {cause}");
        }
        if let left_out @ 1.. = self.left_out {
            warn!(group, column, "the restore has left out {left_out} items that do not fit");
        }
        if !self.lacks_nothing() && self.awaits_clients() {
            warn!(group, column, "opening without the logs of clients that have not come back");
        }
        if let refused @ 1.. = self.refused_replays {
            warn!(group, column, "{refused} replays may be lost: too many keys for the column");
        }
        if let doubted @ 1.. = self.doubted_replays {
            warn!(group, column, "{doubted} replays are lost: their timestamps are too far ahead");
        }
    }
}

impl Owner {
    /// Takes on slots whose items are nowhere in the cluster.
    pub(super) fn start_without(
        &mut self,
        slots: Slots,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) {
        if cx.custody.keeps_snapshots() {
            self.post(Posting::Past(slots, Past::Restoring), ground);
            // If the slots leave meanwhile, what is dropped then must include what is still to come.
            store!(self, ground, cx, mut store => store.tick());
            self.restore = None;
        }
    }

    /// Begins to restore what the log says is lacking, unless it has.
    pub(super) fn begin_restore(&mut self, ground: &mut Ground<'_>, cx: &Context<'_>) {
        let ledger = &ground.replica.contents.ledger;
        if ledger.is_restoring() && self.restore.is_none() {
            let has_leftovers = ground.replica.contents.column.len() > 0;
            self.restore = Some(Restore::new(ledger.restoring(), has_leftovers, cx.now.mono_us));
            for session in ledger.sessions().collect::<Vec<_>>() {
                self.post(Posting::Forget(session), ground);
            }
        }
    }

    pub(super) fn take_restore_step(
        &mut self,
        step: Archive<'_>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Result<Cue, Blocked> {
        let Some(mut restore) = self.restore.take() else { return Ok(Cue::Open) };
        let cue = match (step, restore.phase) {
            (Archive::Offer { from, inventory }, _) => {
                let inventory = frame::decode(inventory).expect("checked on arrival");
                let id = ColumnId { group: cx.view.group, column: ground.replica.id };
                if restore.is_answered_by(&inventory, id, cx) || !Rule::WholeOffer.holds() {
                    restore.note_offerer(from);
                    Ok(self.hear_offer(&mut restore, from.node, inventory.covers, ground, cx))
                } else {
                    Ok(Cue::Wait)
                }
            }
            (Archive::Load { ticket, records }, Phase::Loading { ticket: due, cover, .. })
                if ticket == due =>
            {
                restore.heard_us = restore.elapsed_us;
                let mut records =
                    Record::all(records).filter(|it| cover.slots.contains(slot_of(it.key)));
                store!(self, ground, cx, mut store => records.try_fold(0, |left_out, record| {
                    let is_outdated = store.timestamp_of(record.key) > Some(record.timestamp);
                    Ok(left_out + u64::from(!is_outdated && !store.revive(&record)?))
                }))
                .map(|left_out| {
                    restore.leave_out(left_out);
                    Cue::Taken
                })
            }
            (
                Archive::Loaded { ticket, flush_at, too_large, loggers },
                Phase::Loading { ticket: due, cover, .. },
            ) if ticket == due => {
                restore.slots.set(cover.slots, Progress::Mark(cover.mark));
                restore.leave_out(too_large);
                let loggers: Vec<LoggerId> = frame::decode(loggers).expect("checked on arrival");
                for run in
                    ground.holdings(cx).into_iter().filter(|run| run.slots.overlaps(cover.slots))
                {
                    loggers
                        .iter()
                        .for_each(|&logger| restore.await_replay(logger, run.slots, false));
                }
                store!(self, ground, cx, mut store => {
                    let is_flushed = (1..=cx.now.unix_secs()).contains(&flush_at);
                    if is_flushed {
                        store.drop_through(cover.slots, cover.mark.max(u64::from(flush_at) * 1_000_000));
                    }
                    store.succeed(cover.slots, cover.mark, if is_flushed { 0 } else { flush_at }, false);
                    restore.choose(store.tick());
                });
                Ok(Cue::Taken)
            }
            _ => Ok(Cue::Wait),
        };
        self.restore = Some(restore);
        cue
    }

    fn hear_offer(
        &mut self,
        restore: &mut Restore,
        from: u32,
        offer: Vec<Cover>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Cue {
        let must_choose = match restore.phase {
            Phase::Loading { node, cover, .. } if node == from => {
                restore.heard_us = restore.elapsed_us;
                // It has found the file damaged.
                !offer.iter().any(|it| it.rank() == cover.rank() && it.slots.overlaps(cover.slots))
            }
            _ => false,
        };
        if restore.offers.len() < MAX_NODES || restore.offers.contains_key(&from) {
            restore.offers.insert(from, offer);
        }
        if must_choose
            || (restore.phase == Phase::Gathering && restore.offers.len() >= restore.nodes)
        {
            restore.choose(store!(self, ground, cx, mut store => store.tick()));
        }
        match restore.phase {
            Phase::Loading { node, ticket, cover }
                if node == from && restore.clearing.is_none() =>
            {
                Cue::Send { ticket, cover }
            }
            _ => Cue::Wait,
        }
    }

    /// Removes the items of `slots` at `cursor`, and returns the next cursor unless that was all.
    fn clear(
        &mut self,
        slots: Slots,
        cursor: u64,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Option<u64> {
        let mut keys = Vec::new();
        let next = (0..CLEAR_BUCKETS).try_fold(cursor, |cursor, _| {
            ground.replica.contents.column.scan(cursor, |item| {
                keys.extend(slots.contains(slot_of(item.key)).then(|| item.key.to_vec()));
            })
        });
        for key in keys {
            store!(self, ground, cx, store => store.import(&key, None))
                .expect("a delete never waits");
        }
        next
    }

    /// Gives up on those who keep it waiting, and opens the slots in the end. True if more is urgent.
    pub(super) fn tend_restore(&mut self, ground: &mut Ground<'_>, cx: &Context<'_>) -> bool {
        let Some(mut restore) = self.restore.take() else { return false };
        if let (Phase::Loading { cover, .. }, Some(cursor)) = (restore.phase, restore.clearing) {
            restore.clearing = self.clear(cover.slots, cursor, ground, cx);
        }
        let (group, column) = (cx.view.group, ground.replica.id);
        restore.elapsed_us += (cx.now.mono_us - restore.ticked_us).min(MAX_TICK_US);
        restore.ticked_us = cx.now.mono_us;
        let is_overdue = restore.elapsed_us - restore.heard_us >= cx.spec.give_up_after_ms * 1000;
        if is_overdue && !restore.takes_replays() {
            warn!(group, column, "restoring without the snapshots of a node that is silent");
            if let Phase::Loading { node, .. } = restore.phase {
                restore.offers.remove(&node);
            }
            (restore.is_clean, restore.has_given_up) = (false, true);
            restore.choose(store!(self, ground, cx, mut store => store.tick()));
        }
        if !restore.is_over(cx) {
            return self.restore.insert(restore).clearing.is_some();
        }
        restore.report(group, column, &mut self.restores);
        if Rule::NewEra.holds() {
            // Of a file that no node offered, only the wall clock can tell that it is earlier.
            let known = restore.era.max(ground.replica.contents.ledger.era);
            self.raise_era(known.saturating_add(1).max(cx.now.unix_us), ground);
        }
        let opened_at = store!(self, ground, cx, mut store => store.tick());
        for (slots, progress) in restore.slots.runs() {
            if let Progress::Mark(mark) = progress {
                self.post(Posting::Past(slots, Past::Restored { mark, opened_at }), ground);
            }
        }
        // No read may be answered by an opening that a takeover could undo.
        self.unstable.insert_all(&self.log);
        let (items, replayed) = (ground.replica.contents.column.len(), restore.replayed.len());
        if items + replayed > 0 {
            info!(group, column, "restored {items} items; clients replayed {replayed} keys");
        }
        false
    }
}
