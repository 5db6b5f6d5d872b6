//! The shard that runs a group's scrub. A new epoch ends it, and those who asked ask again.

use std::collections::BTreeMap;

use super::codeword::Codeword;
use crate::cluster::Node;
use crate::group::Context;
use crate::protocol::peer::{BadUnit, Cut, Findings, Malformed, Run, Scrub};

/// Runs in flight. Few, since a scrub is in no hurry.
pub const WINDOW: usize = 4;
const MAX_EXAMPLES: usize = 100;
const UNEXPECTED: Malformed = Malformed("a scrub step out of turn");

#[derive(Debug, Default)]
pub struct Scrubber {
    /// Who asked, and under what number: for the pass in progress, and for the one after.
    askers: Vec<(Node, u64)>,
    next_askers: BTreeMap<Node, u64>,
    jobs: BTreeMap<Run, Job>,
    /// The next run to freeze, until one has been found to lie above all columns.
    next_run: Option<Run>,
    /// The owners that are still checking their values.
    verifying: Vec<Node>,
    findings: Findings,
}

#[derive(Debug, Default)]
struct Job {
    /// Whose answer the present step still needs.
    awaited: Vec<Node>,
    cut: Vec<Cut>,
    codeword: Codeword,
    /// The data columns whose owners took the offer.
    takers: Vec<u8>,
    /// By unit within the run, the columns that were rewritten.
    repairs: BTreeMap<usize, Vec<u8>>,
    step: Step,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Step {
    #[default]
    Freeze,
    Read,
    Offer,
    Rewrite,
}

impl Scrubber {
    pub fn hear(
        &mut self,
        from: Node,
        step: Scrub<'_>,
        cx: &mut Context<'_>,
    ) -> Result<(), Malformed> {
        let column = cx.view.role(from).map(|role| role.column);
        match (step, column) {
            (Scrub::Start(number), _) => drop(self.next_askers.insert(from, number)),
            (Scrub::Frozen(run, cut), Some(column)) => {
                self.answered(run, Step::Freeze, from)?.cut[usize::from(column)] = cut;
            }
            (Scrub::Content(run, bytes), Some(column)) if bytes.len() == cx.spec.run_bytes() => {
                self.answered(run, Step::Read, from)?.codeword.0.insert(column, bytes.to_vec());
            }
            (Scrub::Judged { run, is_taken }, Some(column)) => {
                let job = self.answered(run, Step::Offer, from)?;
                if is_taken {
                    job.takers.push(column);
                }
            }
            (Scrub::Rewritten(run), _) => drop(self.answered(run, Step::Rewrite, from)?),
            (Scrub::Verified { values, dropped }, _) => {
                strike(&mut self.verifying, from)?;
                self.findings.values = self.findings.values.saturating_add(values);
                self.findings.dropped_values = self.findings.dropped_values.saturating_add(dropped);
            }
            _ => return Err(UNEXPECTED),
        }
        self.advance(cx);
        Ok(())
    }

    fn answered(&mut self, run: Run, step: Step, from: Node) -> Result<&mut Job, Malformed> {
        let job = self.jobs.get_mut(&run).filter(|job| job.step == step).ok_or(UNEXPECTED)?;
        strike(&mut job.awaited, from)?;
        Ok(job)
    }

    fn advance(&mut self, cx: &mut Context<'_>) {
        let was_sweeping = !self.jobs.is_empty();
        let is_over = |&run: &Run, job: &mut Job| job.awaited.is_empty() && !job.advance(run, cx);
        for (run, job) in self.jobs.extract_if(.., is_over).collect::<Vec<_>>() {
            ask_owners(Scrub::Thaw(run), cx);
            self.note(run, job, cx);
        }
        self.sweep(cx);
        if was_sweeping && self.jobs.is_empty() {
            self.verifying = ask_owners(Scrub::Verify, cx);
        }
        while self.jobs.is_empty() && self.verifying.is_empty() {
            let findings = Box::new(std::mem::take(&mut self.findings));
            for (node, number) in self.askers.drain(..) {
                cx.send_scrub(node, Scrub::Finished(number, findings.clone()));
            }
            if self.next_askers.is_empty() {
                break;
            }
            self.askers.extend(std::mem::take(&mut self.next_askers));
            self.next_run = (cx.view.vacant().count() < cx.view.owners.len()).then_some(0);
            self.sweep(cx);
        }
    }

