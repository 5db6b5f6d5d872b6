//! A reply that goes to the socket in small pieces, so that its memory can be taken back.
//!
//! If the client stops reading, the value is dropped. When the client goes on, the value is read
//! again, and the reply continues only if the bytes are the same.

use xxhash_rust::xxh3::xxh3_128;

use crate::store::{Action, Command, Outcome};

/// The most that follows a value in any protocol: a line ending and `END`.
const MAX_TRAILER_BYTES: usize = 7;

pub struct LargeReply {
    /// Of the read that it answers.
    pub ticket: u32,
    key: Vec<u8>,
    /// The header, and then the value unless that is dropped.
    bytes: Vec<u8>,
    header_bytes: usize,
    value_bytes: usize,
    taken_bytes: usize,
    /// Of the value, while it is dropped.
    digest: Option<u128>,
    pub is_rereading: bool,
}

impl LargeReply {
    /// Takes the one reply in `output` up to the end of `value`, if it has that.
    pub fn take_from(output: &mut Vec<u8>, value: &[u8], key: &[u8], ticket: u32) -> Option<Self> {
        // The earliest match leaves `END` in the output, where a timeout may yet replace it.
        let mut ends = output.len().saturating_sub(MAX_TRAILER_BYTES)..=output.len();
        let end = ends.find(|&end| output[..end].ends_with(value))?;
        let trailer = output.split_off(end);
        Some(LargeReply {
            ticket,
            key: key.to_vec(),
            bytes: std::mem::replace(output, trailer),
            header_bytes: end - value.len(),
            value_bytes: value.len(),
            taken_bytes: 0,
            digest: None,
            is_rereading: false,
        })
    }

    pub fn has_value(&self) -> bool {
        self.digest.is_none()
    }

    pub fn value_bytes(&self) -> usize {
        self.value_bytes
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Appends the next piece, and says whether it was the last. It must have its value.
    pub fn take_piece(&mut self, most_bytes: usize, into: &mut Vec<u8>) -> bool {
        let rest = &self.bytes[self.taken_bytes..];
        let piece = &rest[..rest.len().min(most_bytes)];
        into.extend_from_slice(piece);
        self.taken_bytes += piece.len();
        self.taken_bytes == self.bytes.len()
    }

    pub fn drop_value(&mut self) {
        if self.has_value() {
            self.digest = Some(xxh3_128(&self.bytes[self.header_bytes..]));
            self.bytes = self.bytes[..self.header_bytes].to_vec();
        }
    }

    /// The read that brings the value back.
    pub fn read(&self) -> Command<'_> {
        let action = Action::Get { touch: None, max_len: self.value_bytes as u32 };
        Command { key: &self.key, action }
    }

    /// Takes the answer to [`LargeReply::read`]. False if the reply can never be finished.
    pub fn restore_value(&mut self, outcome: &Outcome<'_>) -> bool {
        self.is_rereading = false;
        let Outcome::Hit { value, .. } = *outcome else { return false };
        if value.len() == self.value_bytes && self.digest == Some(xxh3_128(value)) {
            self.bytes.extend_from_slice(value);
            self.digest = None;
        }
        self.has_value()
    }
}
