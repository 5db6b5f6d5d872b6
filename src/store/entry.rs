//! The bytes of one index entry.
//!
//! ```text
//! 0      4     11      12      16         20           24        25
//! | next | cas | state | flags | deadline | len, marks | key_len | key | payload | padding to 4 |
//!
//! state:       bit 0 stale, bit 1 claimed, bit 2 a chosen CAS token (8) follows the padding
//! len, marks:  bits 0-26 the value's length, bits 27-31 Marks
//! payload:     the value, if it is 32 bytes or shorter; else | first granule (4) | crc (4) |
//! ```
//!
//! With its bucket, a coded item takes 37 to 40 bytes beyond its key. Five state bits are spare.

use super::change::{Item, Standing, Value};
use super::extent::{self, Extent, GRANULE_BYTES, MAX_INLINE_BYTES};
use super::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

const NEXT: usize = 0;
const CAS: usize = 4;
const STATE: usize = 11;
const FLAGS: usize = 12;
const DEADLINE: usize = 16;
const LEN: usize = 20;
const KEY_LEN: usize = 24;
const KEY: usize = 25;

const STALE: u8 = 1;
const CLAIMED: u8 = 2;
const CHOSEN: u8 = 4;

/// The column's tokens follow the clock in microseconds, so 56 bits last two thousand years.
pub const MAX_CAS: u64 = (1 << 56) - 1;

const LEN_MASK: u32 = MAX_VALUE_BYTES as u32;
const MARKS_SHIFT: u32 = LEN_MASK.count_ones();

/// Entry sizes are multiples of this.
pub const STEP_BYTES: usize = 4;
pub const MAX_BYTES: usize = size(MAX_KEY_BYTES, MAX_INLINE_BYTES, Some(0));

/// The size of the entry for a key and a value of these lengths.
pub const fn size(key_len: usize, value_len: usize, chosen_cas: Option<u64>) -> usize {
    let payload = if value_len <= MAX_INLINE_BYTES { value_len } else { 8 };
    (KEY + key_len + payload).next_multiple_of(STEP_BYTES)
        + if chosen_cas.is_some() { 8 } else { 0 }
}

/// What one shard alone knows about an item. Marks are never logged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    /// Recent uses, up to [`Marks::MAX_USES`].
    pub uses: u8,
    /// The item waits in the probation queue.
    pub probation: bool,
    /// The value was written here, or has been checked against its CRC.
    pub verified: bool,
    /// The value has been read or touched here.
    pub fetched: bool,
}

impl Marks {
    const MAX_USES: u8 = 3;

    /// These marks after one more use.
    pub fn used(self) -> Self {
        Marks { uses: (self.uses + 1).min(Self::MAX_USES), ..self }
    }

    fn pack(self) -> u32 {
        u32::from(self.uses)
            | u32::from(self.probation) << 2
            | u32::from(self.verified) << 3
            | u32::from(self.fetched) << 4
    }

    fn unpack(bits: u32) -> Self {
        Marks {
            uses: bits as u8 & 3,
            probation: bits & 4 != 0,
            verified: bits & 8 != 0,
            fetched: bits & 16 != 0,
        }
    }
}

/// An entry, to read.
#[derive(Clone, Copy)]
pub struct Entry<'a>(pub &'a [u8]);

impl<'a> Entry<'a> {
    pub fn next(self) -> u32 {
        self.word(NEXT)
    }

    pub fn cas(self) -> u64 {
        (u64::from(self.word(CAS)) | u64::from(self.word(CAS + 4)) << 32) & MAX_CAS
    }

    pub fn chosen_cas(self) -> Option<u64> {
        let bytes = self.0.last_chunk().filter(|_| self.0[STATE] & CHOSEN != 0)?;
        Some(u64::from_le_bytes(*bytes))
    }

    /// The token that clients see.
    pub fn client_cas(self) -> u64 {
        self.chosen_cas().unwrap_or(self.cas())
    }

    /// About when the item was written, in Unix seconds.
    pub fn written_secs(self) -> u32 {
        u32::try_from(self.cas() / 1_000_000).unwrap_or(u32::MAX)
    }

