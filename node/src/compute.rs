//! Heavy work on rayon's threads, and the system's clock and randomness.

use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, SystemTime};

use lru::LruCache;
use parking_lot::Mutex;
use skep_coding::{PublicKey, Signature, keccak256};
use skep_protocol::world::Compute;

/// Enough for the records of a large network's members and the leases in use, in about half a megabyte.
const REMEMBERED_SIGNATURES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(crate) struct SystemCompute {
    signers: Mutex<LruCache<[u8; 32], Option<PublicKey>>>,
}

impl SystemCompute {
    pub(crate) fn new() -> SystemCompute {
        SystemCompute { signers: Mutex::new(LruCache::new(REMEMBERED_SIGNATURES)) }
    }
}

impl Compute for SystemCompute {
    fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        // Left to rayon, a panic would abort the process rather than fail one request.
        rayon::spawn(|| drop(catch_unwind(AssertUnwindSafe(job))));
    }

    fn recover(&self, message: &[u8], signature: &Signature) -> Option<PublicKey> {
        let digest = keccak256(&[signature.as_bytes(), message]);
        if let Some(signer) = self.signers.lock().get(&digest) {
            return *signer;
        }
        let signer = signature.recover(message);
        self.signers.lock().put(digest, signer);
        signer
    }

    fn unix_time(&self) -> Option<Duration> {
        Some(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    fn fill_random(&self, bytes: &mut [u8]) -> bool {
        getrandom::fill(bytes).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use skep_coding::SecretKey;

    use super::*;

    #[test]
    fn a_remembered_signature_does_not_vouch_for_another_message() {
        let compute = SystemCompute::new();
        let key = SecretKey::from_bytes(&[7; 32]).unwrap();
        let signature = key.sign(b"one");
        for _ in 0..2 {
            assert_eq!(compute.recover(b"one", &signature), Some(key.public()));
            assert_ne!(compute.recover(b"two", &signature), Some(key.public()));
        }
    }
}
