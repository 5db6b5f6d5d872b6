//! Placement, and the controller's judgement. The simulator covers the rest.

use super::*;
use crate::code::Code;

const LEASE_US: u64 = 500_000;

pub fn define(
    code: &str,
    workers: u16,
    zones: &[&str],
    groups: Option<u16>,
) -> Result<(Spec, Layout), SpecError> {
    let seat = |(at, zone): (usize, &&str)| Seat {
        name: format!("node-{at}"),
        zone: (!zone.is_empty()).then(|| zone.to_string()),
    };
    let settings = Settings {
        name: "test".into(),
        code: code.parse().unwrap(),
        workers,
        groups,
        memory_bytes: 240 << 20,
        max_value_bytes: 1 << 20,
        evict: true,
        hash_seed: 1,
        lease_ms: LEASE_US / 1000,
        give_up_after_ms: 30_000,
        replace_after_ms: 5000,
        recovery_plan: Default::default(),
        recovery_rate: None,
    };
    Spec::define(settings, zones.iter().enumerate().map(seat).collect())
}

pub fn register(records: &mut Records, at: usize, zone: &str, spare: bool) {
    let address = ([127, 0, 0, 1], 1).into();
    let registration = Registration {
        zone: (!zone.is_empty()).then(|| zone.into()),
        spare,
        ..Registration::plain(node(at), format!("node-{at}"), address)
    };
    let member = Member { registration, report: Some(Report::default()), exited: false };
    records.members.insert(node(at).id, member);
}

pub fn node(at: usize) -> Node {
    Node { id: NodeId::of(&format!("node-{at}")), incarnation: at as u64 }
}

/// One group of `rdp:4+2` on nodes 0 to 5, and two spares.
fn cluster() -> (Records, Controller) {
    one_group("rdp:4+2", 2)
}

fn one_group(code: &str, spares: usize) -> (Records, Controller) {
    let seats = code.parse::<Code>().unwrap().columns();
    let (spec, layout) = define(code, 2, &vec![""; seats], Some(1)).unwrap();
    let (mut records, mut controller) = (Records::new(spec, layout), Controller::default());
    (0..seats + spares).for_each(|at| register(&mut records, at, "", at >= seats));
    step(&mut records, &mut controller, 0);
    (records, controller)
}

/// Lets the controller act, and lists the nodes that have shards after.
fn step(records: &mut Records, controller: &mut Controller, now_us: u64) -> Vec<u64> {
    controller.decide(records, now_us).into_iter().for_each(|decision| records.apply(decision));
    assert!(records.views[&0].fits(records.spec.code));
    records.views[&0].roles.iter().map(|role| role.node.incarnation).collect()
}

fn report_of(records: &mut Records, at: usize) -> &mut Report {
    records.members.get_mut(&node(at).id).unwrap().report.as_mut().unwrap()
}

fn accuse(records: &mut Records, accusers: &[usize], suspects: &[usize]) {
    for &accuser in accusers {
        report_of(records, accuser).suspects = suspects.iter().map(|&at| node(at)).collect();
    }
}

fn lose_coordinator(records: &mut Records, nodes: &[usize]) {
    nodes.iter().for_each(|&at| records.members.get_mut(&node(at).id).unwrap().report = None);
}

#[test]
fn rotation_gives_every_node_k_data_and_m_parity_shards_per_lane() {
    let (spec, layout) = define("rdp:4+2", 2, &[""; 8], None).unwrap();
    assert_eq!((spec.limits.quota_bytes, spec.limits.index_weight_percent), (20 << 20, 200));
    for (lane, seat, column) in
        (0..2).flat_map(|l| (0..8).flat_map(move |s| (0..6).map(move |c| (l, s, c))))
    {
        let groups = layout.groups.values().skip(lane).step_by(2);
        assert_eq!(groups.filter(|seats| seats[column] == seat).count(), 1);
    }
}

#[test]
fn a_dedicated_parity_node_pays_for_k_indexes() {
    let (spec, _) = define("rdp:4+2", 2, &[""; 6], Some(1)).unwrap();
    assert_eq!((spec.limits.quota_bytes, spec.limits.index_weight_percent), (240 << 20, 400));
}

