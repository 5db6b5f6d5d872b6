//! memcached's command line, and Debian's file of it.

use std::fs;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::UnixStream;

use rustix::process::{Pid, PidfdFlags, getuid, pidfd_open, pidfd_send_signal};

use super::{ask, path, refused, run, write};
use crate::harness::{
    BINARY, Client, Process, Request, Sandbox, Scratch, Server, Signal, wait_until,
};

const NO_IPV6: &[u8] = b"\nWARNING: IPv6 IS NOT TESTED, because this machine has no ::1\n";

#[test]
fn under_the_name_memcached_it_takes_memcacheds_flags() {
    let (sandbox, files) = (Sandbox::acquire(), Scratch::create());
    let memcached = path(&files, "memcached");
    symlink(BINARY, &memcached).unwrap();
    let mut version = run(&memcached, "-V");
    assert_eq!(version.wait_exit(), Some(0));
    assert!(version.stdout().starts_with("memcached 1.6."));

    let flags = "-m32 -t 1 -U 0 -FCXA -B ascii -b 16 -R 20 -f 1.1 -o modern,no_lru_crawler";
    let mut server = run(&memcached, &format!("--port={} {flags}", sandbox.addr(0).port()));
    server.wait_ready();
    for ignored in ["-R", "-f", "-o modern", "-o no_lru_crawler"] {
        assert!(server.stderr().contains(&format!("{ignored} is ignored")), "{ignored}");
    }
    server.signal(Signal::HUP);
    let mut client = Client::connect(sandbox.addr(0));
    client.set("key", b"value");
    client.expect(Request::line("flush_all"), "CLIENT_ERROR flush_all not allowed");
    client.expect(Request::line("lru_crawler metadump all"), "ERROR metadump not allowed");
    assert_eq!(client.call(Request::line("gets key")).into_item().unwrap().cas, Some(0));
    client.send(b"shutdown\r\n");
    assert_eq!(server.wait_exit(), Some(0));
}

#[test]
fn what_is_not_supported_is_refused_by_name() {
    for (flags, cause) in [
        ("-U 11211", "UDP"),
        ("-D :", "-D: "),
        ("-e /dev/shm/cache", "-e: "),
        ("-o idle_timeout=60", "idle_timeout is not supported"),
        ("-o ext_path=/cache:1G", "external storage"),
        ("-o hashpowr=20", "did you mean hashpower?"),
        ("-a 999", "octal"),
        ("-p 0", "needs -s"),
        ("-S", "MEMCACHED_SASL_PWDB"),
        ("-Z", "ssl_chain_cert"),
    ] {
        refused(flags, 2, cause);
    }
}

#[test]
fn it_listens_on_several_addresses_and_on_ipv6() {
    let mut ips = vec![IpAddr::from([127, 0, 0, 2])];
    match TcpListener::bind((Ipv6Addr::LOCALHOST, 0)) {
        Ok(_) => ips.push(Ipv6Addr::LOCALHOST.into()),
        // Not `eprintln!`, whose output a passing test hides.
        Err(_) => io::stderr().write_all(NO_IPV6).unwrap(),
    }
    let list: Vec<_> = ips.iter().map(IpAddr::to_string).collect();
    let server = Server::standalone(&format!("-t 1 -l 127.0.0.1 -l {}", list.join(",")));
    server.client(0).set("key", b"value");
    for ip in ips {
        let mut client = Client::connect(SocketAddr::new(ip, server.addr(0).port()));
        assert_eq!(client.get("key").unwrap(), b"value");
    }
}

