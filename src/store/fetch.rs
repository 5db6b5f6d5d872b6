//! Stale items, and the right to refresh an item, which one fetch wins and the others are denied.

use super::change::{Journal, Standing};
use super::column::Column;
use super::command::{Action, Bid, Command, Fetch, Invalidate};
use super::entries::EntryId;
use super::entry::Entry;
use super::execute::{Answer, value_of};
use super::expiry::{self, ttl_secs};
use super::outcome::{About, Claim, Outcome};
use super::owner::{Blocked, Draft, Store};
use crate::time::Time;

impl Column {
    /// Whether the command is a fetch that would win now, and so change the column.
    pub fn would_win(&self, command: &Command<'_>, now: Time) -> bool {
        let Action::Fetch(fetch @ Fetch { bid: Some(bid), .. }) = &command.action else {
            return false;
        };
        let horizon = self.horizon(now);
        self.find(command.key)
            .map(|id| self.index.get(id))
            .filter(|&entry| !horizon.is_dead(entry) && !horizon.has_passed(self.summary.flush_at))
            .map_or(bid.vivify.is_some(), |entry| wins(fetch, entry, horizon.now_secs))
    }
}

impl<'a, J: Journal> Store<'a, '_, J> {
    pub(super) fn fetch(mut self, id: EntryId, fetch: &Fetch) -> Result<Outcome<'a>, Blocked> {
        let (entry, now_secs) = (self.column.index.get(id), self.now.unix_secs());
        let mut about = describe(entry, now_secs);
        let max_len = fetch.max_len.filter(|_| fetch.known_cas != Some(about.cas));
        if max_len.is_some_and(|max_len| about.len > max_len) {
            return Ok(Outcome::Oversize { len: about.len });
        }
        if max_len.is_some() && !self.verify(id)? {
            return Ok(Outcome::Miss);
        }
        let entry = self.column.index.get(id);
        let deadline = fetch.touch.map_or(entry.deadline(), |exptime| self.deadline(exptime));
        if wins(fetch, entry, now_secs) {
            about.claim = Claim::Caller;
            self.amend(
                id,
                deadline,
                entry.cas(),
                Standing { is_claimed: true, ..entry.standing() },
            );
        } else if fetch.touch.is_some() {
            self.touch(id, deadline);
        }
        if !fetch.reports_old_ttl {
            about.ttl_secs = ttl_secs(deadline, now_secs);
        }
        if !fetch.is_peek {
            self.count_use(id);
        }
        let value = max_len.map(|_| value_of(self.column.index.get(id), self.arena));
        Ok(Outcome::Found { about, value: value.unwrap_or_default() })
    }

    /// Answers a fetch that missed.
    pub(super) fn vivify(&mut self, blank: Draft<'_>, fetch: &Fetch) -> Answer {
        let Some(Bid { vivify: Some(exptime), chosen_cas, .. }) = fetch.bid else {
            return Ok(Outcome::Miss);
        };
        if let Some(dead) = self.column.find(blank.key) {
            self.discard(dead);
        }
        let standing = Standing { is_stale: false, is_claimed: true };
        let draft = Draft { deadline: self.deadline(exptime), chosen_cas, standing, ..blank };
        let Some(id) = self.save(&draft, None)?.and_then(|_| self.column.find(blank.key)) else {
            return Ok(Outcome::Miss);
        };
        self.keeper.counts.total_items += 1;
        let about = describe(self.column.index.get(id), self.now.unix_secs());
        if !fetch.is_peek {
            self.count_use(id);
        }
        Ok(Outcome::Found { about: About { claim: Claim::Caller, ..about }, value: &[] })
    }

    pub(super) fn invalidate(&mut self, blank: Draft<'_>, how: &Invalidate, id: EntryId) -> Answer {
        let entry = self.column.index.get(id);
        if !how.cas.allows(entry.client_cas()) {
            return Ok(Outcome::Exists);
        }
        let draft = Draft {
            flags: how.empty_with_flags.unwrap_or(entry.flags()),
            deadline: how.touch.map_or(entry.deadline(), |exptime| self.deadline(exptime)),
            chosen_cas: how.cas.chosen,
            standing: Standing { is_stale: how.makes_stale, is_claimed: false },
            ..blank
        };
        let saved = if how.empty_with_flags.is_some() {
            self.save(&draft, Some(id))?
        } else if draft.chosen_cas.or(entry.chosen_cas()).is_none() {
            self.amend(id, draft.deadline, self.next_cas(), draft.standing);
            return Ok(Outcome::Done);
        } else if self.verify(id)? {
            // A chosen token changes the entry's size, so the item needs room like a new one.
            self.rewrite(draft, id, |old, value| value.extend_from_slice(old))?
        } else {
            return Ok(Outcome::Miss);
        };
        // Without room to mark it, the value must go: it would pass for fresh.
        if let Some(old) = self.column.find(blank.key).filter(|_| saved.is_none()) {
            self.remove(old);
        }
        Ok(Outcome::Done)
    }
}

fn wins(fetch: &Fetch, entry: Entry<'_>, now_secs: u32) -> bool {
    let (Some(bid), Standing { is_stale, is_claimed: false }) = (fetch.bid, entry.standing())
    else {
        return false;
    };
    let at = |exptime| expiry::deadline(exptime, now_secs);
    let deadline = fetch.touch.filter(|_| bid.is_after_touch).map_or(entry.deadline(), at);
    is_stale || bid.recache.is_some_and(|exptime| (1..at(exptime)).contains(&deadline))
}

fn describe(entry: Entry<'_>, now_secs: u32) -> About {
    About {
        flags: entry.flags(),
        len: entry.value_len(),
        cas: entry.client_cas(),
        timestamp: entry.cas(),
        ttl_secs: ttl_secs(entry.deadline(), now_secs),
        age_secs: now_secs.saturating_sub(entry.written_secs()),
        was_fetched: entry.marks().fetched,
        is_stale: entry.standing().is_stale,
        claim: if entry.standing().is_claimed { Claim::Another } else { Claim::Nobody },
    }
}
