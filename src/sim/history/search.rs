//! Wing and Gong's search for an order of one key's operations, remembering the dead ends.

use std::collections::HashSet;

use super::Operation;
use super::model::{Model, State};

/// The operations that are not placed yet, by their positions in order of invocation.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Frontier {
    /// Those that were invoked before any of them returned. One of these comes next.
    open: Vec<usize>,
    /// All from here on come later.
    rest: usize,
}

/// Finds an order, or else lists the operations around the furthest point that any reached.
pub fn linearize(operations: &[&Operation], model: &Model<'_>) -> Result<(), String> {
    let operations: Vec<_> = operations.iter().copied().filter(|op| Model::matters(op)).collect();
    let (mut seen, mut furthest) = (HashSet::new(), 0);
    let mut stack = vec![(Frontier::default(), State::EMPTY)];
    while let Some((mut frontier, state)) = stack.pop() {
        frontier.advance(&operations);
        let Some(&first) = frontier.open.iter().find(|&&at| operations[at].is_certain()) else {
            return Ok(());
        };
        furthest = furthest.max(first);
        if !seen.insert((frontier.clone(), state.clone())) {
            continue;
        }
        let is_free =
            |at: &usize| !frontier.open.iter().any(|&it| operations[it].precedes(operations[*at]));
        let mut free: Vec<_> = frontier.open.iter().copied().filter(is_free).collect();
        // The first to return is the likeliest to be next, so it goes on top of the stack.
        free.sort_by_key(|&at| operations[at].returned);
        for &at in free.iter().rev() {
            let after = model.successors(&state, operations[at]).into_iter().rev();
            stack.extend(after.map(|state| (frontier.without(at), state)));
        }
    }
    let near = operations.iter().skip(furthest.saturating_sub(8)).take(16);
    Err(near.map(|operation| format!("{operation:?}")).collect::<Vec<_>>().join("\n"))
}

impl Frontier {
    fn advance(&mut self, operations: &[&Operation]) {
        while let Some(next) = operations.get(self.rest)
            && self.open.iter().all(|&at| next.invoked < operations[at].returned)
        {
            self.open.push(self.rest);
            self.rest += 1;
        }
    }

    fn without(&self, placed: usize) -> Frontier {
        let open = self.open.iter().copied().filter(|&at| at != placed).collect();
        Frontier { open, rest: self.rest }
    }
}