#[test]
fn no_zone_gets_more_than_m_shards_of_a_group() {
    let (spec, layout) =
        define("rdp:4+2", 2, &["a", "a", "a", "b", "b", "b", "c", "c", "c"], None).unwrap();
    assert!(layout.respects_zones(spec.code) && layout.fits(&spec));
    assert_eq!(spec.limits.quota_bytes, 20 << 20, "the zones unbalanced the layout");
    let refusal = define("rdp:4+2", 2, &["a", "a", "a", "b", "b", "b"], None).unwrap_err();
    assert_eq!(refusal, SpecError::TooFewZones { code: spec.code, room: 4 });
}

#[test]
fn removing_the_newest_node_raises_the_roster_version() {
    let (mut records, _) = cluster();
    let before = records.roster_version();
    records.remove(node(7));
    assert!(records.roster_version() > before);
}

#[test]
fn the_row_parity_takes_over_first() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[0, 2, 4, 5, 6, 7], &[1, 3]);
    assert_eq!(step(&mut records, &mut controller, 1), [0, 2, 4, 5]);
    assert_eq!(
        [1, 3].map(|column| records.views[&0].owner(column)),
        [4, 5].map(|at| Some(node(at)))
    );
}

#[test]
fn the_first_to_report_is_not_blamed_for_it() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[0], &[1, 2]);
    assert_eq!(step(&mut records, &mut controller, 1), [0, 1, 2, 3, 4, 5]);
    assert_eq!(step(&mut records, &mut controller, 1 + LEASE_US), [0, 3, 4, 5]);
}

#[test]
fn an_isolated_node_cannot_take_the_others_down() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[2], &[0, 1, 3, 4, 5, 6, 7]);
    accuse(&mut records, &[0, 1, 3, 4, 5, 6, 7], &[2]);
    assert_eq!(step(&mut records, &mut controller, 1), [0, 1, 3, 4, 5]);
}

#[test]
fn an_isolated_node_cannot_condemn_those_that_only_lost_the_coordinator() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[2], &[0, 1, 3, 4, 5, 6, 7]);
    accuse(&mut records, &[0], &[2]);
    lose_coordinator(&mut records, &[1, 3, 4, 5, 6, 7]);
    step(&mut records, &mut controller, 1);
    assert_eq!(step(&mut records, &mut controller, 1 << 40), [0, 1, 3, 4, 5]);
}

#[test]
fn nodes_without_a_whole_shard_drop_none() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[0, 1, 2, 3], &[4, 5]);
    assert_eq!(step(&mut records, &mut controller, 1), [0, 1, 2, 3]);
    accuse(&mut records, &[0, 1, 2, 3], &[]);
    assert_eq!(step(&mut records, &mut controller, 2), [0, 1, 2, 3, 4, 5], "two newcomers");

    accuse(&mut records, &[4, 5, 6, 7], &[0, 1, 2, 3]);
    lose_coordinator(&mut records, &[0, 1, 2]);
    assert!(!records.is_outvoted(node(0)) && !records.is_outvoted(node(3)));
    step(&mut records, &mut controller, 3);
    assert_eq!(step(&mut records, &mut controller, 1 << 40), [0, 1, 2, 3]);
}

#[test]
fn a_spare_can_clear_the_nodes_that_only_an_isolated_one_accuses() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[2], &[0, 1, 3, 4, 5, 6, 7]);
    accuse(&mut records, &[6, 7], &[2]);
    lose_coordinator(&mut records, &[0, 1, 3, 4, 5]);
    step(&mut records, &mut controller, 1);
    assert_eq!(step(&mut records, &mut controller, 1 << 40), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn no_witness_clears_a_node_that_most_of_its_group_misses() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[0, 1, 2, 3, 4], &[5]);
    accuse(&mut records, &[6], &[0, 1, 2, 3, 4]);
    lose_coordinator(&mut records, &[5]);
    assert_eq!(step(&mut records, &mut controller, 1), [0, 1, 2, 3, 4]);
}

#[test]
fn an_even_split_costs_no_shard_when_only_some_of_each_side_report() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[1, 2], &[0, 4, 5]);
    accuse(&mut records, &[5], &[1, 2, 3]);
    lose_coordinator(&mut records, &[0, 3, 4]);
    step(&mut records, &mut controller, 1);
    assert_eq!(step(&mut records, &mut controller, 1 + 4 * LEASE_US), [0, 1, 2, 3, 4, 5]);
}

