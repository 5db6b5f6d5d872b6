//! Each code survives as many kills as it has parity columns, and heals.

use crate::harness::{MIB, Server, seeded_rng};
use crate::workload::{Misses, Model, Writers};

fn survives(code: &str, nodes: usize, kills: usize) {
    let mut rng = seeded_rng();
    let mut server = Server::cluster(nodes, &format!("--code {code} -t 1"));
    let mut order = server.live_nodes();
    rng.shuffle(&mut order);
    let mut ballast = Model::new(Misses::Forbidden);
    ballast.fill(&mut server.client(0), &mut rng, 16 * MIB);

    let (victims, survivors) = order.split_at(kills);
    let writers = Writers::start(&server, survivors, Misses::Forbidden, &mut rng);
    writers.advance(100);
    server.wait_settled(kills as u64);
    server.kill(victims);
    ballast.verify(&mut server.client(survivors[0]));
    victims.iter().for_each(|&node| server.wait_restarted(node));
    server.wait_settled(kills as u64);
    writers.advance(100);
    writers.finish(&server);
    assert_eq!(server.live_nodes().len(), nodes, "a node died on its own");

    // This can only be survived with what the newcomers hold.
    server.wait_settled(kills as u64);
    server.kill(&order[nodes - kills..]);
    ballast.verify(&mut server.client(order[0]));
}

#[test]
fn rs_4_3_survives_three_kills() {
    survives("rs:4+3", 7, 3);
}

#[test]
fn three_copies_survive_two_kills() {
    survives("copies:3", 3, 2);
}