    pub fn standing(self) -> Standing {
        Standing { is_stale: self.0[STATE] & STALE != 0, is_claimed: self.0[STATE] & CLAIMED != 0 }
    }

    pub fn flags(self) -> u32 {
        self.word(FLAGS)
    }

    pub fn deadline(self) -> u32 {
        self.word(DEADLINE)
    }

    pub fn value_len(self) -> u32 {
        self.word(LEN) & LEN_MASK
    }

    pub fn marks(self) -> Marks {
        Marks::unpack(self.word(LEN) >> MARKS_SHIFT)
    }

    pub fn key(self) -> &'a [u8] {
        &self.0[KEY..self.payload_at()]
    }

    /// The value's granules, unless it is inline.
    pub fn extent(self) -> Option<Extent> {
        let len = extent::granules_for(self.value_len() as usize);
        (len > 0).then(|| Extent::at(self.word(self.payload_at()), len))
    }

    pub fn value(self) -> Value<'a> {
        let (at, len) = (self.payload_at(), self.value_len());
        if len as usize <= MAX_INLINE_BYTES {
            return Value::Inline(&self.0[at..at + len as usize]);
        }
        Value::Coded { address: extent::offset(self.word(at)) as u64, len, crc: self.word(at + 4) }
    }

    pub fn item(self) -> Item<'a> {
        Item {
            key: self.key(),
            flags: self.flags(),
            deadline: self.deadline(),
            cas: self.cas(),
            chosen_cas: self.chosen_cas(),
            standing: self.standing(),
            value: self.value(),
        }
    }

    fn payload_at(self) -> usize {
        KEY + usize::from(self.0[KEY_LEN])
    }

    fn word(self, at: usize) -> u32 {
        u32::from_le_bytes(self.0[at..at + 4].try_into().expect("four bytes"))
    }
}

/// An entry, to change.
pub struct EntryMut<'a>(pub &'a mut [u8]);

impl EntryMut<'_> {
    /// Writes everything but the link. The entry must have the item's [`size`].
    pub fn fill(&mut self, item: &Item<'_>, marks: Marks) {
        let payload_at = KEY + item.key.len();
        self.0[STATE] = 0;
        if let Some(chosen) = item.chosen_cas {
            self.0[STATE] = CHOSEN;
            *self.0.last_chunk_mut().expect("an entry is longer") = chosen.to_le_bytes();
        }
        self.touch(item.deadline, item.cas, item.standing);
        self.set_word(FLAGS, item.flags);
        self.set_word(LEN, item.value.len() as u32 | marks.pack() << MARKS_SHIFT);
        self.0[KEY_LEN] = item.key.len() as u8;
        self.0[KEY..payload_at].copy_from_slice(item.key);
        match item.value {
            Value::Inline(value) => self.0[payload_at..][..value.len()].copy_from_slice(value),
            Value::Coded { address, crc, .. } => {
                self.set_word(payload_at, (address / GRANULE_BYTES as u64) as u32);
                self.set_word(payload_at + 4, crc);
            }
        }
    }

    pub fn set_next(&mut self, next: u32) {
        self.set_word(NEXT, next);
    }

    pub fn touch(&mut self, deadline: u32, cas: u64, standing: Standing) {
        self.0[CAS..STATE].copy_from_slice(&cas.to_le_bytes()[..STATE - CAS]);
        self.0[STATE] = (self.0[STATE] & CHOSEN)
            | (u8::from(standing.is_stale) * STALE)
            | (u8::from(standing.is_claimed) * CLAIMED);
        self.set_word(DEADLINE, deadline);
    }

    pub fn set_marks(&mut self, marks: Marks) {
        self.set_word(LEN, Entry(self.0).value_len() | marks.pack() << MARKS_SHIFT);
    }

    fn set_word(&mut self, at: usize, word: u32) {
        self.0[at..at + 4].copy_from_slice(&word.to_le_bytes());
    }
}

impl Value<'_> {
    pub fn len(&self) -> usize {
        match *self {
            Value::Inline(value) => value.len(),
            Value::Coded { len, .. } => len as usize,
        }
    }
}
