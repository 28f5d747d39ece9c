//! Chunked SSSRMAP bodies, with their many endings, in requests and replies.
#![no_main]

use sss_fuzz::check_framing;
use sss_wire::Location;
use sss_wire::wire::HttpFraming;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [step, body @ ..] = input else { return };
    let after = |start: &str| {
        [
            &[*step],
            start.as_bytes(),
            b"\r\nTransfer-Encoding: chunked\r\n\r\n",
            body,
        ]
        .concat()
    };
    let location = Location::new("pm", "localhost", 1, "sssrmap").unwrap();
    let client = || HttpFraming::sssrmap_client(&location, true);
    check_framing(
        &after("POST /SSSRMAP3 HTTP/1.1"),
        HttpFraming::sssrmap_server,
        client,
    );
    check_framing(
        &after("HTTP/1.1 200 OK"),
        client,
        HttpFraming::sssrmap_server,
    );
});
