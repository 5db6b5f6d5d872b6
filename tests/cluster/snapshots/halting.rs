//! Clean stops on etcd, while a column changes hands.

use crate::harness::{
    Node, Nodes, Process, Request, SMALL, Scratch, Signal, Site, succeeds, wait_until,
};

/// Two nodes and one column, which the first owns.
fn start_pair(data: &Scratch, timing: &str) -> (Nodes, Site) {
    let site = Site::start(1, "");
    succeeds(site.init(&format!("{SMALL} --groups 1 --node n0,n1 {timing}")));
    let flags = ["n0", "n1"]
        .map(|name| format!("--replay-wait 10ms --data-dir {}", data.path(name).display()));
    let mut nodes = site.serve_all(&[&flags[0], &flags[1]]);
    nodes.iter_mut().for_each(Process::wait_ready);
    (nodes, site)
}

fn stop(node: &mut Process, signal: Signal) {
    node.signal(signal);
    assert_eq!(node.wait_exit(), Some(0));
}

/// With a new etcd, so that no lease has to run out.
fn read_after_restart(data: &Scratch, key: &str) -> Option<Vec<u8>> {
    let (_nodes, site) = start_pair(data, "--lease 10s --give-up-after 40s");
    site.client(0).get(key)
}

/// The heir's report runs out with its lease in etcd, long before its silence is noticed.
#[test]
fn an_owner_saves_a_column_that_was_given_to_a_node_that_had_halted() {
    let data = Scratch::create();
    {
        let (mut nodes, site) = start_pair(&data, "--lease 60s --give-up-after 4m");
        site.client(0).set("k", b"last");
        stop(&mut nodes[1], Signal::USR1);
        stop(&mut nodes[0], Signal::TERM);
        assert!(nodes[0].stderr().contains("the view no longer needs our shard"));
    }
    assert_eq!(read_after_restart(&data, "k").as_deref(), Some(&b"last"[..]));
}

#[test]
fn a_stop_just_after_a_crash_saves_the_dead_nodes_column() {
    let data = Scratch::create();
    {
        let (mut nodes, site) = start_pair(&data, "--lease 2s");
        site.client(0).set("k", b"last");
        nodes[0].signal(Signal::KILL);
        nodes[0].wait_exit();
        stop(&mut nodes[1], Signal::USR1);
    }
    assert_eq!(read_after_restart(&data, "k").as_deref(), Some(&b"last"[..]));
}

/// The owner's clock is ahead of the heir's by a write that is too large to reach a paused follower.
#[test]
fn an_heir_that_has_only_deleted_outranks_the_owner_before_it() {
    let data = Scratch::create();
    {
        let (mut nodes, site) = start_pair(&data, "--lease 5s");
        let heir = Node::at(site.sandbox.addr(1), nodes[1].pid());
        let mut client = site.client(0);
        client.set("k", b"deleted");
        heir.pause();
        client.send(&[b"set large 0 0 1000000\r\n", &[7; 1_000_000][..], b"\r\n"].concat());
        wait_until("the write to begin", || site.client(0).stats().number("curr_items") == 2);
        stop(&mut nodes[0], Signal::USR1);
        heir.signal(Signal::CONT);
        site.client(1).expect(Request::line("delete k"), "DELETED");
        stop(&mut nodes[1], Signal::USR1);
    }
    assert_eq!(read_after_restart(&data, "k"), None);
}
