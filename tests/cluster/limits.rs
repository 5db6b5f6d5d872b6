//! Memory and connections stay bounded, whatever clients do.

use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};
use std::{iter, thread};

use crate::harness::{Client, LONG_LEASE, MIB, Request, Server, seeded_rng, wait_for, wait_until};
use crate::workload::{LARGEST_VALUE_BYTES, random_bytes};

const LIMIT_MIB: usize = 64;
/// What a node may use beyond `-m`: code, stacks, rings, and connection and link buffers.
/// It is less than the limit, so an index and arenas that each took all of `-m` would show.
const OVERHEAD_MIB: usize = 48;
/// A flood ends with whichever of these comes first.
const FLOOD_BYTES: usize = 512 * MIB;
const FLOOD_TIME: Duration = Duration::from_millis(1500);

fn standalone() -> Server {
    Server::standalone(&format!("-t 1 -m {LIMIT_MIB}"))
}

fn cluster() -> Server {
    Server::cluster(6, &format!("--no-restart -t 1 -m {LIMIT_MIB} {LONG_LEASE}"))
}

#[track_caller]
fn assert_memory_bounded(server: &Server, after: &str) {
    let peaks_mib: Vec<_> = server.nodes.iter().map(|n| n.peak_memory_bytes() / MIB).collect();
    println!("peak MiB per node after {after}: {peaks_mib:?}");
    let bound_mib = LIMIT_MIB + OVERHEAD_MIB;
    assert!(peaks_mib.iter().all(|&peak| peak <= bound_mib), "over {bound_mib} MiB after {after}");
}

/// Sends `head` and then `body` over and over, reading nothing. Being slowed or closed is fine.
fn flood(mut socket: &TcpStream, head: &str, body: &str) {
    socket.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    socket.write_all(head.as_bytes()).unwrap();
    let chunk = body.repeat((64 * 1024_usize).div_ceil(body.len()));
    let start = Instant::now();
    for _ in 0..FLOOD_BYTES / chunk.len() {
        if socket.write_all(chunk.as_bytes()).is_err() || start.elapsed() > FLOOD_TIME {
            break;
        }
    }
}

/// Floods node 0 while another client of the same worker must go on being served.
fn withstand(server: &Server, what: &str, head: &str, body: &str) {
    let (offender, mut bystander) = (server.client(0), server.client(0));
    let mut round = 0;
    let mut check_served = || {
        round += 1;
        // Several keys, so that the links to the owners are in use too.
        for key in (0..24).map(|i| format!("bystander:{i}")) {
            let value = format!("{round:0200}").into_bytes();
            bystander.set(&key, &value);
            assert_eq!(bystander.get(&key), Some(value), "during {what}");
        }
    };
    thread::scope(|scope| {
        let flooder = scope.spawn(|| flood(offender.socket(), head, body));
        while !flooder.is_finished() {
            check_served();
        }
    });
    check_served();
    assert_memory_bounded(server, what);
}

/// Finds a key that `node` owns, by watching whose `curr_items` rises. Needs an empty cache.
fn key_owned_by(server: &Server, node: usize) -> String {
    let mut clients = server.clients();
    let mut owner = || clients.iter_mut().position(|c| c.stats().number("curr_items") > 0);
    let mut client = server.client(0);
    let found = (0..500).map(|i| format!("large:{i}")).find(|key| {
        client.set(key, b"");
        let found = wait_for("an owner to count the item", &mut owner);
        client.expect(Request::line(format!("delete {key}")), "DELETED");
        wait_until("the item to be uncounted", || owner().is_none());
        found == node
    });
    found.unwrap_or_else(|| panic!("node {node} owns no keys"))
}

