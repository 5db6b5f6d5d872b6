//! A shard's copy of one data column, and a follower's side of its log.

use super::Context;
use super::arena::Arena;
use super::ledger::Ledger;
use super::log::Log;
use super::results::Results;
use super::tenure::Tenure;
use crate::cluster::{Epoch, Node};
use crate::frame;
use crate::protocol::peer::{Entry, Malformed, Replication, Xid};
use crate::store::{Change, Column, Limits, Lookahead};

/// Everything about a data column but its bytes.
pub struct Replica {
    pub id: u8,
    pub contents: Contents,
    /// `None` until the first `Resume` tells a newcomer where the log stands.
    pub log: Option<Log>,
    grant: Option<Grant>,
    is_ack_due: bool,
}

/// What a column's log builds.
pub struct Contents {
    pub column: Column,
    pub results: Results,
    pub tenure: Tenure,
    pub ledger: Ledger,
    limits: Limits,
    index: Index,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Index {
    Missing,
    Copying,
    Complete,
}

/// Our promise not to serve the column while another node may think that it does.
#[derive(Clone, Copy)]
struct Grant {
    holder: Node,
    epoch: Epoch,
    until_us: u64,
}

impl Replica {
    /// If `is_empty`, the column is known never to have been written.
    pub fn new(id: u8, limits: Limits, is_empty: bool) -> Replica {
        let index = if is_empty { Index::Complete } else { Index::Missing };
        let (results, tenure, ledger) = Default::default();
        let contents =
            Contents { column: Column::new(limits), results, tenure, ledger, limits, index };
        Replica { id, contents, log: is_empty.then(Log::default), grant: None, is_ack_due: false }
    }

    pub fn is_complete(&self) -> bool {
        self.contents.index == Index::Complete
    }

    /// When the last grant we gave runs out.
    pub fn granted_until_us(&self) -> u64 {
        self.grant.map_or(0, |grant| grant.until_us)
    }

    /// Notes that `holder` stopped serving on learning of `epoch`.
    pub fn release(&mut self, holder: Node, epoch: Epoch) {
        self.grant.take_if(|grant| grant.holder == holder && grant.epoch < epoch);
    }

    /// Applies the buffered updates up to `xid`, which must be stable.
    pub fn apply_through(&mut self, xid: Xid, arena: &mut Arena) -> Result<(), Malformed> {
        let mut result = Ok(());
        if let Some(log) = &mut self.log {
            log.stabilise(xid, |update| {
                result = result.and(self.contents.apply(self.id, update, arena));
            });
        }
        if result.is_err() {
            // Part of an update is lost, so any item may be stale. A miss is never wrong.
            self.contents
                .column
                .apply(&Change::Flush {
                    through_cas: self.contents.column.summary().last_cas,
                    next_at: 0,
                })
                .ok();
        }
        result
    }

    /// Handles a message from the column's owner.
    pub fn follow(
        &mut self,
        owner: Node,
        step: Replication<'_>,
        arena: &mut Arena,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let answer = match step {
            Replication::Update { xid, stable, is_last, entries } => {
                self.apply_through(stable, arena)?;
                return self.buffer(xid, entries, is_last);
            }
            Replication::Heartbeat { stable, asked_us } => {
                self.apply_through(stable, arena)?;
                let until_us = cx.now.mono_us + cx.spec.grant_us();
                self.grant = Some(Grant { holder: owner, epoch: cx.view.epoch, until_us });
                Replication::Grant { asked_us }
            }
            Replication::Sync => {
                Replication::Synced { received: self.log.as_ref().map(Log::sealed) }
            }
            Replication::Resume { stable } => {
                self.rewind(stable, arena)?;
                Replication::Resumed { needs_index: !self.is_complete() }
            }
            _ => return Err(Malformed("an owner sent a follower's message")),
        };
        cx.send_log(owner, self.id, answer);
        Ok(())
    }

    /// Makes `stable` the end of the log.
    pub fn rewind(&mut self, stable: Xid, arena: &mut Arena) -> Result<(), Malformed> {
        if stable > Xid::MAX / 2 {
            return Err(Malformed("an xid is out of range"));
        }
        self.apply_through(stable, arena)?;
        let log = self.log.get_or_insert_with(|| Log::after(stable));
        log.discard();
        if log.stable() == stable { Ok(()) } else { Err(Malformed("the logs have diverged")) }
    }

