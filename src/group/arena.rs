//! A shard's bytes, and which column each run of them holds.

use std::ops::Range;

use crate::cluster::Spec;
use crate::code::Code;
use crate::protocol::peer::{Malformed, Run};
use crate::store::{LOOKAHEAD_BYTES, Memory};

/// A newcomer's runs hold no column, and are zero.
const NOTHING: u8 = u8::MAX;

/// How far the top may fall before pages go back. Each release is a system call, and a top that
/// rises again has to fault its pages in again.
const RELEASE_STEP_BYTES: usize = 256 << 10;

pub struct Arena {
    code: Code,
    memory: Box<dyn Memory>,
    pub holdings: Holdings,
    /// No page from here on has been touched since it was last released.
    touched_bytes: usize,
}

/// Which column each run holds, and how far that is from the shard's own.
pub struct Holdings {
    run_bytes: usize,
    columns: Vec<u8>,
    wanted: u8,
    missing_runs: usize,
}

impl Holdings {
    pub fn runs(&self) -> Run {
        self.columns.len() as Run
    }

    /// The runs that `bytes` touches.
    pub fn runs_of(&self, bytes: Range<usize>) -> Range<Run> {
        let end = bytes.end.div_ceil(self.run_bytes).min(self.columns.len());
        (bytes.start / self.run_bytes).min(end) as Run..end as Run
    }

    pub fn column(&self, run: Run) -> u8 {
        self.columns[run as usize]
    }

    /// Whether `run` holds the shard's own column.
    pub fn has(&self, run: Run) -> bool {
        self.column(run) == self.wanted
    }

    pub fn has_all(&self) -> bool {
        self.missing_runs == 0
    }

    pub fn missing_runs(&self) -> Run {
        self.missing_runs as Run
    }

    /// Sets the column that every run should come to hold.
    pub fn want(&mut self, column: u8) {
        self.wanted = column;
        self.missing_runs = self.columns.iter().filter(|&&held| held != column).count();
    }

    fn hold(&mut self, run: Run) {
        self.missing_runs -= usize::from(!self.has(run));
        self.columns[run as usize] = self.wanted;
    }

    fn bytes_of(&self, run: Run) -> Range<usize> {
        run as usize * self.run_bytes..(run as usize + 1) * self.run_bytes
    }
}

impl Arena {
    /// An empty arena for `column`. If `is_whole`, so is the column, and zeroes are right.
    pub fn new(spec: &Spec, memory: Box<dyn Memory>, column: u8, is_whole: bool) -> Arena {
        assert!(memory.bytes().len() >= spec.arena_bytes());
        let run_bytes = spec.run_bytes();
        let columns = vec![if is_whole { column } else { NOTHING }; spec.arena_bytes() / run_bytes];
        let mut holdings = Holdings { run_bytes, columns, wanted: column, missing_runs: 0 };
        holdings.want(column);
        Arena { code: spec.code, memory, holdings, touched_bytes: 0 }
    }

    /// The bytes, for the owner's store to write, and what they hold.
    pub fn split(&mut self) -> (&mut [u8], &Holdings) {
        (self.memory.bytes_mut(), &self.holdings)
    }

    pub fn bytes(&self) -> &[u8] {
        self.memory.bytes()
    }

    pub fn run(&self, run: Run) -> &[u8] {
        &self.memory.bytes()[self.holdings.bytes_of(run)]
    }

    /// Gets ready for [`Arena::apply`].
    pub fn prefetch(&self, source: u8, offset: u64, delta: &[u8]) {
        let (Holdings { run_bytes, columns, wanted, .. }, bytes) = (&self.holdings, self.bytes());
        let delta = &delta[..delta.len().min(LOOKAHEAD_BYTES)];
        if offset.saturating_add(delta.len() as u64) <= (columns.len() * run_bytes) as u64 {
            self.code.prefetch_delta(
                (*wanted).into(),
                source.into(),
                offset as usize,
                delta,
                bytes,
            );
        }
    }

    /// Applies a delta of data column `source` to whatever each run holds now.
    pub fn apply(&mut self, source: u8, offset: u64, mut delta: &[u8]) -> Result<(), Malformed> {
        let Holdings { run_bytes, ref columns, .. } = self.holdings;
        if offset.saturating_add(delta.len() as u64) > (columns.len() * run_bytes) as u64 {
            return Err(Malformed("a delta lies outside the arena"));
        }
        let mut offset = offset as usize;
        self.touched_bytes = self.touched_bytes.max(offset + delta.len());
        while !delta.is_empty() {
            let (piece, rest) = delta.split_at(delta.len().min(run_bytes - offset % run_bytes));
            let held = columns[offset / run_bytes];
            if held != NOTHING {
                let arena = self.memory.bytes_mut();
                self.code.apply_delta(held.into(), source.into(), offset, piece, arena);
            }
            (offset, delta) = (offset + piece.len(), rest);
        }
        Ok(())
    }

    /// Makes `run` hold the shard's own column. The caller must turn these bytes into that.
    pub fn install(&mut self, run: Run) -> &mut [u8] {
        let range = self.holdings.bytes_of(run);
        self.touched_bytes = self.touched_bytes.max(range.end);
        self.holdings.hold(run);
        &mut self.memory.bytes_mut()[range]
    }

    /// [`Arena::install`] for a run that is zero in that column. It touches no fresh page.
    pub fn install_zeroes(&mut self, run: Run) {
        let range = self.holdings.bytes_of(run);
        if range.start < self.touched_bytes && self.holdings.column(run) != NOTHING {
            self.memory.bytes_mut()[range].fill(0);
        }
        self.holdings.hold(run);
    }

    /// See [`Memory::surrender`].
    pub fn surrender(self) -> Box<dyn Send> {
        self.memory.surrender()
    }

    /// Gives back the pages above `top`, the highest top of the columns that the arena depends on,
    /// once they are many. The index grows into that memory at once, so call it on every turn.
    pub fn release_above(&mut self, top: u64) {
        let used_bytes = (top as usize).next_multiple_of(self.holdings.run_bytes);
        self.touched_bytes = self.touched_bytes.max(used_bytes);
        if self.touched_bytes - used_bytes >= RELEASE_STEP_BYTES.min(self.bytes().len() / 16) {
            self.memory.release_from(used_bytes);
            self.touched_bytes = used_bytes;
        }
    }
}
