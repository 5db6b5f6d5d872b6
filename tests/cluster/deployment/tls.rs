//! TLS for clients. It is on 127.0.0.2, and the harness has a plain port on 127.0.0.1.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};

use super::{ask, path, refused};
use crate::harness::{
    MIB, PATIENCE, Process, Scratch, Server, logs, make_certificates, seeded_rng, succeeds,
    wait_until,
};
use crate::workload::random_bytes;

struct Secure {
    server: Server,
    files: Scratch,
}

impl Secure {
    fn start(flags: &str) -> Secure {
        let files = Scratch::create();
        let tls = make_certificates(&files);
        let flags = format!("-t 2 -l 127.0.0.2,notls:127.0.0.1 {tls} {flags}");
        Secure { server: Server::standalone(&flags), files }
    }

    fn socket(&self) -> TcpStream {
        let socket = TcpStream::connect(("127.0.0.2", self.server.addr(0).port())).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    fn connect(
        &self,
        version: &'static SupportedProtocolVersion,
        identity: Option<&str>,
    ) -> StreamOwned<ClientConnection, TcpStream> {
        let file = |name: &str, kind| self.files.path(&format!("{name}.{kind}"));
        let certificate = |name| CertificateDer::from_pem_file(file(name, "pem")).unwrap();
        let key = |name| PrivateKeyDer::from_pem_file(file(name, "key")).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate("ca")).unwrap();
        let config =
            ClientConfig::builder_with_protocol_versions(&[version]).with_root_certificates(roots);
        let config = match identity {
            Some(name) => config.with_client_auth_cert(vec![certificate(name)], key(name)).unwrap(),
            None => config.with_no_client_auth(),
        };
        let connection = ClientConnection::new(Arc::new(config), "127.0.0.2".try_into().unwrap());
        StreamOwned::new(connection.unwrap(), self.socket())
    }
}

#[test]
fn large_pipelined_values_arrive_whole_and_the_close_is_clean() {
    let secure = Secure::start("");
    let value = random_bytes(&mut seeded_rng(), 700_001);
    let request = [b"set k 0 0 700001\r\n", &value[..], b"\r\n", &b"get k\r\n".repeat(12)].concat();
    let hit = [b"VALUE k 0 700001\r\n", &value[..], b"\r\nEND\r\n"].concat();
    for (version, quits) in [(&TLS12, true), (&TLS13, true), (&TLS13, false)] {
        let (mut stream, mut replies) = (secure.connect(version, None), Vec::new());
        stream.write_all(&request).unwrap();
        if quits {
            stream.write_all(b"quit\r\n").unwrap()
        } else {
            stream.conn.send_close_notify()
        }
        stream.flush().unwrap();
        // This fails on a close that TLS has not announced.
        stream.read_to_end(&mut replies).unwrap();
        assert!(replies == [&b"STORED\r\n"[..], &hit.repeat(12)].concat(), "{version:?}");
    }
    assert!(secure.server.client(0).get("k") == Some(value));
}

#[test]
fn a_client_without_tls_is_closed_and_its_request_does_not_run() {
    let secure = Secure::start("");
    let mut socket = secure.socket();
    socket.write_all(b"set k 0 0 1\r\nv\r\n").unwrap();
    socket.read_to_end(&mut Vec::new()).unwrap();
    assert_eq!(ask(secure.connect(&TLS13, None), "get k"), "END");
    wait_until("both to be forgotten", || secure.server.total("curr_connections") == 1);
}

#[test]
fn a_client_that_never_reads_is_slowed_through_tls_too() {
    let secure = Secure::start("");
    secure.server.client(0).set("k", &[b'x'; 100_000]);
    let before_bytes = secure.server.nodes[0].peak_memory_bytes();
    let (mut stream, gets) = (secure.connect(&TLS13, None), b"get k\r\n".repeat(2000));
    stream.sock.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    let mut send = || stream.write_all(&gets).and_then(|()| stream.flush());
    assert!((0..10_000).any(|_| send().is_err()), "the server read it all");
    assert_eq!(ask(secure.connect(&TLS13, None), "mg k s"), "HD s100000");
    assert!(secure.server.nodes[0].peak_memory_bytes() - before_bytes < 16 * MIB);
}

#[test]
fn the_options_decide_who_is_served() {
    for (options, expected) in [
        ("ssl_verify_mode=0,ssl_session_cache", [true, true, true, true]),
        ("ssl_verify_mode=1", [true, false, true, true]),
        ("ssl_verify_mode=2", [false, false, true, true]),
        ("ssl_verify_mode=3,ssl_min_version=3", [false, false, true, false]),
    ] {
        let secure = Secure::start(&format!("-o {options}"));
        let (stranger, client) = (Some("stranger"), Some("client"));
        let served = [(&TLS13, None), (&TLS13, stranger), (&TLS13, client), (&TLS12, client)]
            .map(|(version, identity)| ask(secure.connect(version, identity), "mn") == "MN");
        assert_eq!(served, expected, "{options}");
    }
}

#[test]
fn a_version_1_certificate_is_served_and_a_client_with_one_is_told_apart() {
    let files = Scratch::create();
    let tls = make_certificates(&files);
    let shell = |script: &str| {
        Process::spawn(Command::new("sh").args(["-ec", script]).current_dir(files.path("")))
    };
    // From OpenSSL 3.2 on, only `-x509v1` makes one. Before, any signing without extensions does.
    let text = succeeds(shell(
        "openssl req -new -key stranger.key -subj /CN=old -out old.csr
         openssl req -x509v1 -config /dev/null -in old.csr -key stranger.key -out old.pem ||
             openssl x509 -req -in old.csr -signkey stranger.key -out old.pem
         cat stranger.key >>old.pem
         openssl x509 -in old.pem -noout -text",
    ));
    assert!(text.contains("Version: 1 "), "{text}");
    let old = path(&files, "old.pem");
    let flags = format!("-t 1 -v -l 127.0.0.2,notls:127.0.0.1 {tls} -o ssl_chain_cert={old}");
    refused(&flags, 2, "the first certificate is for another key");

    let server = Server::standalone(&format!("{flags},ssl_key={old},ssl_verify_mode=1"));
    let call = |options: &str| {
        shell(&format!(
            "printf 'mn\\r\\nquit\\r\\n' | openssl s_client -quiet -connect 127.0.0.2:{} \
             -CAfile old.pem -verify_return_error {options}",
            server.addr(0).port()
        ))
    };
    assert_eq!(succeeds(call("")), "MN\r\n");
    let mut outdated = call("-cert old.pem");
    outdated.wait_exit();
    assert_eq!(outdated.stdout(), "");
    logs(&server.process, "the client's certificate is not X.509 version 3; sign it again");
}

#[test]
fn wrong_files_are_refused_at_the_start() {
    let files = Scratch::create();
    let tls = make_certificates(&files);
    for (option, file, cause) in [
        ("ssl_key", "client.key", "cannot be used together"),
        ("ssl_key", "server.pem", "expected a private key"),
        ("ssl_chain_cert", "server.key", "no PEM certificate"),
        ("ssl_ca_cert", "absent", "cannot read"),
    ] {
        refused(&format!("{tls} -o {option}={}", path(&files, file)), 2, cause);
    }
}
