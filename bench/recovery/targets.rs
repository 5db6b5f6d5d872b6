//! The figures that recovery is meant to reach, and the cases that measure them.

use clap::ValueEnum;

use super::case::{Case, Condition, Layout, Rate, Setting};
use super::trial::Outcome;
use crate::bench::table::Bound;
use crate::code::plan::Strategy::{self, Auto, Chain, Crr, Direct, Rdor};

const ONE_GROUP: Setting = Setting {
    layout: Layout::OneGroup,
    condition: Condition::Idle,
    rate_mbit: Rate(Some(100)),
    item_kib: 16,
};
const INTERLEAVED: Setting = Setting { layout: Layout::Interleaved, ..ONE_GROUP };
const THROTTLED: Setting = Setting { condition: Condition::Throttled, ..ONE_GROUP };
const UNSHAPED: Setting = Setting { rate_mbit: Rate(None), ..INTERLEAVED };
const LOADED: Setting = Setting { condition: Condition::Loaded, ..UNSHAPED };

pub struct Target {
    pub name: String,
    pub bound: Bound,
    cases: Vec<Case>,
    /// Of the outcomes of `cases`, in their order.
    figure: fn(&[&Outcome]) -> Option<f64>,
}

/// A set of cases that the manual reports.
#[derive(Clone, Copy, ValueEnum)]
pub enum Suite {
    /// Every plan at 100 Mbit/s in one group, at 4+2 and 6+2
    Plans,
    /// The paper's plans on faster links, and with other item sizes
    Rates,
    /// Interleaved groups, and a slow helper
    Balance,
    /// Unshaped links, idle and under load
    Speed,
}

impl Target {
    /// `None` unless all its cases were run.
    pub fn measured(&self, outcomes: &[Outcome]) -> Option<f64> {
        let of = |case: &Case| outcomes.iter().find(|outcome| outcome.case == *case);
        (self.figure)(&self.cases.iter().map(of).collect::<Option<Vec<_>>>()?)
    }
}

impl Suite {
    pub fn cases(self) -> Vec<Case> {
        let settings: &[Setting] = match self {
            Suite::Plans => &[ONE_GROUP],
            Suite::Balance => &[INTERLEAVED, THROTTLED],
            Suite::Speed => &[UNSHAPED, LOADED],
            Suite::Rates => return other_rates(),
        };
        let mut cases = Vec::new();
        for case in all().into_iter().flat_map(|target| target.cases) {
            if settings.contains(&case.setting) && !cases.contains(&case) {
                cases.push(case);
            }
        }
        cases
    }
}

fn other_rates() -> Vec<Case> {
    let plans = [("rs", Direct), ("rdp", Rdor), ("rdp", Crr), ("rdp", Auto)];
    let cases =
        [(Some(500), 4), (Some(1000), 4), (Some(1000), 64), (None, 64)].map(|(mbit, kib)| {
            let setting = Setting { rate_mbit: Rate(mbit), item_kib: kib, ..ONE_GROUP };
            plans.map(|(family, plan)| case(family, 4, plan, setting))
        });
    cases.concat()
}

pub fn all() -> Vec<Target> {
    let mut targets = Vec::new();
    for (k, chain) in [(4, 0.40), (6, 0.25)] {
        for (plan, most) in [(Rdor, 0.78), (Crr, 0.69), (Chain, chain), (Auto, chain)] {
            let rdp = case("rdp", k, plan, ONE_GROUP);
            targets.push(Target {
                name: format!("one group: rdp:{k}+2 {} / rs:{k}+2 direct", rdp.plan_name()),
                bound: Bound::AtMost(most),
                cases: vec![case("rs", k, Direct, ONE_GROUP), rdp],
                figure: last_against_best,
            });
        }
    }
    let rdp = |plan, setting| case("rdp", 4, plan, setting);
    targets.extend([
        Target {
            name: "interleaved: auto / the best fixed plan".into(),
            bound: Bound::AtMost(1.05),
            cases: [Direct, Rdor, Crr, Chain, Auto].map(|plan| rdp(plan, INTERLEAVED)).into(),
            figure: last_against_best,
        },
        Target {
            name: "interleaved: auto / what its busiest link needs".into(),
            bound: Bound::AtMost(1.2),
            cases: vec![rdp(Auto, INTERLEAVED)],
            figure: |of| Some(of[0].rebuild_secs / of[0].busiest_link_secs?),
        },
        Target {
            name: "one helper throttled: direct / auto".into(),
            bound: Bound::AtLeast(3.0),
            cases: vec![rdp(Auto, THROTTLED), rdp(Direct, THROTTLED)],
            figure: last_against_best,
        },
        Target {
            name: "unshaped: MB/s rebuilt".into(),
            bound: Bound::AtLeast(550.0),
            cases: vec![rdp(Auto, UNSHAPED)],
            figure: |of| Some(of[0].rebuilt_mb_per_sec()),
        },
        Target {
            name: "loaded: throughput while rebuilding / normal".into(),
            bound: Bound::AtLeast(0.7),
            cases: vec![rdp(Auto, LOADED)],
            figure: |of| of[0].client_share(),
        },
    ]);
    targets
}

fn case(family: &str, k: usize, plan: Strategy, setting: Setting) -> Case {
    let code = format!("{family}:{k}+2").parse().expect("the targets name codes that exist");
    Case { code, plan, setting }
}

/// The last case's rebuild time over the shortest of the others'.
fn last_against_best(outcomes: &[&Outcome]) -> Option<f64> {
    let (last, others) = outcomes.split_last()?;
    Some(last.rebuild_secs / others.iter().map(|other| other.rebuild_secs).reduce(f64::min)?)
}
