//! A worker's side of the notes that the workers of one node pass each other.

use std::convert::Infallible;
use std::mem;

use super::Worker;
use crate::frame;
use crate::node::cores::Note;
use crate::node::stats::Stats;
use crate::node::topics::{self, Part};
use crate::protocol::Topic;
use crate::store::Lookahead;

impl Worker {
    /// Takes bytes from another worker of this node.
    pub fn receive_from_core(&mut self, core: u16, bytes: &[u8]) {
        self.cores.inboxes[usize::from(core)].push(bytes);
        self.read_notes(core);
    }

    /// Offers the bytes for another worker to `write`, which says how many it took. True if some
    /// remain.
    pub fn send_to_core(&mut self, core: u16, write: impl FnOnce(&[u8]) -> usize) -> bool {
        let outbox = &mut self.cores.outboxes[usize::from(core)];
        if !outbox.is_empty() {
            outbox.consume(write(outbox.bytes()));
        }
        !outbox.is_empty()
    }

    pub(super) fn read_notes(&mut self, core: u16) {
        let mut inbox = mem::take(&mut self.cores.inboxes[usize::from(core)]);
        let left_bytes = self.read_whole_notes(inbox.bytes());
        inbox.consume(inbox.len() - left_bytes);
        // A note to ourselves may have led to another.
        let later = mem::replace(&mut self.cores.inboxes[usize::from(core)], inbox);
        self.cores.inboxes[usize::from(core)].push(later.bytes());
    }

    /// Returns how many bytes are left.
    fn read_whole_notes(&mut self, mut bytes: &[u8]) -> usize {
        let mut batch = [const { None }; Lookahead::KEYS];
        while let Ok::<_, Infallible>(true) =
            frame::fill(&mut batch, || Ok(frame::read_own(&mut bytes)))
        {
            let mut lookahead = Lookahead::default();
            for note in batch.iter().flatten() {
                if let &Note::Request(_, slot, command) = note {
                    self.lanes[self.map.lane_of(slot).1].look_ahead(
                        slot,
                        command.key,
                        &mut lookahead,
                    );
                }
            }
            lookahead.finish();
            batch.iter_mut().map_while(Option::take).for_each(|note| self.read_note(note));
        }
        bytes.len()
    }

    fn read_note(&mut self, note: Note<'_>) {
        match note {
            Note::Request(origin, slot, command) => {
                if let Some(outcome) =
                    self.lanes[self.map.lane_of(slot).1].submit(slot, origin, &command)
                {
                    self.clients.deliver(origin, outcome, &mut self.cores);
                }
            }
            Note::Reply(origin, outcome) => self.clients.deliver(origin, outcome, &mut self.cores),
            Note::Gone(core, clients) => self.cancel(core, &clients),
            Note::StatsWanted(origin, topic) => {
                let part = Box::new(self.stats_part(topic));
                self.cores.send(origin.core, &Note::Stats(origin, topic, part));
            }
            Note::Stats(origin, topic, part) => {
                let Worker { host, now, spec, client_options, .. } = self;
                self.clients.deliver_stats(origin, *part, |Part { counters, rows }| {
                    let stats =
                        Stats { counters, process: host.process(), unix_secs: now.unix_secs() };
                    topics::rows(topic, &stats, rows, spec, client_options)
                });
            }
        }
    }

    fn stats_part(&mut self, topic: Topic) -> Part {
        let counters = self.counters();
        if topic == Topic::Reset {
            self.counters_at_reset = counters;
        }
        let rows =
            (topic == Topic::Conns).then(|| self.clients.describe(&self.cores, self.now.mono_us));
        Part { counters: counters.since(&self.counters_at_reset), rows: rows.unwrap_or_default() }
    }
}
