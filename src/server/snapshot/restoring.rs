//! Offering this node's snapshots to the columns that are being restored, and sending them.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;

use super::Archivist;
use super::file::Reader;
use crate::cluster::{ColumnId, NodeId, Records};
use crate::frame;
use crate::node::Worker;
use crate::rule::Rule;
use crate::server::host::Host;
use crate::slots::{Slots, slot_of};
use crate::store::{Archive, Cover, Cue, Inventory, Offer, Record};

/// Every node offers to every column, so the pauses between offers grow.
const MIN_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_millis(500);
const REPORT_INTERVAL: Duration = Duration::from_secs(2);
/// A batch of records is no longer, unless it has only one.
const BATCH_BYTES: usize = 96 << 10;

impl<H: Host> Archivist<H> {
    /// A column that is being restored has an owner that says it is not serving. So has one that is
    /// being taken over, and that simply declines the offer.
    pub(super) async fn offer_when_needed(self: &Rc<Self>) -> Result<Infallible> {
        let mut reading = self.reading.clone();
        // It holds each column once at most.
        let (done, mut attended) = mpsc::unbounded_channel();
        // By column, whether it is being attended to. One that is here has been up in this run, so
        // the clean stop before says nothing of its next loss.
        let mut seen = BTreeMap::new();
        loop {
            self.has_served();
            {
                let records = &reading.borrow_and_update().records;
                for id in records.layout.map.assignments().map(|it| it.place.id) {
                    self.note_owner(id, records);
                    let Some(report) = records.owner_report(id) else { continue };
                    let is_first = !seen.contains_key(&id);
                    let is_attended = seen.entry(id).or_insert(false);
                    if !report.serving && !std::mem::replace(is_attended, true) {
                        let (this, done) = (self.clone(), done.clone());
                        self.host.spawn(async move {
                            this.attend(id, is_first).await;
                            let _ = done.send(id);
                        });
                    }
                }
            }
            tokio::select! {
                biased;
                changed = reading.changed() => changed?,
                Some(id) = attended.recv() => drop(seen.insert(id, false)),
            }
        }
    }

    fn note_owner(&self, id: ColumnId, records: &Records) {
        let mut last_owners = self.last_owners.borrow_mut();
        let is_served = records.owner_report(id).is_some_and(|report| report.serving);
        if let Some(owner) = records.views.get(&id.group).and_then(|view| view.owner(id.column))
            && is_served
            && last_owners.get(&id).is_none_or(|last| last.0 != owner)
        {
            last_owners.insert(id, (owner, false));
        }
        if let Some((owner, has_halted)) = last_owners.get_mut(&id) {
            *has_halted |= records.is_halting(*owner);
        }
    }

    /// Whether the column's last owner has halted, and has been neither restarted nor removed.
    async fn expects_owner(&self, id: ColumnId) -> bool {
        let Some((owner, has_reported)) = self.last_owners.borrow().get(&id).copied() else {
            return false;
        };
        let has_told = self.host.on(0, move |it: &mut Worker| it.has_heard_halt(owner)).await;
        (has_reported || (has_told && Rule::AnnounceHalt.holds()))
            && self.reading.borrow().records.member(owner).is_some()
    }

    /// Does what the column asks until it is open.
    async fn attend(&self, id: ColumnId, is_first: bool) {
        let lane = self.reading.borrow().records.spec.lane_of(id.group);
        let (core, mut pause) = (usize::from(lane) % self.host.cores(), MIN_PAUSE);
        loop {
            // What this node still has of the column is later than any of its files.
            while self.host.on(core, move |it: &mut Worker| it.keeps_former_shard(id)).await {
                self.host.sleep(MIN_PAUSE).await;
            }
            let cue = self.offer(id, is_first).await;
            if let Some((via, Cue::Send { ticket, cover })) = cue {
                // The offers go on, so that the column knows that this node is at work.
                let reminders = async {
                    loop {
                        self.host.sleep(MAX_PAUSE).await;
                        self.offer(id, is_first).await;
                    }
                };
                tokio::select! {
                    biased;
                    has_sent = self.send(via, ticket, cover) => if has_sent.is_some() { continue },
                    () = reminders => {}
                }
            }
            self.host.sleep(pause).await;
            pause = (pause * 3 / 2).min(MAX_PAUSE);
            if let Some((_, Cue::Open)) = cue {
                return;
            }
        }
    }

