//! SAGA's frames, their descriptions, bundles, and fragments of datagrams.
#![no_main]

use bytes::BufMut;
use saga_message::internal::{Bundle, Decoder, Frame, Kind, Reassembly, fragments, is_readable};

/// The frames in `bytes` when they come `step` at a time, and the error that ends them.
fn decode(mut bytes: &[u8], step: usize) -> (Vec<Frame>, Option<&'static str>) {
    let mut decoder = Decoder::new(true, u64::MAX);
    let mut frames = Vec::new();
    while !bytes.is_empty() {
        let mut space = decoder.space();
        assert!(
            space.get_ref().capacity() <= 1 << 20,
            "an announced size took memory"
        );
        space.put_slice(
            bytes
                .split_off(..step.min(space.remaining_mut()).min(bytes.len()))
                .unwrap(),
        );
        loop {
            match decoder.frame() {
                Ok(Some(frame)) => frames.push(frame),
                Ok(None) => break,
                Err(error) => return (frames, Some(error)),
            }
        }
    }
    (frames, None)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[step, repeats, cut, flip], rest)) = input.split_first_chunk() else {
        return;
    };
    is_readable(rest);
    assert_eq!(
        decode(rest, 1 + usize::from(step)),
        decode(rest, usize::MAX)
    );

    // Random bytes seldom pass the checks, so they also fill real frames, small and large, which
    // are then damaged.
    let (meta, payload) = rest.split_at(usize::from(cut).min(rest.len()));
    let frame = Frame {
        payload: payload.repeat(usize::from(repeats) / 4).into(),
        ..Frame::new(Kind::Data, meta.to_vec().into())
    };
    if let Some(bundle) = Bundle::open(frame.clone()) {
        assert_eq!(bundle.collect::<Vec<_>>().concat(), frame.payload);
    }
    let mut bytes = Vec::new();
    for _ in 0..2 {
        frame.write(true, &mut bytes);
    }
    let step = 1 + usize::from(step) * usize::from(repeats);
    assert_eq!(decode(&bytes, step), (vec![frame.clone(), frame], None));
    let offset = usize::from(flip) * bytes.len() / 512;
    bytes[offset] ^= 1 << (flip % 8);
    assert!(matches!(decode(&bytes, step), (frames, Some(_)) if frames.is_empty()));

    let mut reassembly = Reassembly::new(1024);
    for fragment in rest.chunks(12 + usize::from(cut)) {
        let _ = reassembly.add(fragment);
    }
    let mut reassembly = Reassembly::new(1 << 20);
    let mut parts = fragments(7, rest, step).collect::<Vec<_>>();
    let turn = usize::from(flip) % parts.len();
    parts.rotate_left(turn);
    let whole: Vec<_> = parts
        .iter()
        .chain(&parts)
        .filter_map(|part| reassembly.add(part))
        .collect();
    assert_eq!(whole, [rest]);
});
