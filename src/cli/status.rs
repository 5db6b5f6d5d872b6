//! `xorcache status`: the cluster's health.

use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::admin::AdminFlags;
use super::{BadUsage, say};
use crate::server::admin::status::Status;

const INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct Arguments {
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
    /// Print it again every second, until interrupted
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    admin: AdminFlags,
}

pub fn run(arguments: Arguments) -> Result<()> {
    if !arguments.watch {
        return say(&arguments.fetch()?);
    }
    let separator = match (arguments.json, io::stdout().is_terminal()) {
        (true, _) => "",
        (false, true) => CLEAR_SCREEN,
        (false, false) => "\n",
    };
    loop {
        match arguments.fetch() {
            // A reader that has gone has seen enough.
            Ok(text) if say(&format!("{separator}{text}")).is_err() => return Ok(()),
            Ok(_) => {}
            Err(error) if error.is::<BadUsage>() => return Err(error),
            // The node may be restarting, which is just what someone would watch.
            Err(error) => eprintln!("xorcache: {error:#}"),
        }
        thread::sleep(INTERVAL);
    }
}

impl Arguments {
    fn fetch(&self) -> Result<String> {
        if self.json {
            Ok(format!("{}\n", self.admin.get::<Value>("/status")?))
        } else {
            Ok(self.admin.get::<Status>("/status")?.to_string())
        }
    }
}
