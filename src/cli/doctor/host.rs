//! Checks of the machine. Each judges figures that it is handed, so tests can hand it any.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::finding::{Finding, Report, failure, ok, warning};
use crate::cluster::Spec;
use crate::server::Config;
use crate::sys::{self, Transport, machine};

const MIB: u64 = 1 << 20;
/// An arena is rounded up to one, and the rings of an RDMA link fill one.
const HUGE_PAGE_BYTES: u64 = 2 * MIB;
/// Those rings, and the link's queues.
const LOCKED_BYTES_PER_LINK: u64 = HUGE_PAGE_BYTES + MIB / 4;

/// What the node asks of its machine. Zero: not known.
#[derive(Default)]
pub struct Needs {
    workers: usize,
    memory_bytes: u64,
    shards: u64,
    links: u64,
    transport: Transport,
    peer_ip: Option<IpAddr>,
}

impl Needs {
    pub fn of(config: &Config, memory_bytes: Option<u64>) -> Needs {
        Needs {
            workers: config.workers.into(),
            memory_bytes: memory_bytes.unwrap_or(0),
            shards: config.workers.into(),
            links: 0,
            transport: config.transport,
            peer_ip: config.peer_addresses.first().map(SocketAddr::ip),
        }
    }

    pub fn follow(&mut self, spec: &Spec, nodes: usize) {
        self.memory_bytes = spec.memory_bytes;
        self.shards = spec.memory_bytes / spec.limits.quota_bytes.max(1);
        self.links = u64::from(spec.lanes) * (nodes as u64).saturating_sub(1);
    }
}

pub fn check(needs: &Needs, report: &mut Report) {
    report.add("kernel", kernel(&machine::kernel_release()));
    report.add("io_uring", io_uring(sys::check_io_uring()));
    if let Some(total_bytes) = machine::memory_bytes() {
        report.add("memory", memory(needs, total_bytes));
    }
    let has_transparent = machine::has_transparent_huge_pages();
    report.add("huge pages", huge_pages(needs, machine::reserved_huge_bytes(), has_transparent));
    let allowed = sys::process::allowed_cpus();
    let governors = allowed.iter().take(needs.workers).filter_map(|&cpu| machine::governor(cpu));
    report.add("CPUs", cpus(needs, allowed.len(), &Vec::from_iter(governors)));

    let device = sys::check_rdma(needs.peer_ip.unwrap_or([0; 4].into()));
    let may_use_rdma = match needs.transport {
        Transport::Auto => !matches!(&device, Err(cause) if is_absent(cause)),
        Transport::Tcp => false,
        Transport::Rdma => true,
    };
    report.add("RDMA", rdma(needs.transport, device));
    report.add("memlock", memlock(needs, may_use_rdma, machine::memlock_bytes()));
}

fn kernel(release: &str) -> Finding {
    if machine::is_recent_enough(release) {
        ok(format!("Linux {release}"))
    } else {
        failure(format!("Linux {release} is too old"), "upgrade to Linux 6.1 or later")
    }
}

fn io_uring(trial: io::Result<()>) -> Finding {
    let Err(error) = trial else { return ok("a worker's ring can be made") };
    let text = error.to_string();
    let (fault, advice) = text.split_once(". ").unwrap_or((&text, "allow io_uring"));
    failure(fault, advice)
}

fn memory(needs: &Needs, total_bytes: u64) -> Finding {
    let (total, needed) = (total_bytes / MIB, needs.memory_bytes / MIB);
    let text = format!("the node takes up to {needed} of {total} MiB");
    let fix = "add memory, or use a lower -m: connections and the kernel need their share";
    match needed {
        0 => ok(format!("{total} MiB")),
        _ if needed > total => failure(text, fix),
        _ if needed > total / 10 * 9 => warning(text, fix),
        _ => ok(text),
    }
}

fn huge_pages(needs: &Needs, reserved_bytes: u64, has_transparent: bool) -> Finding {
    let wanted_bytes = needs.memory_bytes + (needs.shards + needs.links) * HUGE_PAGE_BYTES;
    let (reserved, wanted) = (reserved_bytes / MIB, wanted_bytes.div_ceil(MIB));
    let size = if needs.memory_bytes > 0 { format!("{wanted}M") } else { "SIZE".into() };
    let fix = format!("xorcache-tune hugepages {size}, and HUGE_PAGES in /etc/default/xorcache");
    match reserved {
        0 if has_transparent => ok("transparent ones; none are reserved"),
        0 => warning("none are reserved, and transparent ones are off", fix),
        _ if reserved < wanted => warning(format!("{reserved} MiB are reserved, too few"), fix),
        _ => ok(format!("{reserved} MiB are reserved")),
    }
}

