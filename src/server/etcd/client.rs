//! Calls about one cluster's keys, to whichever member of etcd answers.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Full, Limited};
use hyper::StatusCode;
use hyper::body::{Bytes, Incoming};
use hyper::header::AUTHORIZATION;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use super::access::{Access, Endpoint, Login};
use super::api::{self, Failure, LeaseId, Revision, Streamed, Txn};
use super::schema::{Key, Prefix};

/// How long one member has to answer: a little more than etcd takes to miss its leader.
pub const TIMEOUT: Duration = Duration::from_millis(1500);
/// Checking a password is slow by design, and etcd's metrics are long.
const SLOW_TIMEOUT: Duration = Duration::from_secs(10);
/// etcd may take small writes and refuse the controller's, which it repeats every heartbeat. So a
/// success ends a refusal only if that has not recurred for this long.
const REFUSAL_LIFE: Duration = Duration::from_secs(3);
const MAX_MESSAGE_BYTES: usize = 256 << 20;
const NO_GATEWAY: &str = "it has no JSON gateway (HTTP 404); start etcd with --enable-grpc-gateway, \
    or add `enable-grpc-gateway: true` to its --config-file";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It may pass, or another member may do better. A write may have been made nonetheless.
    #[error("cannot reach etcd: {0}")]
    Unreachable(String),
    #[error("etcd refuses: {0}")]
    Refused(String),
}

type Result<T> = std::result::Result<T, Error>;

pub struct Client {
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    pub prefix: Prefix,
    endpoints: Vec<Endpoint>,
    /// The place in `endpoints` of the member in use.
    current: watch::Sender<usize>,
    login: Option<Login>,
    token: RefCell<Option<String>>,
    logging_in: Mutex<()>,
    write_refusal: RefCell<Option<(String, Instant)>>,
}

