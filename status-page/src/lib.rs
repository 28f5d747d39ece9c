//! The status page that both daemons serve on their admin ports. It is no part of the promised API.
//!
//! The page gets its data as a client of the daemons would, so it looks the same on either.

mod events;
mod hosts;
mod shared;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use sss_daemon::Daemon;
use sss_daemon::admin::{Content, Visit};
use sss_wire::internal::lacks_extension;
use sss_wire::{Client, Error, Location, LocationFilter};
use tokio::sync::Mutex;

use self::hosts::Map;
use self::shared::Shared;
pub use self::tables::ListedLocation;
use self::tables::{Sought, Tables};

/// How long either daemon may take to give the page its data.
const TIMEOUT: Duration = Duration::from_secs(15);

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
/// Each with its path and its type.
const FILES: [(&str, &str, &str); 8] = [
    ("/", HTML, include_str!("page/index.html")),
    ("/page.css", CSS, include_str!("page/page.css")),
    ("/map.css", CSS, include_str!("page/map.css")),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/panel.js", SCRIPT, include_str!("page/panel.js")),
    ("/map.js", SCRIPT, include_str!("page/map.js")),
    ("/events.js", SCRIPT, include_str!("page/events.js")),
    ("/locations.js", SCRIPT, include_str!("page/locations.js")),
];

/// The page, and the listings that its viewers share.
#[derive(Default)]
pub struct StatusPage {
    tables: Tables,
    map: Shared<Map>,
    /// However many look at the page, it searches the log once at a time.
    searching: Mutex<()>,
}

impl StatusPage {
    /// Answers a request for the page or its data, or returns `None` for any other path.
    ///
    /// `locations` is awaited if the page needs them. [`ask_directory`] is one way to get them.
    pub async fn route(
        &self,
        visit: &Visit<'_, impl Daemon>,
        locations: impl Future<Output = Result<Vec<ListedLocation>, Error>>,
    ) -> Result<Option<Content>, Error> {
        if let Some((_, media_type, text)) = FILES.iter().find(|(path, ..)| *path == visit.path) {
            return Ok(Some(Content::new(media_type, *text)));
        }
        let data = match visit.path {
            "/api/hosts" => {
                let [filter, state] = visit.query.read(["filter", "state"])?;
                let sought = Sought::parse(filter.map(|filter| filter.to_lowercase()))?;
                self.map(visit, locations)
                    .await?
                    .cells(sought, state)
                    .await?
            }
            "/api/host" => {
                let [name, since] = visit.query.read(["name", "since"])?;
                let name = name.unwrap_or_default();
                let host = self.map(visit, locations).await?.describe(&name);
                let _turn = self.searching.lock().await;
                match events::of_host(&client(visit), &name, since).await {
                    Ok(events) => json!({"host": host, "events": events}),
                    Err(error) => json!({"host": host, "problem": error.to_string()}),
                }
            }
            "/api/locations" => self.tables.locations(locations, visit.query).await?,
            "/api/subscriptions" => {
                let client = client(visit);
                let fetch = async move {
                    client
                        .get_subscriptions(&[sss_wire::SubscriptionFilter::all()])
                        .await
                };
                let subscriptions = async { visit.context().off_thread(fetch).await? };
                self.tables
                    .subscriptions(subscriptions, visit.query)
                    .await?
            }
            "/api/events" => {
                let _turn = self.searching.lock().await;
                events::filtered(&client(visit), visit.query).await?
            }
            _ => return Ok(None),
        };
        Ok(Some(Content::json(data.to_string())))
    }

    async fn map(
        &self,
        visit: &Visit<'_, impl Daemon>,
        locations: impl Future<Output = Result<Vec<ListedLocation>, Error>>,
    ) -> Result<Arc<Map>, Error> {
        let draw = async {
            let locations = self.tables.all_locations(locations).await?;
            visit
                .context()
                .off_thread(Map::draw(client(visit), locations))
                .await?
        };
        self.map.get(draw).await
    }
}

/// All locations, for a daemon that does not hold them itself.
pub async fn ask_directory(visit: &Visit<'_, impl Daemon>) -> Result<Vec<ListedLocation>, Error> {
    let client = client(visit);
    let listed = |location: Location| ListedLocation {
        location: Arc::new(location),
        lease_left: None,
    };
    let fetch = async move {
        let all = match client
            .get_locations(&[LocationFilter::all().including_down()])
            .await
        {
            Err(error) if lacks_extension(&error, "down") => {
                client.get_locations(&[LocationFilter::all()]).await?
            }
            listed => listed?,
        };
        Ok(all.into_iter().map(listed).collect())
    };
    visit.context().off_thread(fetch).await?
}

fn client(visit: &Visit<'_, impl Daemon>) -> Client {
    visit.context().client().with_timeout(TIMEOUT)
}
