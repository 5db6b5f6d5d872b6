//! Runs this shard's step of any plan, for many jobs at once.
//!
//! A job's task and its parts come by different links, in any order. The step runs when the last
//! has come. The run stays frozen until the target has installed it, so it is still at the cut.

use std::collections::BTreeMap;

use super::WINDOW;
use crate::cluster::Node;
use crate::code::Code;
use crate::code::plan::{Planner, Recipe, Shape, Step};
use crate::group::Context;
use crate::group::arena::Arena;
use crate::protocol::peer::{Conversion, Malformed, Run, Task};

const UNPLANNED: Malformed = Malformed("a task or a part that no plan calls for");

pub struct Executor {
    planner: Planner,
    jobs: BTreeMap<Run, Job>,
    /// Buffers for parts, kept while jobs keep coming.
    spares: Vec<Vec<u8>>,
    scratch: Vec<u8>,
    has_worked_lately: bool,
    pub work: Work,
}

#[derive(Default)]
struct Job {
    duty: Option<Duty>,
    /// At most one from each whole shard.
    parts: Vec<(Node, Vec<u8>)>,
}

struct Duty {
    step: Step,
    recipe: Recipe,
    participants: Vec<Node>,
}

/// What an executor has done. A job is counted at its target.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// Jobs with a single source, which need no plan.
    pub copies: u64,
    /// The other jobs that read anything, by [`Shape`].
    pub jobs: [u64; 4],
    /// Those among them that the configured plan did not apply to.
    pub fallbacks: u64,
}

impl Executor {
    pub fn new(code: Code) -> Executor {
        let (jobs, spares, scratch, work) = Default::default();
        let planner = Planner::new(code);
        Executor { planner, jobs, spares, scratch, has_worked_lately: false, work }
    }

    pub fn abort(&mut self) {
        self.jobs.clear();
    }

    /// Gives its buffers back if no job has run since the last call.
    pub fn relax(&mut self) {
        if !std::mem::take(&mut self.has_worked_lately) {
            (self.spares, self.scratch) = Default::default();
        }
    }

    /// The logs must have been applied up to the task's cut. True if that installed the run.
    pub fn accept_task(
        &mut self,
        run: Run,
        Task { recipe, participants, .. }: Task,
        arena: &mut Arena,
        cx: &mut Context<'_>,
    ) -> Result<bool, Malformed> {
        let at = participants.iter().position(|&node| node == cx.me).ok_or(UNPLANNED)?;
        let column = recipe.helpers.get(at).copied().or(recipe.local);
        if participants.len() != recipe.helpers.len() + 1
            || participants.iter().any(|&node| cx.view.role(node).is_none())
            || column.is_some_and(|column| column != arena.holdings.column(run))
        {
            return Err(UNPLANNED);
        }
        let plan = self.planner.plan(recipe).ok_or(UNPLANNED)?;
        cx.post.meter().charge(plan.traffic()[at], cx.spec, cx.now.mono_us);
        let duty = Duty { step: plan.step(at), recipe: plan.recipe, participants };
        self.job(run, cx)?.duty = Some(duty);
        self.advance(run, None, arena, cx)
    }

    /// True if that installed the run.
    pub fn accept_part(
        &mut self,
        run: Run,
        (from, bytes): (Node, &[u8]),
        arena: &mut Arena,
        cx: &mut Context<'_>,
    ) -> Result<bool, Malformed> {
        if bytes.len() > cx.spec.run_bytes() {
            return Err(UNPLANNED);
        }
        self.work.bytes_received += bytes.len() as u64;
        self.job(run, cx)?.parts.retain(|part| part.0 != from);
        self.advance(run, Some((from, bytes)), arena, cx)
    }

    fn job(&mut self, run: Run, cx: &Context<'_>) -> Result<&mut Job, Malformed> {
        if self.jobs.len() >= WINDOW * cx.view.rebuilding() && !self.jobs.contains_key(&run) {
            return Err(Malformed("more jobs than the targets' windows allow"));
        }
        Ok(self.jobs.entry(run).or_default())
    }

    /// Runs the step if it can. `latest` is copied only if it has to wait.
    fn advance(
        &mut self,
        run: Run,
        latest: Option<(Node, &[u8])>,
        arena: &mut Arena,
        cx: &mut Context<'_>,
    ) -> Result<bool, Malformed> {
        let job = self.jobs.get_mut(&run).expect("the caller made it");
        let (Some(duty), Some(inputs)) = (&job.duty, job.inputs(latest)) else {
            if let Some((from, bytes)) = latest {
                let mut buffer = self.spares.pop().unwrap_or_default();
                bytes.clone_into(&mut buffer);
                job.parts.push((from, buffer));
            }
            return Ok(false);
        };
        let units = cx.spec.run_units as usize;
        let lens = duty.step.inputs.iter().map(|input| units * input.bytes_per_unit);
        if !lens.eq(inputs.iter().map(|bytes| bytes.len())) {
            return Err(UNPLANNED);
        }
        if let Some(to) = duty.step.to {
            let (step, own) = (&duty.step, arena.run(run));
            let bytes =
                if step.is_verbatim() { own } else { step.run(own, &inputs, &mut self.scratch) };
            self.work.bytes_sent += bytes.len() as u64;
            cx.send_job(duty.participants[to], run, Conversion::Part(bytes));
        } else if duty.recipe.sources() == 0 {
            arena.install(run, None);
        } else {
            let bytes = duty.step.run(arena.run(run), &inputs, &mut self.scratch);
            arena.install(run, Some(bytes));
            self.work.count(&duty.recipe, cx.spec.recovery_plan.shape());
        }
        let is_installed = duty.step.to.is_none();
        self.spares.extend(job.parts.drain(..).map(|part| part.1));
        self.jobs.remove(&run);
        self.has_worked_lately = true;
        Ok(is_installed)
    }
}

impl Job {
    /// The step's inputs, if all have come.
    fn inputs<'a>(&'a self, latest: Option<(Node, &'a [u8])>) -> Option<Vec<&'a [u8]>> {
        let Duty { step, participants, .. } = self.duty.as_ref()?;
        let parts = || self.parts.iter().map(|(from, bytes)| (*from, &bytes[..])).chain(latest);
        let part_of = |node| parts().find(|part| part.0 == node).map(|part| part.1);
        step.inputs.iter().map(|input| part_of(participants[input.from])).collect()
    }
}

impl Work {
    fn count(&mut self, recipe: &Recipe, configured: Option<Shape>) {
        if recipe.sources() == 1 {
            self.copies += 1;
        } else {
            self.jobs[recipe.shape as usize] += 1;
            self.fallbacks += u64::from(configured.is_some_and(|shape| shape != recipe.shape));
        }
    }
}
