//! A snapshot of the whole cluster, on an operator's order. It goes by way of the columns, since
//! one node cannot count on reaching another's admin port.

use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Archivist;
use crate::server::host::Host;
use crate::slots::Slots;
use crate::store::{Archive, Cue, Rank};

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// How far the latest order has got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OrderProgress {
    /// Counts this node's orders from 1.
    pub number: u64,
    /// Slots whose writes from before the order are all on disk.
    pub saved_slots: u16,
    pub failed: Vec<Slots>,
}

impl<H: Host> Archivist<H> {
    pub fn order(&self) -> OrderProgress {
        self.order.borrow().clone()
    }

    /// Starts an order in place of any other, and numbers it.
    pub fn start_order(self: &Rc<Self>) -> u64 {
        let number = self.order.borrow().number + 1;
        self.order.replace(OrderProgress { number, ..OrderProgress::default() });
        for run in self.reading.borrow().records.layout.map.assignments() {
            self.host.spawn(self.clone().see_saved(number, run.slots));
        }
        number
    }

    async fn see_saved(self: Rc<Self>, number: u64, run: Slots) {
        // A column's clock holds only for its own slots, and these may move to another.
        let (mut slot, mut asked) = (run.start(), None::<(Slots, u64)>);
        while slot < run.end() && self.order.borrow().number == number {
            let step = Archive::Inquire { after: asked.map(|it| it.1), held: Rank::default() };
            let (end, has_failed) = match (self.tell(slot, step).await, asked) {
                (Some(Cue::Standing { slots, clock, .. }), None) => {
                    asked = Some((slots, clock));
                    continue;
                }
                (Some(Cue::Standing { slots, marks, has_failed, .. }), Some((then, clock))) => {
                    if marks.newest <= clock && !has_failed {
                        self.host.sleep(POLL_INTERVAL).await;
                        continue;
                    }
                    (slots.end().min(then.end()), has_failed)
                }
                _ => (run.end(), true),
            };
            let slots = Slots::new(slot, end.clamp(slot + 1, run.end()));
            (slot, asked) = (slots.end(), None);
            match &mut *self.order.borrow_mut() {
                order if order.number != number => {}
                order if has_failed => order.failed.push(slots),
                order => order.saved_slots += slots.count(),
            }
        }
    }
}
