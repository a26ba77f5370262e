//! Random histories, compared with a model in memory.

use std::collections::{BTreeMap, BTreeSet};

use skep_host::world::Summary;
use skep_host::{Mark, Prefix};

use super::*;

const CHUNKS: u32 = 400;

pub(super) struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: u32) -> u32 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.0 >> 33) as u32 % bound
    }
}

#[derive(Default)]
struct Model {
    leases: BTreeMap<LeaseId, Lease>,
    holdings: BTreeMap<(Address, LeaseId), Option<Mark>>,
}

impl Model {
    fn stored(&self) -> BTreeSet<Address> {
        self.holdings.keys().map(|(address, _)| *address).collect()
    }

    fn at(&self, stage: Stage) -> Vec<Lease> {
        self.leases.values().filter(|lease| lease.stage() == stage).copied().collect()
    }

    fn write(&mut self, batch: &Batch) -> Vec<LeaseId> {
        for lease in &batch.leases {
            let known = self.leases.entry(lease.id()).or_insert(*lease);
            if known.stage() < lease.stage() {
                *known = *lease;
            }
        }
        self.holdings.retain(|(_, id), _| self.leases[id].stage() != Stage::Released);
        let mut available = self.stored();
        available.extend(addresses(&batch.chunks));
        let mut released = BTreeSet::new();
        for holding in &batch.holdings {
            match self.leases.get(&holding.lease).map(Lease::stage) {
                Some(Stage::Released) => drop(released.insert(holding.lease)),
                Some(_) if available.contains(&holding.address) => {
                    let mark = self.holdings.entry((holding.address, holding.lease)).or_default();
                    *mark = holding.mark.max(*mark);
                }
                _ => {}
            }
        }
        released.into_iter().collect()
    }

    fn all(&self) -> Vec<Holding> {
        self.holdings.iter().map(|(&(address, lease), &mark)| Holding { address, lease, mark }).collect()
    }

    async fn compare(&self, store: &DiskStore, pool: &[Chunk], random: &mut Random) {
        let all = self.all();
        let stored = self.stored();
        assert_eq!(store.holdings(Prefix::ALL, None, usize::MAX).await.unwrap(), all);
        assert_eq!(store.usage().chunks, stored.len() as u64);
        let expected: Vec<bool> = pool.iter().map(|chunk| stored.contains(&chunk.address())).collect();
        assert_eq!(store.holds(addresses(pool), None).await.unwrap(), expected);
        let absent: Vec<usize> = (0..pool.len()).filter(|index| !expected[*index]).collect();
        assert_eq!(missing(store, pool).await, absent);
        assert_eq!(store.open_leases(LeaseId::MIN, usize::MAX).await.unwrap(), self.at(Stage::Open));
        let known: Vec<_> = self.leases.values().copied().map(Some).collect();
        assert_eq!(store.leases(self.leases.keys().copied().collect()).await.unwrap(), known);

        let after = all.get(random.below(all.len() as u32 + 1) as usize).copied();
        let later = || all.iter().copied().filter(|holding| Some(*holding) > after);
        let roots: Vec<_> = later().filter(|holding| holding.mark.is_some()).take(9).collect();
        assert_eq!(store.roots(after, 9).await.unwrap(), roots);
        if let Some(Holding { lease, .. }) = after {
            let held: Vec<_> = pool.iter().map(|chunk| self.holdings.contains_key(&(chunk.address(), lease))).collect();
            assert_eq!(store.holds(addresses(pool), Some(lease)).await.unwrap(), held);
        }
        for bits in [0, 3, 12, 13, 256] {
            let prefix = Prefix::of(&pool[random.below(CHUNKS) as usize].address(), bits);
            let page: Vec<_> = later().filter(|holding| prefix.contains(&holding.address)).take(7).collect();
            assert_eq!(store.holdings(prefix, after, 7).await.unwrap(), page);
            let mut summary = Summary::default();
            all.iter()
                .filter(|one| prefix.contains(&one.address))
                .for_each(|one| summary.add(Summary::of_holding(one)));
            assert_eq!(store.summarize_holdings(vec![prefix]).await.unwrap(), [summary]);

            let prefix = Prefix::of(&id(random.below(12)).position(), bits);
            let mut releases = self.at(Stage::Released);
            releases.retain(|lease| prefix.contains(&lease.id().position()));
            let mut summary = Summary::default();
            releases.iter().for_each(|lease| summary.add(Summary::of_release(&lease.id())));
            assert_eq!(store.releases(prefix, usize::MAX).await.unwrap(), releases);
            assert_eq!(store.summarize_releases(vec![prefix]).await.unwrap(), [summary]);
        }
    }
}

