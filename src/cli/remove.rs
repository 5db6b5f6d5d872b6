//! `xorcache remove`: makes the cluster forget a dead or drained node.

use anyhow::Result;

use super::admin::NodeFlags;
use super::say;

pub fn run(flags: NodeFlags) -> Result<()> {
    flags.order("remove")?;
    say(&format!("removed {}\n", flags.node))
}
