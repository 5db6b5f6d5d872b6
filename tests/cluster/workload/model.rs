//! What a set of keys must hold, given that nobody else writes them.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{LARGEST_VALUE_BYTES, random_value};
use crate::harness::{Client, Item, Reply, Request};

/// Whether an item may vanish. Even then it may neither come back nor show an older value.
#[derive(Clone, Copy, PartialEq)]
pub enum Misses {
    Forbidden,
    Allowed,
}

pub enum Op {
    Gets,
    Set { value: Vec<u8>, flags: u32 },
    Add { value: Vec<u8>, flags: u32 },
    Cas { value: Vec<u8>, flags: u32, token: u64 },
    Append(Vec<u8>),
    Touch,
    Delete,
}

impl Op {
    fn request(&self, key: &str) -> Request {
        let store = |verb, flags: &u32, value: &[u8], tail: &str| {
            Request::with_data(format!("{verb} {key} {flags} 0 {}{tail}", value.len()), value)
        };
        match self {
            Self::Gets => Request::line(format!("gets {key}")),
            Self::Set { value, flags } => store("set", flags, value, ""),
            Self::Add { value, flags } => store("add", flags, value, ""),
            Self::Cas { value, flags, token } => store("cas", flags, value, &format!(" {token}")),
            Self::Append(tail) => store("append", &0, tail, ""),
            Self::Touch => Request::line(format!("touch {key} 3600")),
            Self::Delete => Request::line(format!("delete {key}")),
        }
    }

    /// Whether `reply` is how this operation reports that it found no item.
    fn found_nothing(&self, reply: &Reply) -> bool {
        match self {
            Self::Gets => *reply == Reply::Items(Vec::new()),
            Self::Set { .. } => false,
            Self::Add { .. } => reply.is("STORED"),
            Self::Append(_) => reply.is("NOT_STORED"),
            Self::Cas { .. } | Self::Touch | Self::Delete => reply.is("NOT_FOUND"),
        }
    }
}

#[derive(Default)]
struct Key {
    /// The item's CAS is unknown from a write until the next read.
    item: Option<Item>,
    /// Every token seen so far: none may return for a later value.
    tokens: BTreeSet<u64>,
}

impl Key {
    /// Applies `op`, and returns the line that must answer it.
    fn write(&mut self, key: &str, op: Op) -> &'static str {
        let (value, flags) = match (op, &mut self.item) {
            (Op::Gets, _) => unreachable!("not a write"),
            (Op::Set { value, flags }, _) | (Op::Add { value, flags }, None) => (value, flags),
            (Op::Add { .. }, Some(_)) | (Op::Append(_), None) => return "NOT_STORED",
            (Op::Cas { .. } | Op::Touch | Op::Delete, None) => return "NOT_FOUND",
            (Op::Cas { token, .. }, Some(item)) if item.cas != Some(token) => return "EXISTS",
            (Op::Cas { value, flags, .. }, Some(_)) => (value, flags),
            (Op::Append(tail), Some(item)) => ([&item.value[..], &tail].concat(), item.flags),
            (Op::Touch, Some(_)) => return "TOUCHED",
            (Op::Delete, item @ Some(_)) => {
                *item = None;
                return "DELETED";
            }
        };
        self.item = Some(Item { key: key.into(), flags, value, cas: None });
        "STORED"
    }

    fn check_read(&mut self, key: &str, found: Option<Item>) {
        if let (Some(item), Some(found)) = (&mut self.item, &found) {
            if item.cas.is_none() {
                let token = found.cas.expect("`gets` gives a CAS");
                assert!(self.tokens.insert(token), "{found:?} has the CAS of an earlier value");
                item.cas = Some(token);
            }
            let wrong_at = || item.value.iter().zip(&found.value).position(|(a, b)| a != b);
            assert!(item == found, "read {found:?}, wrote {item:?}; differs at {:?}", wrong_at());
        }
        assert_eq!(found.is_some(), self.item.is_some(), "{key}: {found:?}, not {:?}", self.item);
    }
}

pub struct Model {
    keys: BTreeMap<String, Key>,
    misses: Misses,
}

impl Model {
    pub fn new(misses: Misses) -> Self {
        Self { keys: BTreeMap::new(), misses }
    }

    /// Stores new keys until their values add up to `total_bytes`, and learns their CAS.
    pub fn fill(&mut self, client: &mut Client, rng: &mut Rng, total_bytes: usize) {
        let mut stored_bytes = 0;
        while stored_bytes < total_bytes {
            let mut ops = Vec::new();
            for serial in self.keys.len()..self.keys.len() + 32 {
                let max_len = if serial % 8 == 0 { LARGEST_VALUE_BYTES } else { 100_000 };
                let (key, value) = (format!("fill:{serial}"), random_value(rng, max_len));
                stored_bytes += value.len();
                ops.push((key.clone(), Op::Set { value, flags: rng.u32(..) }));
                ops.push((key, Op::Gets));
            }
            self.run(client, ops);
        }
    }

    /// Runs `ops` as one pipeline, and checks each reply.
    pub fn run(&mut self, client: &mut Client, ops: Vec<(String, Op)>) {
        let replies = client.pipeline(ops.iter().map(|(key, op)| op.request(key)));
        for ((key, op), reply) in ops.into_iter().zip(replies) {
            self.check(&key, op, reply);
        }
    }

    /// Reads and checks every key ever used, deleted ones too. Returns the number of hits.
    pub fn verify(&mut self, client: &mut Client) -> usize {
        let keys: Vec<String> = self.keys.keys().cloned().collect();
        for keys in keys.chunks(64) {
            self.run(client, keys.iter().map(|key| (key.clone(), Op::Gets)).collect());
        }
        self.keys.values().filter(|key| key.item.is_some()).count()
    }

    /// The last CAS read for `key`, which may be out of date.
    pub fn last_token(&self, key: &str) -> Option<u64> {
        let key = self.keys.get(key)?;
        key.item.as_ref().and_then(|item| item.cas).or(key.tokens.last().copied())
    }

    /// Records a `flush_all`.
    pub fn flush(&mut self) {
        self.keys.values_mut().for_each(|key| key.item = None);
    }

    fn check(&mut self, key: &str, op: Op, reply: Reply) {
        let state = self.keys.entry(key.into()).or_default();
        if self.misses == Misses::Allowed && op.found_nothing(&reply) {
            state.item = None;
        }
        match op {
            Op::Gets => state.check_read(key, reply.into_item()),
            write => {
                let expected = state.write(key, write);
                assert!(reply.is(expected), "{key}: expected {expected}, got {reply:?}");
            }
        }
    }
}
