//! The status page that both daemons serve on their admin ports. This crate is not part of the
//! promised API.
//!
//! The page gets its data as a client of the daemons would, so it looks the same on either. Start
//! with [`StatusPage::route`], which serves the static files and the JSON that they poll.
//!
//! | Module | Job |
//! |---|---|
//! | `page/` | The HTML, CSS and JavaScript. `page.js` creates one panel for each route under `/api/`. |
//! | `hosts` | The map of the cluster. |
//! | `tables` | The tables of locations and subscriptions. |
//! | `events` | The lists of events. |
//! | `rows`, `text_filter`, `cache` | What those three share. |

mod cache;
mod events;
mod hosts;
mod rows;
mod tables;
mod text_filter;

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use sss_daemon::Daemon;
use sss_daemon::admin::{AdminRequest, Content};
use sss_wire::internal::lacks_extension;
use sss_wire::{Client, Error, Location, LocationFilter, SubscriptionFilter};
use tokio::sync::Mutex;

use self::cache::Cached;
use self::hosts::ClusterMap;
pub use self::rows::ListedLocation;
use self::tables::Tables;
use self::text_filter::TextFilter;

/// How long either daemon may take to give the page its data.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
/// The path, media type and content of each static file.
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
    map: Cached<ClusterMap>,
    /// Held during a search of the log, so that any number of viewers cause only one at a time.
    searching: Mutex<()>,
}

impl StatusPage {
    /// Answers a request for the page or its data, or returns `None` for any other path.
    ///
    /// `locations` is awaited if the page needs them. [`ask_directory`] is one way to get them.
    pub async fn route(
        &self,
        request: &AdminRequest<'_, impl Daemon>,
        locations: impl Future<Output = Result<Vec<ListedLocation>, Error>>,
    ) -> Result<Option<Content>, Error> {
        if let Some((_, media_type, text)) = FILES.iter().find(|(path, ..)| *path == request.path) {
            return Ok(Some(Content::new(media_type, *text)));
        }
        let data = match request.path {
            "/api/hosts" => {
                let [filter, state] = request.query.read(["filter", "state"])?;
                let text_filter = TextFilter::parse(filter.map(|filter| filter.to_lowercase()))?;
                self.map(request, locations)
                    .await?
                    .cells(text_filter, state)
                    .await?
            }
            "/api/host" => {
                let [name, since] = request.query.read(["name", "since"])?;
                let name = name.unwrap_or_default();
                let host = self.map(request, locations).await?.describe(&name);
                let _searching = self.searching.lock().await;
                match events::of_host(&client(request), &name, since).await {
                    Ok(events) => json!({"host": host, "events": events}),
                    Err(error) => json!({"host": host, "problem": error.to_string()}),
                }
            }
            "/api/locations" => self.tables.locations(locations, request.query).await?,
            "/api/subscriptions" => {
                let client = client(request);
                let fetch =
                    async move { client.get_subscriptions(&[SubscriptionFilter::all()]).await };
                let subscriptions = async { request.context().off_thread(fetch).await? };
                self.tables
                    .subscriptions(subscriptions, request.query)
                    .await?
            }
            "/api/events" => {
                let _searching = self.searching.lock().await;
                events::filtered(&client(request), request.query).await?
            }
            _ => return Ok(None),
        };
        Ok(Some(Content::json(data.to_string())))
    }

    async fn map(
        &self,
        request: &AdminRequest<'_, impl Daemon>,
        locations: impl Future<Output = Result<Vec<ListedLocation>, Error>>,
    ) -> Result<Arc<ClusterMap>, Error> {
        let build = async {
            let locations = self.tables.all_locations(locations).await?;
            request
                .context()
                .off_thread(ClusterMap::build(client(request), locations))
                .await?
        };
        self.map.get(build).await
    }
}

/// Fetches all locations from the directory, for a daemon that does not hold them itself.
pub async fn ask_directory(
    request: &AdminRequest<'_, impl Daemon>,
) -> Result<Vec<ListedLocation>, Error> {
    let client = client(request);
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
            outcome => outcome?,
        };
        Ok(all.into_iter().map(listed).collect())
    };
    request.context().off_thread(fetch).await?
}

fn client(request: &AdminRequest<'_, impl Daemon>) -> Client {
    request.context().client().with_timeout(REQUEST_TIMEOUT)
}
