//! Faults under load, and the healing after them: one suite, against both coordinators.

use std::io::{Read, Write};
use std::time::{Duration, Instant};
use std::{env, hint, thread};

use crate::harness::{
    Client, Cluster, Fleet, MIB, NODES, Request, Signal, seeded_rng, wait_for, wait_until,
};
use crate::history::Promise;
use crate::workload::{Load, Rivals, Superseded, random_bytes, wait_whole};

/// For the tests that must hold through false suspicions too.
const DEFAULT_LEASE: &str = "--lease 500ms";
const WAVES: usize = 20;
/// How many heals get a try at timing a second kill.
const ATTEMPTS: usize = 5;

macro_rules! on_both_coordinators {
    ($($test:ident,)*) => {$(
        mod $test {
            #[test]
            fn local() {
                super::$test::<crate::harness::Server>();
            }

            #[test]
            fn etcd() {
                super::$test::<crate::harness::Deployment>();
            }
        }
    )*};
}

on_both_coordinators! {
    waves_of_two_kills_lose_nothing,
    a_second_kill_during_healing_loses_nothing,
    a_rolling_restart_costs_no_hit_and_no_error,
    a_paused_owner_wakes_to_current_values,
    three_kills_lose_only_the_keys_of_the_dead,
    saturated_cores_lose_nothing,
    garbage_on_a_peer_port_is_logged_and_harmless,
}

fn waves_of_two_kills_lose_nothing<C: Cluster>() {
    let (mut cluster, mut rng) = (C::launch(DEFAULT_LEASE), seeded_rng());
    let load = Load::start(&cluster, 8 * MIB, &mut rng);
    for _ in 0..WAVES {
        let victims = rng.choose_multiple(0..NODES, 2);
        load.expect_deaths(&cluster, &victims);
        load.wait_whole(&cluster);
        cluster.kill(&victims);
        // With etcd, this decides whether the deaths show by silence or by the restarts.
        if rng.bool() {
            load.advance();
        }
        cluster.revive(&victims);
        load.wait_healed(&cluster);
    }
    cluster.scrub();
    load.finish(&cluster);
}

fn a_second_kill_during_healing_loses_nothing<C: Cluster>() {
    let (mut cluster, mut rng) = (C::launch(""), seeded_rng());
    let load = Load::start(&cluster, 48 * MIB, &mut rng);
    let target = rng.usize(..NODES);
    // Every other node is a source, in one group or another.
    let source = rng.choice(cluster.others(&[target])).unwrap();
    for second in [target, source] {
        let was_caught = (0..ATTEMPTS).any(|_| {
            load.expect_deaths(&cluster, &[target, source]);
            cluster.kill(&[target]);
            cluster.revive(&[target]);
            let is_caught = catch_healing(&cluster, target);
            if is_caught {
                cluster.kill(&[second]);
                load.advance();
                cluster.revive(&[second]);
            }
            load.wait_healed(&cluster);
            is_caught
        });
        assert!(was_caught, "never caught a node in mid-healing");
    }
    load.finish(&cluster);
}

/// Waits until data flows to a newcomer. False if it had all of it by then, or another node is
/// out too.
fn catch_healing(fleet: &Fleet, newcomer: usize) -> bool {
    let mut client = fleet.client(newcomer);
    wait_for("healing to begin", || {
        let stats = client.stats();
        let is_flowing = stats.number("recovery_bytes_received") > MIB as u64;
        is_flowing.then(|| stats.number("cluster_tolerates") == 1)
    })
}

/// The lease outlasts the test's patience, so only a hand-over that does not wait for it passes.
fn a_rolling_restart_costs_no_hit_and_no_error<C: Cluster>() {
    let mut cluster = C::launch("--lease 40s --give-up-after 160s");
    let load = Load::start(&cluster, 8 * MIB, &mut seeded_rng());
    for node in 0..NODES {
        load.expect_deaths(&cluster, &[node]);
        cluster.nodes[node].signal(Signal::TERM);
        cluster.wait_exited(&[node]);
        load.advance();
        cluster.revive(&[node]);
        load.wait_healed(&cluster);
    }
    load.finish(&cluster);
}

fn a_paused_owner_wakes_to_current_values<C: Cluster>() {
    let (cluster, mut rng) = (C::launch(""), seeded_rng());
    let load = Load::start(&cluster, 4 * MIB, &mut rng);
    // A controller that wakes has decisions that are out of date, too.
    let first = cluster.controller().unwrap_or(0);
    for sleeper in [first, rng.choice(cluster.others(&[first])).unwrap()] {
        load.avoid(&cluster, &[sleeper]);
        let mut keys = Superseded::store(&cluster, sleeper);
        cluster.nodes[sleeper].pause();
        keys.change_and_ask(&mut cluster.client((sleeper + 1) % NODES));
        load.advance();
        cluster.nodes[sleeper].signal(Signal::CONT);
        keys.check_answers();
        load.wait_healed(&cluster);
    }
    load.finish(&cluster);
}

