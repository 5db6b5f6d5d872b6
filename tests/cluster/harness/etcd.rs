//! An etcd cluster of the test's own.

use std::fs;
use std::process::Command;

use super::{Host, Process, Sandbox, Scratch, Signal, wait_for, wait_until};

/// Member i takes clients at this offset in the sandbox plus 2i, and its peers at the next.
const FIRST_PORT: usize = 390;

pub struct Etcd {
    members: Vec<Member>,
    data: Scratch,
}

struct Member {
    process: Process,
    command: Command,
    url: String,
}

impl Etcd {
    /// `members` members on loopback, each with `flags` added, ready to serve.
    /// Clients need TLS if the flags name a `--cert-file`.
    pub fn start(sandbox: &Sandbox, members: usize, flags: &str) -> Self {
        Self::start_on(sandbox, &vec![Host::LOOPBACK; members], flags)
    }

    /// One member on each of `hosts`.
    pub fn start_on(sandbox: &Sandbox, hosts: &[Host], flags: &str) -> Self {
        let data = Scratch::create();
        let scheme = if flags.contains("--cert-file") { "https" } else { "http" };
        let addr = |at: usize, port| hosts[at].with_port_of(sandbox.addr(port + 2 * at));
        let peer_url = |at| format!("http://{}", addr(at, FIRST_PORT + 1));
        let peers: Vec<_> = (0..hosts.len()).map(|at| format!("m{at}={}", peer_url(at))).collect();
        let launch = |at: usize| {
            let (url, peer) = (format!("{scheme}://{}", addr(at, FIRST_PORT)), peer_url(at));
            let args = format!(
                "--name m{at} --listen-client-urls {url} --advertise-client-urls {url} \
                 --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
                 --initial-cluster {} --unsafe-no-fsync {flags}",
                peers.join(",")
            );
            let mut command = hosts[at].command("etcd");
            command.args(args.split_whitespace());
            command.arg("--data-dir").arg(data.path(&format!("members/{at}")));
            Member { process: Process::spawn(&mut command), command, url }
        };
        let mut members: Vec<_> = (0..hosts.len()).map(launch).collect();
        members.iter_mut().for_each(Member::wait_ready);
        Self { members, data }
    }

    /// What `--etcd` takes.
    pub fn urls(&self) -> String {
        self.members.iter().map(|member| &*member.url).collect::<Vec<_>>().join(",")
    }

    /// The output of `etcdctl ARGS`, which must succeed.
    #[track_caller]
    pub fn ctl(&self, args: &str) -> String {
        let mut process = Process::spawn(&mut etcdctl(&self.urls(), args));
        assert_eq!(process.wait_exit(), Some(0), "etcdctl {args}");
        process.stdout()
    }

    /// Waits until a member says that it leads.
    pub fn leader(&self) -> usize {
        let leads = |member: &Member| {
            let status = etcdctl(&member.url, "endpoint status").output().unwrap().stdout;
            String::from_utf8_lossy(&status).split(", ").nth(4) == Some("true")
        };
        let is_leader = |member: &Member| !member.process.has_exited() && leads(member);
        wait_for("etcd to elect a leader", || self.members.iter().position(is_leader))
    }

    pub fn kill(&mut self, member: usize) {
        let process = &mut self.members[member].process;
        process.signal(Signal::KILL);
        process.wait_exit();
        println!("killed etcd member {member}");
    }

    /// Starts killed members again, with their data, and waits until they serve.
    pub fn restart(&mut self, members: &[usize]) {
        for &at in members {
            self.members[at].process = Process::spawn(&mut self.members[at].command);
        }
        members.iter().for_each(|&at| self.members[at].wait_ready());
    }
}

impl Drop for Etcd {
    /// A polite stop would wait for a leader, and the logs that etcd allocates are large.
    fn drop(&mut self) {
        for member in &mut self.members {
            member.process.signal(Signal::KILL);
        }
        self.members.clear();
        let _ = fs::remove_dir_all(self.data.path("members"));
    }
}

impl Member {
    /// Its log says so whatever TLS and passwords would ask of a probe.
    fn wait_ready(&mut self) {
        wait_until(format!("etcd at {}", self.url), || {
            assert!(!self.process.has_exited(), "etcd exited before it was ready");
            self.process.stderr().contains("ready to serve client requests")
        });
    }
}

fn etcdctl(urls: &str, args: &str) -> Command {
    let mut command = Command::new("etcdctl");
    command.args(["--command-timeout=20s", "--endpoints", urls]).args(args.split_whitespace());
    command
}
