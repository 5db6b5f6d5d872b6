//! The status as text, which `xorcache status` prints.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use super::progress::Progress;
use super::status::{GroupStatus, NodeState, NodeStatus, ShardStatus, Status};
use crate::cluster::State;

impl Display for Status {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let verdict = self.alarm().unwrap_or(if self.whole { "whole" } else { "degraded" });
        let (cluster, code) = (self.cluster.escape_debug(), self.code.escape_debug());
        writeln!(
            f,
            "cluster {cluster} ({code}, {} MiB per node): {verdict}",
            self.memory_bytes >> 20
        )?;
        writeln!(f, "failures tolerated: {}", self.tolerates)?;
        writeln!(f, "columns lost: {}, vacant now: {}", self.columns_lost, self.columns_vacant)?;
        if let Some(progress) = self.progress {
            writeln!(f, "rebuilding {} shards: {progress}", self.rebuilding)?;
        }
        if let Some(resize) = self.resize.as_ref().filter(|_| self.resizing) {
            writeln!(f, "resizing {resize}")?;
        }
        for warning in &self.warnings {
            writeln!(f, "warning: {}", warning.replace(char::is_control, " "))?;
        }
        let nodes = self.nodes.iter().map(|node| self.node_row(node));
        table(f, ["NODE", "ZONE", "STATE", "SHARDS", "CLIENTS", "NOTES"], nodes)?;
        table(f, ["GROUP", "EPOCH", "TOLERATES", "COLUMNS"], self.groups.iter().map(group_row))
    }
}

impl Status {
    fn node_row(&self, node: &NodeStatus) -> [String; 6] {
        let is_controller = self.controller.as_ref() == Some(&node.name);
        let mut notes = Vec::from_iter(is_controller.then(|| "controller".to_owned()));
        if !node.suspects.is_empty() {
            notes.push(format!("does not hear {}", node.suspects.join(", ")));
        }
        [
            node.name.clone(),
            node.zone.clone().unwrap_or("-".into()),
            node.state.to_string(),
            node.shards.to_string(),
            node.client_address.map_or("-".into(), |address| address.to_string()),
            notes.join("; "),
        ]
    }
}

fn group_row(group: &GroupStatus) -> [String; 4] {
    let shard = |ShardStatus { node, column, state, .. }: &ShardStatus| match state {
        State::Settled => format!("{column}:{node}"),
        State::Converting => format!("{column}:{node}(converting)"),
        State::Building => format!("{column}:{node}(building)"),
    };
    let vacant = group.vacant_columns.iter().map(|column| format!("{column}:(vacant)"));
    let columns: Vec<_> = group.shards.iter().map(shard).chain(vacant).collect();
    let (number, epoch, tolerates) = (group.group, group.epoch, group.tolerates);
    [number.to_string(), epoch.to_string(), tolerates.to_string(), columns.join(" ")]
}

fn table<const N: usize>(
    f: &mut Formatter<'_>,
    head: [&str; N],
    body: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let escaped = body.map(|row| row.map(|cell| cell.escape_debug().to_string()));
    let rows: Vec<_> = [head.map(str::to_owned)].into_iter().chain(escaped).collect();
    let width = |at: usize| rows.iter().map(|row| row[at].len()).max().unwrap_or(0).min(64);
    let widths: [_; N] = std::array::from_fn(width);
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        write!(f, "\n{}", cells.collect::<Vec<_>>().join("  ").trim_end())
    })?;
    writeln!(f)
}

impl Display for NodeState {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Display for Progress {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let done = mib(self.converted_bytes);
        write!(f, "{done:.1} of {:.1} MiB", done + mib(self.remaining_bytes))?;
        let left = self.seconds_left.map(Duration::from_secs).map(humantime::format_duration);
        left.map_or(Ok(()), |left| write!(f, ", about {left} left"))
    }
}

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