    fn sweep(&mut self, cx: &mut Context<'_>) {
        let runs = (cx.spec.arena_bytes() / cx.spec.run_bytes()) as Run;
        while let Some(run) = self.next_run.filter(|_| self.jobs.len() < WINDOW) {
            let cut = vec![Cut { xid: 0, is_zero: true }; cx.view.owners.len()];
            self.jobs.insert(
                run,
                Job { awaited: ask_owners(Scrub::Freeze(run), cx), cut, ..Job::default() },
            );
            self.next_run = (run + 1 < runs).then_some(run + 1);
        }
    }

    fn note(&mut self, run: Run, job: Job, cx: &Context<'_>) {
        if job.step == Step::Freeze {
            self.next_run = None;
            return;
        }
        let units = u64::from(cx.spec.run_units);
        self.findings.units += units;
        for (unit, repaired) in job.repairs {
            let unit = u64::from(run) * units + unit as u64;
            tracing::error!(group = cx.view.group, unit, columns = ?repaired, "repaired a unit that disagreed");
            self.findings.bad_units += 1;
            if self.findings.examples.len() < MAX_EXAMPLES {
                self.findings.examples.push(BadUnit { unit, repaired });
            }
        }
    }
}

impl Job {
    /// Takes the next step, now that all have answered the last. False if there is none.
    fn advance(&mut self, run: Run, cx: &mut Context<'_>) -> bool {
        let (code, view) = (cx.spec.code, cx.view);
        match self.step {
            Step::Freeze => {
                let has_parity = view.roles.iter().any(|role| view.owned_by(role.node).is_none());
                if !has_parity || self.cut.iter().all(|cut| cut.is_zero) {
                    return false;
                }
                self.codeword
                    .0
                    .extend(view.vacant().map(|column| (column, vec![0; cx.spec.run_bytes()])));
                for role in &view.roles {
                    self.ask(role.node, Scrub::Read(run, self.cut.clone()), cx);
                }
                self.step = Step::Read;
            }
            Step::Read if !self.codeword.wrong_parities(code).is_empty() => {
                for role in view.roles.iter().filter(|role| view.owned_by(role.node).is_some()) {
                    self.ask(
                        role.node,
                        Scrub::Offer(run, &self.codeword.implied(code, role.column)),
                        cx,
                    );
                }
                self.step = Step::Offer;
            }
            Step::Offer => {
                let taken =
                    self.takers.iter().map(|&column| (column, self.codeword.implied(code, column)));
                self.replace(taken.collect(), cx);
                let parities = self.codeword.wrong_parities(code);
                for (column, bytes) in &parities {
                    let holder =
                        view.roles.iter().find(|role| role.column == *column).expect("it was read");
                    self.ask(holder.node, Scrub::Rewrite(run, bytes), cx);
                }
                self.replace(parities, cx);
                self.step = Step::Rewrite;
            }
            Step::Read | Step::Rewrite => {}
        }
        !self.awaited.is_empty()
    }

    fn ask(&mut self, node: Node, step: Scrub<'_>, cx: &mut Context<'_>) {
        self.awaited.push(node);
        cx.send_scrub(node, step);
    }

    fn replace(&mut self, columns: Vec<(u8, Vec<u8>)>, cx: &Context<'_>) {
        for (column, bytes) in columns {
            for unit in self.codeword.differences(cx.spec.code, column, &bytes) {
                self.repairs.entry(unit).or_default().push(column);
            }
            self.codeword.0.insert(column, bytes);
        }
    }
}

/// Sends `step` to every owner, and lists them.
fn ask_owners(step: Scrub<'_>, cx: &mut Context<'_>) -> Vec<Node> {
    let owners: Vec<_> = cx.view.owner_nodes().collect();
    owners.iter().for_each(|&owner| cx.send_scrub(owner, step.clone()));
    owners
}

fn strike(awaited: &mut Vec<Node>, node: Node) -> Result<(), Malformed> {
    let at = awaited.iter().position(|&awaited| awaited == node).ok_or(UNEXPECTED)?;
    awaited.swap_remove(at);
    Ok(())
}
