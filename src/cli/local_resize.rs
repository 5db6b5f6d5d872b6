//! `xorcache local resize`: grows or shrinks a cluster that `xorcache local` runs.

use std::cmp::Ordering;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, value_parser};

use super::admin::AdminFlags;
use super::local::{ADMIN_PORTS, END_OF_PORTS, most_nodes, name_of};
use super::remove::{self, Manner};
use super::{BadUsage, plan, resizing, say};
use crate::server::admin::status::{NodeState, Status};

#[derive(Args)]
pub struct Arguments {
    /// How many nodes it should have, not counting spares
    #[arg(value_name = "N", value_parser = value_parser!(u16).range(1..=ADMIN_PORTS as i64))]
    nodes: u16,
    /// The -p that the cluster was started with
    #[arg(short, long, default_value_t = 11211)]
    #[arg(value_parser = value_parser!(u16).range(1..=(1 << 16) - END_OF_PORTS as i64))]
    port: u16,
    /// The -l that the cluster was started with
    #[arg(short, long, value_name = "ADDR", default_value = "127.0.0.1")]
    listen: IpAddr,
    #[command(flatten)]
    manner: Manner,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let (admin, status) = arguments.find_cluster()?;
    let (wanted, manner) = (usize::from(arguments.nodes), arguments.manner);
    let staying = status.nodes.iter().filter(|it| it.seated && it.state != NodeState::Removing);
    let staying: Vec<_> = staying.map(|node| node.name.clone()).collect();
    match wanted.cmp(&staying.len()) {
        Ordering::Less => remove::remove(&staying[wanted..], manner, admin),
        Ordering::Equal if !status.resizing || manner.dry_run => {
            say(&format!("the cluster has {wanted} nodes already\n"))
        }
        Ordering::Greater if manner.dry_run => {
            plan::print(&free_names(&status, wanted - staying.len())?, &[], false, &admin)
        }
        Ordering::Equal | Ordering::Greater => {
            let mut growth = Growth::new(wanted, &status);
            growth.launch(&admin, &status, wanted - staying.len())?;
            resizing::follow(admin, status, |admin, status| growth.is_done(admin, status))
        }
    }
}

/// A cluster on its way to `wanted` seats.
struct Growth {
    wanted: usize,
    /// The nodes that had seats, and were to keep them.
    old: Vec<String>,
    launched: Vec<String>,
}

impl Growth {
    fn new(wanted: usize, status: &Status) -> Growth {
        let stays = |state| !matches!(state, NodeState::Removing | NodeState::Absent);
        let old = status.nodes.iter().filter(|it| it.seated && stays(it.state));
        Growth { wanted, old: old.map(|it| it.name.clone()).collect(), launched: Vec::new() }
    }

    fn launch(&mut self, admin: &AdminFlags, status: &Status, count: usize) -> Result<()> {
        let names = free_names(status, count)?;
        if !names.is_empty() {
            let launched = admin.post::<bool>(&format!("/launch?node={}", names.join(",")));
            launched.context("cannot add nodes")?;
        }
        self.launched.extend(names);
        Ok(())
    }

    /// A new node takes the seat of one that fails, and then adds none. So this starts another.
    fn is_done(&mut self, admin: &AdminFlags, status: &Status) -> Result<bool> {
        let seats = status.nodes.iter().filter(|it| it.seated).count();
        if seats == self.wanted {
            return Ok(status.whole);
        }
        ensure!(seats < self.wanted, "the cluster has been resized to {seats} nodes meanwhile");
        let find = |name: &String| {
            let node = status.nodes.iter().find(|it| it.name == *name);
            node.with_context(|| format!("{name} has been removed meanwhile"))
        };
        self.old.iter().try_for_each(|name| find(name).map(drop))?;
        let launched = self.launched.iter().map(find).collect::<Result<Vec<_>>>()?;
        if launched.iter().all(|it| it.seated || it.state == NodeState::Spare) {
            self.launch(admin, status, self.wanted - seats)?;
        }
        Ok(false)
    }
}

/// Names for so many new nodes. One that waits for a seat already counts as new.
fn free_names(status: &Status, count: usize) -> Result<Vec<String>> {
    let is_free = |name: &String| {
        status.nodes.iter().all(|it| it.name != *name || it.state == NodeState::Joining)
    };
    let most = most_nodes(status.lanes);
    let names: Vec<_> = (0..most).map(name_of).filter(is_free).take(count).collect();
    if names.len() < count {
        return Err(BadUsage(anyhow!("the cluster has ports for {most} nodes")).into());
    }
    Ok(names)
}

impl Arguments {
    /// Any of its nodes will do, and the first ones may be dead.
    fn find_cluster(&self) -> Result<(AdminFlags, Status)> {
        let ask = |node| {
            let address = SocketAddr::new(self.listen, self.port + ADMIN_PORTS + node);
            let admin = AdminFlags::at(address);
            admin.get("/status").map(|status| (admin, status))
        };
        let found =
            ask(0).or_else(|error| (1..ADMIN_PORTS).find_map(|at| ask(at).ok()).ok_or(error));
        found.with_context(|| format!("no local cluster runs with -p {}", self.port))
    }
}
