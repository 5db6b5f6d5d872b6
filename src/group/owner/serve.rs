//! How an owner runs requests: in each gateway's order, each write once.

use std::mem;

use super::recorder::Recorder;
use super::{BATCH_BYTES, Ground, Owner, QUANTUM_BYTES, WINDOW_BYTES};
use crate::cluster::Node;
use crate::group::Context;
use crate::group::results::Verdict;
use crate::group::rule::Rule;
use crate::protocol::peer::{Body, Entry, Malformed, Request, Run, frame};
use crate::store::{Action, Blocked, Column, Command, MAX_KEY_BYTES, Mode, Outcome, Store};

/// What waits is bounded by the gateways' windows. This many gateways' worth is a fault.
const MAX_GATEWAYS: usize = 4096;
/// More than a target's window. A dropped demand is made again at the next retry.
const MAX_DEMANDS: usize = 256;

/// More than the store adds to a value.
const TRAILER_ROOM_BYTES: usize = 64;

/// Why a request did not run.
enum Delay {
    /// It keeps its place, and all that follows waits.
    InLine,
    /// A read that later requests may pass: its gateway sends no write of the key meanwhile.
    Parked,
}

/// Lends the owner's parts to the store. A macro, so that the other fields stay free.
macro_rules! store {
    ($owner:ident, $ground:ident, $cx:ident, $store:ident => $action:expr) => {{
        let (arena, holdings) = $ground.arena.split();
        let mut recorder = Recorder {
            is_protected: $cx.spec.is_protected(),
            log: &mut $owner.log,
            unstable: &mut $owner.unstable,
            holdings,
            freezer: &$owner.freezer,
        };
        let column = &mut $ground.replica.contents.column;
        let keeper = &mut $owner.keeper;
        let $store = Store { column, keeper, arena, journal: &mut recorder, now: $cx.now };
        $action
    }};
}

impl Owner {
    fn may_answer(&self, cx: &Context<'_>) -> bool {
        self.is_serving() && self.lease.is_held(cx)
    }

    /// Whether a command from this very worker can skip the queues, the log's results and the wait.
    pub fn can_run_directly(
        &self,
        command: &Command<'_>,
        column: &Column,
        cx: &Context<'_>,
    ) -> bool {
        let is_final = !cx.spec.is_protected()
            || !(self.must_hold(command) || column.would_win(command, cx.now));
        // A change might have to wait for a run that a scrub has frozen.
        let may_block = !self.freezer.is_empty()
            && (command.action.is_write() || column.would_win(command, cx.now));
        is_final && !may_block && self.may_answer(cx) && self.waiting.is_empty()
    }

    /// Whether the answer may rest on an unstable update, even if the command wins nothing.
    fn must_hold(&self, command: &Command<'_>) -> bool {
        command.action.is_write()
            || !command.action.has_key()
            || self.unstable.contains(command.key, &self.log)
    }

