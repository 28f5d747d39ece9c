//! The schemas take what the library writes, and refuse what the daemons refuse.

use super::*;

#[test]
#[ignore = "needs xmllint"]
fn every_request_that_the_library_writes_is_valid() {
    let cluster = Cluster::start();
    let runtime = Runtime::new().unwrap();
    let [directory, events] =
        [DIRECTORY, EVENTS].map(|daemon| Recorder::start(&cluster, &runtime, daemon));
    let config = tag(
        "locations",
        &[],
        &(directory.location.to_xml() + &events.location.to_xml()),
    );
    let client = Client::new(Config::parse(config.as_bytes(), cluster.config_path()).unwrap());
    runtime.block_on(make_every_call(&client)).unwrap();

    for (daemon, recorder, commands) in [
        (
            DIRECTORY,
            directory,
            &[
                "<get-info",
                "<add-location",
                "<get-location",
                "<del-location",
            ][..],
        ),
        (
            EVENTS,
            events,
            &[
                "<add-event",
                "<get-event",
                "<add-subscription",
                "<get-subscription",
                "<del-subscription",
            ],
        ),
    ] {
        for request in recorder.messages_with(commands) {
            assert_valid(&schema("extended", daemon, "inbound"), &request);
        }
    }
    assert_valid(
        "extended/event-manager-inbound",
        sss_schemas::reply::ACKNOWLEDGEMENT,
    );
}

async fn make_every_call(client: &Client) -> Result<(), sss_wire::Error> {
    client.get_info(DIRECTORY).await?;
    let location = Location::new("c", "127.0.0.1", 1, "basic")?.with(LocationField::Meta, "*")?;
    let lease = client
        .hold_exclusive(location.with(LocationField::Ttl, "600")?)
        .await?;
    client.find("c").await?;
    let standby = Location::new("s", "h", 1, "basic")?.with(LocationField::Ttl, "600")?;
    let standby = client.hold_in_turn(standby).await?;
    standby.set_down("hung").await?;
    standby.release().await?;
    client
        .add_maintenance(&[sss_wire::Maintenance::new("n[1-2]", "fans")?])
        .await?;
    client.get_maintenance().await?;
    client.delete_maintenance(&["n*"], "*").await?;
    client
        .get_locations(&[
            LocationFilter::all().meta("*").exact(),
            LocationFilter::all().port("[1-9]").glob(),
        ])
        .await?;

    client
        .publish(
            &Event::new("c", "m", "<\n>")
                .with_time("noon")
                .with_body("text"),
        )
        .await?;
    let filters = [
        EventFilter::all().msg("none*").glob(),
        EventFilter::all().component("c").msg("*").data("*").exact(),
    ];
    let paging = Paging::since(Since::Start)
        .with_limit(5)
        .with_wait(Duration::from_millis(10));
    let cursor = client.get_events(&filters, paging).await?.cursor;
    let span = Paging::since(Since::Time(std::time::UNIX_EPOCH)).with_until(Since::Now);
    client.get_events(&filters, span).await?;
    client
        .get_events(&filters, Paging::default().only_latest())
        .await?;
    let moved = Subscription::new("c", &filters[1])?
        .on_stream("s")
        .moving_to(Since::Cursor(cursor));
    client
        .add_subscriptions(&[Subscription::new("c", &filters[0])?, moved])
        .await?;
    client
        .get_subscriptions(&[SubscriptionFilter::all().stream("s")])
        .await?;
    client
        .delete_subscriptions(&[SubscriptionFilter::all().data("*").exact()])
        .await?;
    lease.release().await
}

#[test]
#[ignore = "needs xmllint"]
fn the_schemas_refuse_what_the_daemons_refuse() {
    let cluster = Cluster::start();
    for (daemon, request, naming) in [
        (DIRECTORY, "<del-location/>", "location"),
        (
            DIRECTORY,
            "<del-location><location hots='h'/></del-location>",
            "hots",
        ),
        (
            DIRECTORY,
            "<get-location><location syntax='regex'/></get-location>",
            "syntax",
        ),
        (
            DIRECTORY,
            "<add-location><location component='c' host='h' port='65536'/></add-location>",
            "port",
        ),
        (
            DIRECTORY,
            "<add-location><location component='c' host='h' port='1' ttl='0'/></add-location>",
            "ttl",
        ),
        (
            EVENTS,
            "<add-event><event component='c' msg='m' data='d' seq='1'/></add-event>",
            "seq",
        ),
        (EVENTS, "<get-event limit='0'><event/></get-event>", "limit"),
        (
            EVENTS,
            "<del-subscription><subscription since='now'/></del-subscription>",
            "since",
        ),
    ] {
        cluster.refused(daemon, request, "invalid", naming);
        for level in ["base", "extended"] {
            assert_invalid(&schema(level, daemon, "inbound"), request, naming);
        }
    }
}
