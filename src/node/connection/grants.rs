//! A connection's side of its worker's budget: what it holds, and the grants that it needs.

use std::mem;

use super::room::{Grant, Room};
use super::{Cache, Connection, Pause};

/// It lasts until the request has been received, and answered if it is a write.
#[derive(Clone, Copy)]
pub struct RequestGrant {
    /// Where in the input the request begins.
    position: usize,
    len_bytes: usize,
    is_revoked: bool,
}

impl Connection {
    /// Call it before the connection runs.
    pub fn set_room(&mut self, room: Room) {
        self.session.pipeline.room = room;
    }

    /// Call it before taking output. The rest of the room stays, and so does the flow of input.
    pub fn set_piece_bytes(&mut self, room_bytes: usize) {
        self.session.pipeline.room.bytes = room_bytes;
    }

    /// What it holds or has reserved, beyond its grants.
    pub fn held_bytes(&self) -> usize {
        let request_bytes = self.input.len() + 2 * self.session.pipeline.written_bytes();
        let granted_bytes = self.request_grant.map_or(0, |it| it.len_bytes.min(request_bytes));
        self.input.len() + self.session.pipeline.held_bytes() - granted_bytes
    }

    /// The requests and replies that it really has in memory.
    #[cfg(test)]
    pub fn buffered_bytes(&self) -> usize {
        self.input.len() + self.session.pipeline.reply_bytes()
    }

    /// The size of the grant that it cannot go on without.
    pub fn wanted_bytes(&self, grant: Grant) -> Option<usize> {
        match grant {
            _ if self.is_broken() => None,
            Grant::Reply => self.session.pipeline.wanted_grant_bytes(),
            Grant::Request if self.request_grant.is_some() || self.input_ended => None,
            Grant::Request => self.unaffordable_request_bytes(),
        }
    }

    /// Gives it the grant that it wants. [`Connection::resume`] must follow.
    pub fn grant(&mut self, grant: Grant, len_bytes: usize) {
        match grant {
            Grant::Reply => self.session.pipeline.grant(),
            Grant::Request => {
                let position = self.input.start();
                self.request_grant = Some(RequestGrant { position, len_bytes, is_revoked: false });
            }
        }
    }

    /// Whether it still needs a grant that it was given. If not, the grant ends.
    pub fn keeps(&mut self, grant: Grant) -> bool {
        let pipeline = &self.session.pipeline;
        if let Grant::Reply = grant {
            return pipeline.has_grant();
        }
        let is_needed = self.is_receiving_granted()
            || self.request_grant.is_some_and(|it| pipeline.written_bytes() >= it.len_bytes / 2)
            || self.has_stalled_request();
        self.request_grant.take_if(|_| !is_needed);
        self.request_grant.is_some()
    }

    /// Asks for a grant back, which it keeps if it waits for the cache rather than for its client.
    /// [`Connection::resume`] must follow.
    pub fn revoke(&mut self, grant: Grant) {
        let waits_for_client = match self.pause {
            Pause::Stalled => {
                self.has_stalled_request() && self.session.pipeline.outlet.sending_bytes > 0
            }
            _ => self.is_receiving_granted(),
        };
        match (grant, &mut self.request_grant) {
            (Grant::Reply, _) => self.session.pipeline.revoke(),
            (Grant::Request, Some(grant)) => grant.is_revoked = waits_for_client,
            (Grant::Request, None) => {}
        }
    }

    /// A number that changes as long as the client sends or reads at more than a trickle.
    pub fn progress(&self) -> usize {
        let pipeline = &self.session.pipeline;
        self.input.end().wrapping_add(pipeline.outlet.taken_bytes) / pipeline.room.floor_bytes
    }

    /// The most that the request being received may take, if there is neither room nor a grant.
    pub(super) fn unaffordable_request_bytes(&self) -> Option<usize> {
        let Room { floor_bytes, takes_requests, .. } = self.session.pipeline.room;
        match self.pause {
            _ if takes_requests || self.is_receiving_granted() => None,
            Pause::Bytes { len } if len > floor_bytes => Some(len),
            Pause::Line { limit } if self.input.len() > floor_bytes => Some(limit),
            _ => None,
        }
    }

    /// Refuses a value whose grant is revoked, and skips the rest of it, as memcached does when it
    /// has no memory. A request that cannot be skipped ends the connection.
    pub(super) fn shed_revoked_request(&mut self, cache: &mut impl Cache) {
        if self.request_grant.take_if(|grant| grant.is_revoked).is_none() {
            return;
        }
        if let Pause::Bytes { .. } = self.pause {
            let max_value_bytes = mem::take(&mut self.session.max_value_bytes);
            self.run_buffered(cache);
            self.session.max_value_bytes = max_value_bytes;
        }
        self.input.give_back();
        self.session.pipeline.is_broken |= !self.input.is_empty();
    }

    fn has_stalled_request(&self) -> bool {
        self.pause == Pause::Stalled && self.input.len() > self.session.pipeline.room.floor_bytes
    }

    fn is_receiving_granted(&self) -> bool {
        self.pause != Pause::Closed
            && self.request_grant.is_some_and(|grant| grant.position == self.input.start())
    }
}
