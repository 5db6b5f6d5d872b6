//! `hw/tune`, on a made-up host: two NUMA nodes, four CPUs and a RoCE adapter.

use std::fs;
use std::process::Command;

use super::in_repository;
use crate::harness::{Process, Scratch, fails, succeeds};

const POOLS: [&str; 2] = [
    "sys/devices/system/node/node0/hugepages/hugepages-2048kB/nr_hugepages",
    "sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages",
];
const AFFINITIES: [&str; 3] = [
    "proc/irq/9/smp_affinity_list",
    "proc/irq/10/smp_affinity_list",
    "proc/irq/11/smp_affinity_list",
];
const GOVERNOR: &str = "sys/devices/system/cpu/cpufreq/policy0/scaling_governor";
const ROCE_MODE: &str = "sys/kernel/config/rdma_cm/mlx0/ports/1/default_roce_mode";
const LIMITS: &str = "etc/security/limits.d/xorcache-root.conf";

struct Host(Scratch);

impl Host {
    fn new() -> Host {
        let host = Host(Scratch::create());
        let settings = POOLS.into_iter().chain(AFFINITIES).chain([GOVERNOR, ROCE_MODE, LIMITS]);
        settings.for_each(|path| host.write(path, "0"));
        (0..4).for_each(|cpu| host.write(&format!("sys/devices/system/cpu/cpu{cpu}/online"), "1"));
        (9..12)
            .for_each(|irq| host.write(&format!("sys/class/net/eth0/device/msi_irqs/{irq}"), ""));
        host.write("sys/devices/system/node/has_memory", "0-1");
        host.write(&GOVERNOR.replace("governor", "available_governors"), "performance powersave");
        host.write("sys/class/net/eth0/mtu", "9000");
        host.write("sys/class/infiniband/mlx0/ports/1/gid_attrs/ndevs/0", "eth0");
        host.write("dev/infiniband/rdma_cm", "");
        host
    }

    fn write(&self, path: &str, text: &str) {
        fs::create_dir_all(self.0.path(path).parent().unwrap()).unwrap();
        fs::write(self.0.path(path), text).unwrap();
    }

    fn read(&self, paths: &[&str]) -> String {
        paths.iter().map(|path| fs::read_to_string(self.0.path(path)).unwrap()).collect()
    }

    fn tune(&self, arguments: &str) -> Process {
        let mut command = Command::new("bash");
        command.arg(in_repository("hw/tune")).arg("--root").arg(self.0.path(""));
        Process::spawn(command.args(arguments.split(' ')))
    }
}

#[test]
fn a_dry_run_prints_what_the_real_one_does_once() {
    for (command, paths, expected) in [
        ("hugepages 1G", &POOLS[..], "256\n256\n"),
        ("hugepages 5M 1", &POOLS, "03\n"),
        ("irq eth0 2-3", &AFFINITIES, "2\n3\n2\n"),
        ("governor performance", &[GOVERNOR], "performance\n"),
        ("roce eth0", &[ROCE_MODE], "RoCE v2\n"),
        ("memlock root", &[LIMITS], "root - memlock unlimited\n"),
    ] {
        let host = Host::new();
        let plan = succeeds(host.tune(&format!("--dry-run {command}")));
        assert_eq!(host.read(paths), "0".repeat(paths.len()), "{command}");
        assert_eq!(succeeds(host.tune(command)), plan);
        assert_eq!(host.read(paths), expected);
        assert_eq!(succeeds(host.tune(command)), "");
    }
    let plan = succeeds(Host::new().tune("--dry-run roce eth0 3"));
    assert!(plan.contains("echo '106' >") && plan.contains("dscp-prio 26:3\n"), "{plan}");
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let host = Host::new();
    for (command, status, cause) in [
        ("hugepages 1.5G", 2, "takes a size"),
        ("hugepages 1G --dry-run", 2, "flags go before"),
        ("hugepages 1G 0 2", 1, "no NUMA node 2"),
        ("irq eth0 3-4", 1, "no CPU 4"),
        ("irq eth0 3-1", 2, "names no CPU"),
        ("irq eth1 0", 1, "no network interface eth1"),
        ("governor fast", 1, "only: performance powersave"),
        ("roce eth0 8", 2, "from 0 to 7"),
        ("memlock ../x", 2, "a user's name"),
        ("turbo", 2, "unknown command"),
    ] {
        fails(host.tune(command), status, cause);
    }
    assert_eq!(host.read(&POOLS) + &host.read(&AFFINITIES), "00000");
}
