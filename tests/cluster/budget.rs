//! However many clients read or write large values, a node stays within `-m` plus 128 MiB.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Socket, Type};

use crate::harness::{Client, LONG_LEASE, MIB, Reply, Request, Server, seeded_rng, wait_until};
use crate::workload::random_bytes;

const LIMIT_MIB: usize = 64;
const OVERHEAD_MIB: usize = 128;
const VALUE_BYTES: usize = 1_000_000;
/// Their values together are several times the bound.
const CROWD: usize = 500;
const KEYS: usize = 12;

fn servers() -> impl Iterator<Item = Server> {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let flags = format!("-m {LIMIT_MIB} -c 4000");
    [1, 6].into_iter().map(move |nodes| match nodes {
        1 => Server::standalone(&format!("-t 4 {flags}")),
        _ => Server::cluster(nodes, &format!("--no-restart {flags} {LONG_LEASE}")),
    })
}

/// A connection with small segments and buffers, for which the kernel holds only part of a value.
fn connect_narrow(address: SocketAddr) -> Client {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(32 << 10).unwrap();
    socket.set_send_buffer_size(1 << 20).unwrap();
    socket.set_tcp_mss(1400).unwrap();
    socket.connect(&address.into()).unwrap();
    Client::over(socket.into())
}

fn reset(socket: &TcpStream) {
    SockRef::from(socket).set_linger(Some(Duration::ZERO)).unwrap();
}

/// Stores and reads small values and a large one, through the node that the crowd uses.
fn check_bystander(server: &Server, large: &[u8]) {
    let mut client = server.client(0);
    for key in (0..50).map(|key| format!("small:{key}")) {
        client.set(&key, key.as_bytes());
        assert_eq!(client.get(&key).unwrap(), key.as_bytes());
    }
    client.set("bystander", large);
    assert!(client.get("bystander").unwrap() == large);
}

#[track_caller]
fn check_nodes(server: &Server, after: &str) {
    let peaks_mib: Vec<_> = server.nodes.iter().map(|it| it.peak_memory_bytes() / MIB).collect();
    println!("peak MiB per node after {after}: {peaks_mib:?}");
    // The items fill little of `-m`, so the overhead must not borrow from that.
    let bound_mib = OVERHEAD_MIB + KEYS + 1;
    assert!(peaks_mib.iter().all(|&peak| peak <= bound_mib), "over {bound_mib} MiB after {after}");
    assert!(server.nodes.len() == 1 || server.status(0).is_whole());
}

#[test]
fn a_crowd_that_reads_large_values_late_or_never_costs_bounded_memory() {
    let mut rng = seeded_rng();
    let values: Vec<_> = (0..KEYS).map(|_| random_bytes(&mut rng, VALUE_BYTES)).collect();
    for server in servers() {
        let mut watcher = server.client(0);
        (0..KEYS).for_each(|key| watcher.set(&format!("large:{key:02}"), &values[key]));
        let mut crowd: Vec<_> = (0..CROWD).map(|_| connect_narrow(server.addr(0))).collect();
        for (at, client) in crowd.iter_mut().enumerate() {
            let key = format!("large:{:02}", at % KEYS);
            // A binary get: the header has the lengths of the key and of the body.
            let binary = [&[0x80, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 8][..], &[0; 12], key.as_bytes()];
            client.send(&match at % 5 {
                0 => format!("get {key}\r\n").into_bytes(),
                1 => format!("get {key} none {key}\r\n").into_bytes(),
                2 => format!("mg {key} v\r\n").repeat(2000).into_bytes(),
                3 => format!("get{}\r\n", format!(" {key}").repeat(100)).into_bytes(),
                _ => binary.concat().repeat(50),
            });
        }
        check_bystander(&server, &values[0]);
        wait_until("every reply to begin", || watcher.stats().number("get_hits") >= CROWD as u64);
        check_bystander(&server, &values[1]);
        check_nodes(&server, "unread replies");

        // One after the other, so none can count on those behind it to free their memory.
        for (at, client) in crowd.iter_mut().enumerate().filter(|(at, _)| at % 5 < 2).step_by(3) {
            let Reply::Items(items) = client.read_reply() else { panic!("an error") };
            assert_eq!(items.len(), 1 + at % 5);
            assert!(items.iter().all(|item| item.value == values[at % KEYS]));
        }
        crowd.drain(..).for_each(|client| reset(client.socket()));
        for at in 0..CROWD {
            let mut client = server.client(0);
            client.send(format!("get large:{:02}\r\n", at % KEYS).repeat(4).as_bytes());
            reset(client.socket());
        }
        check_bystander(&server, &values[2]);
        check_nodes(&server, "resets");
        wait_until("the budget to be free", || {
            watcher.stats().number("client_buffer_bytes") < 1000
        });
    }
}

#[test]
fn a_crowd_that_stops_within_large_values_costs_bounded_memory() {
    let value = random_bytes(&mut seeded_rng(), VALUE_BYTES);
    let set = [format!("set half 0 0 {VALUE_BYTES}\r\n").as_bytes(), &value, b"\r\n"].concat();
    for server in servers() {
        let mut crowd: Vec<_> = (0..CROWD).map(|_| (server.client(0), 0)).collect();
        crowd.iter().for_each(|(client, _)| client.socket().set_nonblocking(true).unwrap());
        // Each round sends what the sockets take, up to `end`.
        let mut send_up_to = |end: usize| {
            for (client, sent) in &mut crowd {
                *sent += client.socket().write(&set[*sent..end]).unwrap_or(0);
            }
            crowd.iter().all(|(_, sent)| *sent == end)
        };
        let mut watcher = server.client(0);
        wait_until("the node to take what it will", || {
            send_up_to(VALUE_BYTES / 10 * 9);
            let read_bytes = watcher.stats().number("bytes_read") as usize;
            read_bytes > 50 * MIB
        });
        check_bystander(&server, &value);
        check_nodes(&server, "unfinished values");

        wait_until("the values to be sent", || send_up_to(set.len()));
        let mut stored = 0;
        for (client, _) in &mut crowd {
            client.socket().set_nonblocking(false).unwrap();
            let reply = client.read_reply();
            assert!(reply.is("STORED") || reply.is("SERVER_ERROR out of memory storing object"));
            stored += usize::from(reply.is("STORED"));
            client.expect(Request::line("mn"), "MN");
        }
        assert!(stored > CROWD / 2, "only {stored} were stored");
        check_nodes(&server, "finished values");
    }
}
