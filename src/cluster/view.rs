//! Who holds what in one group, as of one epoch.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Generation, GroupId, Node};
use crate::code::Code;

/// A view's number. The first view of a group has epoch 1.
pub type Epoch = u64;

/// One group's membership. Only the controller makes views, by compare-and-swap on the epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub group: GroupId,
    pub epoch: Epoch,
    /// At most one per node.
    pub roles: Vec<Role>,
    /// One per data column.
    pub owners: Vec<Owner>,
    /// How often each data column has been lost beyond repair.
    pub losses: Vec<u32>,
    /// The layout's version when a lost column last restarted. An older one may give the column
    /// slots that had left it before it forgot everything.
    pub restarted_under: Generation,
}

/// One shard, as the view sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Role {
    pub node: Node,
    /// When this shard began, empty. A node that finds a new value here wipes what it had.
    pub joined: Epoch,
    /// What every unit of the shard should come to hold.
    pub column: u8,
    pub state: State,
    /// It began as parity, so it follows every log. Other shards follow only their column's.
    pub follows_all: bool,
}

/// How far a shard is from holding its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// A newcomer. It does not count toward redundancy.
    Building,
    /// A substitute, turning parity into data. Each unit holds one or the other, so it is whole.
    Converting,
    /// Whole, and every unit holds its column.
    Settled,
}

/// Who answers for a data column.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Owner {
    Node(Node),
    /// The column was lost beyond repair and counts as all zero until it has a new host.
    Vacant {
        since: Epoch,
        /// These may still be serving the old column among themselves, unaware.
        last_owner: Node,
        last_whole: Vec<Node>,
    },
}

impl Role {
    /// Whether it holds, for every unit, a column that no other whole shard holds.
    pub fn is_whole(&self) -> bool {
        self.state != State::Building
    }

    /// Whether it receives the log of data column `column`, or writes it.
    pub fn follows(&self, column: u8) -> bool {
        self.follows_all || self.column == column
    }
}

impl View {
    /// The shard on `node`.
    pub fn role(&self, node: Node) -> Option<&Role> {
        self.roles.iter().find(|role| role.node == node)
    }

    /// The owner of a data column, unless it is vacant.
    pub fn owner(&self, column: u8) -> Option<Node> {
        match self.owners.get(usize::from(column)) {
            Some(Owner::Node(node)) => Some(*node),
            _ => None,
        }
    }

    /// The owners of the data columns that have one, in column order.
    pub fn owner_nodes(&self) -> impl Iterator<Item = Node> {
        (0..self.owners.len() as u8).filter_map(|column| self.owner(column))
    }

    /// The data column that `node` owns.
    pub fn owned_by(&self, node: Node) -> Option<u8> {
        self.role(node).map(|role| role.column).filter(|&column| self.owner(column) == Some(node))
    }

    /// The nodes that must acknowledge each update of a data column.
    pub fn followers(&self, column: u8) -> impl Iterator<Item = Node> {
        let owner = self.owner(column);
        let readers = self.roles.iter().filter(move |role| role.follows(column));
        readers.map(|role| role.node).filter(move |&node| Some(node) != owner)
    }

    /// The data columns with no owner.
    pub fn vacant(&self) -> impl Iterator<Item = u8> {
        (0..self.owners.len() as u8).filter(|&column| self.owner(column).is_none())
    }

    /// The whole shards.
    pub fn whole(&self) -> impl Iterator<Item = &Role> {
        self.roles.iter().filter(|role| role.is_whole())
    }

    /// Who runs this epoch's conversion jobs: a target of them, by choice a substitute, since
    /// clients wait for its units.
    pub fn leader(&self) -> Option<Node> {
        let targets = self.roles.iter().filter(|role| role.state != State::Settled);
        targets.min_by_key(|role| !role.is_whole()).map(|role| role.node)
    }

    /// Who runs scrubs, once there is nothing to convert: by choice a parity shard.
    pub fn scrubber(&self) -> Option<Node> {
        let last = self.roles.iter().max_by_key(|role| role.column);
        last.filter(|_| self.rebuilding() == 0).map(|role| role.node)
    }

    /// Whether the whole shards that pass `test` determine every column.
    pub fn can_decode(&self, test: impl Fn(&Role) -> bool) -> bool {
        self.whole().filter(|role| test(role)).count() + self.vacant().count() >= self.owners.len()
    }

    /// How many more shards the group can lose without losing an item.
    pub fn tolerates(&self) -> usize {
        self.tolerates_without(|_| false)
    }

    /// Likewise, if the shards on some nodes are as good as lost already.
    pub fn tolerates_without(&self, is_gone: impl Fn(Node) -> bool) -> usize {
        let left = self.whole().filter(|role| !is_gone(role.node)).count();
        (left + self.vacant().count()).saturating_sub(self.owners.len())
    }

    /// How many shards do not yet hold their column throughout.
    pub fn rebuilding(&self) -> usize {
        self.roles.iter().filter(|role| role.state != State::Settled).count()
    }

    /// Whether a controller could have made this view. Call it on one read from outside.
    pub fn fits(&self, code: Code) -> bool {
        let k = code.data_columns();
        let nodes: BTreeSet<_> = self.roles.iter().map(|role| role.node.id).collect();
        let role_fits = |role: &Role| {
            let is_parity = usize::from(role.column) >= k;
            let owns = self.owner(role.column) == Some(role.node);
            usize::from(role.column) < code.columns()
                && (role.follows_all || !is_parity)
                && (is_parity || owns == role.is_whole())
        };
        let owner_fits =
            |column: u8| self.owner(column).is_none_or(|node| self.owned_by(node) == Some(column));
        self.owners.len() == k
            && self.losses.len() == k
            && self.roles.len() <= 2 * code.columns()
            && nodes.len() == self.roles.len()
            && self.roles.iter().all(role_fits)
            && (0..k as u8).all(owner_fits)
    }
}
