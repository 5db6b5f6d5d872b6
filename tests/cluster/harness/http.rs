//! Requests to an admin port.

use std::io::Read;
use std::net::SocketAddr;

use super::Client;

/// The whole response to a request such as `GET /status`.
pub fn http(admin: SocketAddr, request: &str) -> String {
    let (mut client, mut response) = (Client::connect(admin), String::new());
    client.send(format!("{request} HTTP/1.1\r\n\r\n").as_bytes());
    client.socket().read_to_string(&mut response).unwrap();
    response
}

pub fn http_body(admin: SocketAddr, target: &str) -> String {
    let response = http(admin, &format!("GET {target}"));
    response.split_once("\r\n\r\n").expect("a response has a head").1.to_owned()
}
