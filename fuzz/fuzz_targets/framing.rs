//! Length framing, and the `http` wire's requests and replies.
#![no_main]

use sss_fuzz::check_framing;
use sss_wire::Location;
use sss_wire::wire::{HttpFraming, LengthFraming};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let location = Location::new("pm", "localhost", 1, "http").unwrap();
    let client = || HttpFraming::client(&location);
    let server = || HttpFraming::server(&["pm".into()]);
    check_framing(input, LengthFraming::default, LengthFraming::default);
    check_framing(input, LengthFraming::memfrob, LengthFraming::memfrob);
    check_framing(input, server, client);
    check_framing(input, client, server);
});
