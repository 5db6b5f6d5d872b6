//! How an owner runs requests: in each gateway's order for any one key, each write once.

use std::mem;

use super::backlog::{Delay, is_write};
use super::tenancy::Bounce;
use super::{BATCH_BYTES, Ground, Owner, WINDOW_BYTES};
use crate::cluster::{Assignment, Node};
use crate::frame;
use crate::group::Context;
use crate::group::replica::Contents;
use crate::group::results::Verdict;
use crate::group::tenure::Admission;
use crate::native::is_key;
use crate::protocol::peer::{Body, Entry, Errand, Malformed, Request, Run, Transfer};
use crate::rule::Rule;
use crate::slots::slot_of;
use crate::store::{Action, Blocked, Command, Outcome};

/// What waits is bounded by the gateways' windows. This many gateways' worth is a fault.
const MAX_GATEWAYS: usize = 4096;
/// More than a target's window. A dropped demand is made again at the next retry.
const MAX_DEMANDS: usize = 256;

impl Owner {
    /// Whether a command from this very worker can skip the queues, the log's results and the wait.
    pub fn can_run_directly(
        &self,
        asked: Assignment,
        command: &Command<'_>,
        Contents { column, tenure, ledger, .. }: &Contents,
        cx: &Context<'_>,
    ) -> bool {
        let is_final = !cx.spec.is_protected()
            || (tenure.serves(asked)
                && !self.must_hold(command)
                && !column.would_win(command, cx.now));
        // A change might have to wait for a run that a scrub has frozen.
        let may_block = !self.freezer.is_empty()
            && (command.action.is_write() || column.would_win(command, cx.now));
        let is_plain = command.action.is_plain() && !ledger.is_restoring();
        is_final && is_plain && !may_block && self.may_answer(cx) && self.backlog.is_empty()
    }

    /// Whether the answer may rest on an unstable update, even if the command wins nothing.
    fn must_hold(&self, command: &Command<'_>) -> bool {
        command.action.is_write()
            || !command.action.has_key()
            || self.unstable.contains(command.key, &self.log)
    }

