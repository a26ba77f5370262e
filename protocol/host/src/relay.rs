//! Takes a question about an address to the nodes around it.
//!
//! A node that knows them asks them itself. Any other passes the question to a nearer peer, and to the next if that fails.

use std::collections::BTreeMap;

use futures::future::join_all;
use skep_coding::{Address, Overlay};

/// One to the holders or a relay, and the rest to the stand-ins or other relays.
const ROUNDS: usize = 3;

/// Where a peer would send a question, as its table stood at one moment.
pub trait Routes: Send + Sync {
    /// Whether a question about `address` is for someone else to deal with.
    fn relays(&self, address: &Address) -> bool;

    /// The best linked peer that is nearer to `address`, other than those `tried`.
    fn next_relay(&self, address: &Address, tried: &[Overlay]) -> Option<Overlay>;

    /// The nodes around `address` that can be asked, nearest first. This node may be one.
    fn present_around(&self, address: &Address) -> Vec<Overlay>;
}

/// One request to one node.
pub struct Batch {
    pub to: Overlay,
    /// 0 if the node is to answer for itself alone.
    pub hops_left: u32,
    /// The places of the addresses that it is asked about.
    pub indices: Vec<usize>,
}

/// A question about several addresses, and the answers so far.
pub struct Survey<'a> {
    routes: &'a dyn Routes,
    addresses: &'a [Address],
    hops_left: u32,
    asked: Vec<Vec<Overlay>>,
    is_answered_by_relay: Vec<bool>,
    rounds: usize,
}

impl<'a> Survey<'a> {
    pub fn new(routes: &'a dyn Routes, addresses: &'a [Address], hops_left: u32) -> Survey<'a> {
        let asked = vec![Vec::new(); addresses.len()];
        Survey { routes, addresses, hops_left, asked, is_answered_by_relay: vec![false; addresses.len()], rounds: 0 }
    }

    /// Whether the address at `index` needed a relay, and none answered.
    pub fn is_out_of_reach(&self, index: usize) -> bool {
        self.routes.relays(&self.addresses[index]) && !self.is_answered_by_relay[index]
    }

    /// Sends the next requests side by side, and returns each with its answer, or `None` once all rounds are over.
    /// `narrow` is given an address's index and the nodes around it, and may leave some of those for a later round.
    pub async fn round<T, F: Future<Output = Option<T>>>(
        &mut self,
        narrow: impl Fn(usize, &mut Vec<Overlay>),
        ask: impl Fn(&Batch) -> F,
    ) -> Option<Vec<(Batch, Option<T>)>> {
        self.rounds += 1;
        let batches = (self.rounds <= ROUNDS).then(|| self.plan(narrow))?;
        let answers = join_all(batches.iter().map(ask)).await;
        for (batch, _) in batches.iter().zip(&answers).filter(|(batch, it)| batch.hops_left > 0 && it.is_some()) {
            batch.indices.iter().for_each(|index| self.is_answered_by_relay[*index] = true);
        }
        Some(batches.into_iter().zip(answers).collect())
    }

    fn plan(&mut self, narrow: impl Fn(usize, &mut Vec<Overlay>)) -> Vec<Batch> {
        let mut batches = BTreeMap::new();
        for (index, (address, asked)) in self.addresses.iter().zip(&mut self.asked).enumerate() {
            let mut nodes = Vec::new();
            let mut hops_left = 0;
            if !self.routes.relays(address) {
                nodes = self.routes.present_around(address);
                narrow(index, &mut nodes);
                nodes.retain(|node| !asked.contains(node));
            } else if self.hops_left > 0 && !self.is_answered_by_relay[index] {
                nodes.extend(self.routes.next_relay(address, asked));
                hops_left = self.hops_left;
            }
            for to in nodes {
                asked.push(to);
                batches
                    .entry((to, hops_left))
                    .or_insert(Batch { to, hops_left, indices: Vec::new() })
                    .indices
                    .push(index);
            }
        }
        batches.into_values().collect()
    }
}

/// The answers of all the nodes around `address`, or else the one of a relay.
pub async fn ask_around<T, F: Future<Output = Option<T>>>(
    routes: &dyn Routes,
    address: Address,
    hops_left: u32,
    ask: impl Fn(&Batch) -> F,
) -> Vec<T> {
    let addresses = [address];
    let mut survey = Survey::new(routes, &addresses, hops_left);
    let mut answers = Vec::new();
    while let Some(round) = survey.round(|_, _| {}, &ask).await {
        answers.extend(round.into_iter().filter_map(|(_, answer)| answer));
    }
    answers
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use parking_lot::Mutex;

    use super::*;

    /// Nodes 1 to 5, in that order both as relays and as holders.
    struct Five {
        relays: bool,
    }

    impl Routes for Five {
        fn relays(&self, _: &Address) -> bool {
            self.relays
        }

        fn next_relay(&self, address: &Address, tried: &[Overlay]) -> Option<Overlay> {
            self.present_around(address).into_iter().find(|node| !tried.contains(node))
        }

        fn present_around(&self, _: &Address) -> Vec<Overlay> {
            (1..=5).map(|number| [number; 32].into()).collect()
        }
    }

    #[tokio::test]
    async fn holders_are_each_asked_once_and_relays_until_one_answers() {
        // Nodes from this number on answer.
        for (relays, hops_left, first_alive, expected_asked, expected_answers) in [
            (false, 9, 4, &[1, 2, 3, 4, 5][..], &[4, 5][..]),
            (true, 9, 1, &[1], &[1]),
            (true, 9, 3, &[1, 2, 3], &[3]),
            (true, 9, 4, &[1, 2, 3], &[]),
            (true, 0, 1, &[], &[]),
        ] {
            let asked = Mutex::new(Vec::new());
            let ask = |batch: &Batch| {
                assert_eq!(batch.hops_left, if relays { hops_left } else { 0 });
                let number = batch.to.as_bytes()[0];
                asked.lock().push(number);
                ready((number >= first_alive).then_some(number))
            };
            assert_eq!(ask_around(&Five { relays }, [0; 32].into(), hops_left, ask).await, expected_answers);
            assert_eq!(*asked.lock(), expected_asked);
        }
    }
}
