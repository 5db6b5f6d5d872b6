//! The keys and values that a cluster keeps in etcd. docs/etcd.md describes them.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::cluster::{GroupId, Layout, Node, NodeId, Registration, Report, Seat, Spec, View};

/// The version of all of a cluster's records.
pub const FORMAT: u32 = 1;

/// Names one record of a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Definition,
    Layout,
    Controller,
    Removal,
    /// Every transaction rewrites it, so one short read shows whether there has been any.
    Changed,
    Node(NodeId),
    Report(NodeId),
    Drain(NodeId),
    View(GroupId),
}

#[derive(Clone, Debug)]
pub enum Record {
    Definition(Definition),
    Layout(Layout),
    Controller(Node),
    /// Only the revision that wrote it counts.
    Mark,
    /// Its incarnation is the revision that wrote it.
    Node(Registration),
    Report(Reported),
    /// The run that an operator has asked to drain.
    Drain(Node),
    View(View),
}

/// Written once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Definition {
    pub format: u32,
    pub spec: Spec,
    /// The seats before any spare took one.
    pub founders: Vec<Seat>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reported {
    pub node: Node,
    pub report: Report,
}

/// Where one cluster's keys are.
#[derive(Clone, Debug)]
pub struct Prefix(String);

impl Prefix {
    /// `cluster` has no slash, or its keys could lie among another's.
    pub fn of(cluster: &str) -> Prefix {
        Prefix(format!("/xorcache/{cluster}/"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn path(&self, key: Key) -> String {
        let Prefix(prefix) = self;
        match key {
            Key::Definition => format!("{prefix}definition"),
            Key::Layout => format!("{prefix}layout"),
            Key::Controller => format!("{prefix}controller"),
            Key::Removal => format!("{prefix}removal"),
            Key::Changed => format!("{prefix}changed"),
            Key::Node(NodeId(id)) => format!("{prefix}nodes/{id}"),
            Key::Report(NodeId(id)) => format!("{prefix}reports/{id}"),
            Key::Drain(NodeId(id)) => format!("{prefix}drains/{id}"),
            Key::View(group) => format!("{prefix}views/{group}"),
        }
    }

    /// `None` for a path that is none of ours.
    pub fn key(&self, path: &[u8]) -> Option<Key> {
        let path = str::from_utf8(path).ok()?;
        let name = path.strip_prefix(&self.0)?;
        let key = match name.split_once('/').unwrap_or((name, "")) {
            ("definition", _) => Key::Definition,
            ("layout", _) => Key::Layout,
            ("controller", _) => Key::Controller,
            ("removal", _) => Key::Removal,
            ("changed", _) => Key::Changed,
            ("nodes", id) => Key::Node(NodeId(id.parse().ok()?)),
            ("reports", id) => Key::Report(NodeId(id.parse().ok()?)),
            ("drains", id) => Key::Drain(NodeId(id.parse().ok()?)),
            ("views", group) => Key::View(group.parse().ok()?),
            _ => return None,
        };
        (self.path(key) == path).then_some(key)
    }
}

impl Record {
    /// Checks all that can be checked without the other records.
    pub fn decode(key: Key, value: &[u8], revision: u64) -> Result<Record> {
        Ok(match key {
            Key::Definition => Record::Definition(Definition::decode(value)?),
            Key::Layout => Record::Layout(serde_json::from_slice(value)?),
            Key::Controller => Record::Controller(serde_json::from_slice(value)?),
            Key::Removal | Key::Changed => Record::Mark,
            Key::Report(_) => Record::Report(serde_json::from_slice(value)?),
            Key::Drain(_) => Record::Drain(serde_json::from_slice(value)?),
            Key::Node(id) => {
                let mut registration: Registration = serde_json::from_slice(value)?;
                ensure!(NodeId::of(&registration.name) == id, "its name is another node's");
                registration.node = Node { id, incarnation: revision };
                Record::Node(registration)
            }
            Key::View(group) => {
                let view: View = serde_json::from_slice(value)?;
                ensure!(view.group == group, "it is the view of group {}", view.group);
                let can_count_on = view.losses.iter().all(|&losses| losses < u32::MAX / 2);
                ensure!((1..1 << 48).contains(&view.epoch) && can_count_on, "a count is absurd");
                Record::View(view)
            }
        })
    }
}

impl Definition {
    fn decode(value: &[u8]) -> Result<Definition> {
        #[derive(Deserialize)]
        struct AnyFormat {
            format: u32,
        }
        let AnyFormat { format } = serde_json::from_slice(value).context("it names no format")?;
        ensure!(
            format == FORMAT,
            "it has format {format}, and xorcache {} reads only format {FORMAT}; upgrade xorcache",
            env!("CARGO_PKG_VERSION"),
        );
        let definition: Definition = serde_json::from_slice(value)?;
        definition.spec.check()?;
        Ok(definition)
    }
}