    /// Gives the column's answer, and a slot by which it is reached.
    async fn offer(&self, id: ColumnId, is_first: bool) -> Option<(u16, Cue)> {
        let expects_owner = self.expects_owner(id).await;
        let (wanted, nodes) = {
            let records = &self.reading.borrow().records;
            let wanted: Vec<Slots> =
                records.layout.map.assignments_of(id).map(|it| it.slots).collect();
            (wanted, count_nodes(records))
        };
        let mut offered: Vec<_> =
            self.directory.files().into_iter().flat_map(|file| file.1).collect();
        offered.retain(|cover| wanted.iter().any(|slots| slots.overlaps(cover.slots)));
        let mut inventory = Vec::new();
        frame::encode(&Inventory { slots: wanted.clone(), covers: offered }, &mut inventory);
        let (node, is_clean) = (self.node.id.0, is_first && self.directory.is_clean());
        let from = Offer {
            node,
            nodes,
            is_clean,
            stock: self.directory.stock(self.has_served.get()),
            era: self.directory.era(),
            expects_owner,
        };
        // Any of its slots leads to the column, unless that one has just moved.
        for slot in wanted.into_iter().flat_map(|slots| [slots.start(), slots.end() - 1]) {
            match self.tell(slot, Archive::Offer { from, inventory: &inventory }).await {
                Some(Cue::Open) => {}
                cue => return Some((slot, cue?)),
            }
        }
        Some((0, Cue::Open))
    }

    /// `None`: the file is refused, or the column wants it no longer.
    async fn send(&self, via: u16, ticket: u64, cover: Cover) -> Option<()> {
        let is_meant =
            |it: &Cover| it.rank() == cover.rank() && it.slots.contains(cover.slots.start());
        let (path, _) =
            self.directory.files().into_iter().find(|file| file.1.iter().any(is_meant))?;
        let _turn = self.readers.acquire().await;
        let mut sent = None;
        if let Some(mut reader) = self.directory.read(&path).await {
            let mut counted_bytes = 0;
            sent = self
                .send_records(via, ticket, cover.slots, &path, &mut reader, &mut counted_bytes)
                .await;
            self.count_remaining(&mut counted_bytes, 0).await;
        }
        self.count_faults().await;
        sent
    }

    async fn send_records(
        &self,
        via: u16,
        ticket: u64,
        slots: Slots,
        path: &Path,
        reader: &mut Reader<H::Disk>,
        counted_bytes: &mut u64,
    ) -> Option<()> {
        let tell =
            async |step: Archive<'_>| (self.tell(via, step).await? == Cue::Taken).then_some(());
        let max_len = self.reading.borrow().records.spec.limits.max_value_bytes as usize;
        let (all_bytes, mut report_at) =
            (reader.remaining_bytes(), self.host.now() + REPORT_INTERVAL);
        let (mut batch, mut items, mut too_large) = (Vec::new(), 0u64, 0);
        while let Some(block) =
            reader.next().await.inspect_err(|fault| self.directory.retract(path, fault)).ok()?
        {
            for record in Record::all(&block).filter(|it| slots.contains(slot_of(it.key))) {
                if record.value.len() > max_len {
                    too_large += 1;
                    continue;
                }
                let before = batch.len();
                frame::encode(&record, &mut batch);
                if before > 0 && batch.len() > BATCH_BYTES {
                    tell(Archive::Load { ticket, records: &batch[..before] }).await?;
                    batch.drain(..before);
                }
                items += 1;
            }
            self.count_remaining(counted_bytes, reader.remaining_bytes()).await;
            if self.host.now() >= report_at {
                report_at = self.host.now() + REPORT_INTERVAL;
                let percent = 100 - reader.remaining_bytes() * 100 / all_bytes;
                tracing::info!("restoring slots {slots} from {path:?}: {percent}%");
            }
        }
        tell(Archive::Load { ticket, records: &batch }).await?;
        let (flush_at, mut loggers) = (reader.summary.flush_at, Vec::new());
        frame::encode(&reader.summary.loggers, &mut loggers);
        tell(Archive::Loaded { ticket, flush_at, too_large, loggers: &loggers }).await?;
        tracing::info!("read {items} items of slots {slots} from {path:?}");
        Some(())
    }

    async fn count_remaining(&self, counted_bytes: &mut u64, bytes: u64) {
        let before = std::mem::replace(counted_bytes, bytes);
        self.count(move |it| {
            it.restore_remaining_bytes = it.restore_remaining_bytes + bytes - before
        })
        .await;
    }
}

/// A node without a seat may have had one, and the latest snapshots with it.
fn count_nodes(records: &Records) -> u32 {
    let seated = records.layout.seats.iter().map(|seat| seat.id());
    records.members.keys().copied().chain(seated).collect::<BTreeSet<NodeId>>().len() as u32
}
