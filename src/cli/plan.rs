//! `xorcache plan`: what adding or removing nodes would move.

use anyhow::Result;
use clap::{ArgGroup, Args};

use super::admin::AdminFlags;
use super::{options, say};
use crate::cluster::Seat;
use crate::server::admin::resize::Outline;

#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true))]
pub struct Arguments {
    /// Nodes that would join
    #[arg(long, group = "change", value_name = "NAME[@ZONE]", value_delimiter = ',')]
    #[arg(value_parser = options::seat)]
    add: Vec<Seat>,
    /// Nodes that would leave
    #[arg(long, group = "change", value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = options::name)]
    remove: Vec<String>,
    /// Plan to shrink even if the items would not fit
    #[arg(long)]
    evict: bool,
    #[command(flatten)]
    admin: AdminFlags,
}

pub fn run(Arguments { add, remove, evict, admin }: Arguments) -> Result<()> {
    let word = |Seat { name, zone }| zone.map_or(name.clone(), |zone| format!("{name}@{zone}"));
    print(&add.into_iter().map(word).collect::<Vec<_>>(), &remove, evict, &admin)
}

pub fn print(add: &[String], remove: &[String], evict: bool, admin: &AdminFlags) -> Result<()> {
    let (add, remove, flag) = (add.join(","), remove.join(","), if evict { "&evict" } else { "" });
    say(&admin.get::<Outline>(&format!("/plan?add={add}&remove={remove}{flag}"))?.to_string())
}
