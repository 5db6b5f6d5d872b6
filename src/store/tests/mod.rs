//! An owner and a follower side by side, and the checks that every test shares.

mod commands;
mod conversion;
mod fetching;
mod following;
mod model;
mod parcels;
mod space;

use std::collections::BTreeMap;
use std::ops::Range;

use super::column::BadChange;
use super::extent::GRANULE_BYTES;
use super::*;
use crate::time::Time;

const START_SECS: u32 = 1_800_000_000;
const GET: Action<'static> = Action::Get { touch: None, max_len: u32::MAX };

const DELETE: Action<'static> = Action::Delete { cas: None };

fn limits(quota_bytes: u64) -> Limits {
    Limits {
        quota_bytes,
        index_weight_percent: 200,
        max_value_bytes: 1 << 24,
        evict: true,
        hash_seed: 7,
    }
}

fn seeded(seed: u64) -> fastrand::Rng {
    println!("seed {seed}");
    fastrand::Rng::with_seed(seed)
}

fn key(number: usize) -> Vec<u8> {
    format!("key:{number:08}").into_bytes()
}

fn store(mode: Mode, exptime: i64, value: &[u8]) -> Action<'_> {
    Action::Store { mode, cas: Cas::default(), flags: 0, exptime, value }
}

fn count(is_down: bool, by: u64) -> Action<'static> {
    Action::Count(Count { is_down, by, ..Count::default() })
}

fn overlaps(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// Every item that a scan finds, in printed form.
fn contents(column: &Column) -> BTreeMap<Vec<u8>, String> {
    let mut items = BTreeMap::new();
    let mut cursor = Some(0);
    while let Some(at) = cursor {
        cursor = column.scan(at, |item| drop(items.insert(item.key.to_vec(), format!("{item:?}"))));
    }
    items
}

/// A journal that applies each change to a mirror of the column at once.
struct Mirror {
    column: Column,
    arena: Vec<u8>,
    is_followed: bool,
    frozen: Range<usize>,
    unconverted: Range<usize>,
    changes: usize,
    trims: usize,
    /// The keys removed since a test last emptied this.
    removed: Vec<Vec<u8>>,
}

impl Journal for Mirror {
    fn is_followed(&self) -> bool {
        self.is_followed
    }

    fn record(&mut self, change: &Change<'_>) {
        assert!(self.is_followed);
        self.column.apply(change).expect("the owner's changes are valid");
        self.changes += 1;
        if let Some((address, delta)) = change.delta() {
            let bytes = address as usize..address as usize + delta.len();
            assert!(self.is_writable(bytes.clone()), "wrote {bytes:?}");
            self.arena[bytes].iter_mut().zip(delta).for_each(|(byte, delta)| *byte ^= delta);
        }
        match change {
            Change::Remove { key } => self.removed.push(key.to_vec()),
            Change::Trim { .. } => self.trims += 1,
            _ => {}
        }
    }

    fn is_readable(&self, bytes: Range<usize>) -> bool {
        assert!(bytes.end <= self.arena.len());
        !overlaps(&bytes, &self.unconverted)
    }

    fn is_writable(&self, bytes: Range<usize>) -> bool {
        !overlaps(&bytes, &self.frozen) && self.is_readable(bytes)
    }
}

struct Rig {
    column: Column,
    keeper: Keeper,
    arena: Vec<u8>,
    mirror: Mirror,
    now: Time,
}

impl Rig {
    fn new(limits: Limits) -> Self {
        let arena = || vec![0; limits.quota_bytes as usize];
        Rig {
            column: Column::new(limits),
            keeper: Keeper::new(limits),
            arena: arena(),
            mirror: Mirror {
                column: Column::new(limits),
                arena: arena(),
                is_followed: true,
                frozen: 0..0,
                unconverted: 0..0,
                changes: 0,
                trims: 0,
                removed: Vec::new(),
            },
            now: Time { mono_us: 0, unix_us: u64::from(START_SECS) * 1_000_000 },
        }
    }

    fn store(&mut self) -> Store<'_, '_, Mirror> {
        let Rig { column, keeper, arena, mirror, now } = self;
        Store { column, keeper, arena, journal: mirror, now: *now }
    }

    fn try_run(&mut self, key: &[u8], action: Action<'_>) -> Result<Outcome<'_>, Blocked> {
        self.store().execute(&Command { key, action })
    }

    fn run(&mut self, key: &[u8], action: Action<'_>) -> Outcome<'_> {
        self.try_run(key, action).expect("not blocked")
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> u64 {
        match self.run(key, store(Mode::Set, 0, value)) {
            Outcome::Stored { cas, .. } => cas,
            other => panic!("a set of {} bytes gave {other:?}", value.len()),
        }
    }

    fn get(&mut self, key: &[u8]) -> Option<&[u8]> {
        match self.run(key, GET) {
            Outcome::Hit { value, .. } => Some(value),
            Outcome::Miss => None,
            other => panic!("a get gave {other:?}"),
        }
    }

    fn wait(&mut self, secs: u64) {
        self.now.unix_us += secs * 1_000_000;
    }

    /// The follower becomes the owner, and the owner its follower.
    fn take_over(&mut self) {
        assert!(self.mirror.unconverted.is_empty());
        std::mem::swap(&mut self.column, &mut self.mirror.column);
        std::mem::swap(&mut self.arena, &mut self.mirror.arena);
        self.keeper = Keeper::new(self.column.limits);
    }

    /// Makes these bytes unconverted and the earlier ones converted. Unconverted bytes hold junk.
    fn unconvert(&mut self, bytes: Range<usize>) {
        for bytes in [std::mem::replace(&mut self.mirror.unconverted, bytes.clone()), bytes] {
            self.arena[bytes].iter_mut().for_each(|byte| *byte ^= 0xa5);
        }
    }

    fn top(&self) -> usize {
        self.column.summary().top as usize
    }

    /// The share of the quota that is neither items nor their index copies.
    fn waste(&self) -> f64 {
        let used = self.column.value_bytes() + self.weighted(self.column.index.bytes());
        1.0 - used as f64 / self.column.limits.quota_bytes as f64
    }

    fn weighted(&self, index_bytes: u64) -> u64 {
        index_bytes * u64::from(self.column.limits.index_weight_percent) / 100
    }

    fn check_quota(&self) {
        let index = self.weighted(self.column.index.bytes() + self.column.bitmap.bytes());
        let keeper = self.keeper.holes.bytes() + self.keeper.policy.allocated_bytes() as u64;
        assert!(self.top() as u64 + index + keeper <= self.column.limits.quota_bytes);
    }

    fn check_mirror(&self) {
        assert_eq!(self.column.summary(), self.mirror.column.summary());
        let items = contents(&self.column);
        assert_eq!(items.len(), self.column.len());
        assert!(items == contents(&self.mirror.column), "the indexes differ");
        assert!(self.arena == self.mirror.arena, "the arenas differ");
        assert!(self.arena[self.top()..].iter().all(|&byte| byte == 0), "bytes above the top");
        for column in [&self.column, &self.mirror.column] {
            let mut used = vec![false; self.arena.len() / GRANULE_BYTES];
            for extent in column.index.entries().ids().flat_map(|id| column.index.get(id).extent())
            {
                assert!(extent.end <= column.top());
                (extent.start..extent.end).for_each(|at| used[at as usize] ^= true);
            }
            assert!((0..).zip(&used).all(|(at, &used)| column.bitmap.is_used(at) == used));
            assert_eq!(used.iter().filter(|&&used| used).count(), column.bitmap.used() as usize);
        }
    }
}
