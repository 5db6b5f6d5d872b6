//! More connections than is comfortable.

use std::io::Write;
use std::net::TcpStream;

use rustix::process::{Resource, Rlimit, getrlimit, getuid, setrlimit};

use super::{ask, run};
use crate::harness::{BINARY, Client, LONG_LEASE, MIB, PATIENCE, Sandbox, Server, wait_until};

const CONNECTIONS: usize = 10_000;
const HALF_SENT: usize = 1000;
const NOT_READING: usize = 100;
const VALUE_BYTES: usize = 100_000;

/// What docs/moving-from-memcached.md says each kind of connection may cost.
const ANY_BYTES: usize = 8 << 10;
const HALF_SENT_BYTES: usize = 2 * (VALUE_BYTES / 2);
const NOT_READING_BYTES: usize = 6 * MIB + 3 * VALUE_BYTES;

#[test]
fn ten_thousand_connections_stay_within_the_stated_memory() {
    let limit = getrlimit(Resource::Nofile);
    assert!(limit.maximum.is_none_or(|most| most > 11_000), "this test needs `ulimit -Hn 11000`");
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let server = Server::cluster(6, &format!("--no-restart -m 32 -c 10100 {LONG_LEASE}"));
    let (mut bystander, value) = (server.client(0), vec![b'x'; VALUE_BYTES]);
    // Several keys, so that both this node and others own some.
    (0..10).for_each(|key| bystander.set(&format!("large:{key}"), &value));
    let mut peak_bytes = server.nodes[0].peak_memory_bytes();
    let mut check = |what: &str, allowed_bytes: usize| {
        for key in (0..100).map(|key| format!("bystander:{key}")) {
            bystander.set(&key, what.as_bytes());
            assert_eq!(bystander.get(&key).unwrap(), what.as_bytes());
        }
        let added_bytes = server.nodes[0].peak_memory_bytes().saturating_sub(peak_bytes);
        println!("{what} added {} KiB of {} allowed", added_bytes >> 10, allowed_bytes >> 10);
        assert!(added_bytes <= allowed_bytes);
        peak_bytes += added_bytes;
    };

    let connect = |serial| {
        let socket = TcpStream::connect(server.addr(0)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(ask(&socket, &format!("get small:{serial}")), "END");
        socket
    };
    let crowd: Vec<_> = (0..CONNECTIONS).map(connect).collect();
    check("the connections", CONNECTIONS * ANY_BYTES);

    let (writers, readers) = (&crowd[..HALF_SENT], &crowd[HALF_SENT..][..NOT_READING]);
    let (head, tail) = value.split_at(VALUE_BYTES / 2);
    let half_a_set = [format!("set half 0 0 {VALUE_BYTES}\r\n").as_bytes(), head].concat();
    writers.iter().for_each(|mut socket| socket.write_all(&half_a_set).unwrap());
    let read_bytes = || server.client(0).stats().number("bytes_read") as usize;
    wait_until("the halves to be read", || {
        read_bytes() > HALF_SENT * head.len() + 10 * VALUE_BYTES
    });
    check("half-sent values", HALF_SENT * HALF_SENT_BYTES);

    for (serial, mut socket) in readers.iter().enumerate() {
        socket.write_all(format!("get large:{}\r\n", serial % 10).repeat(1000).as_bytes()).unwrap();
    }
    let (mut watcher, mut written_bytes) = (server.client(0), 0);
    wait_until("the replies to stall", || {
        let earlier_bytes = written_bytes;
        (0..10).for_each(|key| assert!(watcher.get(&format!("small:{key}")).is_none()));
        written_bytes = watcher.stats().number("bytes_written") as usize;
        written_bytes > NOT_READING * VALUE_BYTES && written_bytes - earlier_bytes < VALUE_BYTES
    });
    check("unread replies", NOT_READING * NOT_READING_BYTES);

    assert!(watcher.stats().number("curr_connections") as usize > CONNECTIONS);
    assert_eq!(ask(&writers[0], str::from_utf8(tail).unwrap()), "STORED");
    assert_eq!(ask(&crowd[CONNECTIONS - 1], "mg half s"), format!("HD s{VALUE_BYTES}"));
}

#[test]
fn running_out_of_file_descriptors_only_makes_new_clients_wait() {
    let sandbox = Sandbox::acquire();
    // Root would raise the limit again.
    let unprivileged = if getuid().is_root() { "setpriv --bounding-set=-sys_resource" } else { "" };
    let port = sandbox.addr(0).port();
    let mut server = run("prlimit", &format!("--nofile=64 {unprivileged} {BINARY} -t 2 -p {port}"));
    server.wait_ready();
    let mut first = Client::connect(sandbox.addr(0));
    first.set("key", b"value");
    let mut crowd: Vec<_> = (0..100).map(|_| Client::connect(sandbox.addr(0))).collect();
    wait_until("a warning", || server.stderr().contains("cannot accept connections for now"));
    assert_eq!(first.get("key").unwrap(), b"value");
    for client in &mut crowd.split_off(90) {
        crowd.clear();
        assert_eq!(client.get("key").unwrap(), b"value");
    }
}
