//! Our rebuild times beside those that Zhao et al. report for RDOR and CRR.

use std::path::Path;

use anyhow::Result;

use super::case::{Condition, Layout};
use super::trial::Outcome;
use crate::bench::bars::{self, Bar, Panel};

/// The least and most time saved against Reed-Solomon, in percent.
const REPORTED: [(&str, u8, u8); 3] =
    [("RDOR", 8, 14), ("RDOR, throttled", 25, 35), ("CRR", 31, 36)];

/// Draws the cases that are like the paper's and have a baseline, if there are any.
pub fn plot(outcomes: &[Outcome], path: &Path) -> Result<()> {
    let is_alike = |outcome: &&Outcome| {
        let setting = outcome.case.setting;
        (setting.layout, setting.condition) == (Layout::OneGroup, Condition::Idle)
            && !outcome.case.is_baseline()
    };
    let ours = outcomes.iter().filter(is_alike).filter_map(|outcome| {
        let saved = 100.0 * (1.0 - outcome.against_baseline(outcomes)?);
        let (name, figure) = (outcome.case.short_name(), format!("{saved:.0}%"));
        Some(Bar { name, length: saved.max(0.0), figure, is_ours: true })
    });
    let theirs = REPORTED.map(|(plan, least, most)| Bar {
        name: format!("the paper's {plan}"),
        length: most.into(),
        figure: format!("{least} to {most}%"),
        is_ours: false,
    });
    let bars: Vec<_> = theirs.into_iter().chain(ours).collect();
    if bars.len() == REPORTED.len() {
        return Ok(());
    }
    let panel = Panel { heading: "longer is better".into(), bars };
    bars::draw(path, "Rebuild time saved against Reed-Solomon with direct transfer", &[panel])
}
