//! Finds free space below the top.
//!
//! The bitmap is the truth. These are hints to it: a bounded list of holes per size class, checked
//! when used. A hole that finds no place in its list is forgotten, and a roving scan of the bitmap
//! finds it again once it is needed. A new owner starts with every hole forgotten.

use super::column::Column;
use super::extent::Extent;
use super::limits::Limits;

/// Each doubling of size has `1 << CLASS_BITS` classes.
const CLASS_BITS: u32 = 3;
/// Holes of this many granules share the last class, and are not measured to their ends.
const WIDE: u32 = 1 << 16;
const CLASSES: usize = class_of(WIDE) + 1;
/// How many granules one step of the roving scan may pass over.
const ROVE_STRIDE: u32 = 1024;

const fn class_of(len: u32) -> usize {
    let len = if len < WIDE { len } else { WIDE };
    let shift = (len | 1 << CLASS_BITS).ilog2() - CLASS_BITS;
    ((shift << CLASS_BITS) + (len >> shift)) as usize
}

pub struct Holes {
    /// `depth` places for each class, as `[start, end]`.
    hints: Vec<[u32; 2]>,
    depth: usize,
    lens: [u8; CLASSES],
    /// One bit for each class that has hints.
    stocked: u128,
    /// No hole longer than this lacks a hint.
    forgotten: u32,
    /// The same, among the holes that the scan has passed in this round.
    forgotten_behind: u32,
    rover: u32,
}

impl Holes {
    pub fn new(limits: &Limits) -> Self {
        let depth = (limits.usable_bytes() >> 18).clamp(1, u8::MAX.into()) as usize;
        Holes {
            hints: vec![[0; 2]; depth * (class_of(limits.granules()) + 1)],
            depth,
            lens: [0; CLASSES],
            stocked: 0,
            forgotten: u32::MAX,
            forgotten_behind: 0,
            rover: 0,
        }
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(&self.hints[..]) as u64
    }

    /// Whether a hole of `need` granules may exist although [`Holes::take`] found none.
    fn may_have_missed(&self, column: &Column, need: u32) -> bool {
        self.forgotten >= need.min(WIDE) && column.free() >= need
    }

    /// Notes the hole that `freed` is now part of.
    pub fn note(&mut self, column: &Column, freed: Extent) {
        let hole = Extent { start: start_of(column, freed.start), end: end_of(column, freed.end) };
        self.file(column, hole);
    }

    /// Notes what is left on either side of `taken`, which the caller is about to fill.
    pub fn note_around(&mut self, column: &Column, taken: Extent) {
        self.file(column, Extent { start: start_of(column, taken.start), end: taken.start });
        self.file(column, Extent { start: taken.end, end: end_of(column, taken.end) });
    }

    /// Picks `need` writable granules from about the smallest hole that has them. If the hints
    /// have none, it scans the bitmap for up to `rove_steps`. The caller must fill the extent.
    pub fn take(
        &mut self,
        column: &Column,
        need: u32,
        rove_steps: u32,
        is_writable: impl Fn(Extent) -> bool,
    ) -> Option<Extent> {
        if column.free() < need {
            return None;
        }
        let mut classes = self.stocked & u128::MAX << class_of(need);
        while classes != 0 {
            let class = classes.trailing_zeros() as usize;
            classes &= classes - 1;
            while let Some(hole) = self.pop(class, need) {
                if is_current(column, hole)
                    && let Some(taken) = self.carve(column, hole, need, &is_writable)
                {
                    return Some(taken);
                }
            }
        }
        self.rove(column, need, rove_steps, &is_writable)
    }

