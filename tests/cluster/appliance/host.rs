//! What a node does to its host: to boot, to the figures of load, and when it crashes.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use super::read;
use crate::harness::{BINARY, Process, Sandbox, Scratch, Server, wait_for};

#[test]
fn boot_starts_the_node_but_does_not_wait_for_it() {
    let units = Scratch::create();
    let unit = read("systemd/xorcache.service").replace("/usr/bin/xorcache", BINARY);
    fs::write(units.path("xorcache.service"), unit).unwrap();
    fs::create_dir(units.path("multi-user.target.wants")).unwrap();
    symlink("../xorcache.service", units.path("multi-user.target.wants/xorcache.service")).unwrap();
    // At this level it prints each unit's dependencies, with those that systemd has added.
    let dependencies = |unit| {
        let mut command = Command::new("systemd-analyze");
        command.args(["verify", "--man=no", unit]).env("SYSTEMD_LOG_LEVEL", "debug");
        command.env("SYSTEMD_UNIT_PATH", format!("{}:", units.path("").display()));
        let mut analysis = Process::spawn(&mut command);
        analysis.wait_exit();
        analysis.stdout()
    };
    let boot = dependencies("multi-user.target");
    assert!(boot.contains("Wants: xorcache.service"));
    assert!(!boot.contains("After: xorcache.service"));
    let node = dependencies("xorcache.service");
    for usual in ["After: basic.target", "Conflicts: shutdown.target", "Before: shutdown.target"] {
        assert!(node.contains(usual), "{usual}");
    }
}

#[test]
fn an_idle_worker_does_not_count_as_waiting_for_a_disk() {
    if !io_uring::IoUring::new(1).unwrap().params().is_feature_no_iowait() {
        return eprintln!("NOT TESTED: only Linux 6.15 and later can be told so");
    }
    let server = Server::standalone("-t 1");
    let threads = format!("/proc/{}/task", server.nodes[0].pid());
    let flags = wait_for("the worker to sleep in io_uring_enter", || {
        fs::read_dir(&threads).unwrap().flatten().find_map(|thread| {
            let call = fs::read_to_string(thread.path().join("syscall")).ok()?;
            let [number, _, _, "0x1", flags, ..] = call.split(' ').collect::<Vec<_>>()[..] else {
                return None;
            };
            let flags = u32::from_str_radix(flags.strip_prefix("0x")?, 16).ok();
            flags.filter(|_| number.parse() == Ok(libc::SYS_io_uring_enter))
        })
    });
    assert_ne!(flags & io_uring::EnterFlags::NO_IOWAIT.bits(), 0);
}

/// Where dumps go is a setting of the whole machine, so real ones are tried in `guest.rs`.
#[test]
fn a_core_limit_of_0_becomes_the_1_that_also_stops_piped_dumps() {
    let pattern = fs::read_to_string("/proc/sys/kernel/core_pattern").unwrap();
    if pattern.starts_with('@') {
        return eprintln!("NOT TESTED: dumps go to a socket here, which no limit stops");
    }
    for (given, expected) in [("0", "1"), ("4096", "4096")] {
        let sandbox = Sandbox::acquire();
        let mut command = Command::new("prlimit");
        command.args([&format!("--core={given}:4096"), BINARY, "-t", "1", "-p"]);
        let mut node = Process::spawn(command.arg(sandbox.addr(0).port().to_string()));
        node.wait_ready();
        let limits = fs::read_to_string(format!("/proc/{}/limits", node.pid())).unwrap();
        let limit = limits.lines().find_map(|line| line.strip_prefix("Max core file size"));
        assert_eq!(limit.unwrap().split_whitespace().next(), Some(expected));
    }
}
