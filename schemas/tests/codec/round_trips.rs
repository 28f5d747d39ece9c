//! Whatever is written comes back as it was, in every field style and encoding.

use proptest::option;
use proptest::prelude::*;
use sss_schemas::message::{Shape, write_list};
use sss_schemas::request::{self, DirectoryRequest, EventRequest, Paging};
use sss_schemas::{
    Cursor, Event, EventField, EventFilter, Field, Item, Location, LocationField, LocationFilter,
    Refusal, RefusalKind, Since, Subscription, SubscriptionField, reply, xml,
};

use crate::support::*;

fn location() -> impl Strategy<Value = Location> {
    use LocationField::*;
    let host = prop_oneof![
        "[a-zA-Zé][a-zA-Z0-9.<&'-]{0,12}",
        "\\[FE80::[1-9a-f]\\]",
        "fd00:0::[1-9]"
    ];
    let optional = (
        option::of(name()),
        option::of(name()),
        option::of("[1-9][0-9]{0,5}"),
        option::of(legal_text()),
    );
    (name(), host, 1u16.., name(), optional).prop_map(
        |(component, host, port, protocol, (version, tier, ttl, meta))| {
            let more = [
                (SchemaVersion, version),
                (Tier, tier),
                (Ttl, ttl),
                (Meta, meta),
            ];
            let location = Location::new(&component, &host, port, &protocol).unwrap();
            more.into_iter()
                .filter_map(|(f, v)| Some((f, v?)))
                .fold(location, |new, (f, v)| new.with(f, &v).unwrap())
        },
    )
}

fn event() -> impl Strategy<Value = Event> {
    (
        [legal_text(), legal_text(), legal_text(), legal_text()],
        option::of(name()),
    )
        .prop_map(|(fields, body)| {
            let [component, msg, data, time] = fields;
            body.into_iter().fold(
                Event::new(component, msg, data).with_time(time),
                Event::with_body,
            )
        })
}

fn since() -> impl Strategy<Value = Since> {
    let cursor = any::<(u64, u64)>().prop_map(|(log, seq)| Since::Cursor(Cursor::new(log, seq)));
    prop_oneof![Just(Since::Start), Just(Since::Now), cursor]
}

fn subscription() -> impl Strategy<Value = Subscription> {
    let stream = option::of((name(), option::of((since(), any::<bool>()))));
    (
        name(),
        [legal_text(), legal_text(), legal_text()],
        0..3usize,
        stream,
    )
        .prop_map(|(notify, values, syntax, stream)| {
            let filter = EventFilter::all()
                .component(&values[0])
                .msg(&values[1])
                .data(&values[2]);
            let filter = [
                std::convert::identity,
                EventFilter::glob,
                EventFilter::exact,
            ][syntax](filter);
            let plain = Subscription::new(&notify, &filter).unwrap();
            match stream {
                None => plain,
                Some((stream, None)) => plain.on_stream(&stream),
                Some((stream, Some((since, false)))) => plain.on_stream(&stream).starting(since),
                Some((stream, Some((since, true)))) => plain.on_stream(&stream).moving_to(since),
            }
        })
}

fn fields<I: Item>(item: &I) -> Vec<(String, String)> {
    I::Field::ALL
        .iter()
        .filter_map(|field| Some((field.name().into(), item.get(*field)?.into_owned())))
        .collect()
}

fn borrowed(fields: &[(String, String)]) -> Vec<(&str, &str)> {
    fields
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_str()))
        .collect()
}

