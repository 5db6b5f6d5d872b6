//! What an operator can ask of the coordinator, and when it is refused.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::cluster::{Member, Node, NodeId, Records, Seat};

/// Those that name one run of a node cannot fall on a successor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Move its seat to a spare.
    Drain(Node),
    /// Forget it. If it still runs, it exits.
    Remove(Node),
    /// Have the controller do away with these seats, and then forget their nodes.
    Shrink { leaving: Vec<NodeId>, evicts: bool },
    /// Start these nodes. Only the supervisor of a local cluster can.
    Launch(Vec<String>),
}

impl Order {
    /// The orders that take these nodes out. The seat of one that is down is left to a spare if
    /// one fits, and to whichever node comes if the cluster cannot shrink.
    pub fn removals(records: &Records, names: &[&str], evicts: bool) -> Result<Vec<Order>> {
        let (mut orders, mut leaving, mut down) = (Vec::new(), Vec::new(), Vec::new());
        for &name in names {
            let member = find(records, name);
            // Until it is forgotten, nothing else can be done about its shards.
            let abandoned = member.iter().filter(|member| is_abandoned(records, member));
            orders.extend(abandoned.map(|member| Order::Remove(member.registration.node)));
            match (records.layout.seats.iter().position(|seat| seat.name == name), member) {
                (Some(_), Ok(member)) if is_live(records, member) => leaving.push(NodeId::of(name)),
                (Some(seat), Ok(member))
                    if !spares(records).any(|it| records.with_spare(seat, it).is_some()) =>
                {
                    down.push(member.registration.node);
                }
                (Some(_), Err(_)) => leaving.push(NodeId::of(name)),
                (_, member) => orders.push(Order::Remove(member?.registration.node)),
            }
        }
        let all = leaving.iter().copied().chain(down.iter().map(|node| node.id)).collect();
        let shrink = Order::Shrink { leaving: all, evicts };
        if !leaving.is_empty() || (!down.is_empty() && shrink.check(records).is_ok()) {
            orders.push(shrink);
        } else {
            orders.extend(down.into_iter().map(Order::Remove));
        }
        Ok(orders)
    }

    pub fn is_done(&self, records: &Records) -> bool {
        let layout = &records.layout;
        match *self {
            Order::Shrink { ref leaving, .. } => {
                leaving.iter().all(|&id| layout.leaving.contains(&id) || !layout.is_seated(id))
            }
            Order::Launch(ref names) => names.iter().all(|name| find(records, name).is_ok()),
            Order::Drain(node) => {
                records.member(node).and_then(|it| it.report.as_ref()).is_some_and(|it| it.draining)
            }
            Order::Remove(node) => !records.members.contains_key(&node.id),
        }
    }

    /// The error tells the operator why not, and what to do instead.
    pub fn check(&self, records: &Records) -> Result<()> {
        let member = |&node| records.member(node).context("the node has restarted meanwhile");
        match self {
            _ if self.is_done(records) => Ok(()),
            Order::Drain(node) => check_drain(records, member(node)?),
            Order::Remove(node) => check_remove(records, member(node)?),
            Order::Shrink { leaving, evicts } => {
                let planned = records.plan_resize(&[], leaving)?.resize.unwrap_or_default();
                Ok(records.check_room(planned.nodes_after, *evicts)?)
            }
            Order::Launch(names) => {
                let seat = |name: &String| Seat { name: name.clone(), zone: None };
                Ok(records.plan_resize(&Vec::from_iter(names.iter().map(seat)), &[]).map(drop)?)
            }
        }
    }
}

/// The node that is registered under `name`.
pub fn find<'a>(records: &'a Records, name: &str) -> Result<&'a Member> {
    let member = records.members.get(&NodeId::of(name));
    (member.filter(|member| member.registration.name == name))
        .with_context(|| format!("no node is registered as {name:?}"))
}

fn spares(records: &Records) -> impl Iterator<Item = &Member> {
    records.members.values().filter(|member| {
        let node = member.registration.node;
        let is_free = !records.layout.is_seated(node.id) && !records.has_shards(node);
        let stays = member.report.as_ref().is_some_and(|it| !it.leaving && !it.draining);
        is_free && stays && is_live(records, member)
    })
}

fn check_drain(records: &Records, member: &Member) -> Result<()> {
    let (name, code) = (name(member), records.spec.code);
    ensure!(records.spec.is_protected(), "{code} keeps no log, so its columns cannot be moved");
    let seat =
        records.layout.seats.iter().position(|seat| seat.id() == member.registration.node.id);
    let seat = seat.with_context(|| format!("{name} has no seat to give up"))?;
    ensure!(is_live(records, member), "{name} is not running; remove it to free its seat at once");
    ensure!(
        !records.layout.leaving.contains(&member.registration.node.id),
        "{name} is being removed"
    );
    let spares: Vec<_> = spares(records).collect();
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
        (true, true, _) => bail!("{name} has come back meanwhile"),
        (true, false, true) => bail!("{name} is still handing its shards over"),
        (false, _, true) if !is_abandoned(records, member) => {
            bail!("{name} has shards that the cluster has not yet given up on")
        }
        _ => Ok(()),
    }
}

/// Whether neither the coordinator nor its mates hear it, and only the operator can say that it is dead.
fn is_abandoned(records: &Records, member: &Member) -> bool {
    let node = member.registration.node;
    member.report.is_none() && records.is_stranded(node) && records.is_outvoted(node)
}

fn is_live(records: &Records, member: &Member) -> bool {
    member.report.is_some() && !records.is_outvoted(member.registration.node)
}

fn name(member: &Member) -> impl fmt::Display {
    member.registration.name.escape_debug()
}
