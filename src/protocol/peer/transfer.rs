//! What a gateway can ask of a column's owner: a client's command, or a step of a slot move.

use serde::{Deserialize, Serialize};

use crate::cluster::Epoch;
use crate::store::{Action, Command, Parcel};

/// The content of a [`Request`](super::Request).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Errand<'a> {
    Command(#[serde(borrow)] Command<'a>),
    /// From the owner of another column. The request names the move's slots and generation.
    Transfer(Attempt, Transfer<'a>),
}

impl<'a> Errand<'a> {
    /// The value that it carries, or no bytes.
    pub fn value(&self) -> &'a [u8] {
        match *self {
            Errand::Command(Command { action: Action::Store { value, .. }, .. })
            | Errand::Transfer(_, Transfer::Item { parcel: Some(Parcel { value, .. }), .. }) => {
                value
            }
            Errand::Command(Command { action: Action::Call(call), .. }) => call.value(),
            _ => &[],
        }
    }
}

/// One try at a slot move. A target heeds only the latest that it has begun.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attempt {
    /// Of the source's group, so that a deposed owner's attempts lose to its successor's.
    pub epoch: Epoch,
    pub count: u32,
}

/// The steps of an attempt, in order. The answer is `Done`, or `Exists` if the target has the slots
/// already. Any other ends the attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Transfer<'a> {
    /// Forget what earlier attempts brought, and refuse what they may still send.
    Begin,
    /// What a key holds now.
    Item {
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
        parcel: Option<Parcel<'a>>,
    },
    /// The source has sealed the slots, and has sent everything.
    Open { last_cas: u64, flush_at: u32, era: u64 },
}
