//! The habits of HTTP clients and servers.

use sss_wire::{Error, LocationField, Refusal, RefusalKind, Request};

use crate::support::*;

async fn respond(echo: &Echo, request: &str) -> (Response, Raw) {
    let mut raw = echo.raw().await;
    raw.write(request).await;
    (raw.http().await, raw)
}

/// A server that answers each connection's first request with these bytes, and closes.
async fn answering(reply: &'static str) -> sss_wire::Location {
    Raw::mock(Case::Http, "c", move |mut raw| async move {
        raw.http().await;
        raw.write(reply).await;
    })
    .await
}

#[tokio::test]
async fn requests_and_replies_have_the_specified_heads() {
    for (case, start) in [
        (Case::Http, "POST /c HTTP/1.0"),
        (Case::Sssrmap, "POST /SSSRMAP HTTP/1.1"),
    ] {
        let location = Raw::mock(case, "c", |mut raw| async move {
            let head = raw.http().await.head;
            raw.write(format!("HTTP/1.0 200 OK\r\n\r\n{head}")).await;
        });
        let location = location.await;
        let head = Site::new(case)
            .client(std::slice::from_ref(&location))
            .call("c", "é")
            .await
            .unwrap();
        let headers =
            "Connection: Keep-Alive\r\nContent-type: text/xml\r\nContent-length: 2\r\n\r\n";
        assert_eq!(
            head,
            format!("{start}\r\nHost: {}\r\n{headers}", location.authority())
        );

        let echo = Echo::start(case);
        let mut raw = echo.raw().await;
        raw.send("ab").await;
        assert_eq!(
            raw.http().await.head,
            format!("{} 200 OK\r\n{headers}", &start[start.len() - 8..])
        );
    }
}

#[tokio::test]
async fn what_is_not_served_gets_its_status_an_error_and_a_close() {
    for (case, path) in [(Case::Http, "/echo"), (Case::Sssrmap, "/SSSRMAP")] {
        let echo = Echo::start(case);
        for (start, header, status) in [
            ("POST /other", "Content-Length: 2", 404),
            ("POST /", "Content-Length: 2", 404),
            ("POST PATH/more", "Content-Length: 2", 404),
            ("GET PATH", "Accept: */*", 405),
            ("PUT PATH", "Content-Length: 2", 405),
            ("POST PATH", "Content-Length: 16777217", 413),
            ("POST PATH", "Content-Length: 18446744073709551618", 413),
            ("POST PATH", &format!("Cookie: {}", "x".repeat(20_000)), 413),
            (
                "POST PATH",
                "Content-Length: 2\r\nOrigin: http://localhost",
                403,
            ),
            ("POST PATH", "Content-Length: 2\r\norigin:", 403),
            ("OPTIONS PATH", "Origin: null", 403),
            ("POST PATH", "Content-Length: -2", 400),
            ("POST PATH", "Content-Length: 2\r\nContent-Length: 1", 400),
            ("POST PATH", "Transfer-Encoding: gzip, chunked", 400),
            ("<get-info/>", "", 400),
        ] {
            let request = format!(
                "{} HTTP/1.1\r\n{header}\r\n\r\nhi",
                start.replace("PATH", path)
            );
            let (response, mut raw) = respond(&echo, &request).await;

            assert_eq!(
                (response.status(), response.header("connection")),
                (status, Some("close")),
                "{request:.80}"
            );
            assert_eq!(response.header("allow"), (status == 405).then_some("POST"));
            assert_eq!(
                error_type(&response.body) == RefusalKind::Forbidden,
                status == 403
            );
            assert_eq!(raw.rest().await, b"");
        }
    }
}

#[tokio::test]
async fn a_client_of_a_length_wire_is_not_kept_waiting_for_the_end_of_its_request_line() {
    assert_eq!(
        respond(&Echo::start(Case::Http), "11 <get-info/>")
            .await
            .0
            .status(),
        400
    );
}