impl Client {
    /// Reads the files that `access` names, and does not connect yet.
    pub fn new(access: Access, cluster: &str) -> anyhow::Result<Client> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let tls = HttpsConnectorBuilder::new().with_tls_config(access.tls()?);
        let connector = tls.https_or_http().enable_http1().wrap_connector(tcp);
        Ok(Client {
            http: legacy::Client::builder(TokioExecutor::new()).build(connector),
            prefix: Prefix::of(cluster),
            // So that the nodes spread over the members.
            current: watch::Sender::new(fastrand::usize(..access.endpoints.len())),
            endpoints: access.endpoints,
            login: access.login,
            token: RefCell::default(),
            logging_in: Mutex::default(),
            write_refusal: RefCell::default(),
        })
    }

    /// A linearizable read of the keys that have changed since `after`. It costs etcd as much as
    /// a read of all.
    pub async fn range(&self, after: Revision) -> Result<api::Range> {
        let mut request = api::under(self.prefix.as_str());
        request["min_mod_revision"] = (after + 1).to_string().into();
        self.call("kv/range", &request).await
    }

    /// A linearizable read of one key.
    pub async fn get(&self, key: Key) -> Result<api::Range> {
        self.call("kv/range", &api::at(&self.prefix.path(key))).await
    }

    /// The revision of the change, or `None` if a condition failed.
    pub async fn commit(&self, txn: Txn) -> Result<Option<Revision>> {
        // Fencing rests on this: see `Mirror::confirm`.
        let txn = txn.put(&self.prefix.path(Key::Changed), &());
        let reply: Result<api::Committed> = self.call("kv/txn", &txn).await;
        let mut refusal = self.write_refusal.borrow_mut();
        match &reply {
            Ok(_) => drop(refusal.take_if(|(_, at)| at.elapsed() > REFUSAL_LIFE)),
            Err(Error::Refused(cause)) => *refusal = Some((cause.clone(), Instant::now())),
            Err(Error::Unreachable(_)) => {}
        }
        reply.map(|reply| reply.succeeded.then_some(reply.header.revision))
    }

    /// A write whose condition never holds. etcd checks its space and our rights before that.
    pub async fn try_write(&self) -> Result<()> {
        let never = Txn::default().expect(&self.prefix.path(Key::Changed), i64::MAX as Revision);
        self.commit(never).await.map(drop)
    }

    /// Why etcd has refused a write, unless it has taken them since.
    pub fn write_refusal(&self) -> Option<String> {
        self.write_refusal.borrow().clone().map(|(cause, _)| cause)
    }

    pub fn has_login(&self) -> bool {
        self.login.is_some()
    }

    pub async fn status(&self) -> Result<api::Status> {
        self.call("maintenance/status", &json!({})).await
    }

    pub async fn members(&self) -> Result<Vec<api::Member>> {
        Ok(self.call::<api::Members>("cluster/member/list", &json!({})).await?.members)
    }

    /// That of the member in use, if its metrics can be read. Zero if it has none.
    pub async fn quota_bytes(&self) -> Option<u64> {
        let url = format!("{}/metrics", self.endpoints[*self.current.borrow()].0);
        let request = hyper::Request::get(url).body(Full::default()).ok()?;
        let metrics =
            async { read_all(self.http.request(request).await.ok()?.into_body()).await.ok() };
        let metrics = timeout(SLOW_TIMEOUT, metrics).await.ok()??;
        let mut lines = str::from_utf8(&metrics).ok()?.lines();
        let quota = lines.find_map(|line| line.strip_prefix("etcd_server_quota_backend_bytes "))?;
        Some(quota.parse::<f64>().ok()? as u64)
    }

    pub async fn grant(&self, ttl: Duration) -> Result<LeaseId> {
        let lease: api::Lease = self.call("lease/grant", &json!({ "TTL": ttl.as_secs() })).await?;
        Ok(lease.id)
    }

    /// False if the lease has expired.
    pub async fn renew(&self, lease: LeaseId) -> Result<bool> {
        let request = json!({ "ID": lease.to_string() });
        match self.call::<Streamed<api::Lease>>("lease/keepalive", &request).await? {
            Streamed::Result(lease) => Ok(lease.ttl_secs > 0),
            Streamed::Error(failure) => Err(failure.into()),
        }
    }

    /// Hands `take` the changes since `after`, until the stream breaks or other
    /// calls give up on its member.
    pub async fn watch(&self, after: Revision, take: impl FnMut(Vec<api::Event>)) -> Result<()> {
        let mut request = api::under(self.prefix.as_str());
        request["start_revision"] = (after + 1).to_string().into();
        let mut current = self.current.subscribe();
        let at = *current.borrow_and_update();
        let stream = async {
            let body = self.post(at, "watch", &json!({ "create_request": request })).await?;
            read_events(body, take).await
        };
        tokio::select! {
            ended = stream => ended,
            _ = current.changed() => Ok(()),
        }
    }

    /// Tries each member once, beginning with the last that answered. So a request may take
    /// effect twice, unless it is conditional.
    async fn call<R: DeserializeOwned>(&self, path: &str, request: &impl Serialize) -> Result<R> {
        let (first, count) = (*self.current.borrow(), self.endpoints.len());
        let mut causes = Vec::new();
        for at in (first..first + count).map(|at| at % count) {
            match self.call_member(at, path, request).await {
                Err(Error::Unreachable(cause)) => {
                    causes.push(format!("{}: {cause}", self.endpoints[at].0));
                    if *self.current.borrow() == at {
                        self.current.send_replace((at + 1) % count);
                    }
                }
                answered => return answered,
            }
        }
        causes.sort();
        Err(Error::Unreachable(causes.join("; ")))
    }

    async fn call_member<R: DeserializeOwned>(
        &self,
        at: usize,
        path: &str,
        request: &impl Serialize,
    ) -> Result<R> {
        // With no token, etcd might take the request for a guest's.
        if self.token.borrow().is_none() {
            self.log_in(at, None).await?;
        }
        let token = self.token.borrow().clone();
        match self.exchange(at, path, request, TIMEOUT).await {
            Err(Error::Refused(cause)) if self.login.is_some() && wants_new_token(&cause) => {
                self.log_in(at, token).await?;
                self.exchange(at, path, request, TIMEOUT).await
            }
            result => result,
        }
    }

    /// Replaces the token `stale`, unless another call has.
    async fn log_in(&self, at: usize, stale: Option<String>) -> Result<()> {
        let Some(login) = &self.login else { return Ok(()) };
        let _turn = self.logging_in.lock().await;
        if self.token.borrow().is_some() && *self.token.borrow() != stale {
            return Ok(());
        }
        self.token.take();
        let token = match self.exchange(at, "auth/authenticate", login, SLOW_TIMEOUT).await {
            Ok(api::Token { token }) => token,
            Err(Error::Refused(cause)) if cause.contains("not enabled") => String::new(),
            Err(error) => return Err(error),
        };
        self.token.replace(Some(token));
        Ok(())
    }

    async fn exchange<R: DeserializeOwned>(
        &self,
        at: usize,
        path: &str,
        request: &impl Serialize,
        patience: Duration,
    ) -> Result<R> {
        let reply = async { parse(&read_all(self.post(at, path, request).await?).await?) };
        timeout(patience, reply).await.map_err(|_| unreachable("no answer in time"))?
    }

    async fn post(&self, at: usize, path: &str, request: &impl Serialize) -> Result<Incoming> {
        // A member that is cut off from its leader would otherwise just go quiet.
        let mut head = hyper::Request::post(format!("{}/v3/{path}", self.endpoints[at].0))
            .header("Grpc-Metadata-Hasleader", "true");
        if let Some(token) = self.token.borrow().as_ref().filter(|token| !token.is_empty()) {
            head = head.header(AUTHORIZATION, token);
        }
        let body = serde_json::to_vec(request).expect("every request has a JSON form");
        let request = head.body(body.into()).map_err(root_cause)?;
        let (head, body) = self.http.request(request).await.map_err(root_cause)?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let body = read_all(body).await?;
        Err(match (parse::<Failure>(&body), parse::<Streamed<Value>>(&body)) {
            (Ok(failure), _) | (_, Ok(Streamed::Error(failure))) => failure.into(),
            _ if head.status == StatusCode::NOT_FOUND => unreachable(NO_GATEWAY),
            _ => unreachable(format!("HTTP {}: {}", head.status, excerpt(&body))),
        })
    }
}

