//! `/metrics`, and the rules, dashboard and reference that depend on it.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::{in_repository, read, unruly_cluster};
use crate::harness::{Process, Site, http_body, succeeds, wait_for, wait_until};

/// The names of metrics in `text`, without their prefix.
fn names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter_map(|word| word.strip_prefix("xorcache_")).collect()
}

/// Once the node has heard from etcd, so that every metric is there.
fn scrape(site: &Site) -> String {
    let is_full = |text: &String| text.contains("coordinator_age") && text.contains("tolerates");
    wait_for("every metric", || Some(http_body(site.sandbox.addr(100), "/metrics")).filter(is_full))
}

fn value(metrics: &str, series: &str) -> f64 {
    let line = metrics.lines().find_map(|line| line.strip_prefix(&format!("xorcache_{series} ")));
    line.unwrap_or_else(|| panic!("no {series}")).parse().unwrap()
}

#[test]
fn metrics_are_those_that_the_rules_the_dashboard_and_the_reference_name() {
    let site = Site::start(1, "");
    let _nodes = unruly_cluster(&site);
    let metrics = scrape(&site);
    assert!(metrics.contains(r#"cluster="<img/src=x>\"\\&""#), "{metrics}");
    for file in ["monitoring/alerts.yml", "monitoring/dashboard.json"] {
        let text = read(file);
        let unknown: Vec<_> = names(&text).difference(&names(&metrics)).copied().collect();
        assert!(unknown.is_empty() && names(&text).len() > 10, "{file} uses {unknown:?}");
    }
    let reference = read("docs/metrics.md");
    for family in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE xorcache_")) {
        let name = family.split(' ').next().unwrap();
        assert!(reference.contains(&format!("`{name}`")), "docs/metrics.md lacks {name}");
        let help = metrics.lines().find(|it| it.starts_with(&format!("# HELP xorcache_{name} ")));
        assert!(help.is_some_and(|help| help.ends_with('.')), "{name} has no help");
    }

    let mut client = site.client(0);
    (0..20).for_each(|key| client.set(&format!("key-{key}"), b"value"));
    (0..30).for_each(|key| drop(client.get(&format!("key-{key}"))));
    wait_until("the gets to be counted", || value(&scrape(&site), "cmd_get_total") == 30.0);
    let metrics = scrape(&site);
    for (kind, count) in [("read", 30.0), ("write", 20.0)] {
        let figure = |part, le| {
            value(&metrics, &format!("request_duration_seconds_{part}{{kind=\"{kind}\"{le}}}"))
        };
        assert_eq!([figure("count", ""), figure("bucket", ",le=\"+Inf\"")], [count; 2]);
        assert!(figure("sum", "") > 0.0);
    }
}

#[test]
#[ignore = "needs promtool: make test-monitoring"]
fn promtool_accepts_the_metrics_the_rules_and_the_dashboards_queries() {
    let site = Site::start(1, "");
    let _nodes = unruly_cluster(&site);
    let dashboard: Value = read("monitoring/dashboard.json").parse().unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rule = |(at, query): (usize, &Value)| {
        let expr = query["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        json!({"record": format!("query:{at}"), "expr": expr})
    };
    let rules: Vec<_> = queries.enumerate().map(rule).collect();
    let panels = json!({"groups": [{"name": "panels", "rules": rules}]});
    fs::write(site.path("panels.yml"), panels.to_string()).unwrap();
    for arguments in [
        format!("check metrics <{}", site.write("metrics", scrape(&site))),
        format!("check rules alerts.yml {}", site.path("panels.yml")),
        "test rules alerts.test.yml".to_owned(),
    ] {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("promtool {arguments}")]);
        succeeds(Process::spawn(shell.current_dir(in_repository("monitoring"))));
    }
}
