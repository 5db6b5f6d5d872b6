//! The outcomes as Markdown.

use super::targets;
use super::trial::Outcome;
use crate::bench::table::{table, verdicts};

pub fn markdown(outcomes: &[Outcome]) -> String {
    let cases = table(
        "case | lost, MB | detection, s | rebuild, s | against rs direct | MB/s | busiest link, MB \
         | it needs, s | full redundancy, s",
        outcomes.iter().map(|outcome| case_row(outcome, outcomes)),
    );
    let loads = table(
        "case | normal, requests/s | rebuilding | healing",
        outcomes.iter().filter_map(|Outcome { case, throughput, .. }| {
            let rates = throughput.map(|of| [of.normal, of.rebuilding, of.healing])?;
            Some(format!("{case} | {}", rates.map(|rate| format!("{rate:.0}")).join(" | ")))
        }),
    );
    let targets = verdicts(targets::all().into_iter().filter_map(|target| {
        let figure = target.measured(outcomes)?;
        Some((target.name, target.bound, figure))
    }));
    [cases, loads, targets].concat()
}

fn case_row(outcome: &Outcome, all: &[Outcome]) -> String {
    let optional = |figure: Option<f64>| figure.map_or("".into(), |figure| format!("{figure:.2}"));
    let busiest_bytes = outcome.links.iter().map(|link| link.busier_bytes()).max().unwrap_or(0);
    format!(
        "{} | {:.1} | {:.2} | {:.2} | {} | {:.1} | {:.1} | {} | {:.2}",
        outcome.case,
        outcome.lost_bytes as f64 / 1e6,
        outcome.detection_secs,
        outcome.rebuild_secs,
        optional(outcome.against_baseline(all)),
        outcome.rebuilt_mb_per_sec(),
        busiest_bytes as f64 / 1e6,
        optional(outcome.busiest_link_secs),
        outcome.full_redundancy_secs,
    )
}
