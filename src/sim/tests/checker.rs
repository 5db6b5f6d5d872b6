//! The checker is only worth trusting if it objects to a cache that forgets at will.

use super::objection_to;
use crate::sim::client::key_name;
use crate::sim::faults::{Faults, Weather};
use crate::sim::history::{Promise, Verb};
use crate::sim::workload::Workload;
use crate::sim::world::{LEASE_US, Shape, World};

const KEYS: usize = 60;

/// A random run in a full cache. If it `forgets`, some items vanish that nothing evicted.
fn run(weather: Weather, forgets: bool) {
    let is_catastrophic = weather == Weather::Catastrophic;
    let shape = Shape {
        code: "rdp:2+2",
        spares: 0,
        lanes: 1,
        groups: Some(1),
        quota_bytes: 24 << 10,
        give_up_after_us: LEASE_US * if is_catastrophic { 6 } else { 1000 },
        delay_us: 50,
    };
    let mut world = World::new(1, &shape, |_| ());
    world.run_until("the cluster starts", |world| world.is_healed());
    let (mut workload, mut faults) = (Workload::new(KEYS, true), Faults::new(weather));
    for _ in 0..200 {
        workload.feed(&mut world);
        faults.step(&mut world, 20);
        world.run_for(LEASE_US / 16);
    }
    if is_catastrophic {
        (0..3).for_each(|machine| world.crash(machine, true));
        world.run_until("a column is lost", |world| world.view(0).losses != [0, 0]);
    }
    faults.end_before(u64::MAX, &mut world);
    world.heal();
    assert!(world.counters().evictions > 0);
    // A write whose outcome is unknown may explain a miss, but only one.
    let unrecorded = world.connect(0);
    for version in 0..10 {
        world.set(0, 1, u32::MAX - version);
        if forgets {
            world.send_bytes(unrecorded, format!("delete {} noreply\r\n", key_name(1)).into());
        }
        world.run_for(LEASE_US / 8);
        world.call(0, 1, Verb::Get);
    }
    world.audit(if is_catastrophic { Promise::NothingStale } else { Promise::Evicting });
}

#[test]
fn a_cache_that_forgets_at_will_fails_in_every_weather() {
    for weather in [Weather::Tolerable, Weather::Suspicious, Weather::Catastrophic] {
        run(weather, false);
        let objection = objection_to(|| run(weather, true));
        assert!(objection.is_some_and(|cause| cause.contains("not linearizable")), "{weather:?}");
    }
}
