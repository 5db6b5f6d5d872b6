//! What takes a kernel of its own, besides RDMA. `make test-rdma` runs it in `hw/softroce-vm`.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use crate::harness::{BINARY, Process, Sandbox, Signal};

#[test]
#[ignore = "changes the kernel's settings, and so needs the guest: make test-rdma"]
fn no_core_is_piped_to_a_program_unless_the_limit_allows_one() {
    assert!(env::var_os("SOFTROCE_IP").is_some(), "this test runs only under hw/softroce-vm");
    for (setting, value) in [
        // The program runs outside the guest's chroot, and the dying process waits for it.
        ("kernel/core_pattern", "|/bin/busybox touch /host/run/dumped-%p"),
        ("kernel/core_pipe_limit", "1"),
        // As systemd-coredump and apport set it: also after a change of user.
        ("fs/suid_dumpable", "2"),
    ] {
        fs::write(format!("/proc/sys/{setting}"), value).unwrap();
    }
    let is_dumped = |(limits, flags): (&str, &str)| {
        let sandbox = Sandbox::acquire();
        let args = format!("--core={limits} {BINARY} {flags} -p {}", sandbox.addr(0).port());
        let mut process = Process::spawn(Command::new("prlimit").args(args.split_whitespace()));
        process.wait_ready();
        process.signal(Signal::ABORT);
        assert_eq!(process.wait_exit(), None);
        Path::new(&format!("/run/dumped-{}", process.pid())).exists()
    };
    let cases = [
        ("unlimited:unlimited", "-t 1"),
        ("0:unlimited", "-t 1"),
        ("0:0", "-t 1"),
        ("0:0", "-t 1 -u nobody"),
        ("0:0", "local --code copies:2 -m 16 --lease 10s"),
    ];
    assert_eq!(cases.map(is_dumped), [true, false, false, false, false]);
}
