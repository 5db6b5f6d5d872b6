//! A shard that lacks runs: which it asks for next, and how it puts each together.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::group::Context;
use crate::group::arena::{Arena, Holdings};
use crate::protocol::peer::{Conversion, Malformed, Run, Task};

/// Jobs in flight for the sweep, so that the network and the XOR overlap.
const SWEEP_WINDOW: usize = 16;
/// Jobs in flight in all. The rest of the room is for runs that clients wait for.
const WINDOW: usize = 48;

#[derive(Debug, Default)]
pub struct Target {
    jobs: BTreeMap<Run, Assembly>,
    /// Every run below this is held or asked for.
    sweep: Run,
    scratch: Vec<u8>,
    zeroes: Vec<u8>,
}

/// The task and the parts come by different links, in any order.
#[derive(Debug, Default)]
struct Assembly {
    task: Option<Task>,
    parts: Vec<(u8, Vec<u8>)>,
}

const UNASKED: Malformed = Malformed("a conversion step for a run that we did not ask for");

impl Target {
    /// Asks for runs ahead of the sweep, as far as the window has room.
    pub fn demand(&mut self, runs: Range<Run>, holdings: &Holdings, cx: &mut Context<'_>) {
        for run in runs {
            self.ask(run, WINDOW, holdings, cx);
        }
    }

    /// Keeps the window full.
    pub fn sweep(&mut self, holdings: &Holdings, cx: &mut Context<'_>) {
        while self.sweep < holdings.runs() && self.ask(self.sweep, SWEEP_WINDOW, holdings, cx) {
            self.sweep += 1;
        }
    }

    fn ask(&mut self, run: Run, window: usize, holdings: &Holdings, cx: &mut Context<'_>) -> bool {
        if holdings.has(run) || self.jobs.contains_key(&run) {
            return true;
        }
        if self.jobs.len() >= window {
            return false;
        }
        self.jobs.insert(run, Assembly::default());
        cx.send_leader(run, Conversion::Want);
        true
    }

    /// The logs must have been applied up to the task's cut.
    pub fn accept_task(&mut self, run: Run, task: Task) -> Result<(), Malformed> {
        self.jobs.get_mut(&run).ok_or(UNASKED)?.task = Some(task);
        Ok(())
    }

    pub fn accept_part(&mut self, run: Run, column: u8, bytes: &[u8]) -> Result<(), Malformed> {
        let parts = &mut self.jobs.get_mut(&run).ok_or(UNASKED)?.parts;
        parts.retain(|part| part.0 != column);
        parts.push((column, bytes.to_vec()));
        Ok(())
    }

    /// Installs `run` if all that it needs has come. True if it did.
    pub fn install(
        &mut self,
        run: Run,
        wanted: u8,
        arena: &mut Arena,
        cx: &mut Context<'_>,
    ) -> Result<bool, Malformed> {
        let Some(Assembly { task: Some(task), parts }) = self.jobs.get(&run) else {
            return Ok(false);
        };
        let mut known = Vec::with_capacity(task.cut.len());
        for source in &task.sources {
            let bytes = match parts.iter().find(|part| part.0 == source.column) {
                _ if source.node == cx.me => arena.run(run),
                Some(part) => &part.1,
                None => return Ok(false),
            };
            known.push((usize::from(source.column), bytes));
        }
        let is_zero = known.is_empty();
        if !is_zero {
            self.scratch.resize(cx.spec.run_bytes(), 0);
            self.zeroes.resize(cx.spec.run_bytes(), 0);
            let zero_columns = task.cut.iter().enumerate().filter(|(_, cut)| cut.is_zero);
            known.extend(zero_columns.map(|(column, _)| (column, &self.zeroes[..])));
            let result = cx.spec.code.reconstruct(wanted.into(), &known, &mut self.scratch);
            result.map_err(|_| Malformed("a job's sources do not determine its column"))?;
        }
        arena.install(run, (!is_zero).then_some(&self.scratch));
        self.jobs.remove(&run);
        cx.send_leader(run, Conversion::Installed);
        Ok(true)
    }
}
