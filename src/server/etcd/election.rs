//! Every node stands by to be the controller, and one is.
//!
//! The office is a key. Each decision is conditional on that key's revision, so it is safe to
//! take the office from anyone at any time, and standbys need not wait for a lease to run out.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::watch;
use tokio::time::timeout;

use super::api::{Revision, Txn};
use super::client;
use super::mirror::Mirror;
use super::presence::Presence;
use super::schema::Key;
use super::snapshot::Snapshot;
use super::trouble::Trouble;
use crate::cluster::{Controller, Decision, Node, Records};
use crate::server::coordinator::Reading;
use crate::server::journal;
use crate::sys::clock;

/// etcd takes 128 conditions and 128 changes in a transaction, unless told otherwise.
const MAX_CONDITIONS: usize = 100;
/// A snapshot that is older says nothing of how long a node has been silent.
const MAX_AGE_US: u64 = 4_000_000;

pub struct Candidate<'a> {
    mirror: &'a Mirror,
    presence: &'a Presence<'a>,
    node: Node,
    /// The revision at which this node was elected, and what it has learnt since.
    term: Option<(Revision, Controller)>,
}

impl<'a> Candidate<'a> {
    pub fn new(mirror: &'a Mirror, presence: &'a Presence<'a>, node: Node) -> Self {
        Candidate { mirror, presence, node, term: None }
    }

    /// Acts on every change and every heartbeat.
    pub async fn run(mut self, reading: watch::Receiver<Reading>) -> Result<Infallible> {
        let heartbeat = Duration::from_micros(reading.borrow().records.spec.heartbeat_us());
        let (mut snapshots, mut trouble) = (self.mirror.subscribe(), Trouble::default());
        loop {
            let plan = self.plan(&snapshots.borrow_and_update(), &reading.borrow().records);
            if let Some(Plan { txn, records, decisions }) = plan {
                match self.mirror.client.commit(txn).await {
                    Ok(Some(revision)) => {
                        decisions.iter().for_each(|made| journal::note(&records, made));
                        let seen = snapshots.wait_for(|snapshot| snapshot.revision >= revision);
                        drop(timeout(client::TIMEOUT, seen).await);
                        continue;
                    }
                    Ok(None) => {}
                    Err(error) => trouble.note_refusal("act as the controller", error),
                }
            }
            timeout(heartbeat, snapshots.changed()).await.unwrap_or(Ok(()))?;
        }
    }

    fn plan(&mut self, snapshot: &Snapshot, last_good: &Records) -> Option<Plan> {
        let now_us = clock::mono_us();
        let is_fresh = snapshot.asked_us.is_some_and(|asked_us| now_us - asked_us < MAX_AGE_US);
        let Some(records) = snapshot.records_after(last_good).ok().filter(|_| is_fresh) else {
            self.term.iter_mut().for_each(|term| term.1 = Controller::default());
            return None;
        };
        let elected_at = snapshot.revision_of(Key::Controller);
        if self.term.take_if(|term| term.0 != elected_at).is_some() {
            tracing::info!("this node is no longer the controller");
        }
        if snapshot.controller() != Some(self.node) {
            let txn = self.campaign(snapshot, &records)?;
            return Some(Plan { txn, records, decisions: Vec::new() });
        }
        let (_, controller) = self.term.get_or_insert_with(|| {
            tracing::info!("this node is now the controller");
            (elected_at, Controller::default())
        });
        let mut decisions = controller.decide(&records, now_us);
        let mut conditions = BTreeSet::from([Key::Controller, Key::Layout]);
        let fitting = decisions.iter().take_while(|decision| {
            let has_room = conditions.len() < MAX_CONDITIONS;
            conditions.extend(premises(decision, &records).filter(|_| has_room));
            has_room
        });
        decisions.truncate(fitting.count());
        (!decisions.is_empty()).then(|| Plan {
            txn: enact(snapshot, &records, &decisions, snapshot.if_unchanged(conditions)),
            records,
            decisions,
        })
    }

    /// Bids for the office if it is empty, or if its holder has restarted or fallen silent.
    fn campaign(&self, snapshot: &Snapshot, records: &Records) -> Option<Txn> {
        let is_sound = |node| records.member(node).is_some() && !records.is_outvoted(node);
        let is_due = match snapshot.controller() {
            Some(holder) => !is_sound(holder) && is_sound(self.node),
            None => true,
        };
        let (path, lease) = (snapshot.prefix.path(Key::Controller), self.presence.lease()?);
        let unchanged = self.presence.if_registered();
        let unchanged = unchanged.expect(&path, snapshot.revision_of(Key::Controller));
        is_due.then(|| unchanged.put_leased(&path, &self.node, lease))
    }
}

struct Plan {
    txn: Txn,
    /// What the decisions were made from.
    records: Records,
    decisions: Vec<Decision>,
}

/// The records that must still be as they were read, besides the office and the layout.
fn premises(decision: &Decision, records: &Records) -> impl Iterator<Item = Key> + use<> {
    let subject = match decision {
        Decision::View(view) => Some(Key::View(view.group)),
        Decision::Forget(node) => Some(Key::Node(node.id)),
        Decision::Layout(_) => None,
    };
    decision.accusers(records).into_iter().map(|node| Key::Report(node.id)).chain(subject)
}

/// Adds the changes to a transaction that has their conditions.
fn enact(snapshot: &Snapshot, records: &Records, decisions: &[Decision], unchanged: Txn) -> Txn {
    let path = |key| snapshot.prefix.path(key);
    decisions.iter().fold(unchanged, |txn, decision| match decision {
        Decision::View(view) => txn.put(&path(Key::View(view.group)), view),
        Decision::Forget(node) => snapshot.forget(*node, txn),
        Decision::Layout(layout) => (records.views.keys())
            .filter(|&&group| layout.has_closed(group))
            .fold(txn, |txn, &group| txn.delete(&path(Key::View(group))))
            .put(&path(Key::Layout), layout),
    })
}
