//! Splits a stream's bytes into whole events.

use bytes::{Bytes, BytesMut};

use super::Format;

pub const MAX_EVENT: usize = 64 << 20;

#[derive(Debug, PartialEq, Eq)]
pub struct TooLarge;

pub struct Framer {
    pub format: Format,
    limit: usize,
    /// The start of an event whose end has not arrived.
    held: BytesMut,
    /// What was pushed and has not been looked at.
    fresh: Bytes,
}

impl Framer {
    pub fn new(format: Format, limit: usize) -> Self {
        Self { format, limit, held: BytesMut::new(), fresh: Bytes::new() }
    }

    /// Call only after [`Self::pop`] has given `None`.
    pub fn push(&mut self, chunk: Bytes) {
        self.fresh = chunk;
    }

    /// Whether it holds no part of an event.
    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.fresh.is_empty()
    }

    /// The next whole event, with its terminator.
    pub fn pop(&mut self) -> Result<Option<Bytes>, TooLarge> {
        let end = memchr::memchr_iter(b'\n', &self.fresh)
            .find(|at| self.ends_event(*at))
            .map(|at| at + 1);
        let length = end.unwrap_or(self.fresh.len());
        if self.held.len() + length > self.limit {
            return Err(TooLarge);
        }
        let part = self.fresh.split_to(length);
        if end.is_some() && self.held.is_empty() {
            return Ok(Some(part));
        }
        self.held.extend_from_slice(&part);
        // Taking the buffer along leaves a quiet stream with none.
        Ok(end.map(|_| std::mem::take(&mut self.held).freeze()))
    }

    fn ends_event(&self, newline: usize) -> bool {
        let mut before = self.held.iter().chain(&self.fresh[..newline]).rev();
        self.format == Format::Ndjson
            || match before.next() {
                Some(b'\r') => matches!(before.next(), None | Some(b'\n')),
                last => matches!(last, None | Some(b'\n')),
            }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::position::{Event, Position};
    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_chunking_gives_the_same_events(
            texts in prop::collection::vec("[a東🌍\n\r\"\\\\{}]{0,20}", 1..8),
            sizes in prop::collection::vec(1..90usize, 1..9),
            sse in any::<bool>(),
            eol in "\n|\r\n",
        ) {
            let format = if sse { Format::Sse } else { Format::Ndjson };
            let events: Vec<_> = texts.iter().enumerate().map(|(offset, text)| {
                let json = serde_json::json!({"body": text, "event": {"partition": 7, "offset": offset}});
                if sse { format!("event: message{eol}data: {json}{eol}{eol}") } else { format!("{json}{eol}") }
            }).collect();
            let mut wire = Bytes::from(events.concat() + "{\"unfinished");
            let (mut framer, mut found) = (Framer::new(format, MAX_EVENT), Vec::new());
            for size in sizes.iter().cycle() {
                framer.push(wire.split_to(wire.len().min(*size)));
                found.extend(std::iter::from_fn(|| framer.pop().unwrap()));
                if wire.is_empty() {
                    break;
                }
            }
            prop_assert_eq!(&found, &events);
            for (offset, event) in (0..).zip(&found) {
                let position = Event::parse(format, event).unwrap().position();
                prop_assert_eq!(position, Some(Position { partition: 7, offset, published: None }));
            }
        }
    }

    #[test]
    fn an_event_over_the_limit_is_refused_before_it_ends() {
        let mut framer = Framer::new(Format::Ndjson, 4);
        framer.push("123\n1234".into());
        assert_eq!((framer.pop(), framer.pop()), (Ok(Some("123\n".into())), Ok(None)));
        framer.push("5".into());
        assert_eq!(framer.pop(), Err(TooLarge));
    }
}
