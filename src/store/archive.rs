//! What a node that has snapshot files says to a column's owner, and what it is told.

use serde::{Deserialize, Serialize};

use super::Record;
use crate::frame;
use crate::native::LoggerId;
use crate::slots::{SlotMap, Slots};

/// Only a node's own control thread sends these, never a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Archive<'a> {
    /// What a node can restore the column from. It repeats this until the cue is `Open`.
    Offer {
        from: Offer,
        /// An encoded [`Inventory`].
        #[serde(with = "serde_bytes")]
        inventory: &'a [u8],
    },
    /// A series of [`Record`].
    Load {
        ticket: u64,
        #[serde(with = "serde_bytes")]
        records: &'a [u8],
    },
    /// That was all of them. A flush was due at Unix second `flush_at`, unless that is 0.
    Loaded {
        ticket: u64,
        flush_at: u32,
        /// How many records were not sent, since their values are over the limit.
        too_large: u64,
        /// An encoded list of the clients whose logs may have later writes.
        #[serde(with = "serde_bytes")]
        loggers: &'a [u8],
    },
    /// A snapshot is safely on disk.
    Commit(Cover),
    /// Asks for the marks of the request's slot, and for a snapshot that is later than `after`.
    /// The node has a file of the rank `held`, which every snapshot from now on must outrank.
    Inquire { after: Option<u64>, held: Rank },
}

/// What a node says of itself when it offers its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub node: u32,
    /// How many nodes it knows of.
    pub nodes: u32,
    /// It last stopped with a snapshot of all that it had acknowledged.
    pub is_clean: bool,
    pub stock: Stock,
    /// The latest era that it knows of.
    pub era: u64,
    /// The column's last owner has halted with its newest file, and is expected back.
    pub expects_owner: bool,
}

/// What a node's files have of some slots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    /// Those of the column, by the node's own map.
    pub slots: Vec<Slots>,
    pub covers: Vec<Cover>,
}

impl Inventory {
    /// Whether it would list any file that has one of `slots`.
    pub fn speaks_for(&self, slots: Slots) -> bool {
        let mut is_listed = SlotMap::default();
        self.slots.iter().for_each(|&listed| is_listed.set(listed, true));
        is_listed.within(slots).all(|run| run.1)
    }
}

/// Whether a node's data directory has what it should.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stock {
    /// No node has used it before: this is a first start, or the directory was lost.
    New,
    /// It never had a snapshot, and the node has not seen the cluster serve.
    #[default]
    Empty,
    /// Nothing is missing, and the cluster has served before.
    Intact,
    /// Files that it had are gone.
    Incomplete,
}

impl Archive<'_> {
    /// Whether what it carries decodes. Taken for empty, that would open a column without its items.
    pub fn is_sound(self) -> bool {
        match self {
            Archive::Offer { inventory, .. } => frame::decode::<Inventory>(inventory).is_ok(),
            Archive::Load { records, .. } => Record::is_series(records),
            Archive::Loaded { loggers, .. } => frame::decode::<Vec<LoggerId>>(loggers).is_ok(),
            Archive::Commit(_) | Archive::Inquire { .. } => true,
        }
    }
}

/// Slots of which a snapshot holds every write up to `mark`, unless a later write has replaced it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cover {
    pub slots: Slots,
    pub mark: u64,
    pub era: u64,
}

/// Of two snapshots of a slot, the one of higher rank is the later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank {
    /// Rises with each restore. Marks alone would not do: a restore that goes without the newest
    /// file cannot know how far the column's clock had got.
    pub era: u64,
    pub mark: u64,
}

impl Cover {
    pub fn rank(self) -> Rank {
        Rank { era: self.era, mark: self.mark }
    }
}

/// The marks of the two latest snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermarks {
    pub newest: u64,
    /// That of the older one, so that a damaged newest one loses nothing.
    pub durable: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cue {
    /// The column is not being restored.
    Open,
    /// It needs nothing from this node for now.
    Wait,
    /// Send these slots, from the snapshot that has this mark for them.
    Send {
        ticket: u64,
        cover: Cover,
    },
    Taken,
    /// `has_failed`: the snapshot that was asked for could not be written.
    Standing {
        slots: Slots,
        marks: Watermarks,
        clock: u64,
        has_failed: bool,
    },
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(value: &impl Serialize) -> Vec<u8> {
        let mut bytes = Vec::new();
        frame::encode(value, &mut bytes);
        bytes
    }

    fn assert_only_whole_is_sound(whole: &[u8], step: fn(&[u8]) -> Archive<'_>) {
        assert!(step(whole).is_sound());
        assert!(!step(&whole[..whole.len() - 1]).is_sound());
        assert!(!step(&[whole, &[1]].concat()).is_sound());
    }

    #[test]
    fn a_step_whose_contents_are_cut_short_or_padded_is_unsound() {
        let covers = vec![Cover { slots: Slots::ALL, mark: 1, era: 1 }];
        let inventory = encoded(&Inventory { slots: vec![Slots::ALL], covers });
        assert_only_whole_is_sound(&inventory, |inventory| Archive::Offer {
            from: Offer::default(),
            inventory,
        });
        let (flags, deadline, timestamp, chosen_cas, is_stale) = Default::default();
        let item =
            Record { key: b"k", flags, deadline, timestamp, chosen_cas, is_stale, value: b"v" };
        assert_only_whole_is_sound(&encoded(&[item; 2]), |records| Archive::Load {
            ticket: 1,
            records,
        });
        assert_only_whole_is_sound(&encoded(&vec![7u64]), |loggers| Archive::Loaded {
            ticket: 1,
            flush_at: 0,
            too_large: 0,
            loggers,
        });
        for record in [Record { key: b"", ..item }, Record { timestamp: u64::MAX, ..item }] {
            assert!(!Archive::Load { ticket: 1, records: &encoded(&record) }.is_sound());
        }
    }
}
