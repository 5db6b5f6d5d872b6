//! Hosts with a network namespace each, and links between them that nftables can cut.
//!
//! The test runs itself again in new user, pid and network namespaces. So it needs no privileges,
//! cannot touch the machine's network, and leaves nothing behind. Its own namespace routes between
//! the hosts, and its clients reach each of them whatever is cut.

use std::net::Ipv4Addr;
use std::process::Command;
use std::{env, fs, thread};

use super::{Host, Process, Sandbox, wait_until};

const INSIDE: &str = "XORCACHE_TEST_IN_NAMESPACES";
const UNSHARE: &str = "--user --map-root-user --net --pid --fork --kill-child --mount-proc";

pub struct Network {
    pub hosts: Vec<Host>,
    /// Each keeps one host's namespace alive.
    _holders: Vec<Process>,
}

impl Network {
    /// Runs `test` on a network of `hosts` hosts. It must be all that the calling test does.
    pub fn run(hosts: usize, test: impl FnOnce(&Self)) {
        match env::var_os(INSIDE) {
            Some(_) => test(&Self::build(hosts)),
            None => run_again_inside(),
        }
    }

    /// Drops every packet from any of `from` to any of `to`.
    pub fn block(&self, from: &[Host], to: &[Host]) {
        let set = |hosts: &[Host]| hosts.iter().map(|h| format!("{},", h.ip)).collect::<String>();
        let rule = format!("ip saddr {{ {} }} ip daddr {{ {} }} drop", set(from), set(to));
        shell(Host::LOOPBACK, &format!("nft add rule ip cuts links '{rule}'"));
        println!("{rule}");
    }

    /// Parts `side` from all other hosts.
    pub fn isolate(&self, side: &[Host]) {
        let rest: Vec<_> = self.hosts.iter().copied().filter(|h| !side.contains(h)).collect();
        self.block(side, &rest);
        self.block(&rest, side);
    }

    pub fn heal(&self) {
        shell(Host::LOOPBACK, "nft flush chain ip cuts links");
        println!("healed the network");
    }

    fn build(hosts: usize) -> Self {
        let routes = fs::read_to_string("/proc/net/route").unwrap();
        assert!(routes.lines().count() <= 1, "{INSIDE} is set, but this is no new namespace");
        shell(
            Host::LOOPBACK,
            "ip link set dev lo up
             echo 1 > /proc/sys/net/ipv4/ip_forward
             nft add table ip cuts
             nft add chain ip cuts links '{ type filter hook forward priority 0; }'",
        );
        let (hosts, holders) = (0..hosts as u8).map(add_host).unzip();
        Self { hosts, _holders: holders }
    }
}

fn add_host(number: u8) -> (Host, Process) {
    let holder = Process::spawn(Command::new("unshare").args(["--net", "sleep", "infinity"]));
    let pid = holder.pid();
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
    wait_until("a new namespace", || namespace(&pid.to_string()) != namespace("self"));

    let [router, ip] = [1, 2].map(|last| Ipv4Addr::new(10, 0, number, last));
    let host = Host { ip: ip.into(), namespace_pid: Some(pid) };
    let near_end = format!(
        "ip link add name host{number} type veth peer name eth0 netns {pid}
         ip address add {router}/24 dev host{number}
         ip link set dev host{number} up"
    );
    let far_end = format!(
        "ip link set dev lo up
         ip address add {ip}/24 dev eth0
         ip link set dev eth0 up
         ip route add default via {router}"
    );
    shell(Host::LOOPBACK, &near_end);
    shell(host, &far_end);
    (host, holder)
}

fn shell(host: Host, script: &str) {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin\n{script}");
    let mut shell = Process::spawn(host.command("sh").args(["-ec", &script]));
    assert_eq!(shell.wait_exit(), Some(0), "{script}");
}

fn run_again_inside() {
    let _turn = Sandbox::acquire();
    let test = thread::current().name().expect("a test's thread has its name").to_owned();
    let mut command = Command::new("unshare");
    command.args(UNSHARE.split(' ')).arg(env::current_exe().unwrap()).env(INSIDE, "1");
    let output = command.args(["--exact", &test, "--nocapture"]).output().expect("no `unshare`");
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|log| String::from_utf8_lossy(log));
    // The panic first: the logs that follow it are long.
    println!("{stderr}{stdout}");
    assert!(
        stdout.contains("running 1 test"),
        "this test needs user namespaces, which are denied here: see docs/testing.md"
    );
    assert!(output.status.success(), "failed in its namespaces");
}
