//! What `/proc` and `/sys` say of this machine and this process.

use std::fs;
use std::os::unix::fs::MetadataExt;

const HUGE_PAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB";
const CAP_IPC_LOCK: u64 = 1 << 14;
/// The inode of the pid namespace that the kernel starts with: `PROC_PID_INIT_INO`.
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

/// Empty if it cannot be read.
fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}

/// The first word after `name`, on the line that starts with it.
fn word_after<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()
}

fn bytes_after(text: &str, name: &str) -> Option<u64> {
    Some(word_after(text, name)?.parse::<u64>().ok()? << 10)
}

/// Random, and new at each boot.
pub fn boot_id() -> Option<String> {
    Some(read("/proc/sys/kernel/random/boot_id")).filter(|id| !id.is_empty())
}

pub fn pid_namespace() -> Option<u64> {
    Some(fs::metadata("/proc/self/ns/pid").ok()?.ino())
}

/// The same at each boot. `None` in a container. It is a hash, since the machine's id is private.
pub fn host_id() -> Option<u64> {
    let (id, name) = (read("/etc/machine-id"), read("/proc/sys/kernel/hostname"));
    (id.len() == 32 && pid_namespace()? == FIRST_PID_NAMESPACE)
        .then(|| xxhash_rust::xxh3::xxh3_64(format!("xorcache {id} {name}").as_bytes()))
}

/// Such as `6.1.0-18-amd64`.
pub fn kernel_release() -> String {
    read("/proc/sys/kernel/osrelease")
}

/// Whether a kernel has all of io_uring that workers use. One with a strange name is given a try.
pub fn is_recent_enough(release: &str) -> bool {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    !matches!((numbers.next(), numbers.next()), (Some(Ok(a)), Some(Ok(b))) if (a, b) < (6, 1))
}

pub fn memory_bytes() -> Option<u64> {
    bytes_after(&read("/proc/meminfo"), "MemTotal:")
}

/// This process's memory. The kernel leaves reserved huge pages out of its resident set.
pub fn resident_bytes() -> u64 {
    let status = read("/proc/self/status");
    ["VmRSS:", "HugetlbPages:"].iter().filter_map(|name| bytes_after(&status, name)).sum()
}

/// The pool of 2 MiB pages, whether they are in use or not.
pub fn reserved_huge_bytes() -> u64 {
    read(&format!("{HUGE_PAGES}/nr_hugepages")).parse::<u64>().unwrap_or(0) << 21
}

pub fn has_transparent_huge_pages() -> bool {
    let modes = read("/sys/kernel/mm/transparent_hugepage/enabled");
    !modes.is_empty() && !modes.contains("[never]")
}

/// How much memory this process may lock. `None`: any amount.
pub fn memlock_bytes() -> Option<u64> {
    let status = read("/proc/self/status");
    let rights = word_after(&status, "CapEff:").and_then(|hex| u64::from_str_radix(hex, 16).ok());
    let limit = word_after(&read("/proc/self/limits"), "Max locked memory")?.parse().ok();
    limit.filter(|_| rights.unwrap_or(0) & CAP_IPC_LOCK == 0)
}

/// Linux can from 6.16 on, and then heeds no limit on their size.
pub fn sends_core_dumps_to_socket() -> bool {
    read("/proc/sys/kernel/core_pattern").starts_with('@')
}

/// What sets a CPU's frequency. `None` where Linux does not, as in most virtual machines.
pub fn governor(cpu: usize) -> Option<String> {
    let name = read(&format!("/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"));
    (!name.is_empty()).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_found_by_their_names() {
        assert_eq!(bytes_after("VmHWM:\t9 kB\nVmRSS:\t   12 kB\n", "VmRSS:"), Some(12 << 10));
        assert_eq!(bytes_after("VmRSS:\n", "VmRSS:"), None);
        assert!((1 << 20..memory_bytes().unwrap()).contains(&resident_bytes()));
    }

    #[test]
    fn kernels_are_compared_by_number() {
        let releases = ["5.15.0-91-generic", "6.0.19", "6.1.0-18-amd64", "6.12", "10.0", "odd"];
        assert_eq!(releases.map(is_recent_enough), [false, false, true, true, true, true]);
    }
}
