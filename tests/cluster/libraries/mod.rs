//! Real client libraries. Each script stores, says `stored`, waits for a file to appear, and then
//! checks its values on the connections that it already has.

use std::fs;
use std::process::Command;

use crate::harness::{
    LONG_LEASE, Process, Sandbox, Scratch, Server, make_certificates, wait_until,
};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/libraries");
/// Debian's Python and pylibmc, with requirements.txt on top. `make test` makes it.
const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/python");

fn exercise(files: &Scratch, port: u16, modes: &[&str], meanwhile: impl FnOnce()) {
    let start = |mode: &&str| {
        let (program, script) =
            if mode.starts_with("dalli") { ("ruby", "check.rb") } else { (PYTHON, "check.py") };
        let args = [format!("{HERE}/{script}"), mode.to_string(), port.to_string()];
        let script = Process::spawn(Command::new(program).args(args).current_dir(files.path("")));
        // One at a time, since interpreters that start together starve the nodes of CPU.
        wait_until(mode, || script.stdout().contains("stored") || script.has_exited());
        script
    };
    let mut scripts: Vec<_> = modes.iter().map(start).collect();
    meanwhile();
    fs::write(files.path("go"), "").unwrap();
    scripts.iter_mut().for_each(|script| assert_eq!(script.wait_exit(), Some(0)));
}

#[test]
fn libraries_keep_their_values_when_two_nodes_die() {
    let server = Server::cluster(6, "--no-restart -m 32");
    let modes = ["pymemcache", "hashing", "discovery", "pylibmc", "dalli"];
    exercise(&Scratch::create(), server.addr(0).port(), &modes, || {
        server.wait_settled(2);
        server.kill(&[2, 4]);
    });
}

/// Runs `modes` against a small cluster, on the address that the certificates name.
fn exercise_guarded(files: &Scratch, flags: &str, modes: &[&str]) {
    let sandbox = Sandbox::acquire();
    let args = format!("local --code copies:2 -m 32 -l 127.0.0.2 {LONG_LEASE} {flags}");
    let mut cluster = Process::xorcache(&sandbox, &args);
    cluster.wait_ready();
    exercise(files, sandbox.addr(0).port(), modes, || ());
}

fn sasl_flags(files: &Scratch) -> String {
    fs::write(files.path("users"), "ann:secret\n").unwrap();
    format!("-S -Y {}", files.path("users").display())
}

#[test]
fn libmemcached_logs_in_by_sasl() {
    let files = Scratch::create();
    exercise_guarded(&files, &sasl_flags(&files), &["pylibmc-sasl"]);
}

#[test]
fn dalli_logs_in_by_sasl_over_openssl() {
    let files = Scratch::create();
    let flags = format!("{} {}", sasl_flags(&files), make_certificates(&files));
    exercise_guarded(&files, &flags, &["dalli-secure"]);
}
