//! `xorcache bench recovery` runs, and its counts of bytes add up.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::harness::{BINARY, MIB, Process, Sandbox, Scratch};

#[test]
fn a_small_case_is_measured_and_reported() {
    let (_turn, output) = (Sandbox::acquire(), Scratch::create());
    let args = "bench recovery --code rs:3+1 --plan direct --rate 200 --lose 4 --rounds 2 --lease 2s --output";
    let mut command = Command::new(BINARY);
    let mut process = Process::spawn(command.args(args.split(' ')).arg(output.path("out")));
    assert_eq!(process.wait_exit(), Some(0));

    let read = |name| fs::read_to_string(output.path("out").join(name)).unwrap();
    let json: Value = serde_json::from_str(&read("recovery.json")).unwrap();
    let [case] = &json["cases"].as_array().unwrap()[..] else { panic!("not one case: {json}") };
    let secs = |run: &Value| run["rebuild_secs"].as_f64().unwrap();
    let [first, second] = &json["runs"].as_array().unwrap()[..] else { panic!("not two: {json}") };
    assert_eq!(secs(case), secs(first).max(secs(second)));
    let bytes = |at| case.pointer(at).and_then(Value::as_u64).unwrap() as usize;
    assert!(bytes("/lost_bytes").abs_diff(4 * MIB) < MIB);
    // Both other data nodes send about a column to the parity node.
    assert!(bytes("/recovery_bytes").abs_diff(8 * MIB) < MIB);
    assert!(bytes("/links/3/in_bytes") > bytes("/recovery_bytes"));
    assert!(bytes("/links/1/out_bytes") > 3 * MIB && bytes("/links/1/in_bytes") < MIB);
    assert!(read("recovery.md").contains("| rs:3+1 direct, one-group, idle, 200 Mbit/s, 16 KiB |"));
    assert!(read("recovery-one-group-idle.svg").contains("rs:3+1 direct"));
}
