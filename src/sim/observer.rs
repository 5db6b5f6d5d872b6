//! Watches the stores and the views for what really happens to items, and so finds the excuses.

use std::collections::BTreeMap;

use super::client::{key_number, slot_of_key};
use super::history::{Cause, Excuse, History, Item, Span};
use super::process::Process;
use crate::cluster::{ColumnId, Epoch, Generation, Layout, Records};
use crate::slots::Slots;
use crate::store::witness::{self, Event};

#[derive(Default)]
pub struct Observer {
    /// As of the last look.
    columns: BTreeMap<ColumnId, Column>,
    looked_us: u64,
    layout_version: Option<Generation>,
    outages: Vec<Outage>,
}

#[derive(Default)]
struct Column {
    losses: u32,
    is_closed: bool,
    /// The slots that it has or is being given.
    slots: Vec<Slots>,
    /// Those and all earlier ones, which a gateway with an old map may still ask it for.
    slots_ever: Vec<Slots>,
}

/// A column was given up, or its group was closed.
struct Outage {
    id: ColumnId,
    /// The slots whose items may have gone with it.
    lost_slots: Vec<Slots>,
    /// Until the column restarts.
    vacant: Span,
    /// Until every running node knows what has become of the column and its slots.
    unavailable: Span,
    /// The view in which the column restarted, and the layout in which its slots came to rest.
    epoch: Option<Epoch>,
    version: Option<Generation>,
}

impl Observer {
    pub fn new() -> Observer {
        witness::take();
        Observer::default()
    }

    /// Call it before time moves on.
    pub fn hear_stores(history: &mut History, now_us: u64) {
        for event in witness::take() {
            let (key, cause) = match event {
                Event::Evicted { key, flags, len } => (key, Cause::Evicted { flags, len }),
                Event::Refused { key } => (key, Cause::Full),
                Event::Restored { key, flags, value } => {
                    (key, Cause::Restored(Item { flags, value: value.into() }))
                }
            };
            let (keys, span) = (Vec::from_iter(key_number(&key)), Span::at(now_us));
            history.excuses.push(Excuse { keys, span, cause });
        }
    }

    /// Call it after a controller has acted. What is new happened since the last look.
    pub fn look(&mut self, records: &Records, machines: &[Option<Process>], now_us: u64) {
        let since = Span::since(std::mem::replace(&mut self.looked_us, now_us));
        for (&id, column) in &mut self.columns {
            let view = records.views.get(&id.group);
            let losses = view.map_or(column.losses, |view| view.losses[usize::from(id.column)]);
            let is_closed = records.layout.has_closed(id.group);
            let is_lost = std::mem::replace(&mut column.losses, losses) != losses;
            if std::mem::replace(&mut column.is_closed, is_closed) != is_closed || is_lost {
                self.outages.push(Outage {
                    id,
                    lost_slots: if is_lost { column.slots.clone() } else { Vec::new() },
                    vacant: since,
                    unavailable: since,
                    epoch: None,
                    version: None,
                });
            }
        }
        if self.layout_version.replace(records.layout.version) != Some(records.layout.version) {
            self.read_map(&records.layout);
        }
        for outage in self.outages.iter_mut().filter(|it| it.unavailable.until_us == u64::MAX) {
            outage.follow(&self.columns[&outage.id], records, machines, now_us);
        }
    }

    fn read_map(&mut self, layout: &Layout) {
        self.columns.values_mut().for_each(|column| column.slots.clear());
        for given in layout.map.assignments().chain(layout.map.moves.iter().copied()) {
            let column = self.columns.entry(given.place.id).or_default();
            column.slots.push(given.slots);
            add(&mut column.slots_ever, given.slots);
        }
    }

    /// What the outages so far excuse.
    pub fn excuses(&self, history: &History) -> Vec<Excuse> {
        let keys_in = |runs: &[Slots]| {
            let is_there = |&key: &usize| runs.iter().any(|run| run.contains(slot_of_key(key)));
            history.keys().filter(is_there).collect()
        };
        let of_outage = |outage: &Outage| {
            let (lost, asked_for) =
                (keys_in(&outage.lost_slots), keys_in(&self.columns[&outage.id].slots_ever));
            [
                Excuse { keys: lost, span: outage.vacant, cause: Cause::Lost },
                Excuse { keys: asked_for, span: outage.unavailable, cause: Cause::Unavailable },
            ]
        };
        self.outages.iter().flat_map(of_outage).collect()
    }
}

impl Outage {
    /// Ends its spans when their time has come.
    fn follow(
        &mut self,
        column: &Column,
        records: &Records,
        machines: &[Option<Process>],
        now_us: u64,
    ) {
        let (id, map) = (self.id, &records.layout.map);
        if self.epoch.is_none() {
            column.slots.iter().for_each(|&slots| add(&mut self.lost_slots, slots));
            match records.views.get(&id.group) {
                Some(view) if view.owner(id.column).is_none() => return,
                view => self.epoch = Some(view.map_or(Epoch::MAX, |view| view.epoch)),
            }
            self.vacant.until_us = now_us;
        }
        // Slots that were moving are served again once the map shows where they are.
        let is_moving = map.moves.iter().any(|&it| it.place.id == id || map.source_of(it) == id);
        let is_serving = records.owner_report(id).is_some_and(|report| report.serving);
        if self.version.is_none() && (is_moving || !(is_serving || column.is_closed)) {
            return;
        }
        let version = *self.version.get_or_insert(records.layout.version);
        let workers = machines.iter().flatten().flat_map(|process| &process.workers);
        let mut lanes = workers.filter_map(|worker| worker.knowledge_of(id.group));
        if lanes.all(|(layout, epoch)| {
            layout.version >= version && (epoch >= self.epoch || layout.has_closed(id.group))
        }) {
            self.unavailable.until_us = now_us;
        }
    }
}

fn add(runs: &mut Vec<Slots>, slots: Slots) {
    if !runs.contains(&slots) {
        runs.push(slots);
    }
}