    /// Runs a command that [`Owner::can_run_directly`].
    pub fn run_directly<'a>(
        &'a mut self,
        command: &Command<'_>,
        ground: Ground<'a>,
        cx: &Context<'_>,
    ) -> Outcome<'a> {
        store!(self, ground, cx, store => store.execute(command)).expect("nothing is unconverted")
    }

    /// Takes a gateway's request.
    pub fn request(
        &mut self,
        gateway: Node,
        request: Request<'_>,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let command = decode_command(request.command, cx)?;
        let most_bytes =
            MAX_GATEWAYS * (2 * WINDOW_BYTES + cx.spec.limits.max_value_bytes as usize);
        if self.waiting.len() + self.parked.len() > most_bytes {
            return Err(Malformed("requests beyond the window"));
        }
        if !self.waiting.is_empty() || !self.start(gateway, request, &command, ground, cx) {
            frame::write(&(gateway, request), self.waiting.back());
        }
        Ok(())
    }

    /// Starts the waiting requests, as far as they go.
    pub(super) fn run_waiting(&mut self, ground: &mut Ground<'_>, cx: &mut Context<'_>) {
        let mut waiting = mem::take(&mut self.waiting);
        let (mut rest, mut left) = (waiting.bytes(), waiting.len());
        while let Some((gateway, request)) = frame::read_own::<(Node, Request<'_>)>(&mut rest) {
            let command = frame::decode(request.command).expect("checked on arrival");
            if !self.start(gateway, request, &command, ground, cx) {
                break;
            }
            left = rest.len();
        }
        waiting.consume(waiting.len() - left);
        self.waiting = waiting;
    }

    /// Lets the parked reads try again, now that more is converted. They came before every
    /// request that waits, and wait for no write, so going last breaks no order.
    pub fn unpark(&mut self) {
        self.waiting.push(self.parked.bytes());
        self.parked.clear();
    }

    /// Runs or parks a request. False if it must wait in line.
    fn start(
        &mut self,
        gateway: Node,
        request: Request<'_>,
        command: &Command<'_>,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> bool {
        if !self.may_answer(cx)
            || (command.action.is_write() && self.log.len_bytes() >= WINDOW_BYTES)
        {
            return false;
        }
        let result = if command.action.is_read() {
            self.read(gateway, request, command, ground, cx)
        } else {
            self.write(gateway, request, command, ground, cx)
        };
        if self.log.open_bytes() >= BATCH_BYTES {
            self.seal(request.column, cx);
        }
        match result {
            Ok(()) => {}
            Err(Delay::Parked) => frame::write(&(gateway, request), self.parked.back()),
            Err(Delay::InLine) => return false,
        }
        true
    }

    fn read(
        &mut self,
        gateway: Node,
        Request { column, sequence, confirmed, .. }: Request<'_>,
        command: &Command<'_>,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Delay> {
        let mut must_hold = self.must_hold(command);
        let mut outcome = match store!(self, ground, cx, store => store.execute(command)) {
            Ok(outcome) => outcome,
            Err(blocked) => {
                // A touch must not be passed by the reads behind it, and no install ends a freeze.
                let stays = command.action.is_write() || blocked == Blocked::NoRoom;
                self.demand(blocked, command, ground, cx);
                return Err(if stays { Delay::InLine } else { Delay::Parked });
            }
        };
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
        Request { sequence, confirmed, .. }: Request<'_>,
        command: &Command<'_>,
        ground: &mut Ground<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Delay> {
        let outcome = match ground.replica.contents.results.look_up(gateway, sequence) {
            Verdict::Forgotten => return Ok(()),
            Verdict::Ended(outcome) if Rule::Once.holds() => outcome,
            _ => match store!(self, ground, cx, store => store.execute(command)) {
                Ok(outcome) => {
                    let outcome = outcome.detach().expect("only reads hit");
                    // A failed condition is logged too: run again after the gateway's later
                    // writes, it might succeed.
                    self.log.record(&Entry::Result { gateway, sequence, confirmed, outcome });
                    // Until that is stable the write may yet run again and succeed, so a read
                    // behind it must wait even if nothing changed.
                    self.unstable.insert(command.key, &self.log);
                    ground.replica.contents.results.insert(gateway, sequence, confirmed, outcome);
                    outcome
                }
                Err(blocked) => {
                    self.demand(blocked, command, ground, cx);
                    return Err(Delay::InLine);
                }
            },
        };
        self.answers.stage(&outcome);
        self.answers.hold(self.log.latest(), gateway, sequence);
        Ok(())
    }

    /// Asks for the conversion that would unblock a command: its value, or the space at the top.
    fn demand(
        &mut self,
        blocked: Blocked,
        command: &Command<'_>,
        ground: &Ground<'_>,
        cx: &Context<'_>,
    ) {
        let bytes = match blocked {
            Blocked::Unreadable(bytes) => bytes,
            Blocked::NoRoom => {
                let top = ground.replica.contents.column.summary().top as usize;
                let len = match command.action {
                    Action::Store { mode: Mode::Append | Mode::Prepend, .. }
                    | Action::Store { mode: Mode::AppendOrAdd | Mode::PrependOrAdd, .. }
                    | Action::Invalidate(_) => cx.spec.limits.max_value_bytes as usize,
                    Action::Store { value, .. } => value.len(),
                    _ => 0,
                };
                top..top + len + TRAILER_ROOM_BYTES
            }
        };
        if self.demands.len() < MAX_DEMANDS {
            self.demands.push(bytes);
        }
    }

    /// Stops writing in `run` until it is thawed.
    pub fn freeze(&mut self, run: Run) {
        self.freezer.freeze(run, self.log.latest());
    }

    /// Takes a step of expiry and of scrubbing. True if more is urgent.
    pub fn maintain(&mut self, ground: &mut Ground<'_>, cx: &mut Context<'_>) -> bool {
        // Under load it gets one step per round trip, so it neither starves nor fills the window.
        let is_turn = self.log.len_bytes() < QUANTUM_BYTES || self.maintained <= self.log.stable();
        if !self.may_answer(cx) || !is_turn {
            return false;
        }
        for key in self.inspections.step(&ground.replica.contents.column, ground.arena, cx) {
            tracing::error!(key = %key.escape_ascii(), "dropping a value that fails its checksum");
            let command = Command { key: &key, action: Action::Delete { cas: None } };
            store!(self, ground, cx, store => store.execute(&command))
                .expect("a delete never waits");
        }
        let is_urgent = store!(self, ground, cx, store => store.maintain());
        self.maintained = self.log.latest();
        is_urgent || !self.inspections.is_empty()
    }
}

fn decode_command<'a>(bytes: &'a [u8], cx: &Context<'_>) -> Result<Command<'a>, Malformed> {
    let command: Command<'a> = frame::decode(bytes)?;
    let value_len = if let Action::Store { value, .. } = command.action { value.len() } else { 0 };
    let fits = command.key.len() <= MAX_KEY_BYTES
        && command.key.is_empty() != command.action.has_key()
        && value_len <= cx.spec.limits.max_value_bytes as usize;
    if fits { Ok(command) } else { Err(Malformed("a command's key or value is out of bounds")) }
}
