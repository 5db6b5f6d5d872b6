//! How a column's writes pass from one owner to the next, so that some node can always save them.

use serde::{Deserialize, Serialize};

/// Only nodes that keep snapshots ask. Each question is followed by its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Handover {
    /// A substitute, to every whole shard. With no runs left, it needs them no longer.
    Rebuilding { runs_left: u32, is_in_charge: bool },
    /// This node will not halt before the column is rebuilt.
    Staying,
    /// A former owner, to the present one: may it let go of the column?
    Holding,
    /// The owner has taken charge, and will see to the column's last snapshot.
    InCharge,
}
