//! The key space, cut into slots, and tables that say something of each slot.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How many slots there are.
pub const SLOTS: u16 = 16_384;

/// A key's slot: the top 14 bits of its unseeded XXH3-64. Clients rely on this never changing.
pub fn slot_of(key: &[u8]) -> u16 {
    (xxhash_rust::xxh3::xxh3_64(key) >> (u64::BITS - SLOTS.ilog2())) as u16
}

/// A range of slots. It is in bounds and not empty, wherever it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u16, u16)", into = "(u16, u16)")]
pub struct Slots {
    start: u16,
    end: u16,
}

impl Slots {
    pub const ALL: Slots = Slots { start: 0, end: SLOTS };

    pub fn new(start: u16, end: u16) -> Slots {
        Slots::try_from((start, end)).expect("a range of slots")
    }

    pub fn one(slot: u16) -> Slots {
        Slots::new(slot, slot + 1)
    }

    pub fn start(self) -> u16 {
        self.start
    }

    pub fn end(self) -> u16 {
        self.end
    }

    pub fn count(self) -> u16 {
        self.end - self.start
    }

    pub fn contains(self, slot: u16) -> bool {
        (self.start..self.end).contains(&slot)
    }

    pub fn overlaps(self, other: Slots) -> bool {
        self.start < other.end && other.start < self.end
    }
}

impl TryFrom<(u16, u16)> for Slots {
    type Error = &'static str;

    fn try_from((start, end): (u16, u16)) -> Result<Slots, Self::Error> {
        (start < end && end <= SLOTS).then_some(Slots { start, end }).ok_or("not a range of slots")
    }
}

impl From<Slots> for (u16, u16) {
    fn from(slots: Slots) -> (u16, u16) {
        (slots.start, slots.end)
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.start, self.end - 1)
    }
}

/// A value for every slot, kept as runs of equal values: each run's end, and its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(u16, T)>")]
pub struct SlotMap<T>(Vec<(u16, T)>);

impl<T> TryFrom<Vec<(u16, T)>> for SlotMap<T> {
    type Error = &'static str;

    fn try_from(runs: Vec<(u16, T)>) -> Result<Self, Self::Error> {
        let last_end = runs.iter().try_fold(0, |start, run| (start < run.0).then_some(run.0));
        (last_end == Some(SLOTS)).then_some(SlotMap(runs)).ok_or("the runs do not cover the slots")
    }
}

impl<T: Default> Default for SlotMap<T> {
    fn default() -> Self {
        SlotMap(vec![(SLOTS, T::default())])
    }
}

impl<T: Copy + PartialEq> SlotMap<T> {
    fn position(&self, slot: u16) -> usize {
        self.0.partition_point(|run| run.0 <= slot)
    }

    fn run(&self, at: usize) -> (Slots, T) {
        let (end, value) = self.0[at];
        (Slots { start: at.checked_sub(1).map_or(0, |before| self.0[before].0), end }, value)
    }

    pub fn get(&self, slot: u16) -> T {
        self.0[self.position(slot)].1
    }

    pub fn runs(&self) -> impl Iterator<Item = (Slots, T)> {
        (0..self.0.len()).map(|at| self.run(at))
    }

    /// The runs that have any of `slots`, whole.
    pub fn touching(&self, slots: Slots) -> impl Iterator<Item = (Slots, T)> {
        let onward = (self.position(slots.start)..self.0.len()).map(|at| self.run(at));
        onward.take_while(move |(run, _)| run.start < slots.end)
    }

    /// The same runs, cut down to `slots`.
    pub fn within(&self, slots: Slots) -> impl Iterator<Item = (Slots, T)> {
        self.touching(slots).map(move |(run, value)| {
            (Slots { start: run.start.max(slots.start), end: run.end.min(slots.end) }, value)
        })
    }

    pub fn set(&mut self, slots: Slots, value: T) {
        let (first, after) = (self.position(slots.start), self.position(slots.end));
        let (run, old) = self.run(first);
        let head = (run.start < slots.start).then_some((slots.start, old));
        self.0.splice(first..after, head.into_iter().chain([(slots.end, value)]));
        self.0.dedup_by(|later, earlier| {
            let is_same = later.1 == earlier.1;
            if is_same {
                earlier.0 = later.0;
            }
            is_same
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slot_of_a_key_is_fixed() {
        // The published XXH3-64 of no bytes is 0x2d06800538d394c2.
        assert_eq!(slot_of(b""), 0x2d06 >> 2);
    }

    #[test]
    fn a_slot_map_agrees_with_an_array_and_keeps_no_needless_run() {
        let seed = 0x5107;
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut map, mut array) = (SlotMap::default(), [0; 16]);
        let step = SLOTS / 16;
        for _ in 0..2000 {
            let (start, value) = (rng.u16(..16), rng.u8(..3));
            let end = rng.u16(start + 1..=16);
            map.set(Slots::new(start * step, end * step), value);
            array[start.into()..end.into()].fill(value);
            let runs = map.runs().map(|(slots, value)| vec![value; (slots.count() / step).into()]);
            assert_eq!(runs.collect::<Vec<_>>(), array.chunk_by(u8::eq).collect::<Vec<_>>());
            let slot = rng.u16(..SLOTS);
            let expected = (Slots::one(slot), array[usize::from(slot / step)]);
            assert_eq!(map.within(expected.0).collect::<Vec<_>>(), [expected]);
        }
    }

    #[test]
    fn ranges_and_runs_are_checked_as_they_are_read() {
        for bad in ["[3,3]", "[4,3]", "[0,16385]"] {
            assert!(serde_json::from_str::<Slots>(bad).is_err(), "{bad}");
        }
        for bad in ["[]", "[[9,0]]", "[[0,0],[16384,1]]", "[[9,0],[9,1],[16384,2]]"] {
            assert!(serde_json::from_str::<SlotMap<u8>>(bad).is_err(), "{bad}");
        }
    }
}
