//! `/status`: the records, less what must stay secret, such as the hash seed.

use serde_json::{Value, json};

use crate::cluster::{Member, Node, Records, Role, View};

pub fn of(records: &Records, this_node: Node) -> Value {
    let (spec, views) = (&records.spec, || records.views.values());
    json!({
        "cluster": spec.name,
        "code": spec.code.to_string(),
        "lease_ms": spec.lease_ms,
        "memory_bytes": spec.memory_bytes,
        "node": name(records, this_node),
        "serving": records.is_serving(),
        "tolerates": views().map(View::tolerates).min(),
        "rebuilding": views().map(View::rebuilding).sum::<usize>(),
        "nodes": Value::from_iter(records.members.values().map(|member| node(records, member))),
        "groups": Value::from_iter(views().map(|view| group(records, view))),
    })
}

fn node(records: &Records, member: &Member) -> Value {
    let registration = &member.registration;
    let state = match &member.report {
        _ if member.exited => "exited",
        None => "silent",
        Some(report) if report.leaving => "leaving",
        Some(report) if report.draining => "draining",
        Some(_) => "running",
    };
    let suspects = member.report.iter().flat_map(|report| &report.suspects);
    json!({
        "name": registration.name,
        "incarnation": registration.node.incarnation,
        "zone": registration.zone,
        "state": state,
        "client_address": registration.client_address,
        "admin_address": registration.admin_address,
        "suspects": Value::from_iter(suspects.map(|&suspect| name(records, suspect))),
    })
}

fn group(records: &Records, view: &View) -> Value {
    let shard = |role: &Role| {
        let report = records.group_report(role.node, view.group);
        json!({
            "node": name(records, role.node),
            "column": role.column,
            "state": role.state,
            "owner": view.owned_by(role.node).is_some(),
            "converted_bytes": report.map(|report| report.converted_bytes),
            "remaining_bytes": report.map(|report| report.remaining_bytes),
        })
    };
    json!({
        "group": view.group,
        "epoch": view.epoch,
        "tolerates": view.tolerates(),
        "vacant_columns": Value::from_iter(view.vacant()),
        "shards": Value::from_iter(view.roles.iter().map(shard)),
    })
}

fn name(records: &Records, node: Node) -> Option<&str> {
    records.members.get(&node.id).map(|member| member.registration.name.as_str())
}
