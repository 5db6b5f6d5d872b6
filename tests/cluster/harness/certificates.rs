//! Certificates for 127.0.0.2, made by `openssl`.

use std::process::Command;

use super::{Process, Scratch};

/// Makes `NAME.pem` and `NAME.key` for `ca`, for `server` and `client`, which it signs, and for
/// `stranger`, which it does not. Returns the flags that serve TLS with them.
pub fn make_certificates(files: &Scratch) -> String {
    let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.2";
    let signed = format!("{leaf} -CA ca.pem -CAkey ca.key");
    for (name, more) in [("ca", ""), ("server", &signed), ("client", &signed), ("stranger", leaf)] {
        let args = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.pem {more}"
        );
        let mut command = Command::new("openssl");
        command.args(args.split_whitespace()).current_dir(files.path(""));
        assert_eq!(Process::spawn(&mut command).wait_exit(), Some(0));
    }
    let [chain, key, ca] =
        ["server.pem", "server.key", "ca.pem"].map(|name| files.path(name).display().to_string());
    format!("-Z -o ssl_chain_cert={chain},ssl_key={key},ssl_ca_cert={ca}")
}
