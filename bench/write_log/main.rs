//! What the native client's write log costs: throughput, memory, and the time to replay it.
//!
//!     cargo build --release --bins --example write_log && target/release/examples/write_log
//!
//! Keys and values have 64 bytes each. It starts its own `xorcache local`, from the binary beside
//! it, on the ports from 15400.

mod cluster;

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::task::JoinSet;
use tokio::time::sleep;
use xorcache::client::{Client, Expiry, Options};

use self::cluster::Cluster;

/// Writes in flight.
const DEPTH: usize = 256;
/// Short rounds in turn, so that the machine's moods fall on both clients alike.
const ROUNDS: usize = 101;
const ROUND_WRITES: usize = 10_000;
const LOG_ENTRIES: [usize; 2] = [16_000, 160_000];
const REPLAYS: [usize; 6] = [1000, 2000, 4000, 8000, 16_000, 160_000];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    // First, while the heap has no freed memory for the log to grow into unseen.
    println!("| entries | resident bytes each | counted bytes each |\n| ---: | ---: | ---: |");
    memory().await?;
    println!(
        "\n| entries | writes/s without | with | client CPU, µs, without | with | cost | quartiles |"
    );
    println!("| ---: | ---: | ---: | ---: | ---: | ---: | ---: |");
    for entries in LOG_ENTRIES {
        throughput(entries).await?;
    }
    println!("\n| entries | replay, ms |\n| ---: | ---: |");
    for entries in REPLAYS {
        println!("| {entries} | {:.0} |", replay(entries).await?.as_secs_f64() * 1e3);
    }
    Ok(())
}

async fn connect(logs: bool) -> Result<Client> {
    let options = Options::default();
    Ok(Client::connect([cluster::SEED], if logs { options.write_log(1 << 30) } else { options })
        .await?)
}

/// Writes `count` keys, from `first` on, in a circle of `keys`.
async fn write(client: &Client, first: usize, count: usize, keys: usize) -> Result<()> {
    let writer = |offset| {
        let client = client.clone();
        async move {
            for number in (first + offset..first + count).step_by(DEPTH) {
                client.set(format!("{:064}", number % keys), &[b'v'; 64], Expiry::Never).await?;
            }
            Ok(())
        }
    };
    (0..DEPTH).map(writer).collect::<JoinSet<_>>().join_all().await.into_iter().collect()
}

async fn memory() -> Result<()> {
    let _cluster = Cluster::start()?;
    let client = connect(true).await?;
    // The same few keys over and over bring the buffers to their size, and not the log.
    for _ in 0..50 {
        write(&client, 0, DEPTH, DEPTH).await?;
    }
    let (before, mut written) = (resident_bytes()?, DEPTH);
    for entries in LOG_ENTRIES {
        write(&client, written, entries - written, entries).await?;
        written = entries;
        let (resident, counted) = (resident_bytes()? - before, client.log_usage().bytes);
        println!("| {entries} | {} | {} |", resident / (entries - DEPTH), counted / entries);
    }
    Ok(())
}

async fn throughput(keys: usize) -> Result<()> {
    let _cluster = Cluster::start()?;
    let clients = [connect(false).await?, connect(true).await?];
    write(&clients[0], 0, keys, keys).await?;
    let (mut seconds, mut cpu_ns) = ([Vec::new(), Vec::new()], [0, 0]);
    for round in 0..ROUNDS {
        for which in [round % 2, 1 - round % 2] {
            let (started, cpu_before_ns) = (Instant::now(), cpu_time_ns()?);
            write(&clients[which], round * ROUND_WRITES, ROUND_WRITES, keys).await?;
            seconds[which].push(started.elapsed().as_secs_f64());
            cpu_ns[which] += cpu_time_ns()? - cpu_before_ns;
        }
    }
    let writes = (ROUNDS * ROUND_WRITES) as f64;
    let [off, on] = seconds.each_ref().map(|seconds| writes / seconds.iter().sum::<f64>());
    let [cpu_off, cpu_on] = cpu_ns.map(|ns| ns as f64 / 1e3 / writes);
    let mut costs: Vec<_> =
        seconds[0].iter().zip(&seconds[1]).map(|(off, on)| 100.0 * (1.0 - off / on)).collect();
    costs.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quarter| costs[quarter * (ROUNDS - 1) / 4]);
    println!(
        "| {keys} | {off:.0} | {on:.0} | {cpu_off:.2} | {cpu_on:.2} | {median:.1}% | {low:.1}% to {high:.1}% |"
    );
    Ok(())
}

/// From when the client begins to replay until the nodes have counted every entry.
async fn replay(entries: usize) -> Result<Duration> {
    let mut cluster = Cluster::start()?;
    let client = connect(true).await?;
    write(&client, 0, entries, entries).await?;
    cluster.crash_and_restart()?;
    let (restarted, mut began) = (Instant::now(), None);
    let took = loop {
        if client.log_usage().replayed > 0 {
            let began = *began.get_or_insert_with(Instant::now);
            if cluster.total("replayed_writes").await? >= entries {
                break began.elapsed();
            }
        }
        ensure!(restarted.elapsed() < Duration::from_secs(30), "the replay does not end");
        sleep(Duration::from_millis(1)).await;
    };
    ensure!(cluster.total("curr_items").await? == entries, "the replay lost items");
    Ok(took)
}

fn resident_bytes() -> Result<usize> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
    Ok(line.context("no RssAnon")?.trim_end_matches("kB").trim().parse::<usize>()? * 1024)
}

fn cpu_time_ns() -> Result<u64> {
    let figures = fs::read_to_string("/proc/thread-self/schedstat")?;
    Ok(figures.split(' ').next().unwrap_or_default().parse()?)
}