fn random_batch(random: &mut Random, pool: &[Chunk], oldest: u32) -> Batch {
    let mut batch = Batch::default();
    for _ in 0..random.below(3) {
        let stage =
            [Stage::Open, Stage::Open, Stage::Open, Stage::Committed, Stage::Released][random.below(5) as usize];
        batch.leases.push(lease(oldest + random.below(6), stage));
    }
    for _ in 0..random.below(3) {
        let lease = id(oldest + random.below(6));
        for _ in 0..random.below(120) {
            let chunk = &pool[random.below(CHUNKS) as usize];
            let mark = Mark::from_byte(if random.below(4) == 0 { 0x80 + random.below(5) as u8 } else { 0 });
            batch.holdings.push(Holding { address: chunk.address(), lease, mark });
            batch.chunks.extend((random.below(5) > 0).then(|| chunk.clone()));
        }
    }
    batch
}

async fn run(seed: u64, pool: &[Chunk]) {
    println!("seed {seed}");
    let mut random = Random(seed);
    let mut model = Model::default();
    let mut dir = TempDir::new().unwrap();
    let mut store = open(&dir);
    for step in 0..100 {
        let oldest = step / 5;
        match random.below(14) {
            0 => {
                let mut holdings = model.all();
                holdings.retain(|_| random.below(3) == 0);
                holdings.iter_mut().for_each(|holding| holding.mark = None);
                for holding in &holdings {
                    model.holdings.remove(&(holding.address, holding.lease));
                }
                store.discard(holdings).await.unwrap();
            }
            1 => {
                let ids: Vec<_> = (0..4).map(|_| id(random.below(oldest + 6))).collect();
                model.leases.retain(|id, lease| lease.stage() != Stage::Open || !ids.contains(id));
                model.holdings.retain(|(_, id), _| model.leases.contains_key(id));
                store.expire(ids).await.unwrap();
            }
            2 => {
                store.close().await;
                store = open(&dir);
            }
            3 | 4 => {
                let copy = killed_copy(&dir);
                store = open(&copy);
                dir = copy;
            }
            5 => {
                drop(store);
                if random.below(3) > 0 {
                    fs::remove_file(dir.path().join("index.redb")).unwrap();
                }
                store = open(&dir);
            }
            _ => {
                let batches: Vec<_> = (0..=random.below(3)).map(|_| random_batch(&mut random, pool, oldest)).collect();
                let expected: Vec<_> = batches.iter().map(|batch| Ok(model.write(batch))).collect();
                assert_eq!(
                    futures::future::join_all(batches.into_iter().map(|batch| store.write(batch))).await,
                    expected
                );
            }
        }
        model.compare(&store, pool, &mut random).await;
    }
    let leases = (0..26).map(|number| lease(number, Stage::Released)).collect();
    store.write(Batch { leases, ..Batch::default() }).await.unwrap();
    assert_eq!(store.usage().chunks, 0);
    store.close().await;
    assert_eq!(fs::metadata(dir.path().join("chunks.slots")).unwrap().len(), 0, "a slot leaked");
}

#[tokio::test]
async fn the_store_agrees_with_the_model_across_restarts_kills_and_rebuilds() {
    let pool = chunks(0..CHUNKS);
    for seed in 0..3 {
        run(seed, &pool).await;
    }
}