    fn rove(
        &mut self,
        column: &Column,
        need: u32,
        steps: u32,
        is_writable: &impl Fn(Extent) -> bool,
    ) -> Option<Extent> {
        let mut rounds = 0;
        for _ in 0..steps {
            // The second end of a round closes a whole one.
            if rounds == 2 || !self.may_have_missed(column, need) {
                break;
            }
            if self.rover >= column.top() {
                self.forgotten = std::mem::take(&mut self.forgotten_behind);
                self.rover = 0;
                rounds += 1;
                continue;
            }
            let limit = column.top().min(self.rover + ROVE_STRIDE);
            self.rover = column.bitmap.next_free(self.rover, limit);
            if self.rover == limit {
                continue;
            }
            let hole =
                Extent { start: start_of(column, self.rover), end: end_of(column, self.rover) };
            self.rover = hole.end;
            if hole.len() < need.min(WIDE) {
                self.file(column, hole);
            } else if let Some(taken) = self.carve(column, hole, need, is_writable) {
                return Some(taken);
            }
        }
        None
    }

    /// Cuts `need` granules off one end of `hole`, or else forgets it.
    fn carve(
        &mut self,
        column: &Column,
        hole: Extent,
        need: u32,
        is_writable: &impl Fn(Extent) -> bool,
    ) -> Option<Extent> {
        let is_usable = |extent: &Extent| {
            extent.end <= column.top() && column.bitmap.is_free(*extent) && is_writable(*extent)
        };
        let ends = [hole.start, hole.end.saturating_sub(need)].map(|at| Extent::at(at, need));
        let Some(taken) = ends.into_iter().find(is_usable) else {
            self.forget(hole);
            return None;
        };
        // Many small values may come from one large hole, so avoid measuring it for each.
        let rest = Extent { start: taken.end, end: hole.end.max(taken.end) };
        let is_plain_cut = taken.start == hole.start && is_edge_below(column, taken.start);
        if is_plain_cut && (hole.len() < WIDE || rest.len() >= WIDE) {
            self.file(column, rest);
        } else {
            self.note_around(column, taken);
        }
        Some(taken)
    }

    /// Removes the newest hint of a class that may be long enough.
    fn pop(&mut self, class: usize, need: u32) -> Option<Extent> {
        let list = &mut self.hints[class * self.depth..][..self.lens[class].into()];
        let at = list.iter().rposition(|[start, end]| end - start >= need.min(WIDE))?;
        let [start, end] = list[at];
        list[at] = list[list.len() - 1];
        self.lens[class] -= 1;
        if self.lens[class] == 0 {
            self.stocked &= !(1 << class);
        }
        Some(Extent { start, end })
    }

    fn file(&mut self, column: &Column, hole: Extent) {
        if hole.len() == 0 {
            return;
        }
        let class = class_of(hole.len());
        let (first, len) = (class * self.depth, usize::from(self.lens[class]));
        let hint = [hole.start, hole.end];
        if len < self.depth {
            self.hints[first + len] = hint;
            self.lens[class] += 1;
            self.stocked |= 1 << class;
            return;
        }
        // Displacing an arbitrary hint keeps stale ones from holding the list.
        let place = (hole.start.wrapping_mul(0x9e37_79b9) >> 16) as usize % self.depth;
        let [start, end] = std::mem::replace(&mut self.hints[first + place], hint);
        let displaced = Extent { start, end };
        if displaced != hole && is_current(column, displaced) {
            self.forget(displaced);
        }
    }

    fn forget(&mut self, hole: Extent) {
        self.forgotten = self.forgotten.max(hole.len());
        self.forgotten_behind = self.forgotten_behind.max(hole.len());
    }
}

fn start_of(column: &Column, within: u32) -> u32 {
    column.bitmap.free_down_to(within, within.saturating_sub(2 * WIDE))
}

fn end_of(column: &Column, within: u32) -> u32 {
    column.bitmap.next_used(within, column.top().min(within + 2 * WIDE).max(within))
}

fn is_edge_below(column: &Column, start: u32) -> bool {
    start == 0 || column.bitmap.is_used(start - 1)
}

/// Whether a hint still looks like one whole hole. If not, the change left a hint of its own.
fn is_current(column: &Column, hole: Extent) -> bool {
    let Column { bitmap, .. } = column;
    hole.len() >= WIDE
        || hole.end <= column.top()
            && is_edge_below(column, hole.start)
            && (hole.end == column.top() || bitmap.is_used(hole.end))
            && !bitmap.is_used(hole.end - 1)
            && bitmap.is_free(Extent::at(hole.start, hole.len().min(ROVE_STRIDE)))
}