#[tokio::test]
async fn an_error_from_the_handler_has_status_200_and_keeps_the_connection() {
    let site = Site::new(Case::Http);
    let (_server, location) =
        site.serve(&["echo"], |_: Request| async { Refusal::too_large("no") });
    let mut raw = Raw::open(&site, location.port()).await;
    for _ in 0..2 {
        raw.send("<a/>").await;
        let response = raw.http().await;
        assert_eq!(
            (response.status(), error_type(&response.body)),
            (200, RefusalKind::TooLarge)
        );
    }
}

#[tokio::test]
async fn a_connection_stays_open_by_the_rules_of_its_version() {
    let echo = Echo::start(Case::Http);
    for (version, header, stays) in [
        ("1.0", "", false),
        ("1.0", "connection: KEEP-ALIVE\r\n", true),
        (
            "1.1",
            "Host: h\r\nContent-Type: application/x-www-form-urlencoded\r\n",
            true,
        ),
        ("1.1", "Connection: TE, close\r\n", false),
    ] {
        let request = format!("POST /echo HTTP/{version}\r\n{header}Content-Length: 2\r\n\r\nhi");
        let (response, mut raw) = respond(&echo, &request.repeat(2)).await;

        assert!(
            response.head.starts_with(&format!("HTTP/{version} 200 ")) && response.body == b"hi"
        );
        assert_eq!(raw.has_more().await, stays, "{request}");
    }
}

#[tokio::test]
async fn a_server_that_gives_up_on_a_request_says_that_it_closes() {
    let echo = Echo::start(Case::Http);
    let mut raw = echo.raw().await;
    raw.write(raw.announcement(5)).await;
    raw.half_close().await;
    assert_eq!(raw.http().await.header("connection"), Some("close"));
}

#[tokio::test]
async fn bare_line_feeds_a_query_and_a_whole_url_are_accepted() {
    let echo = Echo::start(Case::Http);
    for target in ["/echo?x=1", "http://head1:7000/echo", "/%65cho"] {
        assert_eq!(
            respond(
                &echo,
                &format!("POST {target} HTTP/1.0\ncontent-length:2\n\nhi")
            )
            .await
            .0
            .body,
            b"hi"
        );
    }
}

#[tokio::test]
async fn a_client_that_expects_100_continue_gets_it_once_or_is_refused_first() {
    let echo = Echo::start(Case::Http);
    let head = |length: usize| {
        format!("POST /echo HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: {length}\r\n\r\n")
    };
    let (interim, mut raw) = respond(&echo, &head(200_000)).await;
    assert_eq!(interim.status(), 100);

    raw.write("x".repeat(200_000)).await;
    assert_eq!(raw.http().await.body.len(), 200_000);
    raw.write(head(1 << 30)).await;
    assert_eq!(raw.http().await.status(), 413);
}

#[tokio::test]
async fn several_components_share_a_listener_and_a_connection() {
    let site = Site::new(Case::Http);
    let (_server, left) = site.serve(&["left", "right"], |request: Request| async move {
        request.component().to_owned()
    });
    let mut raw = Raw::open(&site, left.port()).await;
    for name in ["right", "left", "right"] {
        raw.write(format!("POST /{name} HTTP/1.1\r\n\r\n")).await;
        assert_eq!(raw.receive().await, name.as_bytes());
    }
    let right = left
        .clone()
        .with(LocationField::Component, "right")
        .unwrap();
    assert_eq!(
        site.client(&[left, right]).call("right", "").await.unwrap(),
        "right"
    );
}

#[tokio::test]
async fn the_client_reads_every_standard_form_of_reply() {
    for reply in [
        "HTTP/1.0 200 OK\r\n\r\nhello",
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200\r\nConnection: close\r\ncontent-length: 5\r\n\r\nhello",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3;x=y\r\nllo\r\n0\r\n\r\n",
    ] {
        assert_eq!(
            Site::new(Case::Http)
                .client(&[answering(reply).await])
                .call("c", "")
                .await
                .unwrap(),
            "hello"
        );
    }
}

