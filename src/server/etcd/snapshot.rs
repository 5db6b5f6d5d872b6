//! All of a cluster's keys, as they were at one revision.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::api::{Event, EventKind, KeyValue, Range, Revision, Txn};
use super::schema::{Definition, Key, Prefix, Record};
use crate::cluster::{
    GroupId, GroupReport, Member, Node, NodeId, Records, Registration, Report, View,
};
use crate::node::Heard;

pub struct Snapshot {
    pub prefix: Prefix,
    pub revision: Revision,
    /// It is no older than a linearizable read asked for at this time.
    pub asked_us: Option<u64>,
    /// Keys that are none of ours too, since they count in a range.
    paths: BTreeSet<Vec<u8>>,
    entries: BTreeMap<Key, Entry>,
    /// What the shards have told this node since. The sizes in etcd's reports grow old.
    sizes: BTreeMap<(Node, GroupId), GroupReport>,
}

struct Entry {
    revision: Revision,
    record: Result<Record>,
}

impl Snapshot {
    pub fn empty(prefix: Prefix) -> Snapshot {
        let (paths, entries, sizes) = Default::default();
        Snapshot { prefix, revision: 0, asked_us: None, paths, entries, sizes }
    }

    /// False if that is no news.
    pub fn set_sizes(&mut self, heard: &[Heard]) -> bool {
        let sizes = heard.iter().map(|it| ((it.node, it.report.group), it.report)).collect();
        std::mem::replace(&mut self.sizes, sizes) != self.sizes
    }

    /// Whether every owner that reports to etcd has told this node how full its column is.
    pub fn knows_sizes(&self, records: &Records) -> bool {
        records.views.values().all(|view| {
            let mut owners = view.owner_nodes().filter(|&owner| records.report(owner).is_some());
            owners.all(|owner| self.sizes.contains_key(&(owner, view.group)))
        })
    }

    /// Takes the events of a watch that began no later than this snapshot's next revision.
    pub fn apply(&mut self, mut events: Vec<Event>) {
        events.retain(|event| event.kv.mod_revision > self.revision);
        for Event { kind, kv } in events {
            self.revision = kv.mod_revision;
            match kind {
                EventKind::Put => self.insert(kv),
                EventKind::Delete => {
                    self.paths.remove(&kv.key);
                    self.prefix.key(&kv.key).map(|key| self.entries.remove(&key));
                }
            }
        }
    }

    /// Takes a read of the keys that changed since this or an earlier snapshot. Fails, and changes
    /// nothing, if keys have been deleted: only a read of all tells which.
    pub fn catch_up(&mut self, range: Range) -> bool {
        if range.header.revision <= self.revision {
            return true;
        }
        if range.kvs.len() as u64 == range.count {
            (self.paths, self.entries) = Default::default();
        }
        let added = range.kvs.iter().filter(|kv| !self.paths.contains(&kv.key)).count();
        if (self.paths.len() + added) as u64 != range.count {
            return false;
        }
        self.revision = range.header.revision;
        range.kvs.into_iter().for_each(|kv| self.insert(kv));
        true
    }

    fn insert(&mut self, KeyValue { key: path, value, mod_revision: revision }: KeyValue) {
        if let Some(key) = self.prefix.key(&path) {
            self.entries
                .insert(key, Entry { revision, record: Record::decode(key, &value, revision) });
        }
        self.paths.insert(path);
    }

    /// When `key` last changed. Zero if it does not exist.
    pub fn revision_of(&self, key: Key) -> Revision {
        self.entries.get(&key).map_or(0, |entry| entry.revision)
    }

    /// A transaction that commits only if `keys` are still as they are here.
    pub fn if_unchanged(&self, keys: impl IntoIterator<Item = Key>) -> Txn {
        let expect = |txn: Txn, key| txn.expect(&self.prefix.path(key), self.revision_of(key));
        keys.into_iter().fold(Txn::default(), expect)
    }

    /// Adds to `txn` the removal of a node.
    pub fn forget(&self, node: Node, txn: Txn) -> Txn {
        [Key::Node(node.id), Key::Report(node.id), Key::Drain(node.id)]
            .into_iter()
            .fold(txn, |txn, key| txn.delete(&self.prefix.path(key)))
            .put(&self.prefix.path(Key::Removal), &node)
    }

    fn get(&self, key: Key) -> Result<Option<&Record>> {
        match self.entries.get(&key).map(|entry| &entry.record) {
            Some(Err(cause)) => Err(self.unusable(key, cause)),
            Some(Ok(record)) => Ok(Some(record)),
            None => Ok(None),
        }
    }

