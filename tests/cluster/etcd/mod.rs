//! `init` and `serve` against a real etcd.

mod joining;
pub mod site;
