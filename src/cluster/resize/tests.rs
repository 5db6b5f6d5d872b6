//! The controller takes clusters of obedient nodes through resizes.

use std::collections::BTreeSet;
use std::time::Instant;

use super::*;
use crate::cluster::tests::{define, node, register};
use crate::cluster::{ColumnId, Controller, Decision, GroupReport, Report, View};

struct Cluster {
    records: Records,
    controller: Controller,
    now_us: u64,
    next_node: usize,
}

impl Cluster {
    fn new(code: &str, workers: u16, zones: &[&str]) -> Cluster {
        let (spec, layout) = define(code, workers, zones, None).unwrap();
        let records = Records::new(spec, layout);
        let mut cluster =
            Cluster { records, controller: Controller::default(), now_us: 0, next_node: 0 };
        zones.iter().for_each(|zone| cluster.start(zone));
        cluster.step();
        cluster
    }

    fn start(&mut self, zone: &str) {
        register(&mut self.records, self.next_node, zone, false);
        self.next_node += 1;
    }

    /// The nodes do at once all that they are asked, and the controller acts on that.
    fn step(&mut self) {
        let Records { members, views, layout, .. } = &mut self.records;
        for member in members.values_mut() {
            member.report = Some(Report { routes_by: Some(layout.version), ..Report::default() });
        }
        let handed: BTreeMap<_, _> = layout
            .map
            .moves
            .iter()
            .map(|&it| (layout.map.source_of(it), it.place.generation))
            .collect();
        for View { group, epoch, roles, .. } in views.values() {
            for role in roles {
                let handed_over = handed.get(&ColumnId { group: *group, column: role.column });
                let report = members.get_mut(&role.node.id).and_then(|it| it.report.as_mut());
                report.unwrap().groups.push(GroupReport {
                    group: *group,
                    epoch: *epoch,
                    serving: true,
                    complete: true,
                    handed_over: handed_over.copied().unwrap_or(0),
                    ..GroupReport::default()
                });
            }
        }
        self.now_us += self.records.spec.lease_us();
        for decision in self.controller.decide(&self.records, self.now_us) {
            match &decision {
                Decision::View(view) => {
                    assert_eq!(view.tolerates(), self.records.spec.code.parity_columns())
                }
                Decision::Layout(layout) => assert!(layout.respects_zones(self.records.spec.code)),
                Decision::Forget(_) => {}
            }
            self.records.apply(decision);
        }
    }

    /// Gives what was moved.
    fn settle(&mut self, nodes: usize) -> Volume {
        let before = self.records.layout.seats.len().max(nodes).min(self.records.members.len());
        for _ in 0..2000 {
            self.step();
            let layout = &self.records.layout;
            if !layout.is_resizing() && layout.seats.len() == nodes {
                assert!(self.records.members.len() <= before && layout.fits(&self.records.spec));
                let Resize { planned, moved, .. } = layout.resize.clone().unwrap();
                assert_eq!(planned, moved);
                return moved;
            }
        }
        panic!("stuck at {:?}", self.records.layout.resize);
    }

    fn grow(&mut self, zones: &[&str]) -> Volume {
        zones.iter().for_each(|zone| self.start(zone));
        self.check_slots_moved(self.records.members.len())
    }

    fn shrink(&mut self, leaving: &[usize]) -> Volume {
        let ids: Vec<_> = leaving.iter().map(|&at| node(at).id).collect();
        self.records.layout = self.records.layout.without(&ids);
        self.check_slots_moved(self.records.members.len() - ids.len())
    }

    fn check_slots_moved(&mut self, after: usize) -> Volume {
        let before = self.records.layout.seats.len();
        let moved = self.settle(after);
        let least = f64::from(SLOTS) * before.abs_diff(after) as f64 / before.max(after) as f64;
        assert!(moved.slots as f64 <= 1.2 * least, "{moved:?}, where {least} would do");
        moved
    }

    /// Every seat has its share of shards of each kind, and so of slots.
    fn check_balance(&self) {
        let Records { spec, layout, .. } = &self.records;
        let (lanes, k) = (usize::from(spec.lanes), spec.code.data_columns());
        let mut loads = vec![(0, 0, 0); layout.seats.len()];
        for (column, &seat) in layout.groups.values().flat_map(|set| set.iter().enumerate()) {
            loads[seat].0 += 1;
            loads[seat].1 += usize::from(column < k);
        }
        for Assignment { slots, place } in layout.map.assignments() {
            loads[layout.groups[&place.id.group][usize::from(place.id.column)]].2 += slots.count();
        }
        let mean = f64::from(SLOTS) / loads.len() as f64;
        for (shards, data, slots) in loads {
            assert_eq!((shards, data), (spec.code.columns() * lanes, k * lanes));
            assert!(
                (f64::from(slots) - mean).abs() <= (k * lanes) as f64,
                "{slots} against {mean}"
            );
        }
    }

    /// The chance that three failures at once fall in one group.
    fn risk(&self) -> f64 {
        let mut triples = BTreeSet::new();
        for set in self.records.layout.groups.values() {
            let pairs = set.iter().flat_map(|a| set.iter().map(move |b| (a, b)));
            let all = pairs.flat_map(|(a, b)| set.iter().map(move |c| [a, b, c]));
            triples.extend(all.filter(|[a, b, c]| a < b && b < c));
        }
        let n = self.records.layout.seats.len() as f64;
        triples.len() as f64 / (n * (n - 1.0) * (n - 2.0) / 6.0)
    }
}

