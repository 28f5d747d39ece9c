//! One suite, run over every wire.
//!
//! To include a new wire:
//!
//! 1. In `support/site.rs`, add a `Case` with the wire's name, and its `<wire>` settings if it has
//!    any. List it in `Case::authenticates` and `Case::has_handshake` if those hold.
//! 2. In `support/raw.rs`, teach `Raw` its handshake and framing, unless they are those of `basic`.
//!    The tests of oversized requests send only `Raw::announcement`. So if the framing states no
//!    length, make that a message of the given length without its ending, and do not use it in
//!    `Raw::frame`.
//! 3. Add the case to the list in `over_every_wire!` below.

use sss_schemas::limits;
use sss_wire::{LocationField, RefusalKind, Request};
use tokio::sync::mpsc;

use crate::support::*;

macro_rules! over_every_wire {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            over_every_wire!(@each $test:
                basic = Basic,
                memfrob = Memfrob,
                challenge = Challenge,
                http = Http,
                sssrmap = Sssrmap,
                chunked_sssrmap = Chunked,
                ssl = Ssl,
                outside = Outside
            );

            #[tokio::test]
            #[ignore = "needs munge"]
            async fn munge() {
                super::$test(super::Case::Munge).await;
            }
        }
    )+};
    (@each $test:ident: $($name:ident = $case:ident),+) => {$(
        #[tokio::test]
        async fn $name() {
            super::$test(super::Case::$case).await;
        }
    )+};
}

over_every_wire!(
    a_connection_carries_many_requests,
    a_client_calls_a_component_by_name_and_the_handler_learns_how,
    any_bytes_travel_unchanged,
    messages_around_the_size_of_a_buffer_travel_unchanged,
    a_message_of_exactly_the_limit_is_served,
    pipelined_requests_are_answered_in_order_after_a_half_close,
    everything_may_arrive_one_byte_at_a_time,
    an_oversized_request_is_refused_by_its_announcement,
    the_refusal_reaches_a_client_that_sends_its_oversized_request_whole,
    a_request_that_is_cut_short_never_reaches_the_handler,
    a_request_that_waits_delays_no_other_connection_and_is_answered_at_shutdown,
    a_request_that_waits_learns_that_its_client_has_closed,
    a_begun_request_has_sixty_seconds_in_all,
    an_idle_connection_has_no_deadline,
    only_a_handshake_has_ten_seconds,
);

async fn a_connection_carries_many_requests(case: Case) {
    let echo = Echo::start(case);
    let mut connection = echo.connect().await;
    for number in 0..500 {
        let message = format!("<request number='{number}'/>");
        assert_eq!(
            within(connection.call(message.as_bytes())).await.unwrap(),
            message
        );
        assert!(connection.is_idle());
    }
}

async fn a_client_calls_a_component_by_name_and_the_handler_learns_how(case: Case) {
    let site = Site::new(case);
    let (_server, location) = site.serve(&["nœud 7/a?b%41"], |request: Request| async move {
        format!(
            "{} {} {}",
            request.component(),
            request.wire(),
            request.is_authenticated()
        )
    });
    let authenticates = case.authenticates();

    let reply = site
        .client(&[location])
        .call("nœud 7/a?b%41", "")
        .await
        .unwrap();
    assert_eq!(
        reply,
        format!("nœud 7/a?b%41 {} {authenticates}", case.wire())
    );
}

async fn any_bytes_travel_unchanged(case: Case) {
    let echo = Echo::start(case);
    let mut connection = echo.connect().await;
    let mut raw = echo.raw().await;
    for message in awkward_messages() {
        assert_eq!(within(connection.call(&message)).await.unwrap(), message);
        assert_eq!(raw.call(&message).await, message);
    }
}

/// Bytes with a period that no buffer's size divides, so that a slip shows.
fn patterned(length: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}

async fn messages_around_the_size_of_a_buffer_travel_unchanged(case: Case) {
    let echo = Echo::start(case);
    let mut connection = echo.connect().await;
    for length in [1 << 10, 16 << 10, 64 << 10]
        .into_iter()
        .flat_map(|size| [size - 6, size - 1, size, size + 1])
    {
        let message = patterned(length);
        within(connection.send_parts(message.chunks(999)))
            .await
            .unwrap();
        assert!(
            within(connection.reply()).await.unwrap() == message,
            "{length} bytes"
        );
    }
}

async fn a_message_of_exactly_the_limit_is_served(case: Case) {
    let echo = Echo::start(case);
    let message = patterned(limits::MESSAGE_BYTES);
    let mut connection = echo.connect().await;

    assert!(within(connection.call(&message)).await.unwrap() == message);
    assert_eq!(within(connection.call(b"next")).await.unwrap(), "next");
}

async fn pipelined_requests_are_answered_in_order_after_a_half_close(case: Case) {
    let site = Site::new(case);
    // Earlier requests take longer, so they would be overtaken if they could be.
    let (_server, location) = site.serve(&["echo"], |request: Request| async move {
        for _ in request.body()[0]..100 {
            tokio::task::yield_now().await;
        }
        request.body().clone()
    });
    let mut raw = Raw::open(&site, location.port()).await;
    raw.write(
        (0..100)
            .flat_map(|number| raw.frame([number]))
            .collect::<Vec<_>>(),
    )
    .await;
    raw.half_close().await;

    for number in 0..100 {
        assert_eq!(raw.receive().await, [number]);
    }
    assert_eq!(raw.rest().await, b"");
}

async fn everything_may_arrive_one_byte_at_a_time(case: Case) {
    let echo = Echo::start(case);
    let port = trickle(echo.location.port()).await.to_string();
    let mut connection = echo
        .site
        .connect(
            &echo
                .location
                .clone()
                .with(LocationField::Port, &port)
                .unwrap(),
        )
        .await
        .unwrap();
    for message in awkward_messages() {
        within(connection.send(&message)).await.unwrap();
    }
    for message in awkward_messages() {
        assert_eq!(within(connection.reply()).await.unwrap(), message);
    }
}

