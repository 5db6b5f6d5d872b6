//! The admin port's routes. docs/operations.md lists them.

mod health;
mod http;
mod metrics;
mod page;
mod progress;
pub mod proof;
pub mod resize;
pub mod status;
mod summary;

use std::cell::{OnceCell, RefCell};
use std::net::TcpListener;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::coordinator::Reading;
use super::orders::{self, Order};
use super::snapshot::Archivist;
use super::worker::Workers;
use crate::cluster::{Node, Records, Report};
use health::Health;
use http::{Code, Request, Response};
use progress::Stopwatch;
use proof::Gate;
use resize::Outline;
use status::Status;

/// How long a caller waits for the coordinator to carry out an order.
const ORDER_TIMEOUT: Duration = Duration::from_secs(5);
const ORDER_RETRY: Duration = Duration::from_secs(1);
/// As long as the unit's watchdog waits, since a failed probe may restart, and so empty, the node.
const DEAD_WORKER: Duration = Duration::from_secs(10);

/// The admin port. It answers from the start, since a node may wait long for its coordinator.
pub struct Admin {
    gate: RefCell<Gate>,
    state: OnceCell<State>,
    stopwatch: RefCell<Stopwatch>,
}

/// What the routes can reach of a node that has joined its cluster.
#[derive(Clone)]
pub struct State {
    pub node: Node,
    pub reading: watch::Receiver<Reading>,
    pub report: watch::Receiver<Option<Report>>,
    pub orders: mpsc::Sender<Order>,
    pub workers: Rc<Workers>,
    pub archivist: Option<Rc<Archivist>>,
}

impl Admin {
    /// Answers requests from now on.
    pub fn start(listener: TcpListener, secret: Vec<u8>) -> Rc<Admin> {
        let (state, stopwatch) = Default::default();
        let admin = Rc::new(Admin { gate: Gate::new(secret).into(), state, stopwatch });
        let router = admin.clone();
        tokio_uring::spawn(http::serve(listener, async move |request| {
            router.route(&request).await
        }));
        admin
    }

    pub fn attach(self: Rc<Admin>, state: State) {
        let mut reading = self.state.get_or_init(|| state).reading.clone();
        tokio_uring::spawn(async move {
            while reading.changed().await.is_ok() {
                self.stopwatch.borrow_mut().observe(&reading.borrow().records);
            }
        });
    }

    async fn route(&self, request: &Request) -> Response {
        match (&*request.method, request.path(), self.state.get()) {
            ("GET" | "HEAD", "/healthz", Some(it))
                if it.workers.most_stalled().1 >= DEAD_WORKER =>
            {
                Response::text(Code::Unavailable, "a worker is stuck")
            }
            ("GET" | "HEAD", "/healthz", _) => Response::text(Code::Ok, "ok"),
            ("GET" | "HEAD", "/", _) => Response::html(page::DOCUMENT),
            (_, _, None) => Response::text(Code::Unavailable, "waiting to join its cluster"),
            ("GET" | "HEAD", _, Some(state)) => self.show(request, state),
            ("POST", _, Some(state)) => {
                let verdict = self.gate.borrow_mut().admit(&request.authorization, &request.target);
                match verdict {
                    Ok(()) => change(request, state).await,
                    Err(cause) => Response::text(Code::Forbidden, cause),
                }
            }
            _ => Response::text(Code::MethodNotAllowed, "use GET or POST"),
        }
    }

