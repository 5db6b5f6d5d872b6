//! What an operator can ask of the coordinator, and when it is refused.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::cluster::{Member, Node, Records};

/// It names one run of a node, so it cannot fall on a successor.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Move its seat to a spare.
    Drain(Node),
    /// Forget it. If it still runs, it exits.
    Remove(Node),
}

impl Order {
    pub fn node(self) -> Node {
        let (Order::Drain(node) | Order::Remove(node)) = self;
        node
    }

    pub fn is_done(self, records: &Records) -> bool {
        match self {
            Order::Drain(node) => {
                records.member(node).and_then(|it| it.report.as_ref()).is_some_and(|it| it.draining)
            }
            Order::Remove(node) => !records.members.contains_key(&node.id),
        }
    }

    /// The error tells the operator why not, and what to do instead.
    pub fn check(self, records: &Records) -> Result<()> {
        let member = records.member(self.node()).context("the node has restarted meanwhile")?;
        match self {
            _ if self.is_done(records) => Ok(()),
            Order::Drain(_) => check_drain(records, member),
            Order::Remove(_) => check_remove(records, member),
        }
    }
}

fn check_drain(records: &Records, member: &Member) -> Result<()> {
    let (name, code) = (name(member), records.spec.code);
    ensure!(records.spec.is_protected(), "{code} keeps no log, so its columns cannot be moved");
    let seat =
        records.layout.seats.iter().position(|seat| seat.id() == member.registration.node.id);
    let seat = seat.with_context(|| format!("{name} has no seat to give up"))?;
    ensure!(is_live(records, member), "{name} is not running; remove it to free its seat at once");
    let is_spare = |other: &&Member| {
        let node = other.registration.node;
        let is_free = !records.layout.is_seated(node.id) && !records.has_shards(node);
        let stays = other.report.as_ref().is_some_and(|report| !report.leaving && !report.draining);
        is_free && stays && is_live(records, other)
    };
    let spares: Vec<_> = records.members.values().filter(is_spare).collect();
    ensure!(!spares.is_empty(), "no spare is waiting; start one with `xorcache serve --spare`");
    ensure!(
        spares.iter().any(|spare| records.with_spare(seat, spare).is_some()),
        "no spare fits: each would give its zone more shards of a group than {code} can lose; \
         start one in the zone of {name}, or in a new zone"
    );
    Ok(())
}

fn check_remove(records: &Records, member: &Member) -> Result<()> {
    let (name, node) = (name(member), member.registration.node);
    match (is_live(records, member), records.layout.is_seated(node.id), records.has_shards(node)) {
        (true, true, _) => bail!("{name} is running and has a seat; drain it or stop it first"),
        (true, false, true) => bail!("{name} is still handing its shards over"),
        (false, _, true) => bail!("{name} has shards that the cluster has not yet given up on"),
        _ => Ok(()),
    }
}

fn is_live(records: &Records, member: &Member) -> bool {
    member.report.is_some() && !records.is_outvoted(member.registration.node)
}

fn name(member: &Member) -> impl fmt::Display {
    member.registration.name.escape_debug()
}
