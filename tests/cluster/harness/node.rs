//! One node's process, as found through `stats`.

use std::fs;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::{Client, wait_until};

/// Signals go through a pidfd, so they cannot reach a stranger that has inherited the pid.
pub struct Node {
    pid: u32,
    pidfd: OwnedFd,
}

impl Node {
    /// The process that serves `addr`, which must be `launcher` or a child of it.
    pub fn at(addr: SocketAddr, launcher: u32) -> Self {
        let pid = Client::connect(addr).stats().number("pid") as u32;
        let pidfd = pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty()).unwrap();
        let is_ours = pid == launcher || proc_status(pid, "PPid") == launcher as usize;
        assert!(is_ours, "{addr} reports pid {pid}, which this test did not start");
        Self { pid, pidfd }
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    pub fn kill(&self) {
        self.signal(Signal::KILL);
    }

    pub fn signal(&self, signal: Signal) {
        pidfd_send_signal(&self.pidfd, signal).expect("the node was dead already");
    }

    /// Sends SIGSTOP, and waits until it has taken effect.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        let status = || fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap();
        wait_until("the node to stop", || status().contains("(stopped)"));
        println!("paused pid {}", self.pid);
    }

    pub fn is_alive(&self) -> bool {
        let mut fds = [PollFd::new(&self.pidfd, PollFlags::IN)];
        poll(&mut fds, Some(&Timespec::default())).unwrap() == 0
    }

    /// The highest RSS so far, plus reserved huge pages, which RSS leaves out.
    pub fn peak_memory_bytes(&self) -> usize {
        (proc_status(self.pid, "VmHWM") + proc_status(self.pid, "HugetlbPages")) * 1024
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = pidfd_send_signal(&self.pidfd, Signal::KILL);
    }
}

fn proc_status(pid: u32, field: &str) -> usize {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    let value = value.unwrap_or_else(|| panic!("no {field} for pid {pid}: has it died?"));
    value.split_whitespace().next().unwrap().parse().unwrap()
}
