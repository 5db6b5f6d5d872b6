//! Runs this shard's step of any plan, for many jobs at once.
//!
//! A job's task and its parts come by different links, in any order. The step runs when the last
//! has come. The run stays frozen until the target has installed it, so it is still at the cut.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::WINDOW;
use super::buffers::{Buffers, unshared};
use crate::cluster::Node;
use crate::code::Code;
use crate::code::plan::{Plan, Planner, Recipe, Shape};
use crate::group::Context;
use crate::group::arena::Arena;
use crate::output::Loan;
use crate::protocol::peer::{Malformed, Run, Task};

const UNPLANNED: Malformed = Malformed("a task or a part that no plan calls for");
/// A part is sent in pieces of at most this size. Few of those straddle two receive buffers, which
/// costs one more copy.
const PIECE_BYTES: usize = 16 << 10;

pub struct Executor {
    planner: Planner,
    jobs: BTreeMap<Run, Job>,
    buffers: Buffers,
    pub work: Work,
}

#[derive(Default)]
struct Job {
    duty: Option<Duty>,
    /// At most one from each whole shard.
    parts: Vec<Part>,
}

struct Part {
    from: Node,
    buffer: Rc<Vec<u8>>,
    len: usize,
    is_complete: bool,
}

struct Duty {
    plan: Rc<Plan>,
    participants: Vec<Node>,
    /// Our place among them.
    at: usize,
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
        let (jobs, buffers, work) = Default::default();
        Executor { planner: Planner::new(code), jobs, buffers, work }
    }

    pub fn abort(&mut self) {
        self.jobs.clear();
        self.buffers = Buffers::default();
    }

    /// Gives its buffers back if no job has run since the last call.
    pub fn relax(&mut self) {
        self.buffers.relax();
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
        admit(&mut self.jobs, run, cx)?.duty = Some(Duty { plan, participants, at });
        self.advance(run, arena, cx)
    }

    /// Takes the next piece of a part. True if that installed the run.
    pub fn accept_piece(
        &mut self,
        run: Run,
        (from, piece, is_last): (Node, &[u8], bool),
        arena: &mut Arena,
        cx: &mut Context<'_>,
    ) -> Result<bool, Malformed> {
        self.work.bytes_received += piece.len() as u64;
        let parts = &mut admit(&mut self.jobs, run, cx)?.parts;
        let at = parts.iter().position(|part| part.from == from).unwrap_or(parts.len());
        if at == parts.len() {
            let buffer = self.buffers.take(cx.spec)?;
            parts.push(Part { from, buffer, len: 0, is_complete: false });
        }
        let part = &mut parts[at];
        let room = unshared(&mut part.buffer)[part.len..].get_mut(..piece.len());
        room.filter(|_| !part.is_complete).ok_or(UNPLANNED)?.copy_from_slice(piece);
        part.len += piece.len();
        part.is_complete = is_last;
        if is_last { self.advance(run, arena, cx) } else { Ok(false) }
    }

    /// Runs the step if it can.
    fn advance(
        &mut self,
        run: Run,
        arena: &mut Arena,
        cx: &mut Context<'_>,
    ) -> Result<bool, Malformed> {
        let job = self.jobs.get_mut(&run).expect("the caller made it");
        let (Some(Duty { plan, participants, at }), Some(inputs)) = (&job.duty, job.inputs())
        else {
            return Ok(false);
        };
        let (step, recipe, units) = (plan.step(*at), &plan.recipe, cx.spec.run_units as usize);
        let lens = step.inputs.iter().map(|input| units * input.bytes_per_unit);
        if !lens.eq(inputs.iter().map(|bytes| bytes.len())) {
            return Err(UNPLANNED);
        }
        if let Some(to) = step.to {
            let (len, mut buffer) = (units * step.bytes_per_unit(), self.buffers.take(cx.spec)?);
            step.run(arena.run(run), &inputs, unshared(&mut buffer));
            let mut piece = Loan { buffer, range: 0..0 };
            for start in (0..len.max(1)).step_by(PIECE_BYTES) {
                piece.range = start..len.min(start + PIECE_BYTES);
                cx.send_piece(participants[to], run, &piece, piece.range.end == len);
            }
            self.buffers.put_back(piece.buffer);
            self.work.bytes_sent += len as u64;
        } else if recipe.sources() == 0 {
            arena.install_zeroes(run);
        } else {
            let mut buffer = self.buffers.take(cx.spec)?;
            step.run_in_place(arena.install(run), &inputs, unshared(&mut buffer));
            self.buffers.put_back(buffer);
            self.work.count(recipe, cx.spec.recovery_plan.shape());
        }
        let is_installed = step.to.is_none();
        job.parts.drain(..).for_each(|part| self.buffers.put_back(part.buffer));
        self.jobs.remove(&run);
        Ok(is_installed)
    }
}

/// The job for `run`, which is made if it is new.
fn admit<'a>(
    jobs: &'a mut BTreeMap<Run, Job>,
    run: Run,
    cx: &Context<'_>,
) -> Result<&'a mut Job, Malformed> {
    if jobs.len() >= WINDOW * cx.view.rebuilding() && !jobs.contains_key(&run) {
        return Err(Malformed("more jobs than the targets' windows allow"));
    }
    Ok(jobs.entry(run).or_default())
}

impl Job {
    /// The step's inputs, if all have come.
    fn inputs(&self) -> Option<Vec<&[u8]>> {
        let Duty { plan, participants, at } = self.duty.as_ref()?;
        let whole = || self.parts.iter().filter(|part| part.is_complete);
        let part_of =
            |node| whole().find(|part| part.from == node).map(|part| &part.buffer[..part.len]);
        plan.step(*at).inputs.iter().map(|input| part_of(participants[input.from])).collect()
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
