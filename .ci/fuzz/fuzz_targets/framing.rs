//! Events do not depend on the chunking and lose no byte, their positions are what a full JSON
//! parser finds, and taking `event` out leaves the rest whole.

#![no_main]

use serde_json::Value;
use wme_proxy::internals::framing::{Framer, MAX_EVENT};
use wme_proxy::internals::position::Event;
use wme_proxy::internals::{Added, Format};

fn without_event(mut json: Value) -> Value {
    json["event"].take();
    json
}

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
        for bytes in found {
            let bytes = bytes.into();
            let Some(event) = Event::parse(format, &bytes) else { continue };
            let position = event.position();
            event.for_reader(Added::Date);
            let trimmed = event.for_reader(Added::Event);
            if let (Format::Ndjson, Some(position), Ok(json)) =
                (format, position, serde_json::from_slice::<Value>(&bytes))
            {
                assert_eq!(json["event"]["partition"], position.partition);
                assert_eq!(json["event"]["offset"], position.offset);
                assert_eq!(
                    without_event(serde_json::from_slice(&trimmed).unwrap()),
                    without_event(json)
                );
            }
        }
    }
});
