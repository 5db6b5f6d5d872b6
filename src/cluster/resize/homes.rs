//! Which groups close and open, and which shards move, so that every seat has its share again.
//!
//! It plans for the first lane; the others do the same. A draft is a series of single moves, each
//! valid when it is made. Drafts are greedy, with ties broken at random, and the best one wins.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{Rehoming, ResizeError};
use crate::cluster::placement::{self, Set};
use crate::cluster::{GroupId, Layout, Records, Seat};
use crate::code::Code;

/// Small changes to small clusters get many drafts, and large ones few.
const EFFORT: usize = 1 << 14;
const MAX_DRAFTS: usize = 64;

pub struct Homes {
    pub closed: Vec<GroupId>,
    pub opened: Vec<Set>,
    /// Each has at most one move per group.
    pub waves: Vec<Vec<Rehoming>>,
}

/// `layout` has the joining seats, and names the leaving ones.
pub fn plan(records: &Records, layout: &Layout) -> Result<Homes, ResizeError> {
    let (spec, code) = (&records.spec, records.spec.code);
    let staying: Vec<_> = layout.staying().collect();
    // This refuses too few nodes or zones, in the words of `init`.
    placement::rotate(code, &layout.seats, &staying)?;
    let with_slots: BTreeSet<_> = layout.map.assignments().map(|it| it.place.id.group).collect();
    let groups =
        layout.groups.iter().filter(|&(&id, _)| spec.lane_of(id) == 0).map(|(&id, set)| Group {
            id: Some(id),
            set: set.clone(),
            has_slots: with_slots.contains(&id),
            moves: vec![],
        });
    let is_running =
        |seat: &Seat| records.members.get(&seat.id()).is_some_and(|member| member.report.is_some());
    let start = Draft {
        code,
        seats: &layout.seats,
        staying: &staying,
        running: &layout.seats.iter().map(is_running).collect::<Vec<_>>(),
        groups: groups.collect(),
        closed: Vec::new(),
        shards: Vec::new(),
        rng: Rng::with_seed(0),
    };
    let room = (0..layout.seats.len()).fold(code.columns(), {
        let counted = start.clone().counted();
        move |most, seat| most.max(counted.shards[seat].len())
    });
    let change = start.groups.len().abs_diff(staying.len()) + layout.leaving.len();
    let drafts = (EFFORT / (staying.len() * change.max(1))).clamp(2, MAX_DRAFTS);
    let draft = |seed| Draft { rng: Rng::with_seed(seed), ..start.clone() }.finish(seed % 2 == 0);
    let best = (0..drafts as u64).filter_map(draft).min_by_key(Draft::cost);
    let best = best.ok_or(ResizeError::CrowdedZone)?;
    match best.cost() {
        Cost { heaviest, .. } if heaviest > room => {
            Err(ResizeError::UnevenZones { shards: heaviest, room })
        }
        _ => Ok(best.into_homes()),
    }
}

#[derive(Clone)]
struct Draft<'a> {
    code: Code,
    seats: &'a [Seat],
    staying: &'a [usize],
    running: &'a [bool],
    groups: Vec<Group>,
    closed: Vec<GroupId>,
    /// By seat.
    shards: Vec<Vec<Shard>>,
    rng: Rng,
}

#[derive(Clone)]
struct Group {
    /// `None`: it is yet to open, so its seats can change for free.
    id: Option<GroupId>,
    set: Set,
    has_slots: bool,
    /// In order.
    moves: Vec<Rehoming>,
}

/// A position in `groups`, and a column.
type Shard = (usize, usize);

/// The gravest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    heaviest: usize,
    /// Data shards beyond k on a seat.
    skew: usize,
    moves: usize,
}