    fn unusable(&self, key: Key, cause: &anyhow::Error) -> anyhow::Error {
        let cause = format!("{cause:#}").replace(char::is_control, " ");
        anyhow!("cannot use the record {} in etcd: {cause}", self.prefix.path(key))
    }

    /// `None` before `xorcache init`.
    pub fn definition(&self) -> Result<Option<&Definition>> {
        let Some(Record::Definition(definition)) = self.get(Key::Definition)? else {
            return Ok(None);
        };
        Ok(Some(definition))
    }

    pub fn controller(&self) -> Option<Node> {
        let Ok(Some(&Record::Controller(node))) = self.get(Key::Controller) else { return None };
        Some(node)
    }

    pub fn registration(&self, id: NodeId) -> Option<&Registration> {
        let Ok(Some(Record::Node(registration))) = self.get(Key::Node(id)) else { return None };
        Some(registration)
    }

    pub fn registrations(&self) -> impl Iterator<Item = &Registration> {
        self.entries.values().filter_map(|entry| match &entry.record {
            Ok(Record::Node(registration)) => Some(registration),
            _ => None,
        })
    }

    /// What exactly this run of a node has reported. A damaged report is as good as none.
    pub fn report(&self, node: Node) -> Option<&Report> {
        match self.get(Key::Report(node.id)) {
            Ok(Some(Record::Report(reported))) if reported.node == node => Some(&reported.report),
            _ => None,
        }
    }

    /// Fails unless a controller could have made them. To leave a bad record out would be worse:
    /// a missing view means a new group, and a missing node a dead one.
    pub fn records(&self) -> Result<Records> {
        let spec = &self.definition()?.context("etcd holds no definition of the cluster")?.spec;
        let layout = match self.get(Key::Layout)? {
            Some(Record::Layout(layout)) if layout.fits(spec) => layout,
            _ => bail!(self.unusable(Key::Layout, &anyhow!("it is missing or does not fit"))),
        };
        let mut records = Records::new(spec.clone(), layout.clone());
        records.removed_through = self.revision_of(Key::Removal);
        for &key in self.entries.keys().filter(|key| matches!(key, Key::Node(_) | Key::View(_))) {
            match self.get(key)? {
                Some(Record::Node(registration)) => {
                    records.members.insert(registration.node.id, self.member(registration));
                }
                Some(Record::View(view)) => {
                    let fits = layout.groups.contains_key(&view.group) && view.fits(spec.code);
                    ensure!(fits, self.unusable(key, &anyhow!("it does not fit the definition")));
                    records.views.insert(view.group, view.clone());
                }
                _ => {}
            }
        }
        Ok(records)
    }

    fn member(&self, registration: &Registration) -> Member {
        let node = registration.node;
        let order = self.get(Key::Drain(node.id));
        let draining = matches!(order, Ok(Some(&Record::Drain(ordered))) if ordered == node);
        let mut report = self.report(node).map(|report| Report { draining, ..report.clone() });
        for stored in report.iter_mut().flat_map(|report| &mut report.groups) {
            let heard = self.sizes.get(&(node, stored.group)).filter(|it| it.epoch >= stored.epoch);
            *stored = heard.map_or(*stored, |heard| stored.with_sizes_of(heard));
        }
        // etcd cannot know that a process has ended. Only a successor on its host can.
        Member { registration: registration.clone(), report, exited: false }
    }

    /// The records, if they can have followed from `earlier`.
    pub fn records_after(&self, earlier: &Records) -> Result<Records> {
        let records = self.records()?;
        ensure!(records.spec == earlier.spec, "the cluster's definition in etcd has been replaced");
        let (layout, version) = (&records.layout, earlier.layout.version);
        let cause = || anyhow!("it does not follow version {version}");
        ensure!(
            version < layout.version || *layout == earlier.layout,
            self.unusable(Key::Layout, &cause())
        );
        for (&group, view) in earlier.views.iter().filter(|(group, _)| !layout.has_closed(**group))
        {
            let follows = |later: &View| later == view || view.epoch < later.epoch;
            let cause = || anyhow!("it is missing, or does not follow epoch {}", view.epoch);
            let later = records.views.get(&group);
            ensure!(later.is_some_and(follows), self.unusable(Key::View(group), &cause()));
        }
        Ok(records)
    }
}
