//! What tools ask a node: figures, keys, and the other nodes.

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::{Client, Request, Server, wait_until};

fn stats(client: &mut Client, topic: &str) -> BTreeMap<String, String> {
    client.send(format!("stats {topic}\r\n").as_bytes());
    let lines = std::iter::repeat_with(|| client.read_line()).take_while(|line| line != "END");
    let field = |line: String| {
        let (name, value) =
            line.strip_prefix("STAT ").and_then(|it| it.split_once(' ')).expect(&line);
        (name.into(), value.into())
    };
    lines.map(field).collect()
}

/// The configuration's number and its nodes.
fn discover(client: &mut Client) -> (u64, Vec<String>) {
    client.send(b"config get cluster\r\n");
    let (header, payload) = (client.read_line(), client.read_until("\r\nEND\r\n"));
    assert_eq!(header, format!("CONFIG cluster 0 {}", payload.len()));
    let [number, nodes, ""] = payload.split('\n').collect::<Vec<_>>()[..] else {
        panic!("{payload}")
    };
    (number.parse().unwrap(), nodes.split(' ').map(String::from).collect())
}

#[test]
fn stats_has_what_exporters_read() {
    let server = Server::standalone("-t 2 -c 50 -m 32");
    let (mut client, other) = (server.client(0), server.client(0));
    assert_eq!(stats(&mut client, "items"), BTreeMap::new());
    client.set("key", b"value");
    let general = stats(&mut client, "");
    for name in ["cmd_set", "cas_hits", "cas_misses", "cas_badval", "rusage_user", "curr_items"] {
        general[name].parse::<f64>().unwrap();
    }
    assert!(general.keys().all(|name| !name.contains(':')));
    assert_eq!(stats(&mut client, "items")["items:1:number"], "1");
    assert_eq!(stats(&mut client, "slabs")["total_malloced"], general["bytes"]);
    let settings = stats(&mut client, "settings");
    let shown = ["maxconns", "domain_socket", "evictions", "cas_enabled", "flush_enabled"];
    assert_eq!(shown.map(|name| &settings[name]), ["50", "NULL", "on", "yes", "yes"]);

    let addresses =
        [&client, &other].map(|client| format!("tcp:{}", client.socket().local_addr().unwrap()));
    wait_until("both connections to be listed", || {
        let conns = stats(&mut client, "conns");
        addresses.iter().all(|address| conns.values().any(|value| value == address))
    });

    client.expect(Request::line("stats reset"), "RESET");
    let after = client.stats();
    assert_eq!(["cmd_set", "total_items", "curr_items"].map(|name| after.number(name)), [0, 0, 1]);
}

#[test]
fn a_dump_lists_the_keys_of_every_node_even_as_they_fail() {
    let server = Server::cluster(6, "--no-restart -t 2");
    let keys: BTreeSet<_> = (0..20_000).map(|key| format!("key-{key}")).collect();
    let mut client = server.client(0);
    let replies = client.pipeline(keys.iter().map(|key| Request::set(key, b"value")));
    assert!(replies.iter().all(|reply| reply.is("STORED")));
    for victims in [&[][..], &[1, 2]] {
        server.wait_settled(2);
        client.send(b"lru_crawler metadump all\r\n");
        server.kill(victims);
        let dump = client.read_until("END\r\n");
        let key = |line: &str| {
            line.strip_prefix("key=").unwrap().split_once(" exp=-1 la=").unwrap().0.to_owned()
        };
        assert!(dump.lines().map(key).collect::<BTreeSet<_>>() == keys);
        assert_eq!(dump.lines().count(), keys.len());
    }
}

#[test]
fn discovery_follows_membership() {
    let mut server = Server::cluster(6, "");
    let agreed = |server: &Server| {
        let entry = |node| format!("127.0.0.1|127.0.0.1|{}", server.addr(node).port());
        let nodes: Vec<_> = server.live_nodes().into_iter().map(entry).collect();
        let mut clients = server.clients();
        wait_until("all nodes to list the live ones", || {
            clients.iter_mut().all(|it| discover(it).1 == nodes)
        });
        discover(&mut clients[0]).0
    };
    let first = agreed(&server);
    let legacy = server.client(1).get("AmazonElastiCache:cluster").unwrap();
    assert!(legacy.starts_with(format!("{first}\n127.0.0.1|").as_bytes()));

    let mut binary = server.client(2);
    binary.send(&[&b"\x80\x60\0\x07\0\0\0\0\0\0\0\x07"[..], &[0; 12], b"cluster"].concat());
    binary.read_until(str::from_utf8(&legacy).unwrap());

    let mut client = server.client(0);
    server.kill(&[5]);
    wait_until("the number to rise", || discover(&mut client).0 > first);
    server.wait_restarted(5);
    wait_until("all nodes to have a higher number still", || {
        server.clients().iter_mut().all(|client| discover(client).0 == first + 2)
    });
    assert_eq!(agreed(&server), first + 2);
}
