//! `xorcache local resize`: grows or shrinks a cluster that `xorcache local` runs.

use std::cmp::Ordering;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, anyhow};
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
    let is_balanced =
        |it: &Status| it.whole && it.nodes.iter().filter(|it| it.seated).count() == wanted;
    match wanted.cmp(&staying.len()) {
        Ordering::Less => remove::remove(&staying[wanted..], manner, admin),
        Ordering::Equal if !status.resizing || manner.dry_run => {
            say(&format!("the cluster has {wanted} nodes already\n"))
        }
        Ordering::Equal => resizing::follow(admin, status, is_balanced),
        Ordering::Greater => {
            let is_free = |name: &String| {
                status.nodes.iter().all(|it| it.name != *name || it.state == NodeState::Joining)
            };
            let most = most_nodes(status.lanes);
            let free = (0..most).map(name_of).filter(is_free);
            let names: Vec<_> = free.take(wanted - staying.len()).collect();
            if staying.len() + names.len() < wanted {
                return Err(BadUsage(anyhow!("the cluster has ports for {most} nodes")).into());
            } else if manner.dry_run {
                return plan::print(&names, &[], false, &admin);
            }
            let launched = admin.post::<bool>(&format!("/launch?node={}", names.join(",")));
            launched.context("cannot add nodes")?;
            resizing::follow(admin, status, is_balanced)
        }
    }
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