impl From<Failure> for Error {
    fn from(Failure { code, message }: Failure) -> Error {
        // CANCELLED, UNKNOWN, DEADLINE_EXCEEDED, INTERNAL and UNAVAILABLE.
        let is_passing = matches!(code, 1 | 2 | 4 | 13 | 14) && !wants_new_token(&message);
        let cause = excerpt(message.trim_start_matches("etcdserver: ").as_bytes());
        if is_passing { Error::Unreachable(cause) } else { Error::Refused(cause) }
    }
}

/// The token has expired, or predates a change of etcd's users. No status code says just that.
fn wants_new_token(cause: &str) -> bool {
    ["invalid auth token", "is old", "user name is empty"].iter().any(|sign| cause.contains(sign))
}

/// A watch's messages are lines.
async fn read_events(mut body: Incoming, mut take: impl FnMut(Vec<api::Event>)) -> Result<()> {
    let mut line = Vec::new();
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(root_cause)?.into_data().unwrap_or_default();
        for piece in data.split_inclusive(|&byte| byte == b'\n') {
            line.extend(piece);
            if line.len() > MAX_MESSAGE_BYTES {
                return Err(unreachable("a watch's message is too long"));
            } else if line.ends_with(b"\n") {
                match parse::<Streamed<api::Watched>>(&std::mem::take(&mut line))? {
                    Streamed::Result(watched) if watched.canceled => return Ok(()),
                    Streamed::Result(watched) => take(watched.events),
                    Streamed::Error(failure) => return Err(failure.into()),
                }
            }
        }
    }
    Ok(())
}

async fn read_all(body: Incoming) -> Result<Bytes> {
    let all = Limited::new(body, MAX_MESSAGE_BYTES).collect().await;
    Ok(all.map_err(unreachable)?.to_bytes())
}

fn parse<R: DeserializeOwned>(message: &[u8]) -> Result<R> {
    let strange = |_| unreachable(format!("not an answer of etcd's: {}", excerpt(message)));
    serde_json::from_slice(message).map_err(strange)
}

fn excerpt(text: &[u8]) -> String {
    text[..text.len().min(200)].trim_ascii().escape_ascii().to_string()
}

fn unreachable(cause: impl ToString) -> Error {
    Error::Unreachable(cause.to_string())
}

fn root_cause(error: impl Into<anyhow::Error>) -> Error {
    unreachable(error.into().root_cause())
}
