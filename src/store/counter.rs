//! Values that are decimal numbers.

use super::change::Journal;
use super::command::Count;
use super::entries::EntryId;
use super::execute::{Answer, value_of};
use super::expiry::ttl_secs;
use super::outcome::Outcome;
use super::owner::{Draft, Store};

impl<J: Journal> Store<'_, '_, J> {
    pub(super) fn count(
        &mut self,
        blank: Draft<'_>,
        count: &Count,
        old: Option<EntryId>,
    ) -> Answer {
        let blank = Draft { chosen_cas: count.cas.chosen, ..blank };
        match (old, count.vivify) {
            (Some(old), _) if self.verify(old)? => self.step_counter(blank, count, old),
            (_, Some(exptime)) => {
                let (value, mut digits) = (count.initial, itoa::Buffer::new());
                let deadline = self.deadline(exptime);
                let draft = Draft { deadline, value: digits.format(value).as_bytes(), ..blank };
                let saved = self.save(&draft, None)?;
                self.keeper.counts.total_items += u64::from(saved.is_some());
                Ok(self.counted(saved, value, deadline))
            }
            (_, None) => Ok(Outcome::Miss),
        }
    }

    fn step_counter(&mut self, blank: Draft<'_>, count: &Count, old: EntryId) -> Answer {
        let entry = self.column.index.get(old);
        let text = value_of(entry, self.arena);
        // memcached turns an empty value away before it compares tokens.
        if !text.is_empty() && !count.cas.allows(entry.client_cas()) {
            return Ok(Outcome::Exists);
        }
        let value = match parse_counter(text) {
            Some(value) if count.is_down => value.saturating_sub(count.by),
            Some(value) => value.wrapping_add(count.by),
            None => return Ok(Outcome::NotNumeric),
        };
        let deadline = count.touch.map_or(entry.deadline(), |exptime| self.deadline(exptime));
        let reported = if count.reports_old_ttl { entry.deadline() } else { deadline };
        let draft = Draft { flags: entry.flags(), deadline, ..blank };
        let saved = self.rewrite(draft, old, |old_text, text| {
            text.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
            // memcached never shortens a counter.
            text.resize(text.len().max(old_text.len()), b' ');
        })?;
        Ok(self.counted(saved, value, reported))
    }

    fn counted(&self, saved: Option<u64>, value: u64, deadline: u32) -> Outcome<'static> {
        let ttl_secs = ttl_secs(deadline, self.now.unix_secs());
        saved.map_or(Outcome::OutOfMemory, |cas| Outcome::Counter { value, cas, ttl_secs })
    }
}

/// The first word, if it is a decimal number with an optional `+`.
fn parse_counter(text: &[u8]) -> Option<u64> {
    let word = text.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    str::from_utf8(word).ok()?.parse().ok()
}
