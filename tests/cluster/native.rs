//! The native client against real nodes. `snapshots/` tests its write log.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use xorcache::client::{Error, Expiry, LoadError, Options, Swap, Value};

use crate::harness::{
    BINARY, MIB, NODES, Native, PATIENCE, Process, Request, Sandbox, Scratch, Server, Signal,
    wait_until,
};

const NEVER: Expiry = Expiry::Never;
const HOUR: Expiry = Expiry::After(Duration::from_secs(3600));

/// With the log, the writes that keep part of an item take another way.
#[test]
fn each_command_means_what_it_does_in_memcached() {
    let data = Scratch::create();
    let server = Server::standalone(&format!("-t 3 --data-dir {}", data.path("").display()));
    let mut stock = server.client(0);
    for client in [Native::connect(server.addr(0)), Native::logging(server.addr(0))] {
        stock.expect(Request::line("flush_all"), "OK");
        let value = async |key| client.get(key).await.unwrap().map(|item| item.value);
        client.run(async {
            assert_eq!(client.replace("k", "v", NEVER).await, Ok(false));
            assert_eq!(client.append("k", "v").await, Ok(false));
            assert_eq!(client.increment("k", 1).await, Ok(None));
            assert_eq!(client.compare_and_swap("k", 1, "v", NEVER).await, Ok(Swap::Missing));
            assert_eq!(client.add("k", Value { bytes: b"1", flags: 7 }, NEVER).await, Ok(true));
            assert_eq!(client.add("k", "2", NEVER).await, Ok(false));
            assert_eq!(client.append("k", "0").await, Ok(true));
            assert_eq!(client.prepend("k", "2").await, Ok(true));
            assert_eq!(client.increment("k", 5).await, Ok(Some(215)));
            assert_eq!(client.decrement("k", 200).await, Ok(Some(15)));
            assert_eq!(client.touch("k", HOUR).await, Ok(true));

            let item = client.get("k").await.unwrap().unwrap();
            let seen = stock.call(Request::line("gets k")).into_item().unwrap();
            assert_eq!((&*item.value, item.flags), (&b"15 "[..], 7));
            assert_eq!((seen.value, seen.flags, seen.cas), (item.value, 7, Some(item.cas)));
            assert!(matches!(item.expiry, Expiry::After(left) if left.as_secs() > 3500));
            let swap = |cas| client.compare_and_swap("k", cas, "x", NEVER);
            assert!(matches!(swap(item.cas).await, Ok(Swap::Stored(cas)) if cas > item.cas));
            assert_eq!(swap(item.cas).await, Ok(Swap::Conflict));
            assert_eq!(client.increment("k", 1).await, Err(Error::NotNumeric));
            stock.expect(Request::line("ms k 1 E42\r\ny"), "HD");
            assert_eq!(client.get("k").await.unwrap().unwrap().cas, 42, "a token is no timestamp");
            stock.expect(Request::line("md k I"), "HD");
            assert_eq!(value("k").await, None, "it is marked as stale");
            assert_eq!((client.delete("k").await, client.delete("k").await), (Ok(true), Ok(false)));

            client.set("any bytes\r\n\0", "v", NEVER).await.unwrap();
            assert_eq!(value("any bytes\r\n\0").await.unwrap(), b"v");
            assert_eq!(client.get("").await, Err(Error::KeyLength(0)));
            assert_eq!(client.delete([b'k'; 251]).await, Err(Error::KeyLength(251)));
            let too_large = Error::TooLarge { len: MIB + 1, limit: MIB };
            assert_eq!(client.set("k", &vec![0; MIB + 1], NEVER).await, Err(too_large));

            // Large values among small ones make the node run some reads twice.
            let keys: Vec<_> = (0..300).map(|at| format!("many-{at}")).collect();
            let stored = |at: usize| {
                (!at.is_multiple_of(3))
                    .then(|| vec![at as u8; [at, MIB][usize::from(at % 50 == 1)]])
            };
            for (key, value) in
                keys.iter().enumerate().filter_map(|(at, key)| Some((key, stored(at)?)))
            {
                client.set(key, &value, NEVER).await.unwrap();
            }
            let items = client.get_many(&keys).await.unwrap();
            assert!(items.into_iter().map(|item| Some(item?.value)).eq((0..300).map(stored)));
        });
    }
}

#[test]
fn a_node_that_cannot_serve_the_client_says_why() {
    let files = Scratch::create();
    fs::write(files.path("users"), "ada:secret\n").unwrap();
    let sandbox = Sandbox::acquire();
    let mut node =
        Process::xorcache(&sandbox, &format!("serve -t 1 -Y {}", files.path("users").display()));
    node.wait_ready();
    let addr = sandbox.addr(0);
    let failure = |options| Native::with(addr, options).err().unwrap();
    let ada = || Options::default().login("ada", "secret");
    assert!(
        matches!(failure(Options::default()), Error::Refused(cause) if cause.contains("password"))
    );
    assert!(matches!(failure(Options::default().login("ada", "guess")), Error::Refused(_)));
    assert_eq!(failure(ada().write_log(1 << 20)), Error::NoSnapshots);
    drop((node, sandbox));

    let server = Server::standalone("-t 1 -B ascii");
    let said = Native::with(server.addr(0), Options::default()).err().unwrap().to_string();
    assert!(said.contains("not the native protocol: \"ERROR\""), "{said}");
}

