//! One worker's share of the memory for clients' requests and replies.
//!
//! A read reserves room for its value before it runs, wherever the value is. No connection gets
//! more room than is still free, so a crowd gets ever smaller shares, down to a floor that keeps
//! small requests going. A client that stops can pin what it holds for ever. So a large value that
//! finds no room waits for a [`Reserve`], whose grants can be taken back.

mod reserve;

use slab::Slab;

use self::reserve::Reserve;
use super::clients::Client;
use super::connection::options::BufferLimits;
use super::connection::{Connection, Grant, Room};
use crate::rule::Rule;

pub struct Budget {
    limits: BufferLimits,
    /// The sums of the accounts.
    held_bytes: usize,
    spare_bytes: usize,
    is_tight: bool,
    /// The clients that keep large buffers, so that a steady load does not allocate.
    swollen: Vec<u32>,
    reserves: [Reserve; 2],
}

/// One connection, as the budget last saw it.
#[derive(Default)]
pub struct Account {
    held_bytes: usize,
    spare_bytes: usize,
    is_swollen: bool,
    is_waiting: [bool; 2],
    is_granted: [bool; 2],
}

impl Budget {
    pub fn new(node: BufferLimits, workers: usize) -> Budget {
        let limits = BufferLimits {
            commands_bytes: node.commands_bytes / workers,
            requests_bytes: node.requests_bytes / workers,
            reserve_bytes: node.reserve_bytes / workers,
            spare_bytes: node.spare_bytes / workers,
            ..node
        };
        let (held_bytes, spare_bytes, is_tight, swollen) = Default::default();
        let reserves = Grant::ALL.map(|grant| Reserve::new(grant, &limits));
        Budget { limits, held_bytes, spare_bytes, is_tight, swollen, reserves }
    }

    pub fn room(&self) -> Room {
        let BufferLimits { commands_bytes, requests_bytes, floor_bytes, .. } = self.limits;
        if !Rule::Budget.holds() {
            return Room::default();
        }
        Room {
            bytes: commands_bytes.saturating_sub(self.held_bytes).max(floor_bytes),
            floor_bytes,
            is_ample: self.held_bytes < commands_bytes / 2,
            is_tight: self.is_tight,
            takes_requests: self.held_bytes < requests_bytes,
        }
    }

    /// Whether input should come in small pieces, since all that arrives has to be kept.
    pub fn is_tight(&self) -> bool {
        self.is_tight
    }

    pub fn has_too_much_spare(&self) -> bool {
        self.spare_bytes > self.limits.spare_bytes
    }

    pub fn used_bytes(&self) -> usize {
        self.held_bytes + self.reserves.iter().map(Reserve::granted_bytes).sum::<usize>()
    }

    pub fn count_waiting(&self) -> usize {
        self.reserves.iter().map(Reserve::count_waiting).sum()
    }

    /// Call it whenever a connection has changed.
    pub fn update(&mut self, id: u32, client: &mut Client) {
        let Client { connection, account, is_closed, .. } = client;
        for (grant, reserve) in Grant::ALL.into_iter().zip(&mut self.reserves) {
            let at = grant as usize;
            if account.is_granted[at] && !connection.keeps(grant) {
                account.is_granted[at] = false;
                reserve.release(id);
            }
            if !(account.is_waiting[at] || *is_closed)
                && let Some(len_bytes) = connection.wanted_bytes(grant)
            {
                account.is_waiting[at] = true;
                reserve.enqueue(id, len_bytes);
            }
        }
        self.held_bytes -= account.held_bytes;
        account.held_bytes = connection.held_bytes();
        self.held_bytes += account.held_bytes;
        self.is_tight |= self.held_bytes > self.limits.commands_bytes / 4 * 5;
        self.count_spare(connection, account);
        if account.spare_bytes > 0 {
            if self.has_too_much_spare() {
                connection.give_back();
                self.count_spare(connection, account);
            }
            if !std::mem::replace(&mut account.is_swollen, true) {
                self.swollen.push(id);
            }
        }
    }

    fn count_spare(&mut self, connection: &Connection, account: &mut Account) {
        self.spare_bytes -= account.spare_bytes;
        account.spare_bytes = connection.swollen_bytes().saturating_sub(account.held_bytes);
        self.spare_bytes += account.spare_bytes;
    }

    pub fn remove(&mut self, id: u32, account: Account) {
        self.held_bytes -= account.held_bytes;
        self.spare_bytes -= account.spare_bytes;
        if account.is_swollen {
            self.swollen.retain(|&it| it != id);
        }
        for (at, reserve) in self.reserves.iter_mut().enumerate() {
            if account.is_waiting[at] || account.is_granted[at] {
                reserve.forget(id);
            }
        }
    }

    /// Whether [`Budget::grant_next`] may have something to give.
    pub fn has_work(&self) -> bool {
        self.reserves.iter().any(Reserve::has_work)
    }

    /// Gives a grant to a client whose turn has come. It must then be resumed.
    pub fn grant_next(&mut self, clients: &mut Slab<Client>) -> Option<u32> {
        for (grant, reserve) in Grant::ALL.into_iter().zip(&mut self.reserves) {
            while let Some(id) = reserve.dequeue() {
                let Client { connection, account, is_closed, .. } = &mut clients[id as usize];
                account.is_waiting[grant as usize] = false;
                if let Some(len_bytes) = connection.wanted_bytes(grant).filter(|_| !*is_closed) {
                    account.is_granted[grant as usize] = true;
                    connection.grant(grant, len_bytes);
                    reserve.grant(id, len_bytes);
                    return Some(id);
                }
            }
        }
        None
    }

    /// Takes grants back from clients that have stopped while others wait. Call it on every tick,
    /// and resume the clients that it returns.
    pub fn revoke_stalled(&mut self, clients: &mut Slab<Client>, tick_us: u64) -> Vec<u32> {
        let mut revoked = Vec::new();
        for (grant, reserve) in Grant::ALL.into_iter().zip(&mut self.reserves) {
            let stalled = reserve.stalled(tick_us, |id| clients[id as usize].connection.progress());
            for id in stalled.into_iter().filter(|_| Rule::Revoke.holds()) {
                clients[id as usize].connection.revoke(grant);
                revoked.push(id);
            }
        }
        revoked
    }

    /// Takes large buffers back from connections that have been quiet since the last call, and
    /// returns those.
    pub fn relax(&mut self, clients: &mut Slab<Client>) -> Vec<u32> {
        self.is_tight &= self.held_bytes > self.limits.commands_bytes;
        let (mut swollen, mut quiet) = (std::mem::take(&mut self.swollen), Vec::new());
        swollen.retain(|&id| {
            let Client { connection, account, .. } = &mut clients[id as usize];
            quiet.extend(connection.relax().then_some(id));
            self.count_spare(connection, account);
            account.is_swollen = account.spare_bytes > 0;
            account.is_swollen
        });
        self.swollen = swollen;
        quiet
    }
}
