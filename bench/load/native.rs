//! The same closed loop through the native client, with a task for each request in flight.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::{JoinSet, LocalSet};

use super::wire::Reply;
use super::{Config, Items, Report, Tally, Usage};
use crate::client::{Client, Expiry, Options};

/// Warms up and measures, with uniform keys. The items must be there already.
pub fn run(config: &Config) -> Result<Report> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, async {
        let client = Client::connect(&config.servers, Options::default()).await?;
        mix(&client, config, config.warmup).await?;
        let (before, started) = (Usage::sample(config)?, Instant::now());
        let tally = mix(&client, config, config.duration).await?;
        let elapsed = started.elapsed();
        Ok(Report::new(config.clone(), tally, elapsed, Usage::sample(config)?.since(&before)))
    })
}

async fn mix(client: &Client, config: &Config, duration: Duration) -> Result<Tally> {
    let (items, start) = (Rc::new(Items::new(config.sizes, config.protocol)), Instant::now());
    let tally = Rc::new(RefCell::new(Tally::new(start, duration)));
    let (mut tasks, mut seeds) = (JoinSet::new(), fastrand::Rng::with_seed(config.seed));
    let Config { keys, read_share, .. } = *config;
    for _ in 0..config.connections * config.depth {
        let (client, items, tally, mut rng) =
            (client.clone(), items.clone(), tally.clone(), seeds.fork());
        tasks.spawn_local(async move {
            let mut due = Instant::now();
            while due < start + duration {
                let reply = ask(&client, &items, rng.u32(..keys), rng.f64() < read_share).await?;
                let now = Instant::now();
                tally.borrow_mut().record(reply, due, now);
                due = now;
            }
            anyhow::Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(tally.borrow().clone())
}

async fn ask(client: &Client, items: &Items, item: u32, is_read: bool) -> Result<Reply<'static>> {
    let (key, value) = (items.key(item), items.value(item));
    if !is_read {
        client.set(key, &value, Expiry::Never).await?;
        return Ok(Reply::Stored);
    }
    let Some(found) = client.get(key).await? else { return Ok(Reply::Miss) };
    ensure!(found.value == value, "item {item} has a wrong value");
    Ok(Reply::Hit)
}