#[test]
fn keys_go_straight_to_their_owners_and_writes_count_once_through_failures() {
    let cluster = Server::cluster(NODES, "-t 2 -m 64 --no-restart --lease 2s");
    let options = Options::default().timeout(PATIENCE).patience(Duration::from_secs(3));
    let client = Native::with(cluster.addr(0), options).unwrap();
    client.start(600, |client, at| async move {
        client.set(format!("n-{at}"), "0", NEVER).await.unwrap()
    })();
    for mut node in cluster.clients() {
        let stats = node.stats();
        assert_eq!(stats.number("cmd_set"), stats.number("curr_items"));
        assert!(stats.number("curr_connections") >= 3, "one for each worker, and this one");
    }

    let (is_over, done) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let counters = client.start(200, |client, at| {
        let (is_over, done) = (is_over.clone(), done.clone());
        async move {
            for expected in (1..).take_while(|_| !is_over.load(SeqCst)) {
                assert_eq!(client.increment(format!("n-{at}"), 1).await, Ok(Some(expected)));
                done.fetch_add(1, SeqCst);
            }
        }
    });
    let progress = || {
        let before = done.load(SeqCst);
        wait_until("more increments", || done.load(SeqCst) > before + 400);
    };
    progress();
    cluster.wait_settled(2);
    // The seed goes too. A node that is stopped closes no connection.
    cluster.nodes[1].pause();
    cluster.kill(&[0]);
    wait_until("the takeovers", || cluster.client(5).stats().is_settled(0));
    cluster.nodes[1].signal(Signal::CONT);
    progress();
    is_over.store(true, SeqCst);
    counters();
}

#[test]
fn one_caller_loads_a_missing_key_and_a_delete_voids_its_result() {
    let server = Server::standalone("-t 2");
    let clients = [(); 2].map(|()| Native::connect(server.addr(0)));
    let loads = Arc::new(AtomicU64::new(0));
    let crowds = clients.each_ref().map(|client| {
        client.start(20, |client, _| {
            let loads = loads.clone();
            let load = || async move {
                tokio::time::sleep(Duration::from_millis(50)).await;
                // The first loader fails, and so the second gets its turn.
                if loads.fetch_add(1, SeqCst) == 0 { Err("down") } else { Ok(b"row".to_vec()) }
            };
            async move { client.get_or_load("k", HOUR, PATIENCE * 2, load).await }
        })
    });
    let (loaded, failed): (Vec<_>, Vec<_>) =
        crowds.into_iter().flat_map(|wait| wait()).partition(Result::is_ok);
    assert!(matches!(failed[..], [Err(LoadError::Loader("down"))]));
    assert!(loaded.iter().flatten().all(|value| value == b"row") && loads.load(SeqCst) == 2);

    let [reader, writer] = &clients;
    reader.run(async {
        let overtaken = || async {
            assert_eq!(writer.get("row").await, Ok(None), "a claim is no value");
            writer.delete("row").await.map(|_| b"old".to_vec())
        };
        assert_eq!(reader.get_or_load("row", HOUR, PATIENCE, overtaken).await.unwrap(), b"old");
        assert_eq!(reader.get("row").await, Ok(None));

        let amended = || async {
            assert_eq!(writer.append("row", "tail").await, Ok(false), "nor a value's start");
            Ok::<_, Error>(b"old".to_vec())
        };
        reader.get_or_load("row", HOUR, PATIENCE, amended).await.unwrap();
        assert_eq!(reader.get("row").await, Ok(None));

        // This claim has no loader, and never expires.
        server.client(0).expect(Request::line("mg row N0"), "HD W");
        let load = || async { Ok::<_, Error>(b"new".to_vec()) };
        assert_eq!(reader.get_or_load("row", HOUR, Duration::ZERO, load).await.unwrap(), b"new");
    });
}

#[test]
#[ignore = "`make test-snapshots` builds the example"]
fn the_example_reads_each_row_from_sqlite_once() {
    let server = Server::standalone("");
    let example = Path::new(BINARY).with_file_name("examples/sqlite");
    let mut example = Process::spawn(Command::new(example).arg(server.addr(0).to_string()));
    assert_eq!(example.wait_exit(), Some(0));
    let said = example.stdout();
    assert!(
        said.contains("1000 reads of 10 rows took 10 queries") && said.contains("now costs 99"),
        "{said}"
    );
}
