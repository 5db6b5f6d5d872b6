//! Clients that each repeat a round of requests on a thread of their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use crate::harness::wait_until;

#[derive(Default)]
struct Progress {
    rounds: AtomicU64,
    stop: AtomicBool,
}

pub struct Crew<T>(Vec<(JoinHandle<T>, Arc<Progress>)>);

impl<T: Send + 'static> Crew<T> {
    /// `round` says whether it was answered.
    pub fn start(members: impl Iterator<Item = T>, round: fn(&mut T) -> bool) -> Self {
        let spawn = |mut member| {
            let progress = Arc::<Progress>::default();
            let own = Arc::clone(&progress);
            let work = move || {
                while !own.stop.load(SeqCst) {
                    own.rounds.fetch_add(round(&mut member).into(), SeqCst);
                }
                member
            };
            (thread::spawn(work), progress)
        };
        Self(members.map(spawn).collect())
    }

    /// Waits until every member has had `rounds` more rounds answered.
    pub fn advance(&self, rounds: u64) {
        let done = || self.0.iter().map(|(_, progress)| progress.rounds.load(SeqCst));
        let goals: Vec<_> = done().map(|done| done + rounds).collect();
        wait_until("the clients to make progress", || {
            assert!(!self.0.iter().any(|(thread, _)| thread.is_finished()), "a client failed");
            done().zip(&goals).all(|(done, &goal)| done >= goal)
        });
    }

    pub fn stop(mut self) -> Vec<T> {
        self.ask_to_stop();
        self.0.drain(..).map(|(thread, _)| thread.join().expect("a client failed")).collect()
    }
}

impl<T> Crew<T> {
    fn ask_to_stop(&self) {
        self.0.iter().for_each(|(_, progress)| progress.stop.store(true, SeqCst));
    }
}

impl<T> Drop for Crew<T> {
    fn drop(&mut self) {
        self.ask_to_stop();
    }
}
