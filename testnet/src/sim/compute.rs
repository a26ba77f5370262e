//! Heavy work without threads.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use skep_coding::{PublicKey, Signature};
use skep_protocol::world::Compute;

/// Past this many answers, all are forgotten.
const MOST_ANSWERS: usize = 1 << 18;

type Answers = BTreeMap<(Signature, Vec<u8>), Option<PublicKey>>;

/// Runs each job at once. Share one among all nodes, so that each signature is checked only once.
#[derive(Default)]
pub struct InlineCompute {
    recovered: Mutex<Answers>,
}

impl Compute for InlineCompute {
    fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        job();
    }

    fn recover(&self, message: &[u8], signature: &Signature) -> Option<PublicKey> {
        let mut recovered = self.recovered.lock();
        if recovered.len() >= MOST_ANSWERS {
            recovered.clear();
        }
        *recovered.entry((*signature, message.to_vec())).or_insert_with(|| signature.recover(message))
    }
}
