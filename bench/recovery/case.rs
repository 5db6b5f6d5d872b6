//! What one experiment varies.

use std::fmt;
use std::str::FromStr;

use clap::ValueEnum;
use serde::Serialize;

use crate::code::Code;
use crate::code::plan::Strategy;

/// By default, a column holds what a link carries in this time.
const LOSS_MS: u64 = 600;
const UNSHAPED_LOSS_BYTES: u64 = 192 << 20;

#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Case {
    pub code: Code,
    pub plan: Strategy,
    #[serde(flatten)]
    pub setting: Setting,
}

/// Cases with the same setting and k can be compared.
#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Setting {
    pub layout: Layout,
    pub condition: Condition,
    pub rate_mbit: Rate,
    pub item_kib: u32,
}

#[derive(Clone, Copy, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Layout {
    /// Dedicated data and parity nodes
    OneGroup,
    /// As many groups as nodes, rotated over them
    Interleaved,
}

#[derive(Clone, Copy, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Condition {
    /// Nothing else goes on
    Idle,
    /// One helper's link has a tenth of the rate
    Throttled,
    /// Clients get and set, half and half, as fast as they can
    Loaded,
}

/// A link's Mbit/s in each direction, unless it is unshaped.
#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Rate(pub Option<u32>);

impl Case {
    /// Whether the plan exists for the code, and there is a rate to throttle.
    pub fn is_possible(&self) -> bool {
        let Setting { condition, rate_mbit, .. } = self.setting;
        (self.plan != Strategy::Rdor || self.is_of("rdp"))
            && (condition != Condition::Throttled || rate_mbit.0.is_some())
    }

    /// Whether this is what the others are compared with.
    pub fn is_baseline(&self) -> bool {
        self.is_of("rs") && self.plan == Strategy::Direct
    }

    pub fn plan_name(&self) -> String {
        name(self.plan)
    }

    /// Without the layout and the condition.
    pub fn short_name(&self) -> String {
        let Setting { rate_mbit, item_kib, .. } = self.setting;
        format!("{} {}, {rate_mbit}, {item_kib} KiB", self.code, self.plan_name())
    }

    fn is_of(&self, family: &str) -> bool {
        self.code.to_string().split(':').next() == Some(family)
    }

    pub fn groups(&self) -> usize {
        match self.setting.layout {
            Layout::OneGroup => 1,
            Layout::Interleaved => self.code.columns(),
        }
    }

    /// How many nodes hold data, each as much as the others.
    pub fn data_nodes(&self) -> usize {
        self.groups().max(self.code.data_columns())
    }

    /// The same for each column, of which a node has k if groups are interleaved.
    pub fn default_loss_bytes(&self) -> u64 {
        let loss_ms = LOSS_MS * self.groups().min(self.code.data_columns()) as u64;
        let shaped = self.setting.rate_mbit.bytes_per_sec().map(|rate| rate * loss_ms / 1000);
        shaped.map_or(UNSHAPED_LOSS_BYTES, |bytes| bytes.min(UNSHAPED_LOSS_BYTES))
    }

    /// The rate of each node's link. Node 0 is the one that dies, so node 1 is always a helper.
    pub fn link_bytes_per_sec(&self, node: usize) -> Option<u64> {
        let is_slow = node == 1 && self.setting.condition == Condition::Throttled;
        self.setting.rate_mbit.bytes_per_sec().map(|rate| if is_slow { rate / 10 } else { rate })
    }
}

impl Rate {
    fn bytes_per_sec(self) -> Option<u64> {
        self.0.map(|mbit| u64::from(mbit) * 125_000)
    }
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(mbit @ 10..=100_000) => Ok(Self(Some(mbit))),
            _ if text == "unshaped" => Ok(Self(None)),
            _ => Err("expected Mbit/s from 10 to 100000, or `unshaped`"),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(mbit) => write!(f, "{mbit} Mbit/s"),
            None => f.write_str("unshaped"),
        }
    }
}

impl Setting {
    /// The layout and the condition, as the flags name them.
    pub fn scene(&self) -> [String; 2] {
        [name(self.layout), name(self.condition)]
    }
}

fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().expect("no variant is skipped").get_name().to_owned()
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}, {} KiB", self.scene().join(", "), self.rate_mbit, self.item_kib)
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}, {}", self.code, self.plan_name(), self.setting)
    }
}
