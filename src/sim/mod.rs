//! The deterministic simulator. It drives the server's own workers and controller over simulated
//! sockets and clocks, so one seed replays a whole cluster with its faults.

mod audit;
mod caller;
mod client;
mod control;
mod coordinator;
mod crowd;
mod disk;
mod faults;
mod history;
mod network;
mod objection;
mod process;
mod shaper;
mod site;
mod socket;
mod tests;
mod workload;
mod world;
