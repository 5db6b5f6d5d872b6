//! The status page, as it is served and as a browser shows it.

use std::env;
use std::net::SocketAddr;
use std::process::Command;

use super::unruly_cluster;
use crate::harness::{
    MIB, Process, Scratch, Server, Site, http, http_body, seeded_rng, succeeds, wait_until,
};
use crate::workload::{Misses, Model};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
    --disable-background-networking --disable-component-update --virtual-time-budget=2500 \
    --window-size=1200,1100 --dump-dom";

/// The markup that the script has made. It leaves a screenshot in `target/tmp/`.
fn browse(admin: SocketAddr, screenshot: &str) -> String {
    let profile = Scratch::create();
    let mut browser = Command::new(env::var("CHROMIUM").unwrap_or("chromium".into()));
    browser
        .args(FLAGS.split(' '))
        .args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    browser.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    browser.arg(format!("--user-data-dir={}", profile.path("profile").display()));
    browser.arg(format!("--screenshot={}/{screenshot}.png", env!("CARGO_TARGET_TMPDIR")));
    let document = succeeds(Process::spawn(browser.arg(format!("http://{admin}/"))));
    document.split_once("<style>").expect("the page has a style").0.to_owned()
}

#[test]
fn the_page_is_served_before_the_node_has_joined_and_needs_nothing_from_elsewhere() {
    let site = Site::start(1, "");
    let node = site.serve(0, "");
    wait_until("the node to wait", || node.stderr().contains("waiting for `xorcache init`"));
    let page = http(site.sandbox.addr(100), "GET /");
    assert!(page.starts_with("HTTP/1.1 200 OK\r\nContent-Type: text/html; charset=utf-8\r\n"));
    assert!(page.contains("default-src 'none'") && !page.contains("src="));
    assert!(!page.contains("HTML"), "names must never be parsed as markup");
    for id in page.split("byId(\"").skip(1).filter_map(|rest| rest.split('"').next()) {
        assert!(page.contains(&format!("id=\"{id}\"")), "the script needs an element {id}");
    }
}

#[test]
#[ignore = "needs Chromium: make test-monitoring"]
fn in_a_browser_it_shows_a_whole_cluster_and_then_a_rebuild() {
    // The browser takes the CPUs for seconds at a time.
    let server = Server::cluster(6, "-t 2 -m 64 --lease 2s --recovery-rate 128k --no-restart");
    let admin = server.ports[5].admin;
    Model::new(Misses::Forbidden).fill(&mut server.client(5), &mut seeded_rng(), 48 * MIB);
    let page = browse(admin, "page-whole");
    assert!(page.contains(r#"class="good">whole<"#) && page.contains(r#"id="rebuild" hidden"#));
    assert_eq!(
        ["data", "parity"].map(|it| page.matches(&format!("<td class=\"shard {it}")).count()),
        [48, 24]
    );
    assert!(page.contains(r#"Peer links</dt><dd class="">10<"#), "{page}");

    server.kill(&[1]);
    wait_until("a rebuild", || http_body(admin, "/status").contains(r#""progress":{"#));
    wait_until("the takeover", || server.status(5).is_serving());
    let page = browse(admin, "page-rebuilding");
    for wanted in [">degraded<", ">exited<", "<td class=\"shard converting", " shards: "] {
        assert!(page.contains(wanted), "no {wanted:?} in {page}");
    }
}

#[test]
#[ignore = "needs Chromium: make test-monitoring"]
fn in_a_browser_it_shows_a_resize() {
    let server = Server::cluster(6, "-m 64 --lease 1s --recovery-rate 128k");
    let admin = server.ports[0].admin;
    Model::new(Misses::Forbidden).fill(&mut server.client(0), &mut seeded_rng(), 24 * MIB);
    let _resize = Process::xorcache(&server.sandbox, "local resize 7");
    wait_until("shards to move", || http_body(admin, "/status").contains("moving shards"));
    let page = browse(admin, "page-resizing");
    assert!(page.contains("From 6 to 7 nodes · moving shards") && page.contains(">node-6<"));
}

#[test]
#[ignore = "needs Chromium: make test-monitoring"]
fn in_a_browser_names_stay_text() {
    let site = Site::start(1, "");
    let _nodes = unruly_cluster(&site);
    let page = browse(site.sandbox.addr(100), "page-unruly");
    for element in [r#"<span id="cluster">"#, r#"<td class="label note">"#] {
        assert!(page.contains(&format!(r#"{element}&lt;img/src=x&gt;"\&amp;<"#)), "{page}");
    }
    assert!(!page.contains("<img"));
}
