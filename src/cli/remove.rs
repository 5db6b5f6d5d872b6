//! `xorcache remove`: takes nodes out of the cluster, which shrinks if they have seats.

use anyhow::{Context, Result};
use clap::Args;

use super::admin::AdminFlags;
use super::{options, plan, resizing, say};
use crate::server::admin::status::Status;

#[derive(Args)]
pub struct Arguments {
    /// The nodes' names
    #[arg(value_name = "NODE", required = true, value_parser = options::name)]
    nodes: Vec<String>,
    #[command(flatten)]
    manner: Manner,
    #[command(flatten)]
    admin: AdminFlags,
}

#[derive(Args, Clone, Copy)]
pub struct Manner {
    /// Shrink even if the items would not fit, and evict some
    #[arg(long)]
    pub evict: bool,
    /// Print what would move, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

pub fn run(Arguments { nodes, manner, admin }: Arguments) -> Result<()> {
    remove(&nodes, manner, admin)
}

/// Returns once the nodes are gone.
pub fn remove(
    names: &[String],
    Manner { evict, dry_run }: Manner,
    admin: AdminFlags,
) -> Result<()> {
    if dry_run {
        return plan::print(&[], names, evict, &admin);
    }
    let (list, flag) = (names.join(","), if evict { "&evict" } else { "" });
    let status: Status = admin.get("/status")?;
    let shrinks = admin.post(&format!("/remove?node={list}{flag}"));
    if shrinks.with_context(|| format!("cannot remove {list}"))? {
        resizing::follow(admin, status, |_, status| {
            Ok(!status.nodes.iter().any(|it| it.seated && names.contains(&it.name)))
        })?;
    }
    say(&format!("removed {}\n", names.join(", ")))
}
