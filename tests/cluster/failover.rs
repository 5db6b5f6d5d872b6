//! Nodes get SIGKILL while writes go on, and no acknowledged write is lost.

use fastrand::Rng;

use crate::harness::{Client, MIB, Server, Stats, seeded_rng, wait_for};
use crate::workload::{Deadlines, Misses, Model, Writers};

/// How many fresh clusters get a try at timing the second kill.
const ATTEMPTS: usize = 5;
const SMALL_NODE_MIB: usize = 32;

#[derive(Clone, Copy, PartialEq)]
struct Layout {
    nodes: usize,
    flags: &'static str,
}

const RDP_4_2: Layout = Layout { nodes: 6, flags: "--code rdp:4+2 -t 1" };
const RDP_4_2_TWO_WORKERS: Layout = Layout { nodes: 6, flags: "--code rdp:4+2 -t 2" };
const RDP_6_2: Layout = Layout { nodes: 8, flags: "--code rdp:6+2 -t 1" };

#[derive(Clone, Copy, PartialEq)]
enum SecondKill {
    Together,
    /// As soon as the first failure is noticed, while the new owners wait out the lease.
    DuringTakeover,
    /// Once recovery data flows, so that substitutes are half converted.
    DuringConversion,
}

#[derive(Clone, Copy, PartialEq)]
enum Cache {
    Roomy,
    Full,
}

macro_rules! scenarios {
    ($($name:ident: $layout:ident, $cache:ident, $second:ident;)*) => {$(
        #[test]
        fn $name() {
            survives_two_kills($layout, Cache::$cache, SecondKill::$second);
        }
    )*};
}

scenarios! {
    rdp_4_2_together: RDP_4_2, Roomy, Together;
    rdp_4_2_during_takeover: RDP_4_2, Roomy, DuringTakeover;
    rdp_4_2_during_conversion: RDP_4_2, Roomy, DuringConversion;
    two_workers_together: RDP_4_2_TWO_WORKERS, Roomy, Together;
    two_workers_during_conversion: RDP_4_2_TWO_WORKERS, Roomy, DuringConversion;
    rdp_6_2_together: RDP_6_2, Roomy, Together;
    rdp_6_2_during_conversion: RDP_6_2, Roomy, DuringConversion;
    evicting_rdp_4_2_together: RDP_4_2, Full, Together;
    evicting_rdp_4_2_during_conversion: RDP_4_2, Full, DuringConversion;
    evicting_two_workers_during_takeover: RDP_4_2_TWO_WORKERS, Full, DuringTakeover;
    evicting_rdp_6_2_together: RDP_6_2, Full, Together;
}

fn survives_two_kills(layout: Layout, cache: Cache, second: SecondKill) {
    let mut rng = seeded_rng();
    for attempt in 1..=ATTEMPTS {
        // More data makes recovery last longer.
        let (server, ballast, misses) = match cache {
            Cache::Roomy => roomy_cluster(layout, attempt * 32 * MIB, &mut rng),
            Cache::Full => full_cluster(layout, &mut rng),
        };
        if let Some(deadlines) = kill_under_load(&server, ballast, misses, second, &mut rng) {
            // This takes seconds of waiting, and no layout has a clock of its own.
            if layout == RDP_4_2 {
                deadlines.check_expiry(&mut server.clients());
            }
            return;
        }
        println!("recovery ended before the second kill; trying a fresh cluster");
    }
    panic!("never caught a cluster in mid-recovery");
}

fn roomy_cluster(layout: Layout, ballast_bytes: usize, rng: &mut Rng) -> (Server, Model, Misses) {
    let server = Server::cluster(layout.nodes, &format!("{} --no-restart", layout.flags));
    let mut ballast = Model::new(Misses::Forbidden);
    ballast.fill(&mut server.client(0), rng, ballast_bytes);
    (server, ballast, Misses::Forbidden)
}