#[tokio::test]
async fn a_request_that_http_turned_away_is_known_not_to_have_been_carried_out() {
    let echo = Echo::start(Case::Http);
    let wrong_path = echo
        .location
        .clone()
        .with(LocationField::Component, "c")
        .unwrap();
    let error = echo
        .site
        .client(std::slice::from_ref(&wrong_path))
        .call("c", "")
        .await
        .unwrap_err();
    assert!(
        matches!(error, Error::Unreachable { .. }) && error.to_string().contains("404"),
        "{error}"
    );

    let spare = answering("HTTP/1.0 200 OK\r\n\r\nspare")
        .await
        .with(LocationField::Tier, "2")
        .unwrap();
    assert_eq!(
        echo.site
            .client(&[wrong_path, spare])
            .call("c", "")
            .await
            .unwrap(),
        "spare"
    );
}

#[tokio::test]
async fn a_server_error_or_a_reply_that_is_cut_short_leaves_the_outcome_unknown() {
    for reply in [
        "HTTP/1.0 500 Oops\r\n\r\n<ok/>",
        "HTTP/1.0 200 OK\r\nContent-Length: 9\r\n\r\n<ok/>",
    ] {
        let outcome = Site::new(Case::Http)
            .client(&[answering(reply).await])
            .call("c", "")
            .await;
        assert!(
            matches!(outcome, Err(Error::OutcomeUnknown(_))),
            "{outcome:?}"
        );
    }
}

#[tokio::test]
async fn every_success_is_a_reply_and_no_body_is_awaited_after_204() {
    for (status, rest, body) in [
        ("202 Accepted", "Content-Length: 2\r\n\r\nok", "ok"),
        ("204 No Content", "\r\n", ""),
    ] {
        let location = Raw::mock(Case::Http, "c", move |mut raw| async move {
            raw.http().await;
            raw.write(format!("HTTP/1.1 {status}\r\n{rest}")).await;
            std::future::pending().await
        });
        let client = Site::new(Case::Http).client(&[location.await]);
        assert_eq!(client.call("c", "").await.unwrap(), body);
    }
}

#[tokio::test]
async fn a_charset_comes_before_the_declaration_and_replies_name_theirs() {
    let echo = Echo::start(Case::Http);
    for (charset, body, text) in [
        ("ISO-8859-1", &b"<caf\xe9/>"[..], "<café/>"),
        ("\"iso-8859-1\"", "<é/>".as_bytes(), "<Ã©/>"),
        (
            "utf-8",
            "<?xml version='1.0' encoding='latin1'?><é/>".as_bytes(),
            "<é/>",
        ),
    ] {
        let mut raw = echo.raw().await;
        let length = body.len();
        raw.write(format!("POST /echo HTTP/1.1\r\nContent-Type: text/xml; charset={charset}\r\nContent-Length: {length}\r\n\r\n")).await;
        raw.write(body).await;
        let response = raw.http().await;
        assert_eq!(response.body, text.as_bytes());
        assert_eq!(
            response.header("content-type"),
            Some("text/xml; charset=utf-8")
        );
    }
}

#[tokio::test]
async fn two_lengths_end_the_connection_and_head_gets_no_body() {
    let echo = Echo::start(Case::Http);
    let both = "POST /echo HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    for (request, ending) in [
        (both, "hi\r\n0\r\n\r\n"),
        ("HEAD /echo HTTP/1.1\r\n\r\n", "\r\n\r\n"),
    ] {
        let mut raw = echo.raw().await;
        raw.write(request).await;
        let all = String::from_utf8(raw.rest().await).unwrap();
        assert!(
            all.contains("Connection: close") && all.ends_with(ending),
            "{all}"
        );
    }
}
