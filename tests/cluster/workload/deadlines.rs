//! Items that must be there before their deadline and gone after it.
//!
//! The TTLs form a ladder, so however long a failover takes, some rung is seen alive after it and
//! can then be seen to expire. No check depends on the machine being fast.

use std::thread;
use std::time::{Duration, Instant};

use super::Misses;
use crate::harness::{Client, Request};

const TTLS_S: [u64; 10] = [2, 3, 4, 5, 6, 9, 14, 25, 60, 3600];
/// Enough that some of each rung belong to any node that dies.
const KEYS_PER_RUNG: usize = 48;
/// Deadlines have a resolution of one second, and the server's clock may be a tick behind.
const SLACK: Duration = Duration::from_millis(1250);
const VALUE: &[u8] = &[b'd'; 200];

struct Rung {
    keys: Vec<String>,
    alive_until: Instant,
    gone_from: Instant,
}

impl Rung {
    /// A third get their deadline from `set`; `touch` shortens or lengthens that of the others.
    fn store(client: &mut Client, ttl_s: u64, misses: Misses) -> Self {
        let keys: Vec<_> = (0..KEYS_PER_RUNG).map(|i| format!("ttl{ttl_s}:{i}")).collect();
        let mut requests = Vec::new();
        for (key, first_ttl_s) in keys.iter().zip([ttl_s, 0, ttl_s.min(4)].into_iter().cycle()) {
            let set = format!("set {key} 0 {first_ttl_s} {}", VALUE.len());
            requests.push(Request::with_data(set, VALUE));
            if first_ttl_s != ttl_s {
                requests.push(Request::line(format!("touch {key} {ttl_s}")));
            }
        }
        let ttl = Duration::from_secs(ttl_s);
        let alive_until = Instant::now() + ttl - SLACK;
        for reply in client.pipeline(requests) {
            let evicted = misses == Misses::Allowed && reply.is("NOT_FOUND");
            assert!(reply.is("STORED") || reply.is("TOUCHED") || evicted, "{reply:?}");
        }
        Self { keys, alive_until, gone_from: Instant::now() + ttl + SLACK }
    }

    fn check(&self, client: &mut Client, misses: Misses) {
        let asked = Instant::now();
        let replies = client.pipeline(self.keys.iter().map(|k| Request::line(format!("get {k}"))));
        let may_miss = misses == Misses::Allowed || Instant::now() >= self.alive_until;
        for (key, reply) in self.keys.iter().zip(replies) {
            match reply.into_item() {
                Some(item) => {
                    assert!(asked < self.gone_from, "{key} outlived its deadline");
                    assert!(item.value == VALUE, "wrong value: {item:?}");
                }
                None => assert!(may_miss, "{key} is gone before its deadline"),
            }
        }
    }
}

pub struct Deadlines {
    rungs: Vec<Rung>,
    misses: Misses,
    /// When the shortest-lived rung that `check_alive` saw will be gone.
    next_expiry: Option<Instant>,
}

impl Deadlines {
    pub fn store(client: &mut Client, misses: Misses) -> Self {
        let rungs = TTLS_S.iter().map(|&ttl_s| Rung::store(client, ttl_s, misses)).collect();
        Self { rungs, misses, next_expiry: None }
    }

    /// Checks every rung, and picks one that is still alive for `check_expiry`.
    pub fn check_alive(&mut self, client: &mut Client) {
        self.check(client);
        let short_rungs = &self.rungs[..self.rungs.len() - 1];
        let alive = short_rungs.iter().find(|rung| Instant::now() < rung.alive_until);
        self.next_expiry = Some(alive.expect("every short TTL has run out").gone_from);
    }

    /// Waits for that rung's deadline, and checks every rung again.
    pub fn check_expiry(&self, clients: &mut [Client]) {
        let expiry = self.next_expiry.expect("`check_alive` comes first");
        thread::sleep(expiry.saturating_duration_since(Instant::now()));
        clients.iter_mut().for_each(|client| self.check(client));
    }

    fn check(&self, client: &mut Client) {
        self.rungs.iter().for_each(|rung| rung.check(client, self.misses));
    }
}