#[test]
fn a_unix_socket_takes_the_place_of_tcp_and_of_a_dead_nodes_socket() {
    let (sandbox, files) = (Sandbox::acquire(), Scratch::create());
    let socket = path(&files, "s");
    let flags = format!("-t 2 -s {socket} -a 0660");
    for signal in [Signal::KILL, Signal::TERM] {
        let mut server = Process::xorcache(&sandbox, &flags);
        server.wait_ready();
        assert_eq!(fs::metadata(&socket).unwrap().mode() & 0o777, 0o660);
        assert!(TcpStream::connect(sandbox.addr(0)).is_err());
        refused(&flags, 1, "another process listens on it");
        assert_eq!(ask(UnixStream::connect(&socket).unwrap(), "add k 0 0 1\r\nv"), "STORED");
        assert_eq!(ask(UnixStream::connect(&socket).unwrap(), "mg k s"), "HD s1");
        server.signal(signal);
        server.wait_exit();
        assert_eq!(fs::exists(&socket).unwrap(), signal == Signal::KILL);
    }
    write(&files, "s", "precious");
    refused(&flags, 1, "not a socket");
    assert_eq!(fs::read(&socket).unwrap(), b"precious");
}

/// Kills a process that is not our child, if the test fails.
struct Daemon(OwnedFd);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = pidfd_send_signal(&self.0, Signal::KILL);
    }
}

#[test]
fn a_daemon_has_its_port_and_pid_file_when_the_command_returns() {
    let (sandbox, files) = (Sandbox::acquire(), Scratch::create());
    let (pid_file, log) = (path(&files, "pid"), path(&files, "log"));
    let flags = format!("-d -t 1 -P {pid_file} --logfile {log}");
    assert_eq!(Process::xorcache(&sandbox, &flags).wait_exit(), Some(0));
    let pid: i32 = fs::read_to_string(&pid_file).unwrap().trim().parse().unwrap();
    let daemon = Daemon(pidfd_open(Pid::from_raw(pid).unwrap(), PidfdFlags::empty()).unwrap());
    assert_eq!(Client::connect(sandbox.addr(0)).stats().number("pid"), pid as u64);
    refused(&format!("{flags} -p {}", sandbox.addr(0).port()), 1, "cannot listen");

    pidfd_send_signal(&daemon.0, Signal::TERM).unwrap();
    wait_until("the pid file to go", || !fs::exists(&pid_file).unwrap());
    assert!(fs::read_to_string(log).unwrap().contains("stopping on SIGTERM"));
}

#[test]
fn debians_file_works_as_shipped_and_as_windows_saves_it() {
    let files = Scratch::create();
    // The package's own copy, since /etc/memcached.conf may have been edited.
    let shipped = "/usr/share/memcached/memcached.conf.default";
    let text = fs::read_to_string(shipped).expect("`make test` installs memcached");
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [shipped.into(), write(&files, "bom", windows), write(&files, "utf16", utf16)] {
        // A memcached on this machine keeps its pid file.
        let server = Server::standalone(&format!("--config {file} -P {}", path(&files, "pid")));
        assert_eq!(server.client(0).stats().number("limit_maxbytes"), 64 << 20);
        let status = fs::read_to_string(format!("/proc/{}/status", server.process.pid())).unwrap();
        assert!(!getuid().is_root() || !status.contains("Uid:\t0\t"), "still root");
    }
    let wrong = write(&files, "wrong", "-d\r\n\r\n-m plenty\r\n");
    refused(&format!("--config {wrong}"), 2, "wrong, line 3: invalid value 'plenty'");
}

#[test]
fn clients_must_log_in_as_a_user_of_the_auth_file() {
    let (sandbox, files) = (Sandbox::acquire(), Scratch::create());
    write(&files, "users", "\u{feff}ann:one\r\n\r\nbob:two:2\r\n");
    let config = write(&files, "config", "auth-file = 'users'\nextended = ['modern']\nthreads = 1");
    let mut server = Process::xorcache(&sandbox, &format!("--config {config}"));
    server.wait_ready();
    let mut client = Client::connect(sandbox.addr(0));
    client.expect(Request::line("get key"), "CLIENT_ERROR unauthenticated");
    client.expect(Request::set("login", b"bob one"), "CLIENT_ERROR authentication failure");
    client.set("login", b"bob two:2");
    assert_eq!(client.get("login"), None);
    client.expect(Request::line("shutdown"), "ERROR: shutdown not enabled");

    refused(&format!("-Y {}", write(&files, "bad", "ann:one\nbob")), 2, "bad, line 2: expected");
    refused(&format!("-Y {}", write(&files, "empty", "\n")), 2, "names no user");
}