impl Draft<'_> {
    /// `None` if some shard has nowhere to go.
    fn finish(mut self, closes_with_leavers: bool) -> Option<Self> {
        self.close(closes_with_leavers);
        self = self.counted();
        self.open()?;
        for seat in (0..self.seats.len()).filter(|seat| self.staying.binary_search(seat).is_err()) {
            while let Some(&shard) = self.shards[seat].first() {
                let heir = self.best_seat(shard)?;
                self.shift(shard, heir);
            }
        }
        for &seat in self.staying {
            while self.shards[seat].len() > self.code.columns() && self.lighten(seat) {}
        }
        if self.cost().heaviest <= self.code.columns() {
            for &seat in self.staying {
                while self.data_shards(seat) > self.code.data_columns() && self.trade(seat) {}
            }
        }
        Some(self)
    }

    fn counted(mut self) -> Self {
        self.shards = vec![Vec::new(); self.seats.len()];
        (0..self.groups.len()).for_each(|at| self.count(at));
        self
    }

    fn count(&mut self, at: usize) {
        for (column, &seat) in self.groups[at].set.iter().enumerate() {
            self.shards[seat].push((at, column));
        }
    }

    /// Groups on leaving nodes are the natural ones to close, unless their other nodes share all
    /// the groups of the leavers, and so cannot take those shards.
    fn close(&mut self, with_leavers: bool) {
        self.rng.shuffle(&mut self.groups);
        self.groups.sort_by_cached_key(|group| {
            let leavers = group.set.iter().filter(|seat| self.staying.binary_search(seat).is_err());
            (Reverse(group.has_slots), if with_leavers { leavers.count() } else { 0 })
        });
        let closed = self.groups.split_off(self.staying.len().min(self.groups.len()));
        self.closed = closed.iter().filter_map(|group| group.id).collect();
    }

    /// Enough new nodes form pods of their own, which moves no shard.
    fn open(&mut self) -> Option<()> {
        let group = |set| Group { id: None, set, has_slots: false, moves: Vec::new() };
        let empty: Vec<_> =
            self.staying.iter().copied().filter(|&seat| self.shards[seat].is_empty()).collect();
        let mut pods = placement::rotate(self.code, self.seats, &empty).unwrap_or_default();
        while self.groups.len() < self.staying.len() {
            let at = self.groups.len();
            self.groups.push(group(pods.pop().unwrap_or_default()));
            while let column = self.groups[at].set.len()
                && column < self.code.columns()
            {
                let seat = self.best_seat((at, column))?;
                self.groups[at].set.push(seat);
            }
            self.count(at);
        }
        Some(())
    }

    fn is_data(&self, (_, column): Shard) -> bool {
        column < self.code.data_columns()
    }

    fn data_shards(&self, seat: usize) -> usize {
        self.shards[seat].iter().filter(|&&shard| self.is_data(shard)).count()
    }

    /// How many shards of this one's kind, data or parity, a seat has beyond its share.
    fn surplus(&self, seat: usize, shard: Shard) -> isize {
        let (data, all) = (self.data_shards(seat) as isize, self.shards[seat].len() as isize);
        if self.is_data(shard) {
            data - self.code.data_columns() as isize
        } else {
            all - data - self.code.parity_columns() as isize
        }
    }

    fn allows(&self, (at, column): Shard, seat: usize) -> bool {
        let set = &self.groups[at].set;
        let others = set.iter().enumerate().filter(|it| it.0 != column).map(|it| *it.1);
        !set.contains(&seat) && placement::is_spread(self.code, self.seats, others.chain([seat]))
    }

    /// The emptiest seat, and of those the one that shares most with the group's other seats.
    fn best_seat(&mut self, shard: Shard) -> Option<usize> {
        let mut ties = BTreeMap::<usize, usize>::new();
        let nearby = self.groups[shard.0].set.iter().flat_map(|&seat| &self.shards[seat]);
        for &seat in nearby.flat_map(|&(at, _)| &self.groups[at].set) {
            *ties.entry(seat).or_default() += 1;
        }
        let mut rng = self.rng.fork();
        self.staying.iter().copied().filter(|&seat| self.allows(shard, seat)).min_by_key(|&seat| {
            let is_full = self.shards[seat].len().saturating_sub(self.code.columns() - 1);
            (is_full, self.surplus(seat, shard).max(-1), Reverse(ties.get(&seat)), rng.u32(..))
        })
    }

    fn shift(&mut self, shard @ (at, column): Shard, seat: usize) {
        let group = &mut self.groups[at];
        let (from, column) = (std::mem::replace(&mut group.set[column], seat), column as u8);
        self.shards[from].retain(|&it| it != shard);
        self.shards[seat].push(shard);
        group.moves.extend(group.id.map(|group| Rehoming { group, column, from, to: seat }));
    }

    /// Passes a shard to a seat that has room, if possible one that keeps both in proportion.
    fn lighten(&mut self, seat: usize) -> bool {
        let mut rng = self.rng.fork();
        let roomy = self.staying.iter().filter(|&&it| self.shards[it].len() < self.code.columns());
        let options = roomy.flat_map(|&to| self.shards[seat].iter().map(move |&shard| (shard, to)));
        let best = options.filter(|&(shard, to)| self.allows(shard, to)).min_by_key(|&(it, to)| {
            (self.surplus(seat, it) <= 0, self.surplus(to, it) >= 0, rng.u32(..))
        });
        best.inspect(|&(shard, to)| self.shift(shard, to)).is_some()
    }

    /// Gives a data shard to a seat that has too few, for one of its parity shards.
    fn trade(&mut self, seat: usize) -> bool {
        let k = self.code.data_columns();
        let mut trades = Vec::new();
        for &other in self.staying.iter().filter(|&&other| self.data_shards(other) < k) {
            for &data in self.shards[seat].iter().filter(|&&it| self.is_data(it)) {
                let parities = self.shards[other].iter().filter(|&&it| !self.is_data(it));
                trades.extend(parities.map(|&parity| (data, other, parity)));
            }
        }
        trades.sort_by_key(|(data, _, parity)| data.0 != parity.0);
        trades.reverse();
        trades.into_iter().any(|(data, other, parity)| {
            let direct = [(data, other), (parity, seat)];
            if data.0 != parity.0 {
                return self.try_shifts(&direct);
            }
            // A node has one shard of a group, so a third must hold one for a while.
            let mut thirds: Vec<_> = (0..self.seats.len()).filter(|&it| self.running[it]).collect();
            thirds.sort_by_key(|&third| self.shards[third].len());
            let via = |third| [(data, third), (parity, seat), (data, other)];
            thirds.into_iter().any(|third| self.try_shifts(&via(third)))
        })
    }

    /// Makes all of these moves, or none.
    fn try_shifts(&mut self, shifts: &[(Shard, usize)]) -> bool {
        let Some((&(shard, seat), rest)) = shifts.split_first() else { return true };
        if !self.allows(shard, seat) {
            return false;
        }
        let (before, moves) = (self.groups[shard.0].set[shard.1], self.groups[shard.0].moves.len());
        self.shift(shard, seat);
        self.try_shifts(rest) || {
            self.shift(shard, before);
            self.groups[shard.0].moves.truncate(moves);
            false
        }
    }

    fn cost(&self) -> Cost {
        let k = self.code.data_columns();
        Cost {
            heaviest: self.shards.iter().map(Vec::len).max().unwrap_or(0),
            skew: self.staying.iter().map(|&seat| self.data_shards(seat).saturating_sub(k)).sum(),
            moves: self.groups.iter().map(|group| group.moves.len()).sum(),
        }
    }

    fn into_homes(self) -> Homes {
        let wave = |at: usize| -> Vec<_> {
            self.groups.iter().filter_map(|group| group.moves.get(at)).copied().collect()
        };
        let waves = (0..).map(wave).take_while(|wave| !wave.is_empty()).collect();
        let opened = self.groups.into_iter().filter(|group| group.id.is_none());
        Homes { closed: self.closed, opened: opened.map(|group| group.set).collect(), waves }
    }
}
