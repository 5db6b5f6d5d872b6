//! Small jobs that the control thread has a worker do, one per turn, between its clients' requests.

use std::future;
use std::sync::mpsc;

use tokio::sync::oneshot;

use super::Workers;
use crate::node::Worker;

pub type Favour = Box<dyn FnOnce(&mut Worker) + Send>;

/// Each caller waits for its favour, and that bounds the queue.
pub type Favours = mpsc::Receiver<Favour>;

impl Workers {
    pub fn count(&self) -> usize {
        self.favours.len()
    }

    /// Runs `job` on a worker's thread. It gives its result then, or later.
    pub async fn start_on<T: Send + 'static>(
        &self,
        core: usize,
        job: impl FnOnce(&mut Worker, oneshot::Sender<T>) + Send + 'static,
    ) -> T {
        let (done, result) = oneshot::channel();
        let _ = self.favours[core].send(Box::new(|worker| job(worker, done)));
        self.doorbells[core].ring();
        match result.await {
            Ok(result) => result,
            // The worker has failed, which ends the node.
            Err(_) => future::pending().await,
        }
    }
}