async fn an_oversized_request_is_refused_by_its_announcement(case: Case) {
    let echo = Echo::start(case);
    let mut raw = echo.raw().await;
    raw.write(
        [
            raw.frame("before"),
            raw.announcement(limits::MESSAGE_BYTES + 1),
        ]
        .concat(),
    )
    .await;

    assert_eq!(raw.receive().await, b"before");
    assert_eq!(error_type(&raw.receive().await), RefusalKind::TooLarge);
    assert_eq!(raw.rest().await, b"");
    assert_eq!(echo.raw().await.call("others").await, b"others");
}

async fn the_refusal_reaches_a_client_that_sends_its_oversized_request_whole(case: Case) {
    let echo = Echo::start(case);
    let _clock = StoppedClock::new();
    let mut raw = echo.raw().await;
    raw.write(
        [
            raw.announcement(limits::MESSAGE_BYTES + 1),
            vec![b'x'; limits::MESSAGE_BYTES + 1],
        ]
        .concat(),
    )
    .await;
    assert_eq!(error_type(&raw.receive().await), RefusalKind::TooLarge);
}

async fn a_request_that_is_cut_short_never_reaches_the_handler(case: Case) {
    let echo = Echo::start(case);
    let frame = echo.raw().await.frame("<del-location/>");
    for length in 1..frame.len() {
        let mut raw = echo.raw().await;
        raw.write(&frame[..length]).await;
        raw.half_close().await;
        assert_eq!(
            error_type(&raw.receive().await),
            RefusalKind::Malformed,
            "after {length} bytes"
        );
    }
}

async fn a_request_that_waits_delays_no_other_connection_and_is_answered_at_shutdown(case: Case) {
    let site = Site::new(case);
    let (arrived, mut arrivals) = mpsc::unbounded_channel();
    let (server, location) = site.serve(&["echo"], move |request: Request| {
        arrived.send(()).unwrap();
        async move {
            if request.body() == "wait" {
                request.interrupted().await;
            }
            request.body().clone()
        }
    });
    let mut waiting = Raw::open(&site, location.port()).await;
    let mut other = Raw::open(&site, location.port()).await;
    waiting.send("wait").await;
    within(arrivals.recv()).await;
    assert_eq!(other.call("quick").await, b"quick");

    within(server.shutdown()).await;
    assert_eq!(waiting.receive().await, b"wait");
    assert_eq!((waiting.rest().await, other.rest().await), (vec![], vec![]));
}

/// A framing passes this by implementing `Framing::write_early_byte`.
async fn a_request_that_waits_learns_that_its_client_has_closed(case: Case) {
    let site = Site::new(case);
    let (progress, mut reports) = mpsc::unbounded_channel();
    let (server, location) = site.serve(&["echo"], move |request: Request| {
        let progress = progress.clone();
        async move {
            progress.send("waiting").unwrap();
            request.interrupted_or_abandoned().await;
            progress.send("ended").unwrap();
            ""
        }
    });
    let mut raw = Raw::open(&site, location.port()).await;
    raw.send("wait").await;
    assert_eq!(within(reports.recv()).await, Some("waiting"));

    drop(raw);
    if case == Case::Outside {
        // That method is not public, so on a third party's wire only a shutdown ends the wait.
        within(server.shutdown()).await;
    }
    assert_eq!(within(reports.recv()).await, Some("ended"));
}

async fn a_begun_request_has_sixty_seconds_in_all(case: Case) {
    let echo = Echo::start(case);
    let clock = StoppedClock::new();
    let mut raw = echo.raw().await;
    let frame = raw.frame("slow");
    // The reply to the request before it shows that the server has seen the start of a slow one.
    let begin = [raw.frame("before"), frame[..1].into()].concat();

    raw.write(&begin).await;
    assert_eq!(raw.receive().await, b"before");
    clock.advance(59).await;
    raw.write([&frame[1..], &begin].concat()).await;
    assert_eq!(
        [raw.receive().await, raw.receive().await],
        [&b"slow"[..], b"before"]
    );

    clock.advance(59).await;
    raw.write(&frame[1..2]).await;
    assert_eq!(echo.raw().await.call("others").await, b"others");
    clock.advance(2).await;
    assert_eq!(error_type(&raw.receive().await), RefusalKind::TooLarge);
    assert_eq!(raw.rest().await, b"");
}

async fn an_idle_connection_has_no_deadline(case: Case) {
    let echo = Echo::start(case);
    let clock = StoppedClock::new();
    let mut connection = echo.connect().await;
    for _ in 0..2 {
        assert_eq!(within(connection.call(b"hello")).await.unwrap(), "hello");
        clock.advance(24 * 3600).await;
    }
}

async fn only_a_handshake_has_ten_seconds(case: Case) {
    let echo = Echo::start(case);
    let clock = StoppedClock::new();
    let slow = echo.socket().await;
    let mut silent = echo.socket().await;
    // Connections are accepted in order, so after this the two above have been.
    echo.raw().await.call("").await;

    clock.advance(9).await;
    assert_eq!(
        slow.handshake(&echo.site).await.call("in time").await,
        b"in time"
    );
    clock.advance(2).await;
    if case.has_handshake() {
        // The server closes, after at most its greeting.
        let greeting = silent.rest().await;
        match case {
            Case::Challenge => assert!(greeting.iter().all(|byte| b"0123456789\n".contains(byte))),
            _ => assert_eq!(greeting, b""),
        }
    } else {
        assert_eq!(silent.call("late").await, b"late");
    }
}
