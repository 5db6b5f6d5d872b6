//! The wall clock steps under a running cluster, by way of libfaketime.

use std::fs;

use crate::harness::{Client, Request, Scratch, Server};

const HOUR_SECS: u64 = 3600;
/// The background sweep starts with these, and takes a while to reach the items that expire.
const BALLAST_ITEMS: usize = 50_000;

/// A file that says how far ahead the nodes' wall clock is.
struct Clock(Scratch);

impl Clock {
    fn set_ahead(&self, secs: u64) {
        fs::write(self.0.path("next"), format!("+{secs}\n")).unwrap();
        fs::rename(self.0.path("next"), self.0.path("offset")).unwrap();
    }

    fn cluster(&self, nodes: usize, flags: &str) -> Server {
        let file = self.0.path("offset");
        let environment = [
            // The loader expands `$LIB`.
            ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1"),
            ("FAKETIME_TIMESTAMP_FILE", file.to_str().unwrap()),
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ];
        Server::cluster_in(&environment, nodes, flags)
    }
}

#[test]
fn an_item_seen_expired_stays_gone_when_the_clock_is_behind_again() {
    let clock = Clock(Scratch::create());
    clock.set_ahead(0);
    let cluster = clock.cluster(3, "--code copies:3 --groups 1 -t 1 -m 64 --lease 3s");
    let keys = ["doomed:0", "doomed:1", "doomed:2"];
    let mut clients = cluster.clients();
    for key in keys {
        clients[0].expect(Request::with_data(format!("set {key} 0 {HOUR_SECS} 1"), b"v"), "STORED");
    }
    let ballast = (0..BALLAST_ITEMS).map(|at| Request::set(&format!("{at:08}"), b"v"));
    assert!(clients[0].pipeline(ballast).iter().all(|reply| reply.is("STORED")));
    let before_secs = clients[0].stats().number("time");

    clock.set_ahead(2 * HOUR_SECS);
    let is_ahead = clients[0].stats().number("time") > before_secs + HOUR_SECS;
    assert!(is_ahead, "the clock did not step: is libfaketime installed?");
    // One read is the owner's own, and the others come through gateways.
    keys.iter().zip(&mut clients).for_each(|(key, client)| assert_eq!(client.get(key), None));

    clock.set_ahead(0);
    let found = |client: &mut Client| keys.map(|key| client.get(key).is_some());
    assert_eq!(found(&mut clients[0]), [false; 3], "back on the same owner");
    let owner = cluster.status(0).owner(keys[0]);
    cluster.kill(&[owner]);
    let survivor = &mut clients[cluster.others(&[owner])[0]];
    assert_eq!(found(survivor), [false; 3], "back on its heir");
    assert!(survivor.get("00000000").is_some());
}
