//! What a node tells a service manager, and how it logs to a journal.

use std::fs::{self, File};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;
use std::ptr;

use crate::harness::{
    BINARY, Client, PATIENCE, Process, Sandbox, Scratch, Signal, http_body, logs, succeeds,
    wait_until,
};

/// Holds one thread of a child still, while the others run.
struct Hold(libc::pid_t);

impl Hold {
    fn on(pid: u32, name: &str) -> Hold {
        let mut threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let is_it = |it: &fs::DirEntry| {
            fs::read_to_string(it.path().join("comm")).is_ok_and(|comm| comm.trim() == name)
        };
        let hold =
            Hold(threads.find(is_it).unwrap().file_name().to_str().unwrap().parse().unwrap());
        assert!(hold.trace(libc::PTRACE_SEIZE) && hold.trace(libc::PTRACE_INTERRUPT));
        hold
    }

    #[allow(unsafe_code)]
    fn trace(&self, request: libc::c_uint) -> bool {
        let null = ptr::null_mut::<libc::c_void>();
        // SAFETY: none of the requests used here reads or writes memory.
        unsafe { libc::ptrace(request, self.0, null, null) == 0 }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.trace(libc::PTRACE_DETACH);
    }
}

#[test]
fn the_watchdog_is_fed_from_ready_to_stopping_but_not_while_a_worker_is_stuck() {
    let sandbox = Sandbox::acquire();
    let name = format!("xorcache-test-notify-{}", sandbox.addr(0).port());
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut bytes = [0; 256];
        manager.recv(&mut bytes).map(|len| String::from_utf8_lossy(&bytes[..len]).into_owned())
    };
    let expect = |state| wait_until(state, || next().unwrap().lines().any(|line| line == state));
    let mut command = Command::new(BINARY);
    command.args(["serve", "-t", "2", "-p", &sandbox.addr(0).port().to_string()]);
    command.env("NOTIFY_SOCKET", format!("@{name}")).env("WATCHDOG_USEC", "400000");
    let mut node = Process::spawn(&mut command);
    expect("READY=1");
    Client::connect(sandbox.addr(0)).set("key", b"value");
    expect("WATCHDOG=1");

    let complaints = || node.stderr().matches("worker 1 has been stuck").count();
    let hold = Hold::on(node.pid(), "worker-1");
    let wait_for_complaints = |more| {
        let wanted = complaints() + more;
        wait_until("the node to complain", || complaints() >= wanted);
    };
    wait_for_complaints(2);
    manager.set_nonblocking(true).unwrap();
    while next().is_ok() {}
    wait_for_complaints(5);
    assert_eq!(next().ok(), None);

    manager.set_nonblocking(false).unwrap();
    drop(hold);
    expect("WATCHDOG=1");
    node.signal(Signal::TERM);
    expect("STOPPING=1");
    succeeds(node);
}

#[test]
fn a_node_with_a_stuck_worker_is_neither_ready_nor_in_the_end_alive() {
    let sandbox = Sandbox::acquire();
    let admin = sandbox.addr(100);
    let mut node = Process::xorcache(&sandbox, &format!("serve -t 2 --admin {admin}"));
    node.wait_ready();
    let hold = Hold::on(node.pid(), "worker-1");
    for route in ["/readyz", "/healthz"] {
        wait_until(route, || http_body(admin, route) == "a worker is stuck\n");
    }
    drop(hold);
    wait_until("readiness", || http_body(admin, "/readyz") == "ready\n");
    assert_eq!(http_body(admin, "/healthz"), "ok\n");
}

#[test]
fn lines_have_a_priority_and_no_time_only_if_they_go_to_the_journal() {
    let (sandbox, files) = (Sandbox::acquire(), Scratch::create());
    let journal = File::create(files.path("journal")).unwrap().metadata().unwrap();
    let serve = |redirection: &str| {
        let script = format!("exec {BINARY} -p {} {redirection}", sandbox.addr(0).port());
        let stream = format!("{}:{}", journal.dev(), journal.ino());
        Process::spawn(Command::new("sh").args(["-c", &script]).env("JOURNAL_STREAM", stream))
    };
    logs(&serve(""), "Z  WARN standalone: this is a single unprotected cache");
    serve(&format!("2>>{}", files.path("journal").display())).wait_ready();
    let lines = fs::read_to_string(files.path("journal")).unwrap();
    assert!(lines.starts_with("<4>standalone: this is a single unprotected cache"), "{lines}");
}
