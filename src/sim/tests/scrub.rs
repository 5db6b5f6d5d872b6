//! Scrubs of a group in which bits have flipped.

use super::scripted::cluster;
use crate::node::Notice;
use crate::protocol::peer::{BadUnit, Findings};
use crate::sim::history::{Answer, Cause, Excuse, Promise, Span, Verb};
use crate::sim::network::Machine;
use crate::sim::world::{LEASE_US, World};

impl World {
    /// Asks through the first worker of `machine`, which has the only lane.
    fn begin_scrub(&mut self, machine: Machine) {
        let now_us = self.now_us;
        self.process(machine).worker(0, now_us).handle(Notice::Scrub(now_us));
    }

    fn scrub(&mut self) -> Findings {
        self.begin_scrub(1);
        self.findings(1)
    }

    fn findings(&mut self, machine: Machine) -> Findings {
        let mut findings = None;
        self.run_until("the scrub ends", |world| {
            findings = world.process(machine).workers[0].poll_scrub();
            findings.is_some()
        });
        findings.unwrap().2
    }

    fn corrupt(&mut self, machine: Machine, offset: usize) {
        self.process(machine).workers[0].shard(0).unwrap().corrupt(offset);
    }
}

/// Each data column has one value of 1000 bytes, at the start of its arena.
fn filled(code: &'static str) -> World {
    let mut world = cluster(code, 0);
    for column in 0..world.spec().code.data_columns() as u8 {
        world.set(1, world.key_in(column), column.into());
    }
    world.run_for(LEASE_US);
    world
}

fn unit_0(repaired: &[u8]) -> [BadUnit; 1] {
    [BadUnit { unit: 0, repaired: repaired.into() }]
}

#[test]
fn any_one_wrong_column_is_named_and_repaired() {
    for (code, columns) in [("rdp:4+2", 6), ("copies:2", 2)] {
        for column in 0..columns {
            let mut world = filled(code);
            world.corrupt(column.into(), 500);
            let findings = world.scrub();
            assert_eq!((findings.examples, findings.dropped_values), (unit_0(&[column]).into(), 0));
            assert_eq!(world.scrub().bad_units, 0);
            world.audit(Promise::Everything);
        }
    }
}

#[test]
fn damage_to_free_space_is_written_into_the_parity() {
    let mut world = filled("rdp:4+2");
    world.corrupt(2, 3000);
    assert_eq!(world.scrub().examples, unit_0(&[4, 5]));
    world.audit(Promise::Everything);
}

#[test]
fn a_value_beyond_repair_misses_and_spoils_no_other() {
    let mut world = filled("rdp:4+2");
    world.corrupt(0, 500);
    world.corrupt(4, 600);
    let findings = world.scrub();
    assert_eq!((findings.bad_units, findings.values, findings.dropped_values), (1, 4, 1));
    let hits = [0, 1, 2, 3]
        .map(|column| world.call(1, world.key_in(column), Verb::Get) != Answer::Missing);
    assert_eq!(hits, [false, true, true, true]);
    let cause = Cause::Evicted { flags: 0, len: 1000 };
    world.history.excuses.push(Excuse { keys: vec![world.key_in(0)], span: Span::ALWAYS, cause });
    world.audit(Promise::Evicting);
}

#[test]
fn a_scrub_outlasts_the_death_of_its_scrubber() {
    let mut world = filled("rdp:4+2");
    world.begin_scrub(1);
    world.crash(5, false);
    assert_eq!(world.findings(1), Findings { units: 1, values: 4, ..Findings::default() });
    world.audit(Promise::Everything);
}