    /// The routes that anyone may call.
    fn show(&self, request: &Request, state: &State) -> Response {
        let status = || {
            Status::of(
                &state.reading.borrow(),
                state.node,
                &Health::of(state),
                &self.stopwatch.borrow(),
            )
        };
        match request.path() {
            "/status" => Response::json(&status()),
            "/metrics" => Response::text(Code::Ok, metrics::render(&state.workers, &status())),
            "/readyz" => {
                let shortfall = || request.parameter("whole").and_then(|_| status().shortfall());
                match state.obstacle().map(str::to_owned).or_else(shortfall) {
                    Some(cause) => Response::text(Code::Unavailable, cause),
                    None => Response::text(Code::Ok, "ready"),
                }
            }
            "/scrub" => Response::json(&state.workers.scrubs.board()),
            "/plan" => {
                let list = |name| request.parameter(name).unwrap_or_default();
                let (records, evicts) =
                    (&state.reading.borrow().records, request.parameter("evict").is_some());
                match Outline::of(records, list("add"), list("remove"), evicts) {
                    Ok(outline) => Response::json(&outline),
                    Err(cause) => Response::text(Code::Conflict, cause),
                }
            }
            "/snapshot" => state.snapshot(|archivist| Response::json(&archivist.order())),
            "/nonce" => match self.gate.borrow_mut().issue_nonce() {
                Ok(nonce) => Response::json(&nonce),
                Err(cause) => Response::text(Code::Unavailable, cause),
            },
            _ => Response::text(Code::NotFound, "try /, /status, /metrics, /healthz or /readyz"),
        }
    }
}

/// The routes that need the cluster's secret.
async fn change(request: &Request, state: &State) -> Response {
    let list = request.parameter("node").unwrap_or_default();
    let names: Vec<_> = resize::names(list).collect();
    let drain =
        |records: &Records| Ok(vec![Order::Drain(orders::find(records, list)?.registration.node)]);
    let remove =
        |records: &Records| Order::removals(records, &names, request.parameter("evict").is_some());
    let launch =
        |_: &Records| Ok(vec![Order::Launch(names.iter().map(|&name| name.into()).collect())]);
    match request.path() {
        "/secret" => Response::json(&true),
        "/drain" => state.order(drain, request).await,
        "/remove" => state.order(remove, request).await,
        "/launch" => state.order(launch, request).await,
        "/scrub" => Response::json(&state.workers.scrubs.start()),
        "/snapshot" => state.snapshot(|archivist| Response::json(&archivist.start_order())),
        _ => Response::text(Code::NotFound, "try /drain, /remove, /launch, /scrub or /snapshot"),
    }
}

impl State {
    /// Why clients should not be sent to this node.
    pub fn obstacle(&self) -> Option<&'static str> {
        let is_leaving = self.report.borrow().as_ref().map(|it| it.leaving || it.halting);
        match is_leaving {
            None => Some("starting"),
            Some(true) => Some("leaving"),
            Some(false) => Health::of(self).obstacle(),
        }
    }

    fn snapshot(&self, answer: impl FnOnce(&Rc<Archivist>) -> Response) -> Response {
        let refusal = || Response::text(Code::Conflict, "the node was started without --data-dir");
        self.archivist.as_ref().map_or_else(refusal, answer)
    }

    /// Answers once the orders show in this node's records, with whether a resize will follow.
    async fn order(
        &self,
        make: impl FnOnce(&Records) -> anyhow::Result<Vec<Order>>,
        request: &Request,
    ) -> Response {
        let orders = {
            let records = &self.reading.borrow().records;
            let orders = match make(records) {
                Ok(orders) => orders,
                Err(cause) => return Response::text(Code::NotFound, cause),
            };
            if let Err(cause) = orders.iter().try_for_each(|order| order.check(records)) {
                return Response::text(Code::Conflict, cause);
            }
            orders
        };
        tracing::info!("an operator asks for {}", request.target.escape_debug());
        let resizes = orders.iter().any(|it| matches!(it, Order::Shrink { .. } | Order::Launch(_)));
        let carried_out = async {
            for order in orders {
                // The controller may change the layout first, so that the order falls through.
                while !order.is_done(&self.reading.borrow().records) {
                    self.orders.send(order.clone()).await.ok()?;
                    let mut reading = self.reading.clone();
                    drop(
                        timeout(ORDER_RETRY, reading.wait_for(|now| order.is_done(&now.records)))
                            .await,
                    );
                }
            }
            Some(())
        };
        match timeout(ORDER_TIMEOUT, carried_out).await {
            Ok(Some(())) => Response::json(&resizes),
            _ => {
                Response::text(Code::Unavailable, "the coordinator has not confirmed it; try again")
            }
        }
    }
}
