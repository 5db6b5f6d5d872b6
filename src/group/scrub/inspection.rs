//! An owner's part in a scrub: passes over its index that check values against their checksums.

use std::collections::VecDeque;
use std::ops::Range;

use super::scrubber::WINDOW;
use crate::group::Context;
use crate::group::arena::Arena;
use crate::protocol::peer::{Malformed, Run, Scrub};
use crate::store::{Column, Value, checksum};

/// The work of one step, as bytes checksummed. A bucket counts as a cache line.
const STEP_BYTES: usize = 256 << 10;

#[derive(Debug, Default)]
pub struct Inspections(VecDeque<Inspection>);

#[derive(Debug, Default)]
struct Inspection {
    /// A frozen run and what the other columns say it holds. `None`: check the whole column.
    offer: Option<(Run, Vec<u8>)>,
    cursor: u64,
    values: u64,
    bad_values: u64,
    /// Some value would fail with the offered bytes.
    is_offer_bad: bool,
}

impl Inspections {
    pub fn push(&mut self, offer: Option<(Run, Vec<u8>)>) -> Result<(), Malformed> {
        if self.0.len() >= WINDOW {
            return Err(Malformed("scrub steps beyond the window"));
        }
        self.0.push_back(Inspection { offer, ..Inspection::default() });
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes a bounded step. Returns the keys whose values are beyond repair.
    pub fn step(
        &mut self,
        column: &Column,
        arena: &mut Arena,
        cx: &mut Context<'_>,
    ) -> Vec<Vec<u8>> {
        let mut condemned = Vec::new();
        let Some(inspection) = self.0.front_mut() else { return condemned };
        let mut work_bytes = 0;
        while work_bytes < STEP_BYTES {
            let next = column.scan(inspection.cursor, |item| {
                let Value::Coded { address, len, crc } = item.value else { return };
                let bytes = address as usize..address as usize + len as usize;
                let Some(is_good) = inspection.check(bytes, crc, arena.split().0, cx) else {
                    return;
                };
                work_bytes += len as usize;
                if !is_good && inspection.offer.is_none() {
                    condemned.push(item.key.to_vec());
                }
            });
            work_bytes += 64;
            let Some(cursor) = next else {
                inspection.conclude(arena, cx);
                self.0.pop_front();
                break;
            };
            inspection.cursor = cursor;
        }
        condemned
    }
}

impl Inspection {
    /// Whether the value at `bytes` is good as it is. `None` if it is of no concern.
    fn check(
        &mut self,
        bytes: Range<usize>,
        crc: u32,
        arena: &[u8],
        cx: &Context<'_>,
    ) -> Option<bool> {
        // An unprotected cache computes no checksums, and leaves 0.
        let passes = |value: &[u8]| crc == 0 || checksum(value) == crc;
        if let Some((run, offer)) = &self.offer {
            let base = *run as usize * cx.spec.run_bytes();
            let shared = bytes.start.max(base)..bytes.end.min(base + offer.len());
            if shared.is_empty() {
                return None;
            }
            let offered = &offer[shared.start - base..shared.end - base];
            let value = [&arena[bytes.start..shared.start], offered, &arena[shared.end..bytes.end]];
            self.is_offer_bad |= !passes(&value.concat());
        }
        let is_good = passes(&arena[bytes]);
        self.values += 1;
        self.bad_values += u64::from(!is_good);
        Some(is_good)
    }

    fn conclude(&self, arena: &mut Arena, cx: &mut Context<'_>) {
        let Some((run, offer)) = &self.offer else {
            return cx
                .send_scrubber(Scrub::Verified { values: self.values, dropped: self.bad_values });
        };
        let is_taken = self.bad_values > 0 && !self.is_offer_bad;
        if is_taken {
            arena.install(*run).copy_from_slice(offer);
        }
        cx.send_scrubber(Scrub::Judged { run: *run, is_taken });
    }
}
