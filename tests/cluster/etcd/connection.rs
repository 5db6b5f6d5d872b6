//! Reaching etcd, and staying in step with it.

use std::process::Command;

use crate::harness::{Process, SMALL, Scratch, Signal, Site, fails, logs, succeeds, wait_until};

/// Makes `ca.pem`, and `NAME.pem` and `NAME.key` for a server and a client.
fn certify(directory: &Scratch) {
    let openssl = |name: &str, flags: &str| {
        let args = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
             -subj /O={name} -keyout {name}.key -out {name}.pem {flags}"
        );
        let mut command = Command::new("openssl");
        succeeds(Process::spawn(
            command.args(args.split_whitespace()).current_dir(directory.path("")),
        ));
    };
    let leaf = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
    openssl("ca", "");
    openssl("server", &format!("{leaf} -addext subjectAltName=IP:127.0.0.1"));
    openssl("client", leaf);
}

#[test]
fn tls_proves_both_sides() {
    let pki = Scratch::create();
    certify(&pki);
    let file = |name| pki.path(name).display().to_string();
    let (ca, cert, key) = (file("ca.pem"), file("client.pem"), file("client.key"));
    let mut site = Site::start(
        1,
        &format!(
            "--cert-file {} --key-file {} --trusted-ca-file {ca} --client-cert-auth",
            file("server.pem"),
            file("server.key"),
        ),
    );
    let identity = format!("--etcd-cert {cert} --etcd-key {key}");
    let distrustful = site.serve(0, &format!("--etcd-ca {cert} {identity}"));
    logs(&distrustful, "invalid peer certificate");
    let anonymous = site.serve(1, &format!("--etcd-ca {ca}"));
    logs(&anonymous, "waiting: cannot reach etcd");
    drop((distrustful, anonymous));
    fails(
        site.init(&format!("--etcd-cert {cert} --etcd-key {ca} --etcd-ca {ca}")),
        2,
        "private key",
    );

    site.etcd_flags += &format!(" --etcd-ca {ca} {identity}");
    site.check_failover(&mut site.cluster(""));
}

#[test]
fn a_password_is_checked_and_a_spent_token_is_replaced() {
    let mut site = Site::start(1, "--bcrypt-cost 4");
    for command in [
        "user add root:root",
        "user add cache:sesame",
        "role add cache",
        "role grant-permission cache --prefix readwrite /xorcache/test/",
        "user grant-role cache cache",
        "auth enable",
    ] {
        site.etcd.ctl(command);
    }
    let login = |name| format!("--etcd-user cache --etcd-password-file {}", site.path(name));
    site.write("right", "sesame\r\n");
    site.write("wrong", "barley");
    fails(site.init(SMALL), 1, "etcd refuses");
    fails(site.serve(0, &login("wrong")), 1, "authentication failed");
    fails(site.init(&format!("{} --cluster other", login("right"))), 1, "permission denied");

    site.etcd_flags += &format!(" {}", login("right"));
    let mut nodes = site.cluster("");
    // This voids the user's tokens, as their expiry would.
    site.etcd.ctl("--user root:root auth disable");
    site.etcd.ctl("auth enable");
    site.check_failover(&mut nodes);
}

#[test]
fn nodes_that_slept_through_a_compaction_and_their_leases_carry_on() {
    let mut site = Site::start(1, "");
    let mut nodes = site.cluster("");
    site.client(0).set("old", b"value");
    nodes.iter_mut().for_each(|node| node.signal(Signal::STOP));
    let reports = |site: &Site| site.etcd.ctl("get --prefix --keys-only /xorcache/test/reports/");
    wait_until("the leases to run out", || reports(&site).is_empty());
    let put: serde_json::Value = site.etcd.ctl("put elsewhere 1 -w json").parse().unwrap();
    site.etcd.ctl(&format!("compact --physical {}", put["header"]["revision"]));
    // This breaks their watches, which cannot be opened again where they left off.
    site.etcd.kill(0);
    site.etcd.restart(&[0]);
    nodes.iter_mut().for_each(|node| node.signal(Signal::CONT));

    wait_until("the reports to return", || reports(&site).split_whitespace().count() == 3);
    site.check_failover(&mut nodes);
    assert_eq!(site.client(0).get("old").unwrap(), b"value");
}

#[test]
fn nodes_move_to_another_endpoint_and_outlast_the_loss_of_all() {
    let mut site = Site::start(3, "");
    let mut nodes = site.cluster("");
    site.etcd.kill(0);
    site.check_failover(&mut nodes);

    site.etcd.kill(1);
    nodes.iter().for_each(|node| logs(node, "cannot reach etcd"));
    site.client(0).set("meanwhile", b"value");
    site.etcd.restart(&[0]);
    site.check_failover(&mut nodes);
    assert_eq!(site.client(0).get("meanwhile").unwrap(), b"value");
}

#[test]
fn a_damaged_record_is_named_and_stops_no_node() {
    let site = Site::start(1, "");
    let mut nodes = site.cluster("");
    let key = "/xorcache/test/views/1";
    let good = site.etcd.ctl(&format!("get --print-value-only {key}"));
    site.etcd.ctl(&format!("put {key} {}", good.replace("\"column\":1", "\"column\":9")));
    nodes.iter().for_each(|node| logs(node, &format!("cannot use the record {key}")));
    site.client(0).set("key", b"value");
    fails(site.serve(3, "--spare"), 1, key);

    site.etcd.ctl(&format!("put {key} {good}"));
    site.check_failover(&mut nodes);
    site.etcd.ctl("put /xorcache/test/definition {\"format\":2}");
    fails(site.serve(3, "--spare"), 1, "it has format 2");
    site.etcd.ctl("del --prefix /xorcache/test/");
    nodes.drain(..).for_each(|node| fails(node, 1, "records are gone from etcd"));
}