/// The lease is long, since a false suspicion would change which keys the dead have.
fn three_kills_lose_only_the_keys_of_the_dead<C: Cluster>() {
    let mut cluster = C::launch_with("--lease 2s --give-up-after 8s", "--request-timeout 0");
    let mut rng = seeded_rng();
    let (victims, before) = (rng.choose_multiple(0..NODES, 3), cluster.whole_status());
    let gateway = cluster.others(&victims)[0];
    let mut survivor = cluster.client(gateway);
    let mut item = |i: usize| (format!("key:{i}"), random_bytes(&mut rng, i * 8));
    let items: Vec<_> = (0..600).map(&mut item).collect();
    let store_all = |client: &mut Client| {
        let replies = client.pipeline(items.iter().map(|(key, value)| Request::set(key, value)));
        assert!(replies.iter().all(|reply| reply.is("STORED")), "{replies:?}");
    };
    let check_all = |client: &mut Client, dead: &[usize]| {
        for (key, value) in &items {
            let (owner, found) = (before.owner(key), client.get(key));
            assert_eq!(found.is_some(), !dead.contains(&owner), "{key} of node {owner}");
            assert!(found.is_none_or(|found| found == *value), "{key} is wrong");
        }
    };
    store_all(&mut survivor);
    let rivals = Rivals::start(&cluster, &mut rng);
    rivals.advance(20);
    wait_whole(&cluster, &before.placement());

    // Paused first, so that no column is recovered between one kill and the next.
    rivals.expect_deaths(&victims);
    victims.iter().for_each(|&node| cluster.nodes[node].pause());
    cluster.kill(&victims);
    // Two deaths may show before the third. Until the group is given up, their substitutes then
    // serve the values that are kept in the index.
    for (key, value) in &items {
        let may_miss = victims.contains(&before.owner(key));
        assert!(survivor.get(key).map_or(may_miss, |found| found == *value), "{key} is wrong");
    }
    wait_until("the columns of the dead to be given up", || {
        cluster.status(gateway).columns_lost() == before.columns_owned_by(&victims)
    });
    check_all(&mut survivor, &victims);

    cluster.revive(&victims);
    wait_whole(&cluster, &before.placement());
    rivals.advance(20);
    rivals.finish(Promise::NothingStale);
    cluster.clients().iter_mut().for_each(|client| check_all(client, &victims));

    // Whole means that it can lose the old survivors next.
    store_all(&mut survivor);
    wait_whole(&cluster, &before.placement());
    cluster.kill(&cluster.others(&victims)[..2]);
    check_all(&mut cluster.client(victims[0]), &[]);
}

fn saturated_cores_lose_nothing<C: Cluster>() {
    let secs = env::var("XORCACHE_TEST_BUSY_SECS").map_or(4, |secs| secs.parse().unwrap());
    let cluster = C::launch(DEFAULT_LEASE);
    let load = Load::start(&cluster, 8 * MIB, &mut seeded_rng());
    let end = Instant::now() + Duration::from_secs(secs);
    thread::scope(|scope| {
        for _ in 0..8 * thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while Instant::now() < end {
                    hint::spin_loop();
                }
            });
        }
    });
    load.finish(&cluster);
}

fn garbage_on_a_peer_port_is_logged_and_harmless<C: Cluster>() {
    let (cluster, mut rng) = (C::launch(""), seeded_rng());
    let load = Load::start(&cluster, MIB, &mut rng);
    let stranger = "does not speak xorcache's peer protocol";
    // A node logs each cause only now and then, so each case goes to another.
    let cases = [
        (b"get key\r\n".to_vec(), stranger),
        (random_bytes(&mut rng, MIB), stranger),
        (b"XORC\x02\x00\xff\xff\xff\xff".to_vec(), stranger),
        (b"XORC\x63\x00".to_vec(), "speaks wire version 99"),
        (b"XORC\x01\x00".to_vec(), "speaks wire version 1,"),
    ];
    for (node, (garbage, cause)) in cases.into_iter().enumerate() {
        let count = || cluster.log(node).matches(cause).count();
        let (before, client) = (count(), Client::connect(cluster.ports[node].peer));
        // The node hangs up, perhaps before it has read everything.
        let _ = client.socket().write_all(&garbage);
        let _ = client.socket().read_to_end(&mut Vec::new());
        wait_until(format!("node {node} to log that it {cause}"), || count() > before);
    }
    load.finish(&cluster);
}
