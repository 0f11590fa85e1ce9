//! The tokens that have been verified, in bounded memory.
//!
//! Hashing all of a token, or a cache's bookkeeping, shows in the CPU of a cache hit. So a
//! plain map finds a token by the hash of its signature's end, and only then is it compared. The time that takes
//! tells nothing to anyone who lacks the signature.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::base::{lock, sha256};

/// About 13,000 of Kubernetes' tokens. One that is forgotten is only verified again.
const MAX_BYTES: usize = 16 << 20;
/// What an entry takes besides its token.
const OVERHEAD: usize = 160;
/// Every signature is longer.
const TAIL: usize = 48;

/// What is known of each token.
pub struct Remembered<T>(Mutex<Tokens<T>>);

struct Tokens<T> {
    by_tail: HashMap<[u8; 32], (Box<[u8]>, T)>,
    bytes: usize,
}

impl<T: Clone> Remembered<T> {
    pub fn new() -> Self {
        Self(Mutex::new(Tokens { by_tail: HashMap::new(), bytes: 0 }))
    }

    pub fn get(&self, token: &[u8]) -> Option<T> {
        let tail = tail_of(token);
        let tokens = lock(&self.0);
        let (known, value) = tokens.by_tail.get(&tail)?;
        (**known == *token).then(|| value.clone())
    }

    /// When it is full, it forgets all that are not `of_use`, and as many more as leaves half of it free.
    pub fn insert(&self, token: &[u8], value: T, of_use: impl Fn(&T) -> bool) {
        let Tokens { by_tail, bytes } = &mut *lock(&self.0);
        if *bytes + size_of_entry(token) > MAX_BYTES {
            *bytes = 0;
            by_tail.retain(|_, (token, value)| {
                let stays = of_use(value) && *bytes < MAX_BYTES / 2;
                *bytes += if stays { size_of_entry(token) } else { 0 };
                stays
            });
        }
        *bytes += size_of_entry(token);
        if let Some((replaced, _)) = by_tail.insert(tail_of(token), (token.into(), value)) {
            *bytes -= size_of_entry(&replaced);
        }
    }
}

fn tail_of(token: &[u8]) -> [u8; 32] {
    sha256(&token[token.len().saturating_sub(TAIL)..])
}

fn size_of_entry(token: &[u8]) -> usize {
    token.len() + OVERHEAD
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token(number: usize) -> Vec<u8> {
        format!("{number:>30000}").into_bytes()
    }

    #[test]
    fn a_signature_does_not_vouch_for_other_claims() {
        let remembered = Remembered::new();
        let mut token = token(1);
        remembered.insert(&token, 1, |_| true);
        assert_eq!(remembered.get(&token), Some(1));
        token[0] = b'e';
        assert_eq!(remembered.get(&token), None);
    }

    #[test]
    fn it_keeps_to_its_size_and_forgets_the_useless_first() {
        for useful in [1, 2000] {
            let remembered = Remembered::new();
            for number in 0..2000 {
                remembered.insert(&token(number), number, |number| *number < useful);
                assert_eq!(remembered.get(&token(number)), Some(number));
            }
            let kept = (0..2000).filter(|number| remembered.get(&token(*number)).is_some());
            assert!(kept.count() * 30_000 <= MAX_BYTES);
            assert!(useful > 1 || remembered.get(&token(0)).is_some());
        }
    }
}
