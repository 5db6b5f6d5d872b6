//! Starting, refusing to start, and stopping.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::{env, thread};

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::harness::{Node, Process, Sandbox, Server, Signal, wait_until};

#[test]
fn a_new_cluster_is_whole_and_each_node_is_a_process() {
    let server = Server::cluster(6, "-m 32");
    let mut pids: BTreeSet<u32> = server.nodes.iter().map(Node::pid).collect();
    pids.insert(server.process.pid());
    assert_eq!(pids.len(), 7);
    server.wait_settled(2);
}

#[test]
fn bad_usage_exits_with_2_and_names_the_cause() {
    let sandbox = Sandbox::acquire();
    for (args, cause) in [
        ("frobnicate", "frobnicate"),
        ("local --frobnicate", "--frobnicate"),
        ("local --code xor:4", "xor:4"),
        ("local --code rdp:4+3", "rdp"),
        ("local --code rdp:4+2 --nodes 5", "nodes"),
        ("local --lease soon", "soon"),
        ("local -m 0", "-m"),
        ("serve -m lots", "lots"),
        ("serve -t 0", "-t"),
    ] {
        let mut process = Process::xorcache(&sandbox, args);
        assert_eq!(process.wait_exit(), Some(2), "xorcache {args}");
        assert!(process.stderr().contains(cause), "xorcache {args} does not mention {cause}");
    }
}

#[test]
fn a_taken_port_exits_with_1_and_names_the_port() {
    for (args, node) in [("serve -m 32", 0), ("local -m 32", 0), ("local -m 32", 3)] {
        let sandbox = Sandbox::acquire();
        let addr = sandbox.addr(node);
        let _taken = TcpListener::bind(addr).unwrap();
        let mut process = Process::xorcache(&sandbox, args);
        assert_eq!(process.wait_exit(), Some(1), "xorcache {args}");
        assert!(process.stderr().contains(&addr.port().to_string()), "the port is not named");
    }
}

#[test]
fn sigterm_and_sigint_stop_everything_with_0() {
    fn check(mut server: Server, signal: Signal) {
        // An open connection must not hold up the exit.
        let mut client = server.client(0);
        client.set("key", b"value");
        server.process.signal(signal);
        assert_eq!(server.process.wait_exit(), Some(0), "after {signal:?}");
        assert_eq!(server.live_nodes(), [0; 0], "nodes left after {signal:?}");
        assert!(client.is_closed());
    }
    for signal in [Signal::TERM, Signal::INT] {
        check(Server::standalone("-m 32 -t 2"), signal);
        check(Server::cluster(6, "-m 32"), signal);
    }
}

#[test]
fn no_node_outlives_a_killed_supervisor() {
    let mut server = Server::cluster(6, "-m 32");
    server.process.signal(Signal::KILL);
    wait_until("the nodes to exit", || server.live_nodes().is_empty());
}

#[test]
fn blocked_io_uring_is_explained() {
    let sandbox = Sandbox::acquire();
    // A seccomp filter binds only the thread that installs it, and that thread's children.
    let check = || {
        block_io_uring();
        for args in ["serve -m 32", "local -m 32"] {
            let mut process = Process::xorcache(&sandbox, args);
            assert_eq!(process.wait_exit(), Some(1), "xorcache {args}");
            assert!(process.stderr().contains("io_uring"), "io_uring is not named");
            assert!(!process.stderr().contains("panicked"), "a panic is no explanation");
        }
    };
    thread::scope(|scope| scope.spawn(check).join()).unwrap();
}

/// Does what Docker's default profile does.
fn block_io_uring() {
    let calls = [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];
    let filter = SeccompFilter::new(
        calls.into_iter().map(|call| (call, Vec::new())).collect(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
        env::consts::ARCH.try_into().unwrap(),
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    seccompiler::apply_filter(&program).unwrap();
}
