//! Clean stops on etcd, while a column changes hands.

use crate::harness::{Nodes, Process, Request, SMALL, Scratch, Signal, Site, succeeds};

/// Two nodes and one column, which the first of `seats` owns.
fn start_pair(data: &Scratch, seats: [usize; 2], timing: &str) -> (Nodes, Site) {
    let (site, [owner, heir]) = (Site::start(1, ""), seats);
    succeeds(site.init(&format!("{SMALL} --groups 1 --node n{owner},n{heir} {timing}")));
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
    let (_nodes, site) = start_pair(data, [0, 1], "--lease 10s --give-up-after 40s");
    site.client(0).get(key)
}

/// The heir's report runs out with its lease in etcd, long before its silence is noticed.
#[test]
fn an_owner_saves_a_column_that_was_given_to_a_node_that_had_halted() {
    let data = Scratch::create();
    {
        let (mut nodes, site) = start_pair(&data, [0, 1], "--lease 60s --give-up-after 4m");
        site.client(0).set("k", b"last");
        stop(&mut nodes[1], Signal::USR1);
        stop(&mut nodes[0], Signal::TERM);
        assert!(nodes[0].stderr().contains("the view no longer needs our shard"));
    }
    assert_eq!(read_after_restart(&data, "k").as_deref(), Some(&b"last"[..]));
}

/// Either may be the owner, so that no tie between the files can be broken the right way by luck.
#[test]
fn an_heir_that_has_only_deleted_outranks_the_owner_before_it() {
    for seats @ [owner, heir] in [[0, 1], [1, 0]] {
        let data = Scratch::create();
        {
            let (mut nodes, site) = start_pair(&data, seats, "--lease 1s");
            site.client(heir).set("k", b"deleted");
            stop(&mut nodes[owner], Signal::USR1);
            site.client(heir).expect(Request::line("delete k"), "DELETED");
            stop(&mut nodes[heir], Signal::USR1);
        }
        assert_eq!(read_after_restart(&data, "k"), None, "n{owner} was the owner");
    }
}
