//! Clients read replies from newer and older peers.

use sss_schemas::reply::{self, Delivery, Page};
use sss_schemas::{Cursor, Epoch, Info, Location, Refusal, RefusalKind};

use crate::support::assert_refused;

#[test]
fn unknown_attributes_and_elements_in_a_reply_are_ignored() {
    let text = "<locations region='x'><note>hi<b/></note>\
        <location component='c' host='h' port='1' proto='basic' not-a-field='3'>\
        <nor-this id='1'>z</nor-this></location></locations>";
    assert_eq!(
        reply::locations(text),
        Ok(vec![Location::new("c", "h", 1, "basic").unwrap()])
    );
}

#[test]
fn a_reply_with_the_wrong_root_is_refused() {
    assert_refused(
        reply::locations("<events/>"),
        RefusalKind::Invalid,
        "events",
    );
    assert_refused(
        reply::expect("<events>", "events"),
        RefusalKind::Malformed,
        "not closed",
    );
}

#[test]
fn an_error_of_an_unknown_type_with_its_message_as_text_is_read_whole() {
    let refusal = reply::refusal("<error type='quota'>used &gt; <![CDATA[<granted>]]></error>");
    assert_eq!(
        refusal,
        Some(Refusal::new(
            RefusalKind::from_name("quota"),
            "used > <granted>"
        ))
    );
    assert_eq!(reply::refusal("<errors/>"), None);
}

#[test]
fn a_page_says_where_it_ends_and_what_was_lost() {
    let cursor = Cursor::new(7, 42);
    let event = "<event component='c' msg='m' data='d' time='t' seq='42' received='r'/>";
    let page = Page::decode(&format!(
        "<events cursor='{cursor}' more='true' lost='3'>{event}</events>"
    ))
    .unwrap();

    assert_eq!((page.cursor, page.more, page.lost), (cursor, true, 3));
    assert_eq!(
        (page.events[0].seq(), page.events[0].received()),
        (Some(42), Some("r"))
    );
}

#[test]
fn only_events_with_a_stream_a_cursor_and_an_epoch_are_a_delivery() {
    let cursor = Cursor::new(7, 42);
    let epoch = Epoch::default().next(1000, true);
    let lost = "<event component='event-manager' msg='events-lost' data='9'/>";
    let text = format!("<events stream='s' cursor='{cursor}' epoch='{epoch}'>{lost}</events>");
    let delivery = Delivery::decode(text.as_bytes()).unwrap().unwrap();

    assert_eq!(
        (delivery.stream.as_str(), delivery.cursor, delivery.epoch),
        ("s", cursor, epoch)
    );
    assert_eq!(delivery.events[0].lost_count(), Some(9));
    for other in [
        &b"<events></events>"[..],
        b"<events stream='s'/>",
        b"<events \xff",
        b"hello",
    ] {
        assert_eq!(Delivery::decode(other), None);
    }
}

#[test]
fn epochs_grow_even_if_the_clock_goes_back_and_tell_a_move() {
    let made = Epoch::default().next(1000, false);
    let moved = made.next(5, true);
    let made_again = moved.next(5, false);

    assert!(made < moved && moved < made_again);
    assert_eq!(
        [made, moved, made_again].map(Epoch::is_move),
        [false, true, false]
    );
}

#[test]
fn info_comes_back_as_it_was_written() {
    let info = Info::new("event-manager", "1.0", ["glob", "stream"]);
    assert_eq!(reply::info(&info.to_xml()), Ok(info));
}