#[test]
fn a_client_that_never_reads_costs_bounded_memory() {
    let server = cluster();
    let keys = [("local", key_owned_by(&server, 0)), ("remote", key_owned_by(&server, 1))];
    let value = random_bytes(&mut seeded_rng(), LARGEST_VALUE_BYTES);
    for (owner, key) in keys {
        server.client(0).set(&key, &value);
        withstand(&server, &format!("unread {owner} gets"), "", &format!("get {key}\r\n"));
        let multiget = format!("get{}\r\n", format!(" {key}").repeat(2000));
        withstand(&server, &format!("unread {owner} multigets"), "", &multiget);
        assert!(server.client(0).get(&key).as_ref() == Some(&value), "{key} is damaged");
    }
}

#[test]
fn a_client_that_sends_without_end_costs_bounded_memory() {
    let server = cluster();
    let set = |i| format!("set flood:{i} 0 0 4000 noreply\r\n{}\r\n", "x".repeat(4000));
    withstand(&server, "a line without end", "", "x");
    withstand(&server, "a multiget without end", "get", " missing");
    withstand(&server, "a value without end", "set huge 0 0 2000000000\r\n", "x");
    withstand(&server, "bad commands without end", "", "frobnicate\r\n");
    withstand(&server, "noreply sets without end", "", &(0..32).map(set).collect::<String>());
}

/// Overfills the cache with one value size after another: the index needs the memory, then the
/// arenas, then the index again.
fn shift_value_sizes(server: &Server) {
    let mut rng = seeded_rng();
    let mut client = server.client(0);
    let (copies, k, n) = if server.nodes.len() == 1 { (1, 1, 1) } else { (3, 2, 4) };
    for (phase, len) in [8, LARGEST_VALUE_BYTES, 3000, 8].into_iter().enumerate() {
        let value = random_bytes(&mut rng, len);
        // Long keys fill the index with fewer requests.
        let key = |serial: usize| format!("{phase}:{serial:0240}");
        let least_cost_bytes = key(0).len() * copies + len * n / k;
        let items = n * LIMIT_MIB * MIB / least_cost_bytes * 11 / 10;
        let batch = (MIB / least_cost_bytes).max(1);
        let evictions = server.total("evictions");
        for first in (0..items).step_by(batch) {
            let sets = (first..first + batch).map(|serial| Request::set(&key(serial), &value));
            for reply in client.pipeline(sets) {
                assert!(reply.is("STORED"), "a value of {len} bytes got {reply:?}");
            }
        }
        client.set(&key(items), &value);
        assert!(client.get(&key(items)) == Some(value), "no room for values of {len} bytes");
        wait_until("evictions", || server.total("evictions") > evictions);
        assert_memory_bounded(server, &format!("values of {len} bytes"));
    }
}

#[test]
fn a_standalone_node_keeps_its_limit_when_value_sizes_shift() {
    shift_value_sizes(&standalone());
}

#[test]
fn cluster_nodes_keep_their_limit_when_value_sizes_shift() {
    // The limit is each node's own, and fewer nodes fill sooner. With this lease no heartbeat falls
    // within the test, so the limit must hold however fast the index grows.
    shift_value_sizes(&Server::cluster(
        4,
        &format!("--code rdp:2+2 --no-restart -m {LIMIT_MIB} --lease 1000s"),
    ));
}

#[test]
fn connections_beyond_the_limit_are_refused_until_one_closes() {
    const LIMIT: usize = 200;
    let server = Server::standalone(&format!("-t 2 -m 32 -c {LIMIT}"));
    let admit = || Some(server.client(0)).and_then(|mut c| c.is_served().then_some(c));
    let mut admitted: Vec<Client> = iter::from_fn(admit).take(LIMIT + 1).collect();
    // As in memcached, a server's own sockets may count towards the limit.
    assert!((LIMIT * 3 / 4..=LIMIT).contains(&admitted.len()), "admitted {}", admitted.len());

    let mut refused = server.client(0);
    assert_eq!(refused.read_line(), "ERROR Too many open connections");
    assert!(refused.is_closed());
    assert!(admitted.iter_mut().all(Client::is_served));

    admitted.pop();
    wait_for("the freed place", admit);
}
