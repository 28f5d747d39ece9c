//! The released types that `sss-wire` takes from other crates, which cargo-semver-checks does not follow.
//!
//! Compiling is most of the test. Each release adds to this file, and nothing in it ever changes.
#![allow(clippy::type_complexity)]

use std::borrow::Cow;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sss_wire::*;

fn shared<T: Clone + Debug + Send + Sync + Unpin + 'static>() {}
fn value<T: Clone + Debug + Eq + Send + Sync + Unpin + 'static>() {}
fn copied<T: Copy + Debug + Eq + Send + Sync>() {}
fn shown<T: Display>() {}
fn parsed<T: FromStr<Err = Refusal>>() {}
fn stored<T: Serialize + DeserializeOwned>() {}
fn hashed<T: Hash>() {}
fn error<T: std::error::Error>() {}

#[test]
fn locations() {
    let _: fn(&str, &str, u16, &str) -> Result<Location, Refusal> = Location::new;
    let _: fn(Location, LocationField, &str) -> Result<Location, Refusal> = Location::with;
    let _: fn(Location, Duration) -> Result<Location, Refusal> = Location::with_ttl;
    let _: fn(&str) -> Result<Location, Refusal> = Location::from_xml;
    let _: fn(&Location) -> &str = Location::component;
    let _: [fn(&Location) -> Cow<'_, str>; _] = [Location::host, Location::protocol];
    let _: [fn(&Location) -> Option<&str>; _] = [Location::schema_version, Location::meta];
    let _: [fn(&Location) -> String; _] = [Location::authority, Location::to_xml];
    let _: fn(&Location) -> u16 = Location::port;
    let _: fn(&Location) -> i64 = Location::tier;
    let _: fn(&Location) -> Option<Duration> = Location::ttl;
    let _ = [
        value::<Location>,
        shown::<Location>,
        stored::<Location>,
        copied::<LocationField>,
        hashed::<LocationField>,
    ];

    use LocationField::*;
    let fields = [
        Component,
        Host,
        Port,
        Protocol,
        SchemaVersion,
        Tier,
        Ttl,
        Meta,
    ];
    assert_eq!(fields.map(|field| field as u8), [0, 1, 2, 3, 4, 5, 6, 7]);
    assert_eq!(
        [SERVICE_DIRECTORY, EVENT_MANAGER],
        ["service-directory", "event-manager"]
    );
}

#[test]
fn events_and_pages() {
    let _: Event = Event::new("c", String::new(), Cow::from("d"))
        .with_time("t")
        .with_body("b");
    let _: [fn(&Event) -> &str; _] = [Event::component, Event::msg, Event::data, Event::body];
    let _: [fn(&Event) -> Option<&str>; _] = [Event::time, Event::received];
    let _: [fn(&Event) -> Option<u64>; _] = [Event::seq, Event::lost_count];
    let _: fn(Page) -> (Vec<Event>, Cursor, bool, u64) =
        |page| (page.events, page.cursor, page.more, page.lost);
    let _: fn(Paging) -> (Option<Since>, Option<NonZeroU64>, Option<Duration>) =
        |paging| (paging.since, paging.limit, paging.wait);
    let _: [Paging; _] = [
        Paging::default(),
        Paging::since(Since::Start)
            .with_limit(1u64)
            .with_wait(Duration::ZERO),
    ];
    let _: fn(Cursor) -> [Since; 2] = |cursor| [Since::Now, Since::Cursor(cursor)];
    let _ = [
        value::<Event>,
        value::<Page>,
        copied::<Paging>,
        copied::<Cursor>,
        copied::<Since>,
    ];
    let _ = [
        shown::<Cursor>,
        parsed::<Cursor>,
        shown::<Since>,
        parsed::<Since>,
    ];

    assert_eq!("00000000000000ab-7".parse().map(Cursor::seq), Ok(7u64));
    assert_eq!(
        [Event::LOST, Event::SUBSCRIBER_DROPPED],
        ["events-lost", "subscriber-dropped"]
    );
    assert_eq!(
        [
            Event::LOCATION_ADDED,
            Event::LOCATION_CHANGED,
            Event::LOCATION_REMOVED,
            Event::LOCATION_EXPIRED
        ],
        [
            "location-added",
            "location-changed",
            "location-removed",
            "location-expired"
        ]
    );
}

#[test]
fn filters_and_subscriptions() {
    let _: Filter<LocationField> = LocationFilter::all()
        .component("c")
        .host("h")
        .port(1)
        .protocol("p")
        .schema_version(1)
        .tier(1)
        .meta("m");
    let _: SubscriptionFilter = SubscriptionFilter::all()
        .component("c")
        .msg("m")
        .data(1)
        .notify("n")
        .stream("s")
        .matching("glob")
        .exact();
    let _: fn(&str, &EventFilter) -> Result<Subscription, Refusal> = Subscription::new;
    let _: fn(Subscription, &str) -> Subscription = Subscription::on_stream;
    let _: [fn(Subscription, Since) -> Subscription; _] =
        [Subscription::starting, Subscription::moving_to];
    let _: fn(&Subscription) -> (&str, [&str; 3], Syntax, Option<&str>, Option<Since>, bool) =
        |one| {
            (
                one.notify(),
                one.values(),
                one.syntax(),
                one.stream(),
                one.since(),
                one.moves(),
            )
        };
    let _: fn(SubscriptionStatus) -> (Subscription, [u64; 4], Option<String>) = |one| {
        (
            one.subscription,
            [one.matches, one.delivered, one.failures, one.lag],
            one.last,
        )
    };
    let _ = [
        value::<EventFilter>,
        value::<Subscription>,
        value::<SubscriptionStatus>,
    ];
    let _ = [
        copied::<Syntax>,
        parsed::<Syntax>,
        stored::<Syntax>,
        hashed::<Syntax>,
    ];

    assert_eq!(
        EventFilter::all()
            .component("c")
            .msg("m")
            .data(1)
            .glob()
            .syntax(),
        Syntax::Glob
    );
    assert_eq!(
        [Syntax::default(), Syntax::Plain, Syntax::Exact].map(Syntax::name),
        ["plain", "plain", "exact"]
    );
}

#[test]
fn refusals_and_info() {
    let _: [fn(String) -> Refusal; _] =
        [Refusal::invalid, Refusal::too_large, Refusal::unavailable];
    let _: fn(&Refusal) -> (&RefusalKind, &str, String) =
        |one| (one.kind(), one.message(), one.to_xml());
    let _: fn(Info) -> ([String; 2], Vec<String>, [Option<String>; 2]) = |info| {
        (
            [info.component, info.version],
            info.extensions,
            [info.role, info.leader],
        )
    };
    let _ = [
        value::<Refusal>,
        error::<Refusal>,
        value::<RefusalKind>,
        value::<Info>,
    ];

    use RefusalKind::*;
    for kind in [
        Malformed,
        UnknownCommand,
        Invalid,
        UnknownSubscriber,
        BadCursor,
        Conflict,
        TooLarge,
        Forbidden,
    ] {
        assert_eq!(RefusalKind::from_name(kind.name()), kind);
    }
    assert_eq!(Refusal::new(Unavailable, "m").kind().name(), "unavailable");
    assert!(matches!(RefusalKind::from_name("own"), Other { .. }));
}

#[test]
fn configuration() {
    let _: fn(Option<&Path>) -> Result<Config, ConfigError> = Config::find;
    let _: fn(PathBuf) -> Result<Config, ConfigError> = Config::load;
    let _: fn(&Config) -> (&Path, &[Location], PathBuf, PathBuf) = |config| {
        (
            config.path(),
            config.locations(),
            config.secret_file(),
            config.second_secret_file(),
        )
    };
    let _: fn(&Config) -> (Option<&Location>, Option<&str>, Option<PathBuf>) = |config| {
        (
            config.locations_of("c").next(),
            config.wire_option("w", "o"),
            config.wire_path("w", "o"),
        )
    };
    let _: fn(&Config) -> Result<Secret, ConfigError> = Config::secret;
    let _: fn(&Config) -> Result<Option<Secret>, ConfigError> = Config::second_secret;
    let _: fn(&Config) -> Result<TlsFiles, ConfigError> = Config::tls_files;
    let _: fn(&Secret) -> &[u8] = Secret::expose;
    let _: fn(TlsFiles) -> [PathBuf; 3] = |files| [files.ca, files.certificate, files.key];
    let _: fn(&Path, String) -> ConfigError = ConfigError::file;
    let _: fn(ConfigError) -> (Vec<PathBuf>, usize, String) = |error| match error {
        ConfigError::NotFound { searched, .. } => (searched, 0, String::new()),
        ConfigError::Mistake {
            path, line, cause, ..
        } => (vec![path], line, cause),
        ConfigError::File { path, cause, .. } => (vec![path], 0, cause),
        _ => Default::default(),
    };
    let _ = [
        shared::<Config>,
        shared::<Secret>,
        value::<TlsFiles>,
        value::<ConfigError>,
        error::<ConfigError>,
    ];
    let _ = [copied::<Act>, shown::<Act>];

    assert_eq!(
        [Act::Register, Act::Publish, Act::Subscribe].map(|act| act.to_string()),
        ["register", "publish", "subscribe"]
    );
    assert_eq!(
        Config::parse(b"<locations/>", "sss.conf")
            .unwrap()
            .path()
            .file_name()
            .unwrap(),
        "sss.conf"
    );
}
