//! A resize as operators see it, planned or under way.

use std::fmt;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::summary::mib;
use crate::cluster::{Layout, NodeId, Records, Resize, Seat, Stage, Volume};
use crate::slots::SLOTS;

/// Anyone may ask for a plan, and it is made on the control thread.
const MAX_JOINING: usize = 100;
const WAITING_FOR_ROOM: &str =
    "waiting for room in a full column (delete items, or let them expire)";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ResizeStatus {
    pub nodes_before: usize,
    pub nodes_after: usize,
    /// What it is doing. `None` once it is over.
    pub activity: Option<String>,
    pub planned: Volume,
    pub moved: Volume,
}

/// `/plan`: what a resize would do.
#[derive(Serialize, Deserialize)]
pub struct Outline {
    pub resize: ResizeStatus,
    /// One line for each task, in order.
    pub tasks: Vec<String>,
}

impl ResizeStatus {
    /// The resize under way, or the last one.
    pub fn of(records: &Records) -> Option<ResizeStatus> {
        let mut status = ResizeStatus::planned(&records.layout)?;
        let map = &records.layout.map;
        for report in map.moves.iter().filter_map(|&it| records.owner_report(map.source_of(it))) {
            if report.waits_for_room {
                status.activity = Some(WAITING_FOR_ROOM.into());
            }
            status.moved.slot_bytes = status.moved.slot_bytes.saturating_add(report.moved_bytes);
        }
        Some(status)
    }

    /// As far as the layout tells.
    pub fn planned(layout: &Layout) -> Option<ResizeStatus> {
        let Resize { ref stages, nodes_before, nodes_after, planned, moved } =
            *layout.resize.as_ref()?;
        let activity = match stages.front() {
            Some(Stage::Rehome(_)) => Some("moving shards"),
            Some(Stage::Open(_)) => Some("opening groups"),
            Some(Stage::Move(_)) => Some("moving slots"),
            Some(Stage::Close(_)) => Some("closing groups, once every node has moved on"),
            Some(Stage::Unseat) => Some("removing nodes"),
            None => layout.is_resizing().then_some("planning"),
        };
        let activity = activity.map(str::to_owned);
        Some(ResizeStatus { nodes_before, nodes_after, activity, planned, moved })
    }

    /// From 0 to 1. A shard counts as much as the slots of a column do.
    pub fn fraction(&self, columns: usize) -> f64 {
        let work =
            |it: &Volume| it.shards as f64 + (it.slots * columns as u64) as f64 / f64::from(SLOTS);
        (work(&self.moved) / work(&self.planned).max(f64::MIN_POSITIVE)).min(1.0)
    }
}

impl fmt::Display for ResizeStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ResizeStatus { nodes_before, nodes_after, activity, planned, moved } = self;
        write!(f, "{nodes_before} -> {nodes_after} nodes")?;
        activity.iter().try_for_each(|activity| write!(f, ", {}", activity.escape_debug()))?;
        write!(
            f,
            ": moved {} of {} shards ({:.1} MiB), {} of {} slots ({:.1} MiB)",
            moved.shards,
            planned.shards,
            mib(moved.shard_bytes),
            moved.slots,
            planned.slots,
            mib(moved.slot_bytes),
        )
    }
}

impl Outline {
    /// `joining` is a list of `NAME[@ZONE]`, and `leaving` one of names.
    pub fn of(records: &Records, joining: &str, leaving: &str, evicts: bool) -> Result<Outline> {
        let seat = |text: &str| {
            let (name, zone) = text.split_once('@').map_or((text, None), |it| (it.0, Some(it.1)));
            Seat { name: name.into(), zone: zone.map(str::to_owned) }
        };
        let joining: Vec<_> = names(joining).map(seat).collect();
        let seated = |name| Some(NodeId::of(name)).filter(|&id| records.layout.is_seated(id));
        let seated = |name| seated(name).with_context(|| format!("{name:?} has no seat"));
        let leaving = names(leaving).map(seated).collect::<Result<Vec<_>>>()?;
        ensure!(joining.len() + leaving.len() > 0, "name a node to add or to remove");
        ensure!(joining.len() <= MAX_JOINING, "a dry run adds at most {MAX_JOINING} nodes");

        let layout = records.plan_resize(&joining, &leaving)?;
        let resize = ResizeStatus::planned(&layout).context("the plan is empty")?;
        if resize.nodes_after < resize.nodes_before {
            records.check_room(resize.nodes_after, evicts)?;
        }
        Ok(Outline { resize, tasks: tasks(layout) })
    }
}

/// The items of a list with commas.
pub fn names(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').filter(|name| !name.is_empty())
}

fn tasks(Layout { seats, map, leaving, resize, .. }: Layout) -> Vec<String> {
    let (name, mut tasks) = (|seat: usize| seats[seat].name.as_str(), Vec::new());
    for stage in resize.into_iter().flat_map(|resize| resize.stages) {
        match stage {
            Stage::Rehome(wave) => tasks.extend(wave.iter().map(|it| {
                let (from, to) = (name(it.from), name(it.to));
                format!("move column {} of group {} from {from} to {to}", it.column, it.group)
            })),
            Stage::Open(opened) => tasks.extend(opened.iter().map(|(group, set)| {
                let homes: Vec<_> = set.iter().map(|&seat| name(seat)).collect();
                format!("open group {group} on {}", homes.join(" "))
            })),
            Stage::Move(moves) => tasks.extend(moves.iter().map(|&it| {
                let (from, to) = (map.source_of(it), it.place.id);
                format!(
                    "move slots {} from column {} of group {} to column {} of group {}",
                    it.slots, from.column, from.group, to.column, to.group
                )
            })),
            Stage::Close(closed) => {
                tasks.extend(closed.iter().map(|it| format!("close group {it}")))
            }
            Stage::Unseat => {
                let gone = seats.iter().filter(|seat| leaving.contains(&seat.id()));
                tasks.extend(gone.map(|seat| format!("remove {}", seat.name)));
            }
        }
    }
    tasks
}

impl fmt::Display for Outline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.tasks.iter().try_for_each(|task| writeln!(f, "{}", task.escape_debug()))?;
        let ResizeStatus { nodes_before, nodes_after, planned, .. } = &self.resize;
        writeln!(
            f,
            "{nodes_before} -> {nodes_after} nodes would move {} shards (about {:.1} MiB) and {} \
             of the {SLOTS} slots (about {:.1} MiB); nothing has been changed",
            planned.shards,
            mib(planned.shard_bytes),
            planned.slots,
            mib(planned.slot_bytes),
        )
    }
}