#[test]
fn growing_and_shrinking_move_few_shards() {
    let mut cluster = Cluster::new("rdp:4+2", 2, &[""; 6]);
    assert_eq!(cluster.grow(&[""; 2]).shards, 2 * 8);
    cluster.check_balance();
    assert_eq!(cluster.shrink(&[6, 7]).shards, 2 * 8);
    cluster.check_balance();
    assert_eq!(cluster.grow(&[""]).shards, 2 * 5);
    assert_eq!(cluster.grow(&[""; 6]).shards, 0, "six nodes make a pod of their own");
    assert_eq!(cluster.shrink(&[9, 10, 11, 12, 13, 14]).shards, 0);
    cluster.check_balance();
}

#[test]
fn any_series_of_resizes_ends_balanced() {
    for (seed, code) in (0..).zip(["rdp:4+2", "rdp:4+2", "rdp:6+2", "rs:4+3", "rs:3+1", "copies:3"])
    {
        println!("seed {seed}");
        let (mut rng, least) =
            (fastrand::Rng::with_seed(seed), code.parse::<Code>().unwrap().columns());
        let mut cluster = Cluster::new(code, 1, &vec![""; least + rng.usize(..8)]);
        for _ in 0..8 {
            let members = cluster.records.members.values();
            let members: Vec<_> =
                members.map(|it| it.registration.node.incarnation as usize).collect();
            match rng.usize(..=members.len() - least).min(7) {
                0 | 1 if rng.bool() => cluster.grow(&vec![""; rng.usize(1..9)]),
                0 => cluster.grow(&[""]),
                count => cluster.shrink(&rng.choose_multiple(members, count)),
            };
            cluster.check_balance();
        }
    }
}

#[test]
fn zones_hold_throughout_or_the_resize_is_refused() {
    let mut cluster = Cluster::new("rdp:4+2", 1, &["a", "b", "c", "a", "b", "c"]);
    let refusal = cluster.records.plan_resize(&[], &[node(0).id]).unwrap_err();
    assert_eq!(refusal.to_string(), "rdp:4+2 needs at least 6 nodes, not 5");
    let lone = Seat { name: "lone".into(), zone: Some("a".into()) };
    let refusal = cluster.records.plan_resize(&[lone], &[]).unwrap_err();
    assert_eq!(refusal, ResizeError::UnevenZones { shards: 7, room: 6 });
    cluster.grow(&["a", "b", "c"]);
    cluster.check_balance();
    let refusal = cluster.records.plan_resize(&[], &[node(0).id, node(3).id]).unwrap_err();
    assert!(matches!(refusal, ResizeError::Placement(SpecError::TooFewZones { room: 5, .. })));
    cluster.shrink(&[0, 1, 2]);
}

#[test]
fn a_spare_must_suit_the_zones_of_the_stages_to_come() {
    let mut cluster = Cluster::new("copies:2", 1, &["a", "b", "c", "d"]);
    let joining = [Seat { name: "new".into(), zone: Some("e".into()) }];
    register(&mut cluster.records, 9, "e", true);
    let records = &mut cluster.records;
    records.layout = records.plan_resize(&joining, &[]).unwrap();
    let fits = |&seat: &usize| records.with_spare(seat, &records.members[&node(9).id]).is_some();
    assert_eq!((0..4).filter(fits).count(), 2, "the new seat is to share groups with two others");
}

#[test]
fn a_replaced_node_is_a_spare_until_it_is_removed() {
    let mut cluster = Cluster::new("copies:2", 1, &[""; 3]);
    cluster.records.layout.replaced.insert(node(3).id);
    cluster.start("");
    (0..10).for_each(|_| cluster.step());
    assert_eq!(cluster.records.layout.seats.len(), 3);
    cluster.records.remove(node(3));
    cluster.step();
    register(&mut cluster.records, 3, "", false);
    cluster.settle(4);
}

#[test]
fn a_removal_takes_over_from_a_resize_at_any_step() {
    for steps in 4..24 {
        let mut cluster = Cluster::new("rdp:4+2", 1, &[""; 6]);
        (0..2).for_each(|_| cluster.start(""));
        (0..steps).for_each(|_| cluster.step());
        if cluster.records.layout.is_seated(node(7).id) {
            cluster.records.layout = cluster.records.layout.without(&[node(7).id]);
            cluster.settle(7);
            cluster.check_balance();
        }
    }
}

/// With `--nocapture`, this prints the figures of docs/resizing.md.
#[test]
fn large_clusters_keep_small_maps_and_few_sets() {
    for nodes in [100, 1000] {
        let mut cluster = Cluster::new("rdp:4+2", 1, &vec![""; nodes]);
        let (first_risk, joining) = (cluster.risk(), [Seat { name: "new".into(), zone: None }]);
        let start = Instant::now();
        cluster.records.plan_resize(&joining, &[]).unwrap();
        let planning = start.elapsed();
        cluster.step();
        let start = Instant::now();
        assert_eq!(cluster.controller.decide(&cluster.records, cluster.now_us), []);
        let deciding = start.elapsed();
        let size = |cluster: &Cluster| serde_json::to_vec(&cluster.records.layout).unwrap().len();
        let first_bytes = size(&cluster);

        assert_eq!(cluster.grow(&[""]).shards, 5);
        cluster.shrink(&[3, nodes / 2]);
        cluster.grow(&vec![""; nodes / 10]);
        cluster.check_balance();
        let (risk, bytes, runs) =
            (cluster.risk(), size(&cluster), cluster.records.layout.map.assignments().count());
        println!(
            "{nodes} nodes: layout {first_bytes} bytes, risk {first_risk:.1e}, planning \
             {planning:?}, deciding {deciding:?}; resized: {bytes} bytes, {runs} runs, risk {risk:.1e}"
        );
        // Sets drawn at random would give about 120 / n² for each lane.
        assert!(risk < 40.0 / (nodes * nodes) as f64 && bytes < 600 * nodes);
    }
}
