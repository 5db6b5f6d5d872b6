//! The deterministic simulator. It drives the server's own workers and controller over simulated
//! sockets and clocks, so one seed replays a whole cluster with its faults.

mod audit;
mod caller;
mod client;
mod coordinator;
mod crowd;
mod faults;
mod history;
mod network;
mod objection;
mod process;
mod shaper;
mod socket;
mod tests;
mod workload;
mod world;
