//! Recovery plans: which blocks each helper reads, combines, and sends to whom.

use serde::{Deserialize, Serialize};

/// How an operator wants lost columns rebuilt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    /// Every helper sends its units to the target
    Direct,
    /// RDP only: rows and diagonals mixed, so that fewer blocks are sent
    Rdor,
    /// Partial sums up a binary tree
    Crr,
    /// Partial sums down a line
    Chain,
    /// For each job, whichever least loads the busiest link
    #[default]
    Auto,
}