    fn buffer(&mut self, xid: Xid, entries: &[u8], is_last: bool) -> Result<(), Malformed> {
        let log = self.log.as_mut().filter(|log| xid == log.sealed() + 1);
        let log = log.ok_or(Malformed("an update is out of sequence"))?;
        // Past the owner's window lies one command at most, which may evict a whole column.
        let most_bytes = 4 * self.contents.limits.quota_bytes as usize + (64 << 20);
        if entries.is_empty() || log.len_bytes() > most_bytes {
            return Err(Malformed("an update is empty or beyond the window"));
        }
        log.append(entries);
        if is_last {
            log.seal();
            self.is_ack_due = true;
        }
        Ok(())
    }

    /// A new epoch has begun. An acknowledgement of the last one would mislead its owner.
    pub fn forget_ack(&mut self) {
        self.is_ack_due = false;
    }

    /// Acknowledges all that came in this turn at once.
    pub fn acknowledge(&mut self, cx: &mut Context<'_>) {
        if std::mem::take(&mut self.is_ack_due)
            && let (Some(owner), Some(log)) = (cx.view.owner(self.id), &self.log)
        {
            cx.send_log(owner, self.id, Replication::Ack { received: log.sealed() });
        }
    }
}

impl Contents {
    /// The entries that begin an index copy: all but the items.
    pub fn preamble(&self) -> impl Iterator<Item = Entry<'static>> {
        let begin = [Entry::CopyBegin(self.column.summary())].into_iter();
        (begin.chain(self.column.drops().map(Entry::Change)))
            .chain(self.results.entries())
            .chain(self.tenure.terms().map(Entry::Term))
            .chain(self.ledger.postings().map(Entry::Posting))
    }

    fn apply(&mut self, id: u8, mut update: &[u8], arena: &mut Arena) -> Result<(), Malformed> {
        while !update.is_empty() {
            // A write is a change and a result.
            let mut batch = [None; 2 * Lookahead::KEYS];
            frame::fill(&mut batch, || {
                (!update.is_empty()).then(|| frame::decode_next(&mut update)).transpose()
            })?;
            self.look_ahead(id, &batch, arena);
            for entry in batch.iter().map_while(|entry| *entry) {
                if let Entry::Change(change) = &entry
                    && let Some((offset, delta)) = change.delta()
                {
                    arena.apply(id, offset, delta)?;
                }
                self.apply_to_index(entry)?;
            }
        }
        Ok(())
    }

    fn look_ahead(&self, id: u8, batch: &[Option<Entry<'_>>], arena: &Arena) {
        let changes = batch.iter().map_while(Option::as_ref).filter_map(|entry| match entry {
            Entry::Change(change) => Some(change),
            _ => None,
        });
        let mut lookahead = Lookahead::default();
        changes
            .clone()
            .filter_map(Change::key)
            .for_each(|key| lookahead.add(&self.column, &[], key));
        lookahead.finish();
        changes.filter_map(Change::delta).for_each(|(at, delta)| arena.prefetch(id, at, delta));
    }

    fn apply_to_index(&mut self, entry: Entry<'_>) -> Result<(), Malformed> {
        const UNFIT: Malformed = Malformed("an update does not fit the column");
        match (entry, self.index) {
            (Entry::CopyBegin(summary), Index::Missing | Index::Copying) => {
                self.column = Column::from_summary(self.limits, summary).map_err(|_| UNFIT)?;
                (self.results, self.tenure, self.ledger) = Default::default();
                self.index = Index::Copying;
            }
            (_, Index::Missing) => {}
            (Entry::Change(change), _) => self.column.apply(&change).map_err(|_| UNFIT)?,
            (Entry::Result { gateway, sequence, confirmed, outcome }, _) => {
                self.results.insert(gateway, sequence, confirmed, outcome.detach().ok_or(UNFIT)?);
            }
            (Entry::Posting(posting), _) => self.ledger.apply(posting),
            (Entry::Term(term), _) => self.tenure.apply(term),
            (Entry::CopyItem(item), Index::Copying) => {
                self.column.apply(&Change::Put { item, delta: &[] }).map_err(|_| UNFIT)?;
            }
            (Entry::CopyEnd, Index::Copying) => self.index = Index::Complete,
            (Entry::CopyBegin(_) | Entry::CopyItem(_) | Entry::CopyEnd, Index::Complete) => {}
        }
        Ok(())
    }
}
