//! What `stats` can be asked for, in any protocol.

use serde::{Deserialize, Serialize};

/// A figure's name and value.
pub type Row = (String, String);

/// The word after `stats`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topic {
    General,
    Settings,
    Items,
    Slabs,
    Conns,
    /// Shows nothing, and starts the totals again from zero.
    Reset,
}

impl Topic {
    pub fn named(word: &[u8]) -> Option<Topic> {
        Some(match word {
            b"" => Topic::General,
            b"settings" => Topic::Settings,
            b"items" => Topic::Items,
            b"slabs" => Topic::Slabs,
            b"conns" => Topic::Conns,
            b"reset" => Topic::Reset,
            _ => return None,
        })
    }
}
