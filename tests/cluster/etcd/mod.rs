//! `init` and `serve` against a real etcd.

mod connection;
mod health;
mod joining;
