//! `/metrics`: the node's figures and the cluster's health, for Prometheus.
//!
//! docs/metrics.md lists them, and the files in monitoring/ rely on their names.

use std::fmt::{self, Write};

use metrics::{Label, counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::status::{NodeState, Status};
use crate::node::latency::{Class, Latency};
use crate::node::stats::{Counters, Figure, Process, VERSION};
use crate::server::worker::Workers;
use crate::sys::machine;

/// Workers count in plain integers, so the recorder lives for one scrape only.
pub fn render(workers: &Workers, status: &Status) -> String {
    let (recorder, stats) = (PrometheusBuilder::new().build_recorder(), workers.stats());
    metrics::with_local_recorder(&recorder, || {
        record_identity(&stats.process, status);
        record_process(&stats.process, stats.unix_secs);
        record_counters(&stats.counters);
        record_cluster(status);
        let stalled = workers.most_stalled().1.as_secs_f64();
        level("worker_stall_seconds", "How late the most stalled worker is.", stalled);
    });
    // The recorder has no counters with fractions, and takes a histogram only sample by sample.
    let mut text = recorder.handle().render();
    write_cpu_time(&mut text, &stats.process)
        .and_then(|()| write_latency(&mut text, &stats.counters.latency))
        .expect("a String takes any text");
    text
}

fn level(name: &str, help: &'static str, value: f64) {
    describe_gauge!(format!("xorcache_{name}"), help);
    gauge!(format!("xorcache_{name}")).set(value);
}

fn total(name: &str, help: &'static str, value: u64) {
    describe_counter!(format!("xorcache_{name}_total"), help);
    counter!(format!("xorcache_{name}_total")).absolute(value);
}

fn record_identity(process: &Process, status: &Status) {
    let labels = [
        ("cluster", &*status.cluster),
        ("node", &status.node),
        ("code", &status.code),
        ("version", VERSION),
        ("huge_pages", process.huge_pages),
    ];
    // The exporter takes a backslash for an escape that is made already.
    let labels = labels.map(|(name, value)| Label::new(name, value.replace('\\', r"\\")));
    describe_gauge!("xorcache_info", "Always 1. Its labels describe the node.");
    gauge!("xorcache_info", Vec::from(labels)).set(1);
}

fn record_process(process: &Process, unix_secs: u32) {
    for (name, help, value) in [
        ("uptime_seconds", "Time since the node joined.", process.uptime_secs),
        ("time_seconds", "The node's clock, by which items expire.", unix_secs.into()),
        ("threads", "Workers.", process.threads as u64),
        ("max_connections", "The limit on client connections.", process.max_connections as u64),
        ("memory_limit_bytes", "The limit on items, parity and indexes.", process.limit_maxbytes),
        ("memory_resident_bytes", "Memory in use, huge pages too.", machine::resident_bytes()),
    ] {
        level(name, help, value as f64);
    }
}

fn record_counters(counters: &Counters) {
    for (name, help, figure) in counters.described() {
        match figure {
            Figure::Level(value) => level(name, help, value as f64),
            Figure::Total(value) => total(name.trim_start_matches("total_"), help, value),
            Figure::Micros(_) | Figure::Text(_) => {}
        }
    }
}

fn record_cluster(status: &Status) {
    let is_up = |state| match state {
        NodeState::Down | NodeState::Exited | NodeState::Absent => false,
        // Without the coordinator there is no vote, and this node's word is all there is.
        NodeState::Suspected => status.can_fail_over(),
        _ => true,
    };
    let down = status.nodes.iter().filter(|node| node.seated && !is_up(node.state));
    let spares = status.nodes.iter().filter(|node| node.state == NodeState::Spare);
    let remaining_bytes = status.progress.map_or(0, |progress| progress.remaining_bytes);
    let is_controller = status.controller.as_ref() == Some(&status.node);
    for (name, help, value) in [
        ("cluster_serving", "1 if this node can serve every key.", status.serving.into()),
        ("cluster_whole", "1 if every shard is at home, and can fail over.", status.whole.into()),
        ("cluster_resizing", "1 while the cluster grows or shrinks.", status.resizing.into()),
        ("cluster_columns_vacant", "Lost columns without a node.", status.columns_vacant as u64),
        ("cluster_nodes_down", "Seats without a live node.", down.count() as u64),
        ("cluster_spares", "Nodes that wait for a seat.", spares.count() as u64),
        ("cluster_rebuild_remaining_bytes", "What rebuilding shards still lack.", remaining_bytes),
        ("is_controller", "1 on the controller's node.", is_controller.into()),
    ] {
        level(name, help, value as f64);
    }
    total("cluster_columns_lost", "Data columns given up.", status.columns_lost);
    if let Some(age_ms) = status.age_ms {
        let help = "Time since the coordinator confirmed this node's records.";
        level("coordinator_age_seconds", help, age_ms as f64 / 1000.0);
    }
    if let Some(etcd) = &status.etcd {
        for (name, help, value) in [
            ("etcd_refusing", "1 while etcd refuses writes.", etcd.refusal.is_some().into()),
            ("etcd_size_bytes", "The size of etcd's database, or 0 if unknown.", etcd.size_bytes),
            (
                "etcd_quota_bytes",
                "The size at which etcd is full, or 0 if unknown.",
                etcd.quota_bytes,
            ),
        ] {
            level(name, help, value as f64);
        }
    }
}

fn write_cpu_time(text: &mut String, process: &Process) -> fmt::Result {
    const NAME: &str = "xorcache_cpu_seconds_total";
    writeln!(text, "# HELP {NAME} CPU time of the process.\n# TYPE {NAME} counter")?;
    for (mode, us) in [("user", process.rusage_user_us), ("system", process.rusage_system_us)] {
        writeln!(text, "{NAME}{{mode=\"{mode}\"}} {}", seconds(us))?;
    }
    writeln!(text)
}

fn write_latency(text: &mut String, latency: &Latency) -> fmt::Result {
    const NAME: &str = "xorcache_request_duration_seconds";
    writeln!(text, "# HELP {NAME} From parsing a request to its answer.\n# TYPE {NAME} histogram")?;
    for (kind, class) in [("read", Class::Read), ("write", Class::Write)] {
        let (histogram, kind) = (latency.of(class), format!("kind=\"{kind}\""));
        for (bound_us, count) in histogram.cumulative() {
            writeln!(text, "{NAME}_bucket{{{kind},le=\"{}\"}} {count}", seconds(bound_us))?;
        }
        writeln!(text, "{NAME}_bucket{{{kind},le=\"+Inf\"}} {}", histogram.count())?;
        writeln!(text, "{NAME}_sum{{{kind}}} {}", seconds(histogram.sum_us))?;
        writeln!(text, "{NAME}_count{{{kind}}} {}", histogram.count())?;
    }
    Ok(())
}

fn seconds(us: u64) -> f64 {
    us as f64 / 1e6
}
