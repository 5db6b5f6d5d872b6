//! What a connection does alike in every protocol.

use std::rc::Rc;

use super::pipeline::{Pipeline, Stalled};
use super::tally::Tally;
use super::wording::Wording;
use super::{Cache, ClientOptions};
use crate::store::{Action, Command, Mode};

/// The most that a client may send as credentials.
pub const MAX_LOGIN_BYTES: u32 = 2048;

/// A client's commands, and what it is allowed.
pub struct Session {
    pub pipeline: Pipeline,
    pub options: Rc<ClientOptions>,
    /// It is 0 while a value is being refused for lack of memory.
    pub max_value_bytes: u32,
    pub is_admitted: bool,
    pub asks_shutdown: bool,
}

impl Session {
    pub fn new(max_value_bytes: u32, options: Rc<ClientOptions>) -> Self {
        let (pipeline, is_admitted) =
            (Pipeline::new(options.hides_cas), options.credentials.is_empty());
        Self { pipeline, options, max_value_bytes, is_admitted, asks_shutdown: false }
    }

    /// Starts a command that the client asked for.
    pub fn start(
        &mut self,
        command: &Command<'_>,
        wording: Wording,
        note: &[u8],
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        match command.action.is_read() {
            true => self.pipeline.read(*command, wording, note, cache),
            false => self.pipeline.write(command, wording, note, Tally::of(&command.action), cache),
        }
    }

    pub fn forbids(&self, command: &Command<'_>) -> bool {
        matches!(command.action, Action::Flush { .. }) && self.options.forbids_flush
    }

    /// Turns away a value that is too large. If it was to replace the one under `stale_key`, that
    /// one is out of date now.
    pub fn drop_value(
        &mut self,
        stale_key: Option<&[u8]>,
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        if let Some(key) = stale_key {
            let delete = Command { key, action: Action::Delete { cas: None } };
            self.pipeline.write(&delete, Wording::SILENT, b"", Tally::Nothing, cache)?;
        }
        match self.is_out_of_memory() {
            true => cache.counters().store_no_memory += 1,
            false => cache.counters().store_too_large += 1,
        }
        Ok(())
    }

    /// Whether a write that is refused for lack of memory must leave the old value, because it might
    /// not have replaced it. One that is too large is treated as memcached treats it.
    pub fn spares_old_value(&self, write: &Action<'_>) -> bool {
        let is_plain_set =
            matches!(write, Action::Store { mode: Mode::Set, cas, .. } if cas.expected.is_none());
        self.is_out_of_memory() && !is_plain_set
    }

    pub fn is_out_of_memory(&self) -> bool {
        self.max_value_bytes == 0
    }

    /// Checks a user and password, and has `reply` word the verdict.
    pub fn log_in(
        &mut self,
        given: Option<(&[u8], &[u8])>,
        reply: impl FnOnce(bool, &mut Vec<u8>),
        cache: &mut impl Cache,
    ) -> Result<(), Stalled> {
        let is_known = given.is_some_and(|(user, password)| self.options.admits(user, password));
        self.pipeline.reply(|out| reply(is_known, out))?;
        self.is_admitted = is_known;
        cache.counters().auth_cmds += 1;
        cache.counters().auth_errors += u64::from(!is_known);
        Ok(())
    }
}
