//! A healthy server behaves like one memcached, through whichever node it is reached.

use std::net::Shutdown;
use std::process::Command;

use crate::harness::{LONG_LEASE, MIB, Process, Reply, Request, Server, seeded_rng, wait_until};
use crate::workload::{Deadlines, Misses, Model, Writers};

const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";

/// Runs each check against a cluster and against standalone nodes.
macro_rules! on_every_server {
    ($($check:ident),* $(,)?) => {$(
        mod $check {
            use super::{LONG_LEASE, Server};

            #[test]
            fn cluster() {
                super::$check(&Server::cluster(6, &format!("--no-restart {LONG_LEASE}")));
            }

            #[test]
            fn standalone_one_worker() {
                super::$check(&Server::standalone("-m 256 -t 1"));
            }

            #[test]
            fn standalone_two_workers() {
                super::$check(&Server::standalone("-m 256 -t 2"));
            }
        }
    )*};
}

on_every_server! {
    memccapable_passes,
    any_node_serves_any_key,
    flush_all_covers_every_node,
    multigets_answer_in_request_order,
    noreply_writes_are_read_back,
    owed_replies_precede_a_close,
    bad_input_leaves_the_connection_in_step,
}

fn memccapable_passes(server: &Server) {
    let addr = server.addr(0);
    let (host, port) = (addr.ip().to_string(), addr.port().to_string());
    let args = ["-t", "30", "-h", &host, "-p", &port];
    let mut memccapable = Process::spawn(Command::new("memccapable").args(args));
    assert_eq!(memccapable.wait_exit(), Some(0));
    assert_eq!(memccapable.stdout().matches("[pass]").count(), 54);
}

fn any_node_serves_any_key(server: &Server) {
    let mut rng = seeded_rng();
    let mut clients = server.clients();
    let mut model = Model::new(Misses::Forbidden);
    clients.iter_mut().for_each(|client| model.fill(client, &mut rng, 4 * MIB));
    let items = model.verify(&mut server.client(0)) as u64;
    wait_until("curr_items to count each item once", || server.total("curr_items") == items);
    for client in &mut clients {
        assert!(client.stats().number("curr_items") > 0, "a node owns no keys");
        model.verify(client);
    }

    let writers = Writers::start(server, &server.live_nodes(), Misses::Forbidden, &mut rng);
    writers.advance(500);
    writers.finish(server);
}

fn flush_all_covers_every_node(server: &Server) {
    let mut rng = seeded_rng();
    let mut model = Model::new(Misses::Forbidden);
    for node in server.live_nodes() {
        let mut client = server.client(node);
        model.fill(&mut client, &mut rng, 2 * MIB);
        let replies = client.pipeline([Request::line("flush_all"), Request::set("after", b"kept")]);
        assert!(replies[0].is("OK") && replies[1].is("STORED"), "{replies:?}");
        model.flush();
        for client in &mut server.clients() {
            assert_eq!(model.verify(client), 0);
            assert_eq!(client.get("after"), Some(b"kept".into()));
        }
    }
}

fn multigets_answer_in_request_order(server: &Server) {
    let mut rng = seeded_rng();
    let mut client = server.client(0);
    let value = |key: usize| key.to_string().repeat(key).into_bytes();
    (0..100).for_each(|key| client.set(&key.to_string(), &value(key)));

    // With repeats and misses.
    let keys: Vec<usize> = (0..5000).map(|_| rng.usize(..120)).collect();
    let line: String = keys.iter().map(|key| format!(" {key}")).collect();
    let reply = client.call(Request::line(format!("get{line}")));
    let Reply::Items(items) = reply else { panic!("{reply:?}") };
    let hits: Vec<usize> = keys.into_iter().filter(|&key| key < 100).collect();
    assert_eq!(items.len(), hits.len());
    for (item, key) in items.into_iter().zip(hits) {
        assert_eq!((item.key, item.value), (key.to_string(), value(key)));
    }
}

fn noreply_writes_are_read_back(server: &Server) {
    let mut client = server.client(0);
    for key in (0..50).map(|i| format!("key:{i}")) {
        let script = format!(
            "set {key} 0 0 1 noreply\r\n1\r\nappend {key} 0 0 1 noreply\r\n0\r\n\
             incr {key} 5 noreply\r\nget {key}\r\ndelete {key} noreply\r\nget {key}\r\n"
        );
        client.send(script.as_bytes());
        assert_eq!(client.read_reply().into_item().map(|item| item.value), Some(b"15".into()));
        assert_eq!(client.read_reply().into_item(), None);
    }
}

fn owed_replies_precede_a_close(server: &Server) {
    let sets: String = (0..50).map(|i| format!("set key:{i} 0 0 1\r\nx\r\n")).collect();
    let (mut quitting, mut half_closing) = (server.client(0), server.client(0));
    quitting.send(format!("{sets}quit\r\n").as_bytes());
    half_closing.send(sets.as_bytes());
    half_closing.socket().shutdown(Shutdown::Write).unwrap();
    for mut client in [quitting, half_closing] {
        (0..50).for_each(|_| assert_eq!(client.read_line(), "STORED"));
        assert!(client.is_closed());
    }
}

fn bad_input_leaves_the_connection_in_step(server: &Server) {
    let long_key = "k".repeat(251);
    let too_large = format!("add big 0 0 {}\r\n{}", 2 * MIB, "x".repeat(2 * MIB));
    let cases: [(&str, &[&str]); _] = [
        ("frobnicate", &["ERROR"]),
        ("", &["ERROR"]),
        ("get", &["ERROR"]),
        ("GET key", &["ERROR"]),
        (&format!("get {long_key}"), &[BAD_FORMAT]),
        // The data of a rejected header is taken for a command.
        (&format!("set {long_key} 0 0 1\r\nx"), &[BAD_FORMAT, "ERROR"]),
        ("set key -1 0 1\r\nx", &[BAD_FORMAT, "ERROR"]),
        ("set key 0 1.5 1\r\nx", &[BAD_FORMAT, "ERROR"]),
        ("set key 0 0 -1", &[BAD_FORMAT]),
        ("set key 0 0 1\r\nxyz", &["CLIENT_ERROR bad data chunk", "ERROR"]),
        (&too_large, &["SERVER_ERROR object too large for cache"]),
        ("incr key 1", &["CLIENT_ERROR cannot increment or decrement non-numeric value"]),
        ("incr key -1", &["CLIENT_ERROR invalid numeric delta argument"]),
        ("touch key soon", &["CLIENT_ERROR invalid exptime argument"]),
        ("stats frobnicate", &["ERROR"]),
    ];
    let mut client = server.client(0);
    client.set("key", b"intact");
    for (input, errors) in cases {
        client.send(format!("{input}\r\nget key\r\n").as_bytes());
        for error in errors {
            assert_eq!(client.read_line(), *error, "after {input:.40}");
        }
        let value = client.read_reply().into_item().map(|item| item.value);
        assert_eq!(value, Some(b"intact".into()), "after {input:.40}");
    }
}

/// The failover tests cover this for clusters.
#[test]
fn items_expire_on_a_standalone_node() {
    let server = Server::standalone("-t 2");
    let mut deadlines = Deadlines::store(&mut server.client(0), Misses::Forbidden);
    deadlines.check_alive(&mut server.client(0));
    deadlines.check_expiry(&mut server.clients());
}
