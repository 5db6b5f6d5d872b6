//! What peers say to a lane, and the part of it that each message is for.

use std::mem;

use super::{Group, Lane, Sink, forward};
use crate::cluster::{ColumnId, Epoch, GroupId, Node};
use crate::group::rule::Rule;
use crate::group::{PIECE_BYTES, Post};
use crate::protocol::peer::{Body, Channel, Malformed, Message, Replication, Scrub, frame};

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
        bytes: &[u8],
        sink: &mut Sink<'_>,
    ) -> Result<(), Malformed> {
        let spec = &self.shared.spec;
        let largest = spec.run_bytes().max(PIECE_BYTES).max(spec.limits.max_value_bytes as usize);
        self.links.link(from).map_or(Ok(()), |link| link.receive(bytes))?;
        for channel in Channel::ALL {
            let inbox = self.links.link(from).map(|link| link.inbox(channel));
            let Some(mut inbox) = inbox.filter(|inbox| !inbox.is_empty()).map(mem::take) else {
                continue;
            };
            let (mut rest, mut messages) = (inbox.bytes(), 0);
            while let Some(message) = frame::read(&mut rest, largest + 4096)? {
                self.dispatch(from, message, sink)?;
                messages += 1;
            }
            if matches!(channel, Channel::Log | Channel::Requests) {
                self.links.meter().count_client_traffic(messages, inbox.len() - rest.len());
            }
            inbox.consume(inbox.len() - rest.len());
            if let Some(link) = self.links.link(from) {
                *link.inbox(channel) = inbox;
            }
        }
        Ok(())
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
        let Some(Group { view, shard, scrub, .. }) = known else {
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
            (Body::Request(request), Some(shard)) => shard.hear_request(from, request, cx)?,
            (Body::Log { column, step }, Some(shard)) => shard.hear_log(from, column, step, cx)?,
            (Body::Job { run, step }, Some(shard)) => shard.hear_job(from, run, step, cx)?,
            (Body::Scrub(step), Some(shard)) => shard.hear_scrub(from, step, cx)?,
            _ => return Err(Malformed("a message for a shard that we do not have")),
        }
        Ok(())
    }
}
