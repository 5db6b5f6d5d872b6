//! A cache in front of SQLite. Start `xorcache local`, then run
//!
//!     cargo run --example sqlite -- 127.0.0.1:11211

use std::error::Error;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rusqlite::Connection;
use tokio::task::{JoinSet, spawn_blocking};
use xorcache::client::{Client, Expiry, Options};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const PRODUCTS: u32 = 10;
const READS: u32 = 1000;
/// It bounds how long a price stays wrong if this process dies between an update and its delete.
const LIFE: Expiry = Expiry::After(Duration::from_secs(300));
const MAX_QUERY_TIME: Duration = Duration::from_secs(5);

struct Shop {
    cache: Client,
    database: Mutex<Connection>,
    queries: AtomicU32,
}

impl Shop {
    async fn price(self: Arc<Self>, product: u32) -> Result<u32> {
        let shop = self.clone();
        let query = move || {
            shop.queries.fetch_add(1, Ordering::Relaxed);
            let database = shop.database.lock().unwrap();
            database
                .query_row("SELECT price FROM products WHERE id = ?", [product], |row| row.get(0))
        };
        let load = || async {
            let price: u32 = spawn_blocking(query).await.expect("the query does not panic")?;
            Ok::<_, rusqlite::Error>(price.to_string().into_bytes())
        };
        let bytes = self.cache.get_or_load(key(product), LIFE, MAX_QUERY_TIME, load).await?;
        Ok(str::from_utf8(&bytes)?.parse()?)
    }

    /// The database first, then the cache. The delete also voids a load that read the old price.
    async fn set_price(self: Arc<Self>, product: u32, price: u32) -> Result<()> {
        let shop = self.clone();
        let update = "INSERT OR REPLACE INTO products VALUES (?, ?)";
        spawn_blocking(move || shop.database.lock().unwrap().execute(update, [product, price]))
            .await??;
        self.cache.delete(key(product)).await?;
        Ok(())
    }
}

fn key(product: u32) -> String {
    format!("example:price:{product}")
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let seed = std::env::args().nth(1).unwrap_or("127.0.0.1:11211".into());
    let cache = Client::connect([seed], Options::default()).await?;
    let database = Connection::open_in_memory()?;
    database.execute("CREATE TABLE products (id INTEGER PRIMARY KEY, price INTEGER)", [])?;
    let shop = Arc::new(Shop { cache, database: database.into(), queries: 0.into() });
    for product in 0..PRODUCTS {
        shop.clone().set_price(product, 100 + product).await?;
    }

    let readers: JoinSet<_> = (0..READS).map(|read| shop.clone().price(read % PRODUCTS)).collect();
    readers.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
    let queries = shop.queries.load(Ordering::Relaxed);
    println!("{READS} reads of {PRODUCTS} rows took {queries} queries");

    shop.clone().set_price(3, 99).await?;
    println!("product 3 now costs {}", shop.price(3).await?);
    Ok(())
}
