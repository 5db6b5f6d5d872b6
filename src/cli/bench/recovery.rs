//! `xorcache bench recovery`: times recovery on shaped links.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::{Args, value_parser};

use crate::bench::recovery::{self, Case, Condition, Layout, Rate, Setting, Suite};
use crate::cli::BadUsage;
use crate::code::Code;
use crate::code::plan::Strategy;

#[derive(Args)]
#[command(after_help = "Each list is separated by commas, and every combination is run.")]
pub struct Arguments {
    /// Run a set of cases that the manual reports, in one to three minutes
    #[arg(long, conflicts_with_all = ["code", "plan", "rate", "item_kib", "layout", "condition"])]
    suite: Option<Suite>,
    /// Codes with at least two data columns
    #[arg(long, value_delimiter = ',', default_value = "rs:4+2,rdp:4+2", value_parser = code)]
    code: Vec<Code>,
    /// Plans; rdor is run with RDP alone
    #[arg(long, value_delimiter = ',', default_value = "direct,rdor,crr,chain,auto")]
    plan: Vec<Strategy>,
    /// Mbit/s of each node's link in each direction, or `unshaped`
    #[arg(long, value_name = "MBIT", value_delimiter = ',', default_value = "100")]
    rate: Vec<Rate>,
    /// Sizes of the values
    #[arg(long, value_name = "KIB", value_delimiter = ',', default_value = "16")]
    #[arg(value_parser = value_parser!(u32).range(1..=1024))]
    item_kib: Vec<u32>,
    /// How groups lie on the nodes
    #[arg(long, value_delimiter = ',', default_value = "one-group")]
    layout: Vec<Layout>,
    /// What else happens meanwhile
    #[arg(long, value_delimiter = ',', default_value = "idle")]
    condition: Vec<Condition>,
    /// Data on the node that dies [default: by the rate, at most 192]
    #[arg(long, value_name = "MIB", value_parser = value_parser!(u64).range(1..=8192))]
    lose: Option<u64>,
    /// The clusters' lease, which sets the time to detect the kill
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = humantime::parse_duration)]
    lease: Duration,
    /// Run all cases this many times over, and report the median run of each
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u8).range(1..=25))]
    rounds: u8,
    /// Where to write the table, JSON, plots and log
    #[arg(short, long, value_name = "DIR", default_value = "recovery-results")]
    output: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let cases = arguments.suite.map_or_else(|| arguments.cases(), Suite::cases);
    if cases.is_empty() {
        let cause = anyhow!("there is no case to run: rdor needs RDP, and throttled needs a rate");
        return Err(BadUsage(cause).into());
    }
    let loss_bytes = arguments.lose.map(|mib| mib << 20);
    recovery::run(&cases, arguments.rounds.into(), loss_bytes, arguments.lease, &arguments.output)
}

impl Arguments {
    fn cases(&self) -> Vec<Case> {
        let scenes = pairs(&self.layout, &self.condition);
        let settings = pairs(&scenes, &pairs(&self.rate, &self.item_kib));
        let cases = pairs(&settings, &pairs(&self.code, &self.plan)).into_iter().map(
            |(((layout, condition), (rate_mbit, item_kib)), (code, plan))| Case {
                code,
                plan,
                setting: Setting { layout, condition, rate_mbit, item_kib },
            },
        );
        cases.filter(Case::is_possible).collect()
    }
}

fn pairs<A: Copy, B: Copy>(outer: &[A], inner: &[B]) -> Vec<(A, B)> {
    outer.iter().flat_map(|&a| inner.iter().map(move |&b| (a, b))).collect()
}

fn code(text: &str) -> Result<Code> {
    let code: Code = text.parse()?;
    anyhow::ensure!(code.data_columns() > 1, "copies have nothing to rebuild; use rdp or rs");
    Ok(code)
}
