//! How long real nodes on shaped links take to recover from a kill.

mod case;
mod cluster;
mod network;
mod paper;
mod plot;
mod table;
mod targets;
mod trial;
mod watch;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::hardware::{Hardware, Steal};
use super::sandbox;
pub use case::{Case, Condition, Layout, Rate, Setting};
pub use targets::Suite;

/// Runs the cases, prints their table, and writes it to `directory` with the JSON and the plots.
/// A case that fails is left out, and fails the whole at the end.
pub fn run(cases: &[Case], loss_bytes: Option<u64>, directory: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write to {directory:?}");
    fs::create_dir_all(directory).with_context(cannot_write)?;
    sandbox::enter(|| {
        network::create(cases.iter().map(|case| case.code.columns()).max().unwrap_or(0))?;
        let log = File::create(directory.join("recovery.log")).with_context(cannot_write)?;
        let mut launcher = cluster::Launcher::new(log).context("cannot start etcd")?;
        let (mut outcomes, steal) = (Vec::new(), Steal::so_far());
        for (serial, &case) in cases.iter().enumerate() {
            eprint!("{}/{} {case}: ", serial + 1, cases.len());
            match trial::run(case, loss_bytes.unwrap_or(case.default_loss_bytes()), &mut launcher) {
                Ok(outcome) => {
                    eprintln!("rebuilt in {:.2} s, verified", outcome.rebuild_secs);
                    outcomes.push(outcome);
                }
                Err(error) => eprintln!("FAILED: {error:#}"),
            }
        }
        report(&outcomes, &steal, directory).with_context(cannot_write)?;
        let failed = cases.len() - outcomes.len();
        ensure!(failed == 0, "{failed} of {} cases failed", cases.len());
        Ok(())
    })
}

fn report(outcomes: &[trial::Outcome], steal: &Steal, directory: &Path) -> Result<()> {
    let markdown = format!("{}\n{}", steal.heading(), table::markdown(outcomes));
    io::stdout().write_all(markdown.as_bytes())?;
    fs::write(directory.join("recovery.md"), markdown)?;
    let json = json!({ "hardware": Hardware::detect(), "cases": outcomes });
    fs::write(directory.join("recovery.json"), format!("{json:#}\n"))?;
    paper::plot(outcomes, &directory.join("recovery-paper.svg"))?;
    plot::write_all(outcomes, directory)
}
