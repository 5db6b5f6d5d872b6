//! The one shard per epoch that runs a group's jobs, never two on one run.

use std::collections::{BTreeMap, VecDeque};

use super::SWEEP_WINDOW;
use super::balance::{Balance, Planned};
use crate::cluster::{Node, State, View};
use crate::code::plan::{Helper, Planner, Situation};
use crate::group::Context;
use crate::protocol::peer::{Conversion, Cut, Load, Malformed, Pace, Run, Task};

pub struct Leader {
    planner: Planner,
    balance: Balance,
    /// Bounded by the runs times the targets, and in practice by the targets' windows.
    jobs: BTreeMap<Run, Job>,
}

#[derive(Debug, Default)]
struct Job {
    /// The first is being served; the others want the same run.
    targets: VecDeque<Node>,
    /// What the whole shards have answered so far.
    frozen: Vec<Answer>,
    /// As of the freeze.
    planned: Planned,
}

#[derive(Debug)]
struct Answer {
    node: Node,
    holds: u8,
    cut: Option<Cut>,
}

const UNEXPECTED: Malformed = Malformed("a conversion step out of turn");

impl Leader {
    pub fn new(cx: &Context<'_>) -> Leader {
        let (planner, balance) = (Planner::new(cx.spec.code), Balance::new(cx.view.roles.len()));
        Leader { planner, balance, jobs: BTreeMap::new() }
    }

    pub fn want(&mut self, target: Node, run: Run, cx: &mut Context<'_>) -> Result<(), Malformed> {
        if cx.view.role(target).is_none_or(|role| role.state == State::Settled) {
            return Err(UNEXPECTED);
        }
        let job = self.jobs.entry(run).or_default();
        if job.targets.contains(&target) {
            return Err(UNEXPECTED);
        }
        job.targets.push_back(target);
        if job.targets.len() == 1 {
            job.freeze(run, &self.balance, cx);
        }
        Ok(())
    }

    pub fn load(&mut self, from: Node, load: Load, run: Run, view: &View) -> Result<(), Malformed> {
        let job = self.jobs.get(&run).filter(|_| load.link_rates.len() == view.roles.len());
        self.balance.report(number_of(from, view), load, &job.ok_or(UNEXPECTED)?.planned);
        Ok(())
    }

    pub fn frozen(
        &mut self,
        node: Node,
        holds: u8,
        cut: Option<Cut>,
        run: Run,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let job = self.jobs.get_mut(&run).ok_or(UNEXPECTED)?;
        if !cx.view.role(node).is_some_and(|role| role.is_whole())
            || job.frozen.iter().any(|earlier| earlier.node == node)
            || cut.is_some() != cx.view.owned_by(node).is_some()
        {
            return Err(UNEXPECTED);
        }
        job.frozen.push(Answer { node, holds, cut });
        if job.frozen.len() == cx.view.whole().count() {
            let task = self.plan(run, cx);
            let task = task.ok_or(Malformed("the whole shards do not determine a column"))?;
            for &node in &task.participants {
                cx.send_job(node, run, Conversion::Gather(task.clone()));
            }
        }
        Ok(())
    }

    pub fn installed(
        &mut self,
        target: Node,
        run: Run,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let job =
            self.jobs.get_mut(&run).filter(|job| job.targets[0] == target).ok_or(UNEXPECTED)?;
        job.targets.pop_front();
        if job.targets.is_empty() {
            self.jobs.remove(&run);
            for owner in cx.view.owner_nodes() {
                cx.send_job(owner, run, Conversion::Thaw);
            }
        } else {
            job.freeze(run, &self.balance, cx);
        }
        Ok(())
    }

    /// Plans from what each shard holds for this run now, so an earlier failure needs no care.
    fn plan(&mut self, run: Run, cx: &Context<'_>) -> Option<Task> {
        let (job, Context { spec, view, .. }) = (&self.jobs[&run], cx);
        let (target, cut, burdens) = (job.targets[0], job.cut(view), self.balance.burdens(spec));
        let helpers = || job.frozen.iter().filter(|answer| answer.node != target);
        let burden = |node| burdens[number_of(node, view)];
        let helper = |answer: &Answer| Helper { column: answer.holds, burden: burden(answer.node) };
        let situation = Situation {
            wanted: view.role(target)?.column,
            zeroes: (0..).zip(&cut).filter(|(_, cut)| cut.is_zero).map(|it| it.0).collect(),
            local: job.frozen.iter().find(|answer| answer.node == target).map(|it| it.holds),
            target: burden(target),
            helpers: helpers().map(helper).collect(),
            is_early: self.balance.is_early,
        };
        let plan = self.planner.choose(spec.recovery_plan, situation)?;
        let holder = |&column: &u8| helpers().find(|it| it.holds == column).map(|it| it.node);
        let participants: Vec<Node> =
            plan.recipe.helpers.iter().filter_map(holder).chain([target]).collect();
        let numbers: Vec<usize> = participants.iter().map(|&node| number_of(node, view)).collect();
        let traffic = plan.traffic();
        for (&number, &traffic) in numbers.iter().zip(traffic) {
            self.balance.plan(number, traffic, spec);
        }
        let pace = match plan.recipe.sources() {
            0 => Pace { window: SWEEP_WINDOW, pause_us: 0 },
            _ => self.balance.pace(&numbers, traffic, spec),
        };
        Some(Task { cut, recipe: plan.recipe.clone(), participants, pace })
    }
}

fn number_of(node: Node, view: &View) -> usize {
    view.roles.iter().position(|role| role.node == node).expect("only shards take part in jobs")
}

impl Job {
    fn freeze(&mut self, run: Run, balance: &Balance, cx: &mut Context<'_>) {
        self.frozen.clear();
        self.planned = balance.planned();
        for role in cx.view.whole() {
            cx.send_job(role.node, run, Conversion::Freeze);
        }
    }

    fn cut(&self, view: &View) -> Vec<Cut> {
        let cut_of = |column: u8| {
            let answer = self.frozen.iter().find(|answer| Some(answer.node) == view.owner(column));
            answer.and_then(|answer| answer.cut).unwrap_or(Cut { xid: 0, is_zero: true })
        };
        (0..view.owners.len() as u8).map(cut_of).collect()
    }
}
