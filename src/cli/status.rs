//! `xorcache status`: the cluster's health.

use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::Value;

use super::admin::AdminFlags;
use super::{BadUsage, say};
use crate::server::admin::status::Status;

const INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct Arguments {
    /// Print one line of JSON, and exit with 0 whatever it says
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
        let (text, alarm) = arguments.fetch()?;
        say(&text)?;
        return alarm.map_or(Ok(()), |alarm| bail!(alarm));
    }
    let separator = match (arguments.json, io::stdout().is_terminal()) {
        (true, _) => "",
        (false, true) => CLEAR_SCREEN,
        (false, false) => "\n",
    };
    loop {
        match arguments.fetch() {
            // A reader that has gone has seen enough.
            Ok((text, _)) if say(&format!("{separator}{text}")).is_err() => return Ok(()),
            Ok(_) => {}
            Err(error) if error.is::<BadUsage>() => return Err(error),
            // The node may be restarting, which is just what someone would watch.
            Err(error) => eprintln!("xorcache: {error:#}"),
        }
        thread::sleep(INTERVAL);
    }
}

impl Arguments {
    /// What to print, and what makes the command fail.
    fn fetch(&self) -> Result<(String, Option<&'static str>)> {
        if self.json {
            return Ok((format!("{}\n", self.admin.get::<Value>("/status")?), None));
        }
        let status: Status = self.admin.get("/status")?;
        Ok((status.to_string(), status.alarm()))
    }
}
