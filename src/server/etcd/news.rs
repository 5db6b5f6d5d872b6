//! Which changes of a node's report are worth a write.
//!
//! etcd keeps every write, and sends it to every node. So a healthy cluster must make none.

use crate::cluster::{GroupReport, Records, Report, Stage};

/// The part of `report` that the controller acts on.
pub fn gist(report: &Report, records: &Records) -> Report {
    let group = |group: &GroupReport| group.with_sizes_of(&GroupReport::default());
    let stage = records.layout.resize.as_ref().and_then(|resize| resize.stages.front());
    Report {
        groups: report.groups.iter().map(group).collect(),
        routes_by: report.routes_by.filter(|_| matches!(stage, Some(Stage::Close(_)))),
        ..report.clone()
    }
}
