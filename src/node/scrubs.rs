//! Asking a group's scrubber for a scrub, until one gets through a whole epoch.

use crate::group::Context;
use crate::protocol::peer::{Body, Findings, Scrub};

/// This node's latest request to scrub one group.
#[derive(Debug, Default)]
pub enum ScrubRequest {
    #[default]
    None,
    Wanted(u64),
    Finished(u64, Box<Findings>),
}

impl ScrubRequest {
    /// Sends the request, if there is one and the group is settled. Call it in each new epoch too.
    pub fn send(&self, cx: &mut Context<'_>) {
        if let (ScrubRequest::Wanted(number), Some(scrubber)) = (self, cx.view.scrubber()) {
            cx.post.send(scrubber, cx.view, Body::Scrub(Scrub::Start(*number)));
        }
    }

    pub fn finish(&mut self, number: u64, findings: Box<Findings>) {
        if matches!(*self, ScrubRequest::Wanted(wanted) if wanted == number) {
            *self = ScrubRequest::Finished(number, findings);
        }
    }

    /// The request's number and the findings, once.
    pub fn take_findings(&mut self) -> Option<(u64, Findings)> {
        match std::mem::take(self) {
            ScrubRequest::Finished(number, findings) => return Some((number, *findings)),
            unfinished => *self = unfinished,
        }
        None
    }
}
