//! What ties a completion to its operation: the 64 bits of `user_data`.
//!
//! ```text
//! 63      56 55            32 31             0
//! | operation | generation    | slot          |
//! ```

use super::buffers::Pool;

const GENERATION_MASK: u32 = (1 << 24) - 1;

/// A socket of one reactor. Once closed it names nothing, even if its slot is used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SocketId {
    slot: u32,
    generation: u32,
}

impl SocketId {
    pub(super) fn new(slot: usize, generation: u32) -> SocketId {
        SocketId { slot: slot as u32, generation: generation & GENERATION_MASK }
    }

    pub(super) fn slot(self) -> usize {
        self.slot as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Doorbell,
    Watch,
    /// Its slot is a listener's.
    Accept,
    Connect,
    Send,
    Cancel,
    Receive(Pool),
}

impl Operation {
    pub fn token(self, id: SocketId) -> u64 {
        let code = match self {
            Operation::Doorbell => 0,
            Operation::Accept => 1,
            Operation::Connect => 2,
            Operation::Send => 3,
            Operation::Cancel => 4,
            Operation::Watch => 5,
            Operation::Receive(pool) => 6 + pool as u64,
        };
        code << 56 | u64::from(id.generation) << 32 | u64::from(id.slot)
    }

    pub fn of(token: u64) -> (Operation, SocketId) {
        let operation = match token >> 56 {
            0 => Operation::Doorbell,
            1 => Operation::Accept,
            2 => Operation::Connect,
            3 => Operation::Send,
            4 => Operation::Cancel,
            5 => Operation::Watch,
            code => Operation::Receive(Pool::ALL[code as usize - 6]),
        };
        (operation, SocketId::new(token as u32 as usize, (token >> 32) as u32))
    }
}
