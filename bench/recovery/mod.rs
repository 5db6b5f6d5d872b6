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
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::hardware::{Hardware, Steal};
use super::sandbox;
pub use case::{Case, Condition, Layout, Rate, Setting};
pub use targets::Suite;
use trial::Outcome;

/// Runs the cases in turn, `rounds` times over. Prints the table of their median runs, and writes it
/// to `directory` with the JSON and the plots. A run that fails is left out, and fails the whole at
/// the end.
pub fn run(
    cases: &[Case],
    rounds: usize,
    loss_bytes: Option<u64>,
    lease: Duration,
    directory: &Path,
) -> Result<()> {
    let cannot_write = || format!("cannot write to {directory:?}");
    fs::create_dir_all(directory).with_context(cannot_write)?;
    sandbox::enter(|| {
        network::create(cases.iter().map(|case| case.code.columns()).max().unwrap_or(0))?;
        let log = File::create(directory.join("recovery.log")).with_context(cannot_write)?;
        let mut launcher = cluster::Launcher::new(log, lease).context("cannot start etcd")?;
        let (mut runs, count, steal) = (Vec::new(), rounds * cases.len(), Steal::so_far());
        for (serial, &case) in (1..=count).zip(cases.iter().cycle()) {
            eprint!("{serial}/{count} {case}: ");
            match trial::run(case, loss_bytes.unwrap_or(case.default_loss_bytes()), &mut launcher) {
                Ok(outcome) => {
                    eprintln!("rebuilt in {:.2} s, verified", outcome.rebuild_secs);
                    runs.push(outcome);
                }
                Err(error) => eprintln!("FAILED: {error:#}"),
            }
        }
        let medians: Vec<_> = cases.iter().filter_map(|&case| median(case, &runs)).collect();
        report(&medians, &runs, &steal, directory).with_context(cannot_write)?;
        let failed = count - runs.len();
        ensure!(failed == 0, "{failed} of {count} runs failed");
        Ok(())
    })
}

/// By the rebuild time, or under load by what clients keep. Of two in the middle, the worse.
fn median(case: Case, runs: &[Outcome]) -> Option<Outcome> {
    let badness = |run: &Outcome| run.client_share().map_or(run.rebuild_secs, |share| -share);
    let mut runs: Vec<_> = runs.iter().filter(|run| run.case == case).collect();
    runs.sort_by(|a, b| badness(a).total_cmp(&badness(b)));
    runs.get(runs.len() / 2).copied().cloned()
}

fn report(outcomes: &[Outcome], runs: &[Outcome], steal: &Steal, directory: &Path) -> Result<()> {
    let markdown = format!("{}\n{}", steal.heading(), table::markdown(outcomes, runs));
    io::stdout().write_all(markdown.as_bytes())?;
    fs::write(directory.join("recovery.md"), markdown)?;
    let json = json!({ "hardware": Hardware::detect(), "cases": outcomes, "runs": runs });
    fs::write(directory.join("recovery.json"), format!("{json:#}\n"))?;
    paper::plot(outcomes, &directory.join("recovery-paper.svg"))?;
    plot::write_all(outcomes, directory)
}