fn added_subscriptions(request: impl AsRef<[u8]>) -> Vec<(Subscription, Shape<SubscriptionField>)> {
    match event_manager(request) {
        Ok(EventRequest::AddSubscriptions(added)) => added,
        other => panic!("{other:?}"),
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_location_in_any_dialect_is_echoed_as_it_was_given(location in location(), dialect in dialect()) {
        let given = fields(&location);
        let request = dialect.write("add-location", "location", &borrowed(&given));
        let DirectoryRequest::Add(add) = directory(request).unwrap() else { panic!() };
        let echo = write_list(add.locations.iter().map(|(location, shape)| (location, *shape)));

        prop_assert_eq!(items(&echo), [given]);
        prop_assert_eq!(echo.ends_with("</location></locations>"), !matches!(dialect.style, Style::Attributes(_)));
        prop_assert_eq!(reply::locations(&echo).unwrap(), [location]);
    }

    #[test]
    fn a_location_survives_a_request_an_event_body_and_storage(location in location(), exclusive: bool) {
        let request = request::add_locations(std::slice::from_ref(&location), exclusive);
        let DirectoryRequest::Add(add) = directory(request).unwrap() else { panic!() };

        prop_assert_eq!((&add.locations[0].0, add.options.exclusive, add.count_new), (&location, exclusive, true));
        prop_assert_eq!(&Location::from_xml(&location.to_xml()).unwrap(), &location);
        let stored = serde_json::to_string(&location).unwrap();
        prop_assert_eq!(serde_json::from_str::<Location>(&stored).unwrap(), location);
    }

    #[test]
    fn an_event_in_any_dialect_is_stored_and_echoed_as_it_was_given(event in event(), dialect in dialect()) {
        let given = fields(&event);
        let add = add_events(dialect.write("add-event", "event", &borrowed(&given)));
        let stored: Vec<_> = add.events.iter().map(|event| fields(&event)).collect();

        prop_assert_eq!(stored, std::slice::from_ref(&given));
        prop_assert_eq!(items(&add.reply), [given]);
    }

    #[test]
    fn a_batch_of_events_goes_from_a_publisher_to_a_reader_unchanged(
        events in prop::collection::vec(event(), 1..6), producer in name(), batch: u64,
    ) {
        let mut request = request::add_event_start(&producer, batch);
        for event in &events {
            event.write(&mut request).unwrap();
        }
        let add = add_events(request + request::ADD_EVENT_END);
        let stored: Vec<_> = add.events.iter().collect();
        let page = write_list(stored.iter().map(|event| (event, Shape::of(EventField::ALL))));
        let page = page.replacen("<events>", &format!("<events cursor='{}'>", Cursor::new(1, 2)), 1);

        prop_assert_eq!(reply::Page::decode(&page).unwrap().events, events);
        prop_assert_eq!(add.producer, Some((producer, batch)));
    }

    #[test]
    fn a_subscription_goes_from_a_client_to_a_listing_unchanged(subscription in subscription()) {
        let added = added_subscriptions(request::add_subscriptions(std::slice::from_ref(&subscription)).unwrap());
        prop_assert_eq!(&added[0].0, &subscription);

        let listed = reply::subscriptions(&write_list([(&subscription, Shape::of(SubscriptionField::ALL))])).unwrap();
        prop_assert_eq!(&listed[0].subscription, &subscription);
    }

    #[test]
    fn a_subscription_in_any_dialect_is_echoed_as_it_was_given(subscription in subscription(), dialect in dialect()) {
        let mut given = fields(&subscription);
        given.retain(|(name, _)| name != "matching");
        let written = [borrowed(&given), vec![("syntax", subscription.syntax().name())]].concat();
        let added = added_subscriptions(dialect.write("add-subscription", "subscription", &written));

        prop_assert_eq!(&added[0].0, &subscription);
        prop_assert_eq!(items(&write_list([(&added[0].0, added[0].1)])), [given]);
    }

    #[test]
    fn an_exact_filter_returns_whole_just_the_locations_with_its_value(
        location in location(), meta in prop_oneof![legal_text(), "\\*{1,2}"],
    ) {
        let with_meta = |meta: &str| location.clone().with(LocationField::Meta, meta).unwrap();
        let held = [with_meta(&meta), with_meta(&format!("{meta}*"))];
        let filter = LocationFilter::all().component(location.component()).meta(&meta).exact();

        for request in [request::get, request::delete].map(|write| write(std::slice::from_ref(&filter)).unwrap()) {
            prop_assert_eq!(reply::locations(&listing(request, &held)).unwrap(), &held[..1]);
        }
    }

    #[test]
    fn paging_and_filters_reach_the_event_manager(
        since in since(), limit in 1u64.., quarters in 0u64..=1200, event in event(),
    ) {
        let paging = Paging::since(since).with_limit(limit).with_wait(std::time::Duration::from_millis(250 * quarters));
        let filter = EventFilter::all().data(event.data()).exact();
        let request = request::get_events(&[filter], paging).unwrap();
        let EventRequest::GetEvents(get) = event_manager(request).unwrap() else { panic!() };

        prop_assert_eq!(get.paging, paging);
        prop_assert!(get.patterns.first_match(&event).is_some());
        let other = Event::new(event.component(), event.msg(), format!("{} ", event.data()));
        prop_assert!(get.patterns.first_match(&other).is_none());
    }

    #[test]
    fn a_cursor_survives_being_kept_as_text(since in since()) {
        prop_assert_eq!(since.to_string().parse(), Ok(since));
    }

    #[test]
    fn an_error_keeps_its_type_and_message(kind in 0..10usize, other in name(), message in legal_text()) {
        use RefusalKind::*;
        let kinds = [
            Malformed, UnknownCommand, Invalid, UnknownSubscriber, BadCursor, Conflict, TooLarge, Forbidden,
            Unavailable,
        ];
        let refusal = Refusal::new(kinds.get(kind).cloned().unwrap_or(RefusalKind::from_name(&other)), &message);
        let text = refusal.to_xml();

        let document = roxmltree::Document::parse(&text).unwrap();
        prop_assert_eq!(document.root_element().attribute("msg"), Some(message.as_str()));
        prop_assert_eq!(reply::refusal(&text), Some(refusal));
    }

    #[test]
    fn an_error_is_well_formed_whatever_its_message(message in prop::collection::vec(any::<char>(), 0..20)) {
        prop_assert!(roxmltree::Document::parse(&Refusal::invalid(String::from_iter(message)).to_xml()).is_ok());
    }

    #[test]
    fn unescaping_undoes_escaping(text in legal_text()) {
        let mut escaped = String::new();
        xml::escape_into(&mut escaped, &text);

        prop_assert_eq!(xml::needs_escaping(&text), escaped != text);
        prop_assert_eq!(xml::unescape(&escaped), text);
    }
}