    /// Runs a command that [`Owner::can_run_directly`]. `None`: a read found its item expired or a
    /// flush due, and must come again as a request, whose answer waits for the followers.
    pub fn run_directly<'a>(
        &'a mut self,
        command: &Command<'_>,
        ground: Ground<'a>,
        cx: &Context<'_>,
    ) -> Option<Outcome<'a>> {
        let outcome = store!(self, ground, cx, store => store.execute(command));
        let outcome = outcome.expect("nothing is unconverted");
        let must_hold = cx.spec.is_protected()
            && self.unstable.is_behind_miss(&outcome, command.key, &self.log);
        (!must_hold).then_some(outcome)
    }

    /// Takes a gateway's request.
    pub fn request(
        &mut self,
        gateway: Node,
        request: Request<'_>,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let errand = decode_errand(request, cx)?;
        let most_bytes =
            MAX_GATEWAYS * (2 * WINDOW_BYTES + cx.spec.limits.max_value_bytes as usize);
        if self.backlog.len_bytes() + size_of_val(&*self.bounces) > most_bytes {
            return Err(Malformed("requests beyond the window"));
        }
        let result = if self.backlog.is_in_the_way(&errand) {
            Err(Delay::Blocked)
        } else {
            // Its demand comes with the retry in this same turn, behind those of older requests.
            let demanded = self.demands.len();
            let result = self.start(gateway, request, &errand, ground, cx);
            self.demands.truncate(demanded);
            result
        };
        if let Err(delay) = result {
            self.backlog.push(delay, gateway, request, &errand);
        }
        Ok(())
    }

    /// Starts the waiting requests, as far as they go.
    pub(super) fn run_waiting(&mut self, ground: &mut Ground<'_>, cx: &mut Context<'_>) {
        if ground.replica.contents.tenure.sealed().is_none() || self.is_target_lost() {
            self.backlog.unseal();
        }
        if !self.backlog.is_empty() && self.may_answer(cx) {
            let mut backlog = mem::take(&mut self.backlog);
            backlog
                .retry(|gateway, request, errand| self.start(gateway, request, errand, ground, cx));
            self.backlog = backlog;
        }
    }

    /// Lets the waiting reads try again, now that more is converted.
    pub fn wake_reads(&mut self) {
        self.backlog.wake_reads();
    }

    fn start(
        &mut self,
        gateway: Node,
        request: Request<'_>,
        errand: &Errand<'_>,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Delay> {
        let is_held_back = || {
            self.log.len_bytes() >= WINDOW_BYTES
                || self
                    .departure
                    .as_ref()
                    .is_some_and(|it| it.holds_back(request.slots.start(), cx))
        };
        if !self.may_answer(cx) || (is_write(errand) && is_held_back()) {
            return Err(Delay::Blocked);
        }
        let result = match errand {
            Errand::Command(command) if command.action.is_read() => {
                self.read(gateway, request, command, ground, cx)
            }
            _ => self.write(gateway, request, errand, ground, cx),
        };
        if self.log.open_bytes() >= BATCH_BYTES {
            self.seal(ground.replica, cx);
        }
        result
    }

    fn read(
        &mut self,
        gateway: Node,
        request @ Request { column, sequence, confirmed, .. }: Request<'_>,
        command: &Command<'_>,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Delay> {
        match admit(request, command, ground, cx) {
            Admission::Here => {}
            Admission::Moved(news) => {
                self.bounces.push(Bounce { gateway, sequence, news });
                return Ok(());
            }
            Admission::Sealed if !self.is_target_lost() => return Err(Delay::Sealed),
            Admission::Sealed | Admission::Unknown => {
                cx.send(gateway, Body::Reply { column, sequence, outcome: Outcome::Unavailable });
                return Ok(());
            }
        }
        let mut must_hold = self.must_hold(command);
        let mut outcome = match store!(self, ground, cx, store => store.execute(command)) {
            Ok(outcome) => outcome,
            Err(blocked) => return Err(self.demand(blocked)),
        };
        must_hold |= self.unstable.is_behind_miss(&outcome, command.key, &self.log);
        // A win is logged like a write's result, or a resent fetch would lose it to itself.
        let results = &mut ground.replica.contents.results;
        if let Some(win) = outcome.win() {
            self.log.record(&Entry::Result { gateway, sequence, confirmed, outcome: win });
            results.insert(gateway, sequence, confirmed, win);
            must_hold = true;
        } else if matches!(outcome, Outcome::Found { .. })
            && let Verdict::Ended(win) = results.look_up(gateway, sequence)
        {
            outcome.restore_win(&win);
        }
        if must_hold {
            self.answers.stage(&outcome);
            self.answers.hold(self.log.latest(), gateway, sequence);
        } else {
            cx.send(gateway, Body::Reply { column, sequence, outcome });
        }
        Ok(())
    }

    fn write(
        &mut self,
        gateway: Node,
        request @ Request { sequence, confirmed, .. }: Request<'_>,
        errand: &Errand<'_>,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Delay> {
        let admission = match errand {
            Errand::Command(command) => admit(request, command, ground, cx),
            Errand::Transfer(..) => Admission::Here,
        };
        let outcome = match (ground.replica.contents.results.look_up(gateway, sequence), admission)
        {
            (Verdict::Ended(outcome), _) if Rule::Once.holds() => outcome,
            (_, Admission::Moved(news)) => {
                self.bounces.push(Bounce { gateway, sequence, news });
                return Ok(());
            }
            (Verdict::Forgotten, _) => return Ok(()),
            (_, Admission::Sealed) if !self.is_target_lost() => return Err(Delay::Sealed),
            _ => {
                let result = match admission {
                    Admission::Here => self.run_write(request, errand, ground, cx),
                    _ => Ok(Outcome::Unavailable),
                };
                let outcome = result.map_err(|blocked| self.demand(blocked))?;
                // A failed condition is logged too: run again after the gateway's later writes,
                // it might succeed.
                self.log.record(&Entry::Result { gateway, sequence, confirmed, outcome });
                // Until that is stable the write may yet run again and succeed, so a read behind
                // it must wait even if nothing changed.
                if let Errand::Command(command) = errand {
                    self.unstable.insert(command.key, &self.log);
                }
                ground.replica.contents.results.insert(gateway, sequence, confirmed, outcome);
                outcome
            }
        };
        self.answers.stage(&outcome);
        self.answers.hold(self.log.latest(), gateway, sequence);
        Ok(())
    }

    fn run_write(
        &mut self,
        request: Request<'_>,
        errand: &Errand<'_>,
        ground: &mut Ground<'_>,
        cx: &Context<'_>,
    ) -> Result<Outcome<'static>, Blocked> {
        let asked = request.assignment(cx.view.group);
        match *errand {
            Errand::Transfer(attempt, step) => self.take_transfer(asked, attempt, step, ground, cx),
            Errand::Command(Command { action: Action::Flush { exptime }, .. })
                if !ground.replica.contents.tenure.has_only(asked.place.id, asked.slots) =>
            {
                Ok(
                    store!(self, ground, cx, mut store => store.flush_all(exptime, Some(asked.slots))),
                )
            }
            Errand::Command(Command { key, action: Action::Call(call) }) => {
                self.answer_call(key, call, ground, cx).map(Outcome::Answer)
            }
            Errand::Command(Command { action: Action::Archive(step), .. }) => {
                self.answer_archive(asked.slots.start(), step, ground, cx).map(Outcome::Cue)
            }
            Errand::Command(ref command) => {
                store!(self, ground, cx, store => store.execute(command))
                    .map(|outcome| outcome.detach().expect("only reads hit"))
            }
        }
    }

    /// Asks for the conversion that would unblock a command.
    pub(super) fn demand(&mut self, blocked: Blocked) -> Delay {
        let (bytes, delay) = match blocked {
            Blocked::Unreadable(bytes) => (bytes, Delay::Blocked),
            Blocked::NoRoom(_) if !Rule::DemandRoom.holds() => return Delay::NoRoom,
            Blocked::NoRoom(bytes) => (bytes, Delay::NoRoom),
        };
        if self.demands.len() < MAX_DEMANDS {
            self.demands.push(bytes);
        }
        delay
    }

    /// Stops writing in `run` until it is thawed.
    pub fn freeze(&mut self, run: Run) {
        self.freezer.freeze(run, self.log.latest());
    }
}

