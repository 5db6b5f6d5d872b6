//! With etcd down and a node dead, nothing fails over. Requests must end all the same.

use std::fs;
use std::net::Shutdown;
use std::os::fd::AsRawFd;

use crate::harness::{
    Client, Cluster, Deployment, Host, NODES, Reply, Request, wait_for, wait_until,
};

const TIMED_OUT: &str = "SERVER_ERROR timed out waiting for the cluster";
const KEYS: usize = 40;
const PATIENT: &str = "--give-up-after 1h";

/// Stores "0" under every key. Then those for which node 1 is the owner or a follower are stuck.
fn get_stuck(cluster: &mut Deployment) {
    let mut client = cluster.client(0);
    (0..KEYS).for_each(|key| client.set(&format!("key:{key}"), b"0"));
    cluster.etcd.kill(0);
    cluster.kill(&[1]);
}

fn for_each_key(command: impl Fn(String) -> String) -> impl Iterator<Item = Request> {
    (0..KEYS).map(move |key| Request::line(command(format!("key:{key}"))))
}

fn get_all() -> String {
    (0..KEYS).fold("get".to_owned(), |line, key| format!("{line} key:{key}")) + "\r\n"
}

#[test]
fn requests_time_out_with_an_error_and_succeed_again_once_etcd_is_back() {
    let mut cluster = Deployment::start_on(&[Host::LOOPBACK; NODES], &[Host::LOOPBACK], PATIENT);
    get_stuck(&mut cluster);
    let mut client = cluster.client(0);
    let increments = client.pipeline(for_each_key(|key| format!("incr {key} 1")));
    assert!(increments.iter().all(|it| it.is("1") || it.is(TIMED_OUT)), "{increments:?}");
    let stats = client.stats();
    let errors = increments.iter().filter(|it| it.is(TIMED_OUT)).count() as u64;
    assert!(errors > 0 && stats.number("columns_timed_out") > 0);
    assert_eq!(stats.number("request_timeouts"), errors);

    // These are refused without being sent, or they would show in the counters below.
    for (key, _) in increments.iter().enumerate().filter(|(_, it)| it.is(TIMED_OUT)) {
        client.expect(Request::line(format!("incr key:{key} 100")), TIMED_OUT);
        client.expect(Request::line(format!("get key:{key}")), TIMED_OUT);
        client.expect(Request::line(format!("mg key:{key} v q")), TIMED_OUT);
    }
    client.send(get_all().as_bytes());
    assert!(!client.read_until(&format!("{TIMED_OUT}\r\n")).contains("END"));

    cluster.etcd.restart(&[0]);
    wait_until("every key to be served", || {
        client
            .pipeline(for_each_key(|key| format!("touch {key} 0")))
            .iter()
            .all(|it| it.is("TOUCHED"))
    });
    assert_eq!(client.stats().number("columns_timed_out"), 0);
    for (key, increment) in increments.iter().enumerate() {
        let value = client.get(&format!("key:{key}")).unwrap();
        assert!(value == b"1" || (value == b"0" && increment.is(TIMED_OUT)), "{value:?}");
    }
}

fn open_files(cluster: &Deployment) -> usize {
    fs::read_dir(format!("/proc/{}/fd", cluster.nodes[0].pid())).unwrap().count()
}

#[test]
fn clients_that_gave_up_keep_nobody_out_though_requests_wait_for_ever() {
    const LIMIT: usize = 40;
    let mut cluster = Deployment::launch_with(PATIENT, &format!("--request-timeout 0 -c {LIMIT}"));
    get_stuck(&mut cluster);
    let files = open_files(&cluster);
    let leave = |input: &str| {
        let mut client = wait_for("a free place", || {
            Some(cluster.client(0)).and_then(|mut it| it.is_served().then_some(it))
        });
        client.send(input.as_bytes());
        client
    };
    // The second is more than the node takes in, so that it never reads as far as the end.
    for (count, input) in [(10 * LIMIT, get_all()), (2 * LIMIT, get_all().repeat(150))] {
        for _ in 0..count {
            let client = leave(&input);
            // The kernel would otherwise answer for the closed socket for a minute.
            forget_soon(&client);
        }
    }
    let mut patient = leave(&get_all());
    patient.socket().shutdown(Shutdown::Write).unwrap();
    wait_until("their sockets to be closed", || open_files(&cluster) <= files + 3);

    cluster.etcd.restart(&[0]);
    assert!(matches!(patient.read_reply(), Reply::Items(items) if items.len() == KEYS));
    assert!(patient.is_closed());
}

#[allow(unsafe_code)]
fn forget_soon(client: &Client) {
    let (socket, secs) = (client.socket(), 1 as libc::c_int);
    let (value, len) = ((&raw const secs).cast(), size_of_val(&secs) as libc::socklen_t);
    // SAFETY: `value` points to `len` bytes, which the call only reads.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_LINGER2, value, len)
    };
    assert_eq!(result, 0);
}
