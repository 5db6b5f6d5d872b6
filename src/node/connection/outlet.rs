//! The way from a connection's replies to its socket.

use super::buffer::give_back;
use super::large_reply::LargeReply;

/// The most of a [`LargeReply`] that goes out at once, however much room there is.
const MAX_PIECE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Outlet {
    /// It goes before all other output.
    pub large: Option<Box<LargeReply>>,
    /// What the driver is sending. It cannot be had back.
    pub sending_bytes: usize,
    /// The capacity of the buffer that the driver has.
    pub lent_capacity: usize,
    /// That buffer should be freed when it is next seen.
    pub is_quiet: bool,
    pub taken_bytes: usize,
}

impl Outlet {
    /// Fills `into`, which the driver has sent, from the large reply or else from `output`.
    pub fn take(&mut self, output: &mut Vec<u8>, room_bytes: usize, into: &mut Vec<u8>) {
        debug_assert!(into.is_empty());
        if std::mem::take(&mut self.is_quiet) {
            give_back(into);
        }
        match &mut self.large {
            Some(large) if large.has_value() => {
                let piece_bytes = room_bytes.min(MAX_PIECE_BYTES);
                if into.capacity() > 2 * piece_bytes {
                    give_back(into);
                }
                if large.take_piece(piece_bytes, into) {
                    self.large = None;
                }
            }
            None if !output.is_empty() => std::mem::swap(output, into),
            _ => {}
        }
        (self.sending_bytes, self.lent_capacity) = (into.len(), into.capacity());
        self.taken_bytes = self.taken_bytes.wrapping_add(into.len());
    }
}
