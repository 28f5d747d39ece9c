//! munged's replies. Only a whole one with status 0 may give a user or a credential.
#![no_main]

use sss_wire::internal::munge_message::{
    HEADER_BYTES, Operation, body_length, read_credential, read_decoded,
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (header, body) = input.split_at(input.len().min(HEADER_BYTES));
    for operation in [Operation::Encode, Operation::Decode] {
        if let Ok(length) = body_length(operation, header) {
            assert!(length <= 64 << 10 && header[5] == operation as u8 + 1);
        }
    }
    let results = [
        read_credential(body).map(|credential| credential.len()),
        read_decoded(body).map(|decoded| decoded.payload.len()),
    ];
    for result in results {
        match result {
            Ok(length) => assert!(body[0] == 0 && length < body.len()),
            Err(failure) => assert!(!failure.to_string().contains(char::is_control)),
        }
    }
    // A reply that is cut gives the same or nothing, and never another user.
    if let Ok(whole) = read_decoded(body) {
        for length in 0..body.len() {
            assert!(read_decoded(&body[..length]).map_or(true, |part| part == whole));
        }
    }
});
