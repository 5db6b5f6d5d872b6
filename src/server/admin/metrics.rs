//! `/metrics`: every figure of `stats`, and the cluster's health, for Prometheus.

use metrics::{Label, counter, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::status::{NodeState, Status};
use crate::node::stats::{Figure, Stats};

/// Workers count in plain integers, so the recorder lives for one scrape only.
pub fn render(stats: &Stats, status: &Status) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        record_node(stats, status);
        record_cluster(status);
    });
    recorder.handle().render()
}

fn record_node(stats: &Stats, status: &Status) {
    let identity = [("cluster", &status.cluster), ("node", &status.node), ("code", &status.code)];
    let mut labels = Vec::from(identity.map(|(name, value)| Label::new(name, value.clone())));
    for (name, figure) in stats.fields() {
        match figure {
            Figure::Level(level) => gauge!(format!("xorcache_{name}")).set(level as f64),
            Figure::Total(total) => {
                let name = name.trim_start_matches("total_");
                counter!(format!("xorcache_{name}_total")).absolute(total);
            }
            Figure::Micros(us) => {
                counter!(format!("xorcache_{name}_microseconds_total")).absolute(us)
            }
            Figure::Text(text) => labels.push(Label::new(name, text)),
        }
    }
    gauge!("xorcache_info", labels).set(1);
}

fn record_cluster(status: &Status) {
    let is_up = |state| !matches!(state, NodeState::Down | NodeState::Exited | NodeState::Absent);
    let down = status.nodes.iter().filter(|node| node.seated && !is_up(node.state));
    let spares = status.nodes.iter().filter(|node| node.state == NodeState::Spare);
    for (name, level) in [
        ("cluster_serving", status.serving.into()),
        ("cluster_whole", status.whole.into()),
        ("cluster_columns_vacant", status.columns_vacant as u64),
        ("cluster_nodes_down", down.count() as u64),
        ("cluster_spares", spares.count() as u64),
        ("cluster_rebuild_remaining_bytes", status.progress.map_or(0, |it| it.remaining_bytes)),
        ("is_controller", (status.controller.as_ref() == Some(&status.node)).into()),
    ] {
        gauge!(format!("xorcache_{name}")).set(level as f64);
    }
    counter!("xorcache_cluster_columns_lost_total").absolute(status.columns_lost);
    if let Some(age_ms) = status.age_ms {
        gauge!("xorcache_coordinator_age_seconds").set(age_ms as f64 / 1000.0);
    }
}
