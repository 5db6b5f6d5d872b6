//! The outcomes as Markdown.

use super::targets;
use super::trial::Outcome;
use crate::bench::table::{table, verdicts};

/// `outcomes` has one of the `runs` for each case.
pub fn markdown(outcomes: &[Outcome], runs: &[Outcome]) -> String {
    let cases = table(
        "case | lost, MB | detection, s | rebuild, s | against rs direct | MB/s | busiest link, MB \
         | it needs, s | full redundancy, s",
        outcomes.iter().map(|outcome| case_row(outcome, outcomes, runs)),
    );
    let loads = table(
        "case | normal, requests/s | rebuilding | healing | rebuilding / normal",
        outcomes.iter().filter_map(|outcome| {
            let rates = outcome.throughput.map(|of| [of.normal, of.rebuilding, of.healing])?;
            let rates = rates.map(|rate| format!("{rate:.0}")).join(" | ");
            let share = with_range(outcome, runs, |run| run.client_share().unwrap_or(0.0));
            Some(format!("{} | {rates} | {share}", outcome.case))
        }),
    );
    let targets = verdicts(targets::all().into_iter().filter_map(|target| {
        let figure = target.measured(outcomes)?;
        Some((target.name, target.bound, figure))
    }));
    [cases, loads, targets].concat()
}

fn case_row(outcome: &Outcome, all: &[Outcome], runs: &[Outcome]) -> String {
    let optional = |figure: Option<f64>| figure.map_or("".into(), |figure| format!("{figure:.2}"));
    let busiest_bytes = outcome.links.iter().map(|link| link.busier_bytes()).max().unwrap_or(0);
    format!(
        "{} | {:.1} | {:.2} | {} | {} | {:.1} | {:.1} | {} | {:.2}",
        outcome.case,
        outcome.lost_bytes as f64 / 1e6,
        outcome.detection_secs,
        with_range(outcome, runs, |run| run.rebuild_secs),
        optional(outcome.against_baseline(all)),
        outcome.rebuilt_mb_per_sec(),
        busiest_bytes as f64 / 1e6,
        optional(outcome.busiest_link_secs),
        outcome.full_redundancy_secs,
    )
}

/// The outcome's `figure`, and the least and the most if its case ran more than once.
fn with_range(outcome: &Outcome, runs: &[Outcome], figure: fn(&Outcome) -> f64) -> String {
    let mut all: Vec<_> = runs.iter().filter(|run| run.case == outcome.case).map(figure).collect();
    all.sort_by(f64::total_cmp);
    match all[..] {
        [least, .., most] => format!("{:.2} ({least:.2} to {most:.2})", figure(outcome)),
        _ => format!("{:.2}", figure(outcome)),
    }
}