fn full_cluster(layout: Layout, rng: &mut Rng) -> (Server, Model, Misses) {
    let flags = format!("{} --no-restart -m {SMALL_NODE_MIB}", layout.flags);
    let server = Server::cluster(layout.nodes, &flags);
    let mut ballast = Model::new(Misses::Allowed);
    // With its parity this is all the memory there is, and the indexes need some too.
    ballast.fill(&mut server.client(0), rng, (layout.nodes - 2) * SMALL_NODE_MIB * MIB);
    assert!(server.total("evictions") > 0, "the cache is not full");
    (server, ballast, Misses::Allowed)
}

/// Returns items that have yet to expire, or `None` if the moment for the second kill was missed.
fn kill_under_load(
    server: &Server,
    mut ballast: Model,
    misses: Misses,
    second: SecondKill,
    rng: &mut Rng,
) -> Option<Deadlines> {
    let nodes = shuffled_nodes(server, rng);
    let (victims, survivors) = nodes.split_at(2);
    let mut client = server.client(survivors[0]);
    let writers = Writers::start(server, survivors, misses, rng);
    writers.advance(100);
    let held = ballast.verify(&mut client);
    let mut deadlines = Deadlines::store(&mut client, misses);
    // A node that stalled under the fill has been dropped, and would be a third failure.
    server.wait_settled(2);

    if second == SecondKill::Together {
        server.kill(victims);
    } else if !kill_in_turn(server, victims, survivors, second) {
        writers.finish(server);
        return None;
    }

    // These reads race the conversion, so some need their units on demand.
    deadlines.check_alive(&mut client);
    ballast.verify(&mut client);
    server.wait_settled(0);
    writers.advance(100);
    writers.finish(server);

    let mut clients = server.clients();
    assert_eq!(clients.len(), survivors.len(), "a node died on its own");
    for client in &mut clients {
        let hits = ballast.verify(client);
        assert!(hits > held / 2, "only {hits} of {held} items are left");
    }
    Some(deadlines)
}

/// Returns false, with the second victim alive, if recovery ended before it was seen under way.
fn kill_in_turn(server: &Server, victims: &[usize], survivors: &[usize], when: SecondKill) -> bool {
    let mut clients: Vec<Client> = survivors.iter().map(|&node| server.client(node)).collect();
    let mut poll = || clients.iter_mut().map(Client::stats).collect::<Vec<_>>();
    let received_bytes = |stats: &[Stats]| -> u64 {
        stats.iter().map(|stats| stats.number("recovery_bytes_received")).sum()
    };
    let before = received_bytes(&poll());

    server.kill(&victims[..1]);
    let caught = wait_for("recovery to begin", || {
        let stats = poll();
        let converting = received_bytes(&stats) > before;
        // The last answer is the freshest.
        let last = stats.last().unwrap();
        let is_only_failure = last.number("cluster_tolerates") == 1;
        let rebuilding = last.number("cluster_rebuilding") > 0;
        if rebuilding && is_only_failure && (converting || when == SecondKill::DuringTakeover) {
            return Some(true);
        }
        (converting && stats.iter().all(|stats| stats.is_settled(1))).then_some(false)
    });
    if caught {
        server.kill(&victims[1..]);
    }
    caught
}

fn shuffled_nodes(server: &Server, rng: &mut Rng) -> Vec<usize> {
    let mut nodes = server.live_nodes();
    rng.shuffle(&mut nodes);
    nodes
}

/// Under writes, lost items could pass for evicted ones. Without writes they cannot.
#[test]
fn a_full_idle_cache_keeps_its_items() {
    let mut rng = seeded_rng();
    let (server, mut ballast, _) = full_cluster(RDP_4_2, &mut rng);
    let nodes = shuffled_nodes(&server, &mut rng);
    let mut client = server.client(nodes[2]);
    let held = ballast.verify(&mut client);
    assert!(held > 0);

    server.wait_settled(2);
    server.kill(&nodes[..2]);
    server.wait_settled(0);
    assert_eq!(ballast.verify(&mut client), held);
}