/// The shards that are left once `--give-up-after` has passed. No column may be lost.
fn outlast_the_wait(mut records: Records, mut controller: Controller) -> Vec<u64> {
    step(&mut records, &mut controller, 1);
    let shards = step(&mut records, &mut controller, 1 << 40);
    assert!(records.views[&0].losses.iter().all(|&losses| losses == 0));
    shards
}

#[test]
fn two_nodes_with_broken_links_cost_two_shards_whichever_they_are() {
    for turn in 0..6 {
        let (mut records, controller) = cluster();
        let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(|at| (at + turn) % 6);
        for (by, suspects) in [(a, &[c, d][..]), (b, &[d, e]), (c, &[a]), (d, &[a, b]), (e, &[b])] {
            accuse(&mut records, &[by], suspects);
        }
        assert_eq!(outlast_the_wait(records, controller).len(), 4);
    }
}

#[test]
fn one_accuser_does_not_cost_three_shards_that_others_hear() {
    let (mut records, controller) = cluster();
    accuse(&mut records, &[0], &[3, 4, 5]);
    lose_coordinator(&mut records, &[3, 4, 5]);
    assert_eq!(outlast_the_wait(records, controller), [1, 2, 3, 4, 5]);
}

#[test]
fn two_isolated_nodes_do_not_outweigh_two_that_may_be_intact() {
    let (mut records, controller) = one_group("rdp:2+2", 0);
    accuse(&mut records, &[0], &[1, 2, 3]);
    accuse(&mut records, &[1], &[0, 2, 3]);
    lose_coordinator(&mut records, &[2, 3]);
    assert!(records.is_stranded(node(2)));
    assert_eq!(outlast_the_wait(records, controller), [0, 1, 2, 3]);
}

#[test]
fn a_dispute_holds_up_no_other_failover() {
    let (mut records, controller) = cluster();
    accuse(&mut records, &[0], &[1, 2, 6]);
    accuse(&mut records, &[3, 4, 5], &[2]);
    accuse(&mut records, &[6], &[0, 2]);
    lose_coordinator(&mut records, &[1, 2]);
    assert_eq!(outlast_the_wait(records, controller), [0, 1, 3, 4, 5]);
}

#[test]
fn a_disputed_shard_is_the_last_choice_of_heir() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[0], &[2, 4, 6]);
    accuse(&mut records, &[1, 3, 5], &[2]);
    accuse(&mut records, &[6], &[0, 2]);
    lose_coordinator(&mut records, &[2, 4]);
    assert_eq!(step(&mut records, &mut controller, 1), [0, 1, 3, 4, 5]);
    assert_eq!(records.views[&0].owner(2), Some(node(5)));
}

#[test]
fn an_isolated_copy_does_not_outlast_the_others_that_a_spare_hears() {
    let (mut records, controller) = one_group("copies:3", 1);
    accuse(&mut records, &[0], &[1, 2, 3]);
    accuse(&mut records, &[3], &[0]);
    lose_coordinator(&mut records, &[1, 2]);
    assert_eq!(outlast_the_wait(records, controller), [0, 1, 2]);
}

#[test]
fn the_stale_reports_of_stuck_nodes_do_not_speak_for_the_dead() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[0, 1], &[2, 3, 4, 5]);
    lose_coordinator(&mut records, &[4, 5]);
    step(&mut records, &mut controller, 1);
    assert_eq!(step(&mut records, &mut controller, 1 << 40), [0, 1]);
}

/// The old processes may all be serving, cut off from the coordinator.
#[test]
fn no_column_restarts_while_a_shard_of_the_old_group_is_unaccounted_for() {
    let (mut records, mut controller) = cluster();
    lose_coordinator(&mut records, &[0, 1, 2, 3, 4, 5]);
    let mut replace = |at: usize, now_us| {
        register(&mut records, at, "", false);
        records.members.get_mut(&node(at).id).unwrap().registration.node.incarnation += 100;
        (0..3).for_each(|round| _ = step(&mut records, &mut controller, now_us + (round << 30)));
        records.views[&0].owner_nodes().filter(|owner| owner.incarnation >= 100).count()
    };
    let restarted: Vec<_> = (0..6).map(|at| replace(at, (at as u64) << 40)).collect();
    assert_eq!(restarted, [0, 0, 0, 0, 0, 4]);
}

