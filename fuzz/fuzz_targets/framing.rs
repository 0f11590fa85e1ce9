//! Events do not depend on the chunking and lose no byte, and their positions are what a full JSON
//! parser finds.

#![no_main]

use wme_proxy::internals::framing::{Format, Framer, MAX_EVENT};
use wme_proxy::internals::position::{Position, position};

fn events(format: Format, wire: &[u8], size: usize) -> Vec<Vec<u8>> {
    let (mut framer, mut events) = (Framer::new(format, MAX_EVENT), Vec::new());
    for chunk in wire.chunks(size) {
        framer.push(chunk.to_vec().into());
        events.extend(std::iter::from_fn(|| framer.pop().unwrap()).map(Vec::from));
    }
    events
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [size, wire @ ..] = input else { return };
    for format in [Format::Sse, Format::Ndjson] {
        let found = events(format, wire, usize::from(*size) + 1);
        assert_eq!(found, events(format, wire, usize::MAX));
        assert!(wire.starts_with(&found.concat()));
        for event in found {
            let read = position(format, &event);
            let parsed = serde_json::from_slice::<serde_json::Value>(&event);
            if let (Format::Ndjson, Position::At { partition, offset }, Ok(json)) =
                (format, read, parsed)
            {
                assert!(
                    json["event"]["partition"] == partition && json["event"]["offset"] == offset
                );
            }
        }
    }
});
