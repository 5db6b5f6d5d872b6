//! The flags of a meta command. Every verb accepts every flag, and ignores those it has no use for.

use crate::protocol::text::{Refusal, Words, number};

/// With its `O`.
const MAX_OPAQUE_BYTES: usize = 32;

/// A checked list of flags.
#[derive(Default)]
pub struct Flags {
    /// One bit per ASCII code.
    seen: u128,
    /// Those that came before `T`.
    before_touch: u128,
    /// `T`
    pub touch: Option<i64>,
    /// `N`
    pub vivify: Option<i64>,
    /// `R`
    pub recache: Option<i64>,
    /// `C`
    pub expected_cas: Option<u64>,
    /// `E`
    pub chosen_cas: Option<u64>,
    /// `F`
    pub client_flags: u32,
    /// `M`
    pub mode: Option<u8>,
    /// `D`
    pub delta: Option<u64>,
    /// `J`
    pub initial: u64,
    pub has_long_opaque: bool,
}

impl Flags {
    pub fn parse(words: Words<'_>) -> Result<Flags, Refusal> {
        let mut flags = Flags::default();
        for word in words {
            let (letter, token) = (word[0], &word[1..]);
            if letter >= 127 || flags.has(letter) {
                return Err(Refusal::DuplicateFlag);
            }
            flags.take(letter, token)?;
            flags.seen |= 1 << letter;
        }
        Ok(flags)
    }

    pub fn has(&self, letter: u8) -> bool {
        self.seen >> letter & 1 != 0
    }

    /// Whether `letter` and then `T` were given. Flags act in order.
    pub fn precedes_touch(&self, letter: u8) -> bool {
        self.before_touch >> letter & 1 != 0
    }

    /// The exptime of an item that `N` creates.
    pub fn vivify_exptime(&self) -> Option<i64> {
        if self.precedes_touch(b'N') { self.touch } else { self.vivify }
    }

    fn take(&mut self, letter: u8, token: &[u8]) -> Result<(), Refusal> {
        let bad = Refusal::BadToken;
        match letter {
            b'T' => (self.touch, self.before_touch) = (Some(number(token).ok_or(bad)?), self.seen),
            b'N' => self.vivify = Some(number(token).ok_or(bad)?),
            b'R' => self.recache = Some(number(token).ok_or(bad)?),
            b'C' => self.expected_cas = Some(number(token).ok_or(bad)?),
            b'E' => self.chosen_cas = Some(number(token).ok_or(bad)?),
            b'F' => self.client_flags = number(token).ok_or(Refusal::BadFormat)?,
            b'D' => self.delta = Some(number(token).ok_or(bad)?),
            b'J' => self.initial = number(token).ok_or(bad)?,
            b'M' if token.len() == 1 => self.mode = Some(token[0]),
            b'M' => return Err(Refusal::BadModeLength),
            b'O' => self.has_long_opaque = token.len() >= MAX_OPAQUE_BYTES,
            b'b' | b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v' | b'x' => {}
            b'I' | b'L' | b'P' => {}
            _ => return Err(Refusal::InvalidFlag),
        }
        Ok(())
    }
}