#[test]
fn a_node_that_one_accuser_hears_again_is_not_given_up() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[3, 4, 5], &[0, 1, 2]);
    step(&mut records, &mut controller, 0);
    accuse(&mut records, &[3], &[]);
    assert_eq!(step(&mut records, &mut controller, 30_000_000), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn losing_touch_with_the_coordinator_costs_no_shard() {
    let (mut records, mut controller) = cluster();
    records.members.values_mut().for_each(|member| member.report = None);
    assert_eq!(controller.decide(&records, 1 << 40), []);
}

#[test]
fn no_column_changes_hands_by_choice_while_a_node_of_its_group_is_halting() {
    let (mut records, mut controller) = cluster();
    report_of(&mut records, 0).leaving = true;
    report_of(&mut records, 4).halting = true;
    assert_eq!(step(&mut records, &mut controller, 1), [0, 1, 2, 3, 4, 5]);
    report_of(&mut records, 4).halting = false;
    assert_eq!(step(&mut records, &mut controller, 2), [1, 2, 3, 4, 5]);
}

#[test]
fn a_silent_owner_keeps_its_column_if_every_heir_is_halting() {
    let (mut records, mut controller) = cluster();
    [4, 5].into_iter().for_each(|at| report_of(&mut records, at).halting = true);
    accuse(&mut records, &[0, 2, 3, 4, 5, 6, 7], &[1]);
    assert_eq!(step(&mut records, &mut controller, 1), [0, 1, 2, 3, 4, 5]);
    report_of(&mut records, 5).halting = false;
    assert_eq!(step(&mut records, &mut controller, 2), [0, 2, 3, 4, 5]);
    assert_eq!(records.views[&0].owner(1), Some(node(5)));
}

#[test]
fn more_than_m_suspects_are_waited_for() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[3, 4, 5, 6, 7], &[0, 1, 2]);
    for now_us in [0, 29_999_999] {
        assert_eq!(step(&mut records, &mut controller, now_us), [0, 1, 2, 3, 4, 5]);
    }
    assert_eq!(step(&mut records, &mut controller, 30_000_000), [3]);
    assert_eq!(records.views[&0].losses, [1, 1, 1, 0]);
}

#[test]
fn a_spare_takes_a_seat_only_after_the_wait() {
    let (mut records, mut controller) = cluster();
    accuse(&mut records, &[0, 1, 2, 3, 4, 6, 7], &[5]);
    for now_us in [0, 4_999_999, 5_000_000] {
        assert_eq!(step(&mut records, &mut controller, now_us), [0, 1, 2, 3, 4]);
    }
    assert!(step(&mut records, &mut controller, 5_000_001)[5] >= 6);
}

#[test]
fn a_replaced_node_that_kept_its_shard_returns_to_the_seat_if_the_spare_goes() {
    let (mut records, mut controller) = cluster();
    records.layout = records.with_spare(0, &records.members[&node(6).id]).unwrap();
    [6, 7].into_iter().for_each(|at| records.remove(node(at)));
    step(&mut records, &mut controller, 1);
    assert_eq!(records.layout.seats[0].id(), node(0).id);
}

#[test]
fn in_a_large_cluster_only_a_nodes_mates_go_on_accusing_it() {
    let (spec, layout) = define("rdp:4+2", 1, &[""; 24], None).unwrap();
    let mut records = Records::new(spec, layout);
    (0..24).for_each(|at| register(&mut records, at, "", false));
    step(&mut records, &mut Controller::default(), 0);
    let mut pruner = Pruner::default();
    let mut pruned = |records: &Records, by, suspects: &[usize], now_us| {
        let suspects = suspects.iter().map(|&at| node(at)).collect();
        let mut report = Report { suspects, ..Report::default() };
        pruner.prune(&mut report, node(by), records, now_us);
        report.suspects.len()
    };
    assert_eq!(pruned(&records, 20, &[0], 0), 1, "its whole pod may be gone");
    accuse(&mut records, &[1, 2, 3], &[0]);
    assert_eq!([4, 20].map(|by| pruned(&records, by, &[0], 0)), [1, 0]);
    assert_eq!(pruned(&records, 20, &[0, 1], 0), 2, "it must not seem to vouch for node 0");
    accuse(&mut records, &[1, 2, 3], &[]);
    assert_eq!([1, 2].map(|leases| pruned(&records, 20, &[0], leases * LEASE_US)), [0, 1]);
}