fn cpus(needs: &Needs, allowed: usize, governors: &[String]) -> Finding {
    let text = format!("workers: {}, CPUs: {allowed}", needs.workers);
    match governors.iter().find(|&governor| governor != "performance") {
        _ if needs.workers > allowed => {
            warning(text + "; no worker is pinned", format!("threads = {allowed}, or -t {allowed}"))
        }
        Some(governor) => warning(
            format!("{text}; the governor {governor} may slow them"),
            "xorcache-tune governor performance, and GOVERNOR in /etc/default/xorcache",
        ),
        None => ok(text),
    }
}

/// Whether the host or the build has no RDMA at all, rather than one that is amiss.
fn is_absent(cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::Unsupported
}

fn rdma(transport: Transport, device: io::Result<()>) -> Finding {
    let fix = "the set-up in rdma.md, with --peer on the device's address; or --transport tcp";
    match (transport, device) {
        (Transport::Tcp, _) => ok("not wanted"),
        (_, Ok(())) => ok("a device is up at the peer address"),
        (Transport::Rdma, Err(cause)) => failure(cause, fix),
        (_, Err(cause)) if is_absent(&cause) => ok(format!("links use TCP: {cause}")),
        (_, Err(cause)) => warning(format!("links fall back to TCP: {cause}"), fix),
    }
}

fn memlock(needs: &Needs, may_use_rdma: bool, limit_bytes: Option<u64>) -> Finding {
    let Some(limit_bytes) = limit_bytes else { return ok("no limit") };
    let (limit, needed) = (limit_bytes >> 10, (needs.links.max(1) * LOCKED_BYTES_PER_LINK) >> 10);
    let text = format!("{limit} KiB, but the links need {needed}");
    let fix =
        "use the systemd unit, which lifts it; or xorcache-tune memlock USER, and log in again";
    match needs.transport {
        _ if !may_use_rdma => ok(format!("{limit} KiB; only RDMA needs more")),
        _ if limit >= needed => ok(format!("{limit} KiB")),
        Transport::Rdma => failure(text, fix),
        _ => warning(text, fix),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needs(transport: Transport) -> Needs {
        let memory_bytes = 1000 * MIB;
        Needs { workers: 4, memory_bytes, shards: 24, links: 20, transport, peer_ip: None }
    }

    #[test]
    fn each_finding_has_its_level_and_its_fix() {
        let (auto, only_rdma) = (&needs(Transport::Auto), &needs(Transport::Rdma));
        let absent = || Err(io::ErrorKind::Unsupported.into());
        let down = || Err(io::Error::other("port down"));
        let governors = ["performance".into(), "powersave".into()];
        for (finding, mark, words) in [
            (kernel("5.15.0"), "FAIL", "fix: upgrade"),
            (io_uring(Err(io::Error::other("denied. Allow it"))), "FAIL", "fix: Allow it"),
            (memory(auto, 999 * MIB), "FAIL", "1000 of 999 MiB"),
            (memory(auto, 1050 * MIB), "warn", "lower -m"),
            (memory(auto, 1200 * MIB), "ok", "1000 of 1200 MiB"),
            (huge_pages(auto, 0, true), "ok", "transparent"),
            (huge_pages(auto, 0, false), "warn", "hugepages 1088M"),
            (huge_pages(auto, 1086 * MIB, true), "warn", "hugepages 1088M"),
            (huge_pages(auto, 1088 * MIB, false), "ok", "1088 MiB"),
            (cpus(auto, 2, &[]), "warn", "threads = 2"),
            (cpus(auto, 4, &governors), "warn", "powersave"),
            (cpus(auto, 4, &governors[..1]), "ok", "workers: 4, CPUs: 4"),
            (rdma(Transport::Auto, absent()), "ok", "use TCP"),
            (rdma(Transport::Auto, down()), "warn", "port down"),
            (rdma(Transport::Rdma, absent()), "FAIL", "--transport tcp"),
            (rdma(Transport::Tcp, down()), "ok", "not wanted"),
            (memlock(auto, false, Some(8 * MIB)), "ok", "only RDMA"),
            (memlock(auto, true, Some(8 * MIB)), "warn", "need 46080"),
            (memlock(only_rdma, true, Some(8 * MIB)), "FAIL", "memlock USER"),
            (memlock(only_rdma, true, Some(45 * MIB)), "ok", "46080 KiB"),
            (memlock(only_rdma, true, None), "ok", "no limit"),
        ] {
            let mut report = Report::default();
            report.add("check", finding);
            let text = report.to_string();
            assert!(text.starts_with(mark) && text.contains(words), "{mark} {words}: {text}");
        }
    }
}
