//! The deterministic simulator. It drives the server's own workers and controller over simulated
//! sockets and clocks, so one seed replays a whole cluster with its faults.

mod audit;
mod caller;
mod client;
mod control;
mod coordinator;
mod crowd;
mod delays;
mod dialect;
mod disk;
mod faults;
mod guests;
mod history;
mod network;
mod objection;
mod observer;
mod process;
mod shaper;
mod site;
mod socket;
mod tests;
mod wall;
mod workload;
mod world;
