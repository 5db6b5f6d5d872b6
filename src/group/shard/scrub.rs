//! A shard's answers to the scrubber.

use super::{MISDIRECTED, Shard};
use crate::cluster::Node;
use crate::group::Context;
use crate::protocol::peer::{Malformed, Run, Scrub};

impl Shard {
    pub fn hear_scrub(
        &mut self,
        from: Node,
        step: Scrub<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let is_from_scrubber = cx.view.scrubber() == Some(from);
        let runs = self.arena.holdings.runs();
        let may = |run: Run| is_from_scrubber && run < runs;
        let may_write = |run: Run, bytes: &[u8]| may(run) && bytes.len() == cx.spec.run_bytes();
        match (step, &mut self.owner) {
            (Scrub::Freeze(run), Some(owner)) if may(run) => owner.freeze(run),
            (Scrub::Thaw(run), Some(owner)) if may(run) => owner.freezer.thaw(run),
            (Scrub::Read(run, cut), _) if may(run) => {
                self.apply_cut(&cut)?;
                cx.send_scrubber(Scrub::Content(run, self.arena.run(run)));
            }
            (Scrub::Offer(run, bytes), Some(owner)) if may_write(run, bytes) => {
                owner.inspections.push(Some((run, bytes.to_vec())))?;
            }
            (Scrub::Rewrite(run, bytes), None) if may_write(run, bytes) => {
                self.arena.install(run).copy_from_slice(bytes);
                cx.send_scrubber(Scrub::Rewritten(run));
            }
            (Scrub::Verify, Some(owner)) if is_from_scrubber => owner.inspections.push(None)?,
            (step, _) => self.scrubber.as_mut().ok_or(MISDIRECTED)?.hear(from, step, cx)?,
        }
        Ok(())
    }

    /// Flips a bit of the arena, as failing memory would.
    #[cfg(test)]
    pub fn corrupt(&mut self, offset: usize) {
        self.arena.split().0[offset] ^= 1;
    }
}
