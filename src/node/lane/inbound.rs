//! What peers say to a lane, and the part of it that each message is for.

use std::mem;

use super::{Group, Lane, Sink, forward};
use crate::cluster::{ColumnId, Epoch, GroupId, Node};
use crate::frame;
use crate::group::{PIECE_BYTES, Post};
use crate::protocol::peer::{Body, Channel, Errand, Malformed, Message, Replication, Scrub};
use crate::rule::Rule;
use crate::store::Lookahead;

impl Lane {
    /// Takes bytes from the socket of the link to `from`.
    pub fn receive(&mut self, from: Node, bytes: &[u8], sink: &mut Sink<'_>) {
        self.links.note_heard(from);
        if let Err(cause) = self.try_receive(from, bytes, sink) {
            self.links.condemn(from, cause);
        }
    }

    fn try_receive(
        &mut self,
        from: Node,
        mut bytes: &[u8],
        sink: &mut Sink<'_>,
    ) -> Result<(), Malformed> {
        while let Some(link) = self.links.link(from)
            && let Some((channel, mut data)) = link.receive(&mut bytes)?
        {
            // Only a frame that is cut in two is copied. The others are read where they lie.
            let mut inbox = mem::take(link.inbox(channel));
            while !inbox.is_empty() && !data.is_empty() {
                let missing;
                (missing, data) =
                    data.split_at(frame::missing_bytes(inbox.bytes()).min(data.len()));
                inbox.push(missing);
                let left = self.read_frames(from, channel, inbox.bytes(), sink)?.len();
                inbox.consume(inbox.len() - left);
            }
            inbox.push(self.read_frames(from, channel, data, sink)?);
            if let Some(link) = self.links.link(from) {
                *link.inbox(channel) = inbox;
            }
        }
        Ok(())
    }

    /// Handles the whole frames in `bytes`, and returns the rest.
    fn read_frames<'a>(
        &mut self,
        from: Node,
        channel: Channel,
        bytes: &'a [u8],
        sink: &mut Sink<'_>,
    ) -> Result<&'a [u8], Malformed> {
        let spec = &self.shared.spec;
        let largest = spec.run_bytes().max(PIECE_BYTES).max(spec.limits.max_value_bytes as usize);
        let (mut rest, mut messages, mut batch) = (bytes, 0, [const { None }; Lookahead::KEYS]);
        while frame::fill(&mut batch, || frame::read(&mut rest, largest + 4096))? {
            if channel == Channel::Requests && batch[1].is_some() {
                self.look_ahead_of(&batch);
            }
            for message in batch.iter_mut().map_while(Option::take) {
                self.dispatch(from, message, sink)?;
                messages += 1;
            }
        }
        if matches!(channel, Channel::Log | Channel::Requests) {
            self.links.meter().count_client_traffic(messages, bytes.len() - rest.len());
        }
        Ok(rest)
    }

    fn look_ahead_of(&self, batch: &[Option<Message<'_>>]) {
        let mut lookahead = Lookahead::default();
        for message in batch.iter().flatten() {
            if let Message::Group { group, body: Body::Request(request), .. } = message
                && let Some(Group { shard: Some(shard), .. }) = self.groups.get(group)
                && let Ok(Errand::Command(command)) = frame::decode(request.errand)
            {
                shard.look_ahead(request.column, command.key, &mut lookahead);
            }
        }
        lookahead.finish();
    }

    pub(super) fn dispatch(
        &mut self,
        from: Node,
        message: Message<'_>,
        sink: &mut Sink<'_>,
    ) -> Result<(), Malformed> {
        match message {
            Message::View(view) => self.adopt(view.into_owned(), sink),
            Message::Group { group, epoch, body } => self.deliver(from, group, epoch, body, sink),
            Message::Halting => {
                self.links.note_halting(from);
                Ok(())
            }
        }
    }

    fn deliver(
        &mut self,
        from: Node,
        group: GroupId,
        epoch: Epoch,
        body: Body<'_>,
        sink: &mut Sink<'_>,
    ) -> Result<(), Malformed> {
        let known = self.groups.get_mut(&group).filter(|known| known.view.epoch >= epoch);
        let Some(Group { view, shard, succession, scrub, gossip, .. }) = known else {
            let has_closed = self.shared.layout.has_closed(group);
            return has_closed.then_some(()).ok_or(Malformed("a message ahead of its view"));
        };
        let (gateway, cx) = (&mut self.gateway, &mut self.shared.context(view, &mut self.links));
        let is_stale =
            epoch < view.epoch && (Rule::StaleJob.holds() || !matches!(body, Body::Job { .. }));
        match (body, &mut *shard) {
            (Body::Scrub(Scrub::Finished(number, findings)), _) => scrub.finish(number, findings),
            (Body::Log { column, step: Replication::Release }, shard) => {
                shard.iter_mut().for_each(|shard| shard.hear_release(from, column, epoch));
            }
            _ if is_stale => {}
            (Body::Progress(progress), _) => gossip.hear(from, progress, view),
            (Body::Reply { column, sequence, outcome }, _) if view.owner(column) == Some(from) => {
                let id = ColumnId { group, column };
                gateway.answer(id, sequence, outcome, sink);
                forward(gateway.route(id), column, shard, cx);
            }
            (Body::Moved { column, sequence, news }, _)
                if view.owner(column) == Some(from)
                    && cx.spec.is_column_in(self.number, news.place.id) =>
            {
                let id = ColumnId { group, column };
                gateway.learn(news);
                gateway.reroute(id, sequence, sink);
                forward(gateway.route(id), column, shard, cx);
            }
            (Body::Handover { column, step }, shard) => {
                if view.owner(column) == Some(cx.me) {
                    shard.iter_mut().for_each(|shard| shard.hear_handover(from, step));
                }
                if view.owner(column) == Some(from) {
                    succession.hear(from, column, step, cx);
                    succession.tidy(view, |shard| self.host.discard(shard.scrap()));
                }
            }
            (Body::Request(request), Some(shard)) => shard.hear_request(from, request, cx)?,
            (Body::Log { column, step }, Some(shard)) => shard.hear_log(from, column, step, cx)?,
            (Body::Job { run, step }, Some(shard)) => shard.hear_job(from, run, step, cx)?,
            (Body::Scrub(step), Some(shard)) => shard.hear_scrub(from, step, cx)?,
            _ => return Err(Malformed("a message for a shard that we do not have")),
        }
        Ok(())
    }
}