/// A listing is about no slot in particular, and an unprotected column keeps its slots for ever.
fn admit(
    request: Request<'_>,
    command: &Command<'_>,
    ground: &Ground<'_>,
    cx: &Context<'_>,
) -> Admission {
    // A restore comes before a slot move, so it takes in sealed slots too.
    if ground.replica.contents.ledger.is_restoring_any(request.slots) {
        return if command.action.is_plain() { Admission::Unknown } else { Admission::Here };
    }
    if matches!(command.action, Action::List(_)) || !cx.spec.is_protected() {
        return Admission::Here;
    }
    ground.replica.contents.tenure.admit(request.assignment(cx.view.group), &cx.layout.map)
}

fn decode_errand<'a>(request: Request<'a>, cx: &Context<'_>) -> Result<Errand<'a>, Malformed> {
    let errand: Errand<'a> = frame::decode(request.errand)?;
    let key_fits = match errand {
        Errand::Command(Command { action: Action::Archive(step), .. }) if !step.is_sound() => {
            return Err(Malformed("restore data that does not decode"));
        }
        Errand::Command(Command { key, action }) if action.has_key() => is_key(key),
        Errand::Command(Command { key, .. }) => key.is_empty(),
        Errand::Transfer(_, Transfer::Item { key, .. }) => {
            is_key(key) && request.slots.contains(slot_of(key))
        }
        Errand::Transfer(..) => true,
    };
    let fits = key_fits && errand.value().len() <= cx.spec.limits.max_value_bytes as usize;
    fits.then_some(errand).ok_or(Malformed("a command's key or value is out of bounds"))
}
