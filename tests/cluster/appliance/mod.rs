//! What surrounds a node on a real host. tests/install/ runs it all under a real systemd.

mod doctor;
mod host;
mod manager;
mod manual;
mod monitoring;
mod page;
mod tune;

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::{Nodes, Process, SMALL, Site, succeeds};

/// No flag would take it, but whoever can write to etcd can.
const UNRULY_NAME: &str = r#"<img/src=x>"\&"#;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap()
}

/// Three running nodes, whose cluster and first zone are called [`UNRULY_NAME`].
fn unruly_cluster(site: &Site) -> Nodes {
    succeeds(site.init(&format!("{SMALL} --node n0@test,n1,n2 --lease 1s")));
    for key in ["/xorcache/test/definition", "/xorcache/test/layout"] {
        let record = site.etcd.ctl(&format!("get {key} --print-value-only"));
        let renamed = record.replace("\"test\"", &serde_json::to_string(UNRULY_NAME).unwrap());
        site.etcd.ctl(&format!("put {key} {renamed}"));
    }
    let mut nodes = site.serve_all(&[""; 3]);
    nodes.iter_mut().for_each(Process::wait_ready);
    nodes
}
