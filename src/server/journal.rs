//! The controller's decisions, in words for the log.

use tracing::Level;

use super::admin::resize::ResizeStatus;
use crate::cluster::{
    ColumnId, Decision, Layout, Map, Node, Owner, Records, Role, Seat, State, View,
};

/// Logs a decision that was made from `records`.
pub fn note(records: &Records, decision: &Decision) {
    match describe(records, decision) {
        (Level::ERROR, line) => tracing::error!("{line}"),
        (Level::WARN, line) => tracing::warn!("{line}"),
        (Level::INFO, line) => tracing::info!("{line}"),
        (_, line) => tracing::debug!("{line}"),
    }
}

fn describe(records: &Records, decision: &Decision) -> (Level, String) {
    let next = match decision {
        Decision::View(view) => view,
        Decision::Layout(layout)
            if layout.resize == records.layout.resize && layout.seats != records.layout.seats =>
        {
            return (Level::INFO, reseating(records, layout));
        }
        Decision::Layout(layout) => return resizing(&records.layout, layout),
        Decision::Forget(node) => {
            let name = records.name_of(node.id).unwrap_or_default().escape_debug();
            return (Level::INFO, format!("{name} has handed everything over, and is removed"));
        }
    };
    let Some(last) = records.views.get(&next.group) else {
        return (Level::DEBUG, format!("group {} begins", next.group));
    };
    let change = Change { records, last, next };
    let mut steps: Vec<_> = last.roles.iter().filter_map(|role| change.departure(role)).collect();
    steps.extend(next.roles.iter().filter_map(|role| change.advance(role)));
    steps.extend(next.vacant().filter_map(|column| change.loss(column)));
    let level = steps.iter().map(|step| step.0).min().unwrap_or(Level::INFO);
    let steps: Vec<_> = steps.into_iter().map(|step| step.1).collect();
    (level, format!("group {}, epoch {}: {}", next.group, next.epoch, steps.join("; ")))
}

fn resizing(last: &Layout, next: &Layout) -> (Level, String) {
    let stages = |layout: &Layout| layout.resize.as_ref().map(|resize| resize.stages.len());
    let level = if stages(last) == stages(next) { Level::DEBUG } else { Level::INFO };
    let verb = if next.is_resizing() { "resizing" } else { "resized" };
    (level, ResizeStatus::planned(next).map_or(verb.into(), |status| format!("{verb} {status}")))
}

fn reseating(records: &Records, next: &Layout) -> String {
    let moves = records.layout.seats.iter().zip(&next.seats).filter(|(old, new)| old != new);
    let describe = |(old, new): (&Seat, &Seat)| {
        let member = records.members.get(&old.id());
        let cause = member.and_then(|member| misfortune(records, member.registration.node));
        let cause = cause.map_or("it is not registered".into(), |cause| cause.1);
        let (old, new) = (old.name.escape_debug(), new.name.escape_debug());
        format!("{new} takes the seat of {old} ({cause})")
    };
    moves.map(describe).collect::<Vec<_>>().join("; ")
}

/// Why a node would lose a shard or a seat, and how alarming that is.
fn misfortune(records: &Records, node: Node) -> Option<(Level, String)> {
    let accusers = records.accusers(node).count();
    let report = records.member(node).and_then(|member| member.report.as_ref());
    let (level, cause) = match records.members.get(&node.id) {
        None => (Level::WARN, "it was removed"),
        Some(member) if member.registration.node != node => (Level::WARN, "it has restarted"),
        Some(member) if member.exited => (Level::WARN, "its process has ended"),
        _ if accusers > 0 => {
            return Some((Level::WARN, format!("silent to {accusers} of its peers")));
        }
        _ if report?.leaving => (Level::INFO, "it is stopping"),
        _ if report?.draining => (Level::INFO, "it is draining"),
        _ => return None,
    };
    Some((level, cause.to_owned()))
}

/// Two successive views of a group.
struct Change<'a> {
    records: &'a Records,
    last: &'a View,
    next: &'a View,
}

impl Change<'_> {
    fn name(&self, node: Node) -> String {
        let name = self.records.name_of(node.id).map(|name| name.escape_debug().to_string());
        name.unwrap_or_else(|| format!("node #{}", node.id.0))
    }

    fn departure(&self, role: &Role) -> Option<(Level, String)> {
        let is_relieved = |heir: &Role| heir.column == role.column && heir.state == State::Settled;
        if self.next.role(role.node).is_some() || self.next.roles.iter().any(is_relieved) {
            return None;
        }
        let cause = misfortune(self.records, role.node);
        let (level, cause) = cause.unwrap_or((Level::INFO, "its shard is of no more use".into()));
        Some((level, format!("dropped {} ({cause})", self.name(role.node))))
    }

    fn advance(&self, role: &Role) -> Option<(Level, String)> {
        let before = self.last.role(role.node).filter(|before| before.joined == role.joined);
        let (column, owner) = (role.column, self.last.owner(role.column));
        let is_data = usize::from(column) < self.next.owners.len();
        let step = match (before.map(|before| before.state), role.state) {
            (Some(before), now) if before == now => return None,
            (_, State::Building) if is_data => format!("begins to mirror column {column}"),
            (_, State::Building) => format!("begins to build parity column {column}"),
            (_, State::Converting) => format!("takes over column {column}"),
            (None, State::Settled) => format!("restarts column {column}, empty"),
            (Some(State::Building), State::Settled) if is_data => {
                format!("is handed column {column} by {}", self.name(owner?))
            }
            (Some(_), State::Settled) => format!("has rebuilt column {column}"),
        };
        Some((Level::INFO, format!("{} {step}", self.name(role.node))))
    }

    fn loss(&self, column: u8) -> Option<(Level, String)> {
        let Owner::Node(_) = self.last.owners.get(usize::from(column))? else { return None };
        let slots = slots_of(&self.records.layout.map, ColumnId { group: self.next.group, column });
        Some((
            Level::ERROR,
            format!("gave up column {column}: the items of slots {slots} are lost"),
        ))
    }
}

/// Such as `0-682`.
fn slots_of(map: &Map, column: ColumnId) -> String {
    map.assignments_of(column).map(|it| it.slots.to_string()).collect::<Vec<_>>().join(", ")
}
