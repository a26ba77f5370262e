//! Where every chunk of one group is, with the replicas that back any of them.

use skep_coding::{Address, Level, Overlay, Parent, replica};

use super::{Location, Query, Retriever, locate};

/// One distinct chunk.
pub(crate) struct Counted {
    pub address: Address,
    /// Where it stands in its group. A chunk that repeats is lost from all these at once.
    pub positions: Vec<usize>,
    pub found: Location,
    /// In the order of [`replica::addresses`].
    pub replicas: Vec<Location>,
}

impl Counted {
    /// The nodes from which it can be had, as itself or as a replica.
    pub fn sources(&self) -> Vec<Overlay> {
        let mut sources: Vec<Overlay> = self.all().flat_map(|found| found.holders.iter().copied()).collect();
        sources.sort_unstable();
        sources.dedup();
        sources
    }

    pub fn is_whole(&self) -> bool {
        self.all().all(|found| !found.holders.is_empty())
    }

    pub fn all(&self) -> impl Iterator<Item = &Location> {
        [&self.found].into_iter().chain(&self.replicas)
    }
}

pub(crate) async fn count_root(retriever: &Retriever, address: Address, level: Level, query: Query) -> Counted {
    count_anchors(retriever, vec![(address, replica::addresses(&address, level))], query).await.remove(0)
}

/// Counts many chunks, each given with its replicas' addresses, in shared requests.
pub(crate) async fn count_anchors(
    retriever: &Retriever,
    chunks: Vec<(Address, Vec<Address>)>,
    query: Query,
) -> Vec<Counted> {
    let all: Vec<Address> =
        chunks.iter().flat_map(|(address, replicas)| [address].into_iter().chain(replicas)).copied().collect();
    let mut found = locate(retriever, &all, query).await.into_iter();
    let count = |(address, replicas): (Address, Vec<Address>)| Counted {
        address,
        positions: vec![0],
        found: found.next().unwrap_or_default(),
        replicas: found.by_ref().take(replicas.len()).collect(),
    };
    chunks.into_iter().map(count).collect()
}

pub(crate) async fn count_group(retriever: &Retriever, parent: &Parent, query: Query) -> Vec<Counted> {
    let mut distinct: Vec<(Address, Vec<usize>)> = Vec::new();
    for (position, address) in parent.addresses().iter().enumerate() {
        match distinct.iter_mut().find(|(other, _)| other == address) {
            Some((_, positions)) => positions.push(position),
            None => distinct.push((*address, vec![position])),
        }
    }
    let found = locate(retriever, &distinct.iter().map(|(address, _)| *address).collect::<Vec<_>>(), query).await;
    let repeated = parent.repeated();
    let mut counted = Vec::new();
    for ((address, positions), found) in distinct.into_iter().zip(found) {
        let level = if repeated.contains(&address) { parent.level() } else { Level::None };
        let replicas = if level == Level::None {
            Vec::new()
        } else {
            locate(retriever, &replica::addresses(&address, level), query).await
        };
        counted.push(Counted { address, positions, found, replicas });
    }
    counted
}
