//! A node's `/status`.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use serde_json::Value;

use super::http_body;

const SLOT_BITS: u32 = 14;

/// Each shard's group, column and node.
pub type Placement = BTreeSet<(usize, usize, usize)>;

pub struct Status(Value);

impl Status {
    pub fn fetch(admin: SocketAddr) -> Self {
        let body = http_body(admin, "/status");
        Self(body.parse().unwrap_or_else(|_| panic!("{admin} answered {body:?}")))
    }

    pub fn is_serving(&self) -> bool {
        self.0["serving"] == true
    }

    pub fn is_whole(&self) -> bool {
        self.0["whole"] == true
    }

    pub fn tolerates(&self) -> u64 {
        self.0["tolerates"].as_u64().unwrap()
    }

    pub fn columns_lost(&self) -> usize {
        self.0["columns_lost"].as_u64().unwrap() as usize
    }

    pub fn columns_owned_by(&self, nodes: &[usize]) -> usize {
        self.owners().filter(|(_, shard)| nodes.contains(&number(&shard["node"]))).count()
    }

    /// What the resize under way is doing.
    pub fn activity(&self) -> Option<&str> {
        self.0["resize"]["activity"].as_str()
    }

    /// Whether a resize to this many nodes is moving slots, or has.
    pub fn has_come_to_slots(&self, nodes: usize) -> bool {
        self.0["resize"]["nodes_after"] == nodes
            && (self.activity() == Some("moving slots") || self.moved("slots") > 0)
    }

    /// A figure of what the last resize moved.
    pub fn moved(&self, figure: &str) -> u64 {
        self.0["resize"]["moved"][figure].as_u64().unwrap_or(0)
    }

    /// The nodes that have seats.
    pub fn seated(&self) -> Vec<usize> {
        let seated = list(&self.0["nodes"]).iter().filter(|node| node["seated"] == true);
        seated.map(|node| number(&node["name"])).collect()
    }

    /// The nodes that any node has stopped hearing.
    pub fn suspects(&self) -> BTreeSet<usize> {
        list(&self.0["nodes"]).iter().flat_map(|node| list(&node["suspects"])).map(number).collect()
    }

    pub fn epochs(&self) -> Vec<u64> {
        list(&self.0["groups"]).iter().map(|group| group["epoch"].as_u64().unwrap()).collect()
    }

    pub fn placement(&self) -> Placement {
        let place = |(group, shard)| (group, column(shard), number(&shard["node"]));
        self.shards().map(place).collect()
    }

    /// The node that owns `key`, by the documented hash, while every column has an owner.
    pub fn owner(&self, key: &str) -> usize {
        let mut owners: Vec<_> = self.owners().collect();
        owners.sort_by_key(|&(group, shard)| (group, column(shard)));
        let slot = xxhash_rust::xxh3::xxh3_64(key.as_bytes()) >> (u64::BITS - SLOT_BITS);
        number(&owners[(slot as usize * owners.len()) >> SLOT_BITS].1["node"])
    }

    fn owners(&self) -> impl Iterator<Item = (usize, &Value)> {
        self.shards().filter(|(_, shard)| shard["owner"] == true)
    }

    fn shards(&self) -> impl Iterator<Item = (usize, &Value)> {
        let groups = list(&self.0["groups"]).iter().enumerate();
        groups.flat_map(|(at, group)| list(&group["shards"]).iter().map(move |shard| (at, shard)))
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}

fn column(shard: &Value) -> usize {
    shard["column"].as_u64().unwrap() as usize
}

fn number(name: &Value) -> usize {
    let number = name.as_str().and_then(|name| name.strip_prefix("node-")?.parse().ok());
    number.unwrap_or_else(|| panic!("{name} is not a node's name"))
}
