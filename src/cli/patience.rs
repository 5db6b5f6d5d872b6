//! When a command stops waiting for a cluster that has stopped getting anywhere.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::cluster::Volume;
use crate::server::admin::status::{NodeState, NodeStatus, Status};

/// The coordinator confirms a node's records at least once a second.
const STALE_MS: u64 = 3000;

/// Times how long a command's work has been held up. Work that is only slow may take any time.
pub struct Patience {
    progress: Progress,
    held_up_since: Instant,
}

/// A change in any of these is a sign of life.
#[derive(Default, PartialEq)]
struct Progress {
    done: u64,
    resize: Option<(Option<String>, Volume)>,
    rebuilding: usize,
    converted_bytes: Option<u64>,
}

impl Patience {
    pub fn new() -> Patience {
        Patience { progress: Progress::default(), held_up_since: Instant::now() }
    }

    /// For work that goes on whenever the shards' nodes do. `done` counts its finished parts.
    pub fn check_work(&mut self, status: &Status, done: u64) -> Result<()> {
        self.check(status, done, obstacle(status))
    }

    /// For moves of shards and slots, which can also wait in a healthy cluster.
    pub fn check_moves(&mut self, status: &Status) -> Result<()> {
        let idleness = || {
            let cause = failures(status.nodes.iter());
            cause.unwrap_or_else(|| "nothing is moving, and the nodes' logs may say why".to_owned())
        };
        self.check(status, 0, obstacle(status).or_else(|| (status.rebuilding == 0).then(idleness)))
    }

    fn check(&mut self, status: &Status, done: u64, obstacle: Option<String>) -> Result<()> {
        let progress = Progress {
            done,
            resize: status.resize.as_ref().map(|it| (it.activity.clone(), it.moved)),
            rebuilding: status.rebuilding,
            converted_bytes: status.progress.map(|it| it.converted_bytes),
        };
        // The cluster itself waits that long for a silent node, and then needs a moment to act.
        let limit = Duration::from_millis(status.give_up_after_ms) * 3 / 2;
        match obstacle.filter(|_| progress == self.progress) {
            None => *self = Patience { progress, held_up_since: Instant::now() },
            Some(_) if self.held_up_since.elapsed() < limit => {}
            Some(cause) => bail!("no progress for {}: {cause}", humantime::format_duration(limit)),
        }
        Ok(())
    }
}

/// What may be keeping the shards from their work, or the answering node from seeing it.
fn obstacle(status: &Status) -> Option<String> {
    if status.age_ms.is_some_and(|age_ms| age_ms > STALE_MS) {
        return Some(format!("{} does not hear the coordinator", status.node.escape_debug()));
    }
    let needed = status.nodes.iter().filter(|it| it.shards > 0 || it.name == status.node);
    failures(needed).or_else(|| {
        let cause = failures(status.nodes.iter().filter(|it| it.seated));
        let cause = cause.unwrap_or_else(|| "a column has no serving owner".to_owned());
        (!status.serving).then_some(cause)
    })
}

fn failures<'a>(nodes: impl Iterator<Item = &'a NodeStatus>) -> Option<String> {
    let describe = |node: &NodeStatus| {
        let name = node.name.escape_debug();
        match node.state {
            NodeState::Exited => Some(format!("{name} has exited")),
            NodeState::Suspected | NodeState::Silent | NodeState::Down | NodeState::Absent => {
                Some(format!("{name} is {}", node.state))
            }
            _ => None,
        }
    };
    let all: Vec<_> = nodes.filter_map(describe).collect();
    (!all.is_empty()).then(|| all.join(", "))
}
