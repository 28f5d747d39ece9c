//! Each framing without I/O: input split at every byte, and input that is wrong.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use sss_wire::wire::{Bytes, BytesMut, Framing, HttpFraming, LengthFraming};
use sss_wire::{Refusal, RefusalKind};

use crate::support::{BinaryFraming, awkward_messages, location};

const LIMIT: usize = 1000;

pub(crate) type MakeFraming = fn() -> Box<dyn Framing>;

const BASIC: MakeFraming = || Box::new(LengthFraming::default());
const MEMFROB: MakeFraming = || Box::new(LengthFraming::memfrob());
const HTTP_CLIENT: MakeFraming = || Box::new(HttpFraming::client(&location("echo", "http", 1)));
pub(crate) const SSSRMAP_CLIENT: MakeFraming = || {
    Box::new(HttpFraming::sssrmap_client(
        &location("echo", "sssrmap", 1),
        false,
    ))
};
pub(crate) const SSSRMAP_SERVER: MakeFraming = || Box::new(HttpFraming::sssrmap_server());

/// The client's end and the server's.
const ENDS: [[MakeFraming; 2]; 6] = [
    [BASIC, BASIC],
    [MEMFROB, MEMFROB],
    [HTTP_CLIENT, || {
        Box::new(HttpFraming::server(&["echo".into()]))
    }],
    [SSSRMAP_CLIENT, SSSRMAP_SERVER],
    [
        || {
            Box::new(HttpFraming::sssrmap_client(
                &location("echo", "sssrmap", 1),
                true,
            ))
        },
        SSSRMAP_SERVER,
    ],
    [|| Box::new(BinaryFraming), || Box::new(BinaryFraming)],
];

fn encode(framing: &mut dyn Framing, message: &[u8]) -> Vec<u8> {
    let mut output = Vec::new();
    framing.begin(message.len(), &mut output);
    for part in message.chunks(3) {
        framing.encode(part, &mut output);
    }
    framing.end(&mut output);
    output
}

/// The messages in `parts`, and then the refusal or what is left over.
pub(crate) fn decode<'a>(
    framing: &mut dyn Framing,
    parts: impl IntoIterator<Item = &'a [u8]>,
) -> (Vec<Bytes>, Result<BytesMut, Refusal>) {
    let mut input = BytesMut::new();
    let mut messages = Vec::new();
    for part in parts {
        input.extend_from_slice(part);
        loop {
            match framing.decode(&mut input, LIMIT) {
                Ok(Some(message)) => messages.push(message),
                Ok(None) => break,
                Err(refusal) => return (messages, Err(refusal)),
            }
        }
    }
    (messages, Ok(input))
}

#[track_caller]
pub(crate) fn assert_decodes_however_it_is_split(
    make: MakeFraming,
    bytes: &[u8],
    expected: &[impl AsRef<[u8]>],
) {
    let expected = (
        expected
            .iter()
            .map(|message| Bytes::copy_from_slice(message.as_ref()))
            .collect(),
        Ok(BytesMut::new()),
    );
    assert_eq!(
        decode(&mut *make(), bytes.chunks(1)),
        expected,
        "byte by byte: {}",
        bytes.escape_ascii()
    );
    for at in 0..=bytes.len() {
        assert_eq!(
            decode(&mut *make(), [&bytes[..at], &bytes[at..]]),
            expected,
            "at {at}: {}",
            bytes.escape_ascii()
        );
    }
}

#[track_caller]
pub(crate) fn assert_refused(make: MakeFraming, bytes: impl AsRef<[u8]>, kind: RefusalKind) {
    let bytes = bytes.as_ref();
    for size in [bytes.len(), 1 + bytes.len() / 500] {
        let outcome = decode(&mut *make(), bytes.chunks(size))
            .1
            .map_err(|refusal| refusal.kind().clone());
        assert_eq!(
            outcome.map(drop),
            Err(kind.clone()),
            "{:.200}",
            bytes.escape_ascii().to_string()
        );
    }
}

/// The requests and the replies of a conversation with an echo.
fn conversation([client, server]: [MakeFraming; 2], messages: &[Vec<u8>]) -> [Vec<u8>; 2] {
    let mut client = client();
    let mut server = server();
    let mut requests = Vec::new();
    let mut replies = Vec::new();
    for message in messages {
        let request = encode(&mut *client, message);
        assert_eq!(decode(&mut *server, [&request[..]]).0, [message]);
        requests.extend(request);
        replies.extend(encode(&mut *server, message));
    }
    [requests, replies]
}

#[test]
fn every_framing_reads_requests_and_replies_split_at_any_byte() {
    for [client, server] in ENDS {
        let [requests, replies] = conversation([client, server], &awkward_messages());
        assert_decodes_however_it_is_split(server, &requests, &awkward_messages());
        assert_decodes_however_it_is_split(client, &replies, &awkward_messages());
    }
}

#[test]
fn every_framing_takes_a_message_of_the_limit_and_refuses_one_byte_more() {
    for [client, server] in ENDS {
        conversation([client, server], &[vec![b'x'; LIMIT]]);
        assert_refused(
            server,
            encode(&mut *client(), &[b'x'; LIMIT + 1]),
            RefusalKind::TooLarge,
        );
        assert_refused(
            client,
            encode(&mut *server(), &[b'x'; LIMIT + 1]),
            RefusalKind::TooLarge,
        );
    }
}

#[test]
fn the_length_counts_bytes_and_stays_clear_under_memfrob() {
    assert_eq!(
        encode(&mut *BASIC(), "<é/>".as_bytes()),
        "5 <é/>".as_bytes()
    );
    assert_eq!(encode(&mut *MEMFROB(), b"<a/>*"), b"5 \x16K\x05\x14\0");
}

#[test]
fn white_space_and_nul_before_a_length_are_skipped_but_not_for_ever() {
    assert_decodes_however_it_is_split(BASIC, b"\n 1 a\r\n\t002  b\x000 \n", &["a", " b", ""]);
    assert_refused(BASIC, " ".repeat(100_000), RefusalKind::TooLarge);
}

#[test]
fn what_is_no_length_is_refused_at_once() {
    for wrong in [
        "<",
        "-",
        "+",
        "1\n",
        "0x",
        "POST",
        "\x16\x03\x01",
        &"0".repeat(21),
    ] {
        assert_refused(BASIC, wrong, RefusalKind::Malformed);
    }
    assert_refused(BASIC, "18446744073709551617 x", RefusalKind::TooLarge);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        failure_persistence: None,
        rng_seed: RngSeed::Fixed(2002),
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_input_gives_the_same_messages_however_it_is_split(
        ends in prop::sample::select(&ENDS[..]),
        side in 0..2usize,
        damage in prop::collection::vec((any::<Index>(), 0..3usize, "[ :;\r\n\0af019]{0,2}"), 1..4),
        size in 1..20usize,
    ) {
        let mut bytes = conversation(ends, &awkward_messages()[..4])[side].clone();
        for (at, removed, inserted) in damage {
            let at = at.index(bytes.len());
            bytes.splice(at..(at + removed).min(bytes.len()), inserted.bytes());
        }
        let receiver = ends[1 - side];
        let whole = decode(&mut *receiver(), bytes.chunks(bytes.len()));
        let split = decode(&mut *receiver(), bytes.chunks(size));
        prop_assert_eq!(whole, split);
    }
}
