//! `xorcache drain`: moves a node's shards to a spare, with no loss of redundancy.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::admin::NodeFlags;
use super::patience::Patience;
use super::say;
use crate::server::admin::status::{NodeState, Status};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

pub fn run(flags: NodeFlags) -> Result<()> {
    flags.order("drain")?;
    let NodeFlags { node: name, admin } = flags;
    let (mut patience, mut report_at) = (Patience::new(), Instant::now());
    loop {
        let status: Status = admin.get("/status").context("the drain goes on unwatched")?;
        let node = status.nodes.iter().find(|node| node.name == name);
        let node = node.with_context(|| format!("{name} has been removed meanwhile"))?;
        let activity = match (node.state, status.progress) {
            (NodeState::Drained, _) => {
                return say(&format!("{name} is drained; `xorcache remove {name}` ends it\n"));
            }
            (NodeState::Draining, _) if node.seated => "waiting for a spare".to_owned(),
            (NodeState::Draining, Some(progress)) => progress.to_string(),
            (NodeState::Draining, None) => "handing over".to_owned(),
            (state @ (NodeState::Suspected | NodeState::Silent), _) => format!("it is {state}"),
            (NodeState::Down, _) => {
                bail!("its peers have declared {name} down, so its shards are rebuilt instead")
            }
            _ => bail!("{name} has stopped or restarted, so its shards are rebuilt instead"),
        };
        patience
            .check_moves(&status)
            .context("stopped waiting for the drain, which stays ordered")?;
        if Instant::now() >= report_at {
            report_at = Instant::now() + REPORT_INTERVAL;
            say(&format!("draining {name}, {} shards to go: {activity}\n", node.shards))?;
        }
        thread::sleep(POLL_INTERVAL);
    }
}
