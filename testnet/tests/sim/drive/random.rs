//! Random operations, partitions and crashes on three devices. `SKEP_DRIVE_SEEDS=0..400` runs other seeds.

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const STEPS: u64 = 120;
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// Every write has a size of its own, which is how a listing shows it.
fn content(size: u64) -> Bytes {
    random_bytes(size, size as usize)
}

#[derive(Default)]
struct Effects {
    written: BTreeSet<u64>,
    /// Deleted or replaced by a device that saw them.
    removed: BTreeSet<u64>,
}

#[derive(Default)]
struct Model {
    acknowledged: Effects,
    /// What a loss of power may still undo, by device.
    unsynced: [Effects; 3],
    /// All that each device has done, synced or not.
    done: [Effects; 3],
    /// Two devices may each give a conflict a file of its own, so these can outlive one removal.
    conflicted: BTreeSet<u64>,
}

impl Model {
    async fn sync(&mut self, home: &Home, index: usize) {
        home.drive(index).sync().await.unwrap();
        let effects = std::mem::take(&mut self.unsynced[index]);
        self.acknowledged.written.extend(effects.written);
        self.acknowledged.removed.extend(effects.removed);
    }
}

fn sizes(tree: &BTreeMap<String, Attributes>) -> BTreeSet<u64> {
    tree.values().map(|attributes| attributes.size).filter(|size| *size > 0).collect()
}

async fn operate(home: &Home, model: &mut Model, rng: &mut ChaCha8Rng, index: usize, size: u64) {
    let drive = home.drive(index);
    let before = home.tree(index);
    model
        .conflicted
        .extend(before.iter().filter(|(path, _)| path.contains(".conflict-")).map(|(_, attributes)| attributes.size));
    let paths: Vec<&String> = before.keys().collect();
    let invented = (0..rng.random_range(1..4)).map(|_| *NAMES.choose(rng).unwrap()).collect::<Vec<_>>().join("/");
    let [path, other] = [0.7, 0.3]
        .map(|known| paths.choose(rng).filter(|_| rng.random_bool(known)).map_or(invented.as_str(), |path| path));
    let within = |path: &str| {
        let inside = before.iter().filter(|(other, _)| *other == path || other.starts_with(&format!("{path}/")));
        inside.map(|(_, attributes)| attributes.size).collect::<BTreeSet<_>>()
    };
    let rewrite = async || {
        let file = drive.open(drive.resolve(path.as_bytes())?.id, true).await?;
        file.set_size(0).await?;
        file.write(0, &content(size)).await?;
        file.commit().await
    };
    let (outcome, written, doomed) = match rng.random_range(0..11) {
        0..3 => (
            drive.put(other.as_bytes(), stream::iter([Ok(content(size))]), 0o644, None).await.map(drop),
            Some(size),
            within(other),
        ),
        3..5 => (rewrite().await, Some(size), within(path)),
        5..8 => {
            (home.rename(index, path, other).await, None, if path == other { BTreeSet::new() } else { within(other) })
        }
        8 => (home.remove(index, path).await, None, within(path)),
        9 => (drive.create_folders(other.as_bytes()).await.map(drop), None, BTreeSet::new()),
        _ => (
            async { drive.touch(drive.resolve(path.as_bytes())?.id, Some(0o700), None).await.map(drop) }.await,
            None,
            BTreeSet::new(),
        ),
    };
    let before = sizes(&before);
    let after = sizes(&home.tree(index));
    let (written, doomed) = if outcome.is_ok() { (written, doomed) } else { Default::default() };
    // The others' changes may arrive while the operation waits.
    let others = || model.done.iter().enumerate().filter(|(other, _)| *other != index).map(|(_, done)| done);
    let may_go = |size: &u64| doomed.contains(size) || others().any(|done| done.removed.contains(size));
    let may_come = |size: &u64| written == Some(*size) || others().any(|done| done.written.contains(size));
    assert!(
        before.difference(&after).all(may_go)
            && after.difference(&before).all(may_come)
            && written.is_none_or(|size| after.contains(&size)),
        "{path} {other}: {outcome:?} took {before:?} to {after:?}"
    );
    model.done[index].removed.extend(&doomed);
    model.done[index].written.extend(written);
    model.unsynced[index].removed.extend(doomed);
    model.unsynced[index].written.extend(written);
}

/// Returns how many conflicts there were.
async fn run(seed: u64) -> usize {
    println!("seed {seed}");
    let mut home = Home::unpaired(seed, &[1 << 30; 3]).await.paired().await;
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut model = Model::default();
    for step in 1..=STEPS {
        let index = rng.random_range(0..3);
        match rng.random_range(0..24) {
            _ if !home.running.contains_key(&index) => home.start(index).await,
            0 | 1 => home.cluster.wire().partition(&[index]),
            2 | 3 => home.cluster.wire().heal(),
            4 => home.kill(index).await,
            5 => {
                home.kill(index).await;
                home.cluster.files(index).crash(rng.random());
                model.unsynced[index] = Effects::default();
            }
            6 | 7 => model.sync(&home, index).await,
            8..12 => pass(Duration::from_millis(*[5, 30, 110, 400, 15_000, 40_000].choose(&mut rng).unwrap())).await,
            _ => operate(&home, &mut model, &mut rng, index, step * 7).await,
        }
    }
    home.cluster.wire().heal();
    for index in 0..3 {
        if !home.running.contains_key(&index) {
            home.start(index).await;
        }
        model.sync(&home, index).await;
    }
    home.settle().await;

    home.shown().await;
    let tree = home.tree(0);
    let Effects { written, removed } = &model.acknowledged;
    let present = sizes(&tree);
    assert_eq!(
        written
            .iter()
            .find(|size| !present.contains(size) && !model.done.iter().any(|done| done.removed.contains(size))),
        None,
        "a write was lost"
    );
    assert_eq!(
        present.iter().find(|size| removed.contains(size) && !model.conflicted.contains(size)),
        None,
        "a file came back"
    );
    assert!(home.drive(0).status().await.safe);
    let lost = rng.random_range(0..3);
    home.start((lost + 1) % 3).await;
    home.settle().await;
    home.kill(lost).await;
    for (path, attributes) in tree.iter().filter(|(_, attributes)| attributes.kind == ItemKind::File) {
        assert!(home.get((lost + 1) % 3, path).await.unwrap() == content(attributes.size), "{path}");
    }
    for index in 0..3 {
        home.kill(index).await;
    }
    model.conflicted.len()
}

#[tokio::test(start_paused = true)]
async fn the_devices_always_converge_and_lose_no_acknowledged_write() {
    let seeds = std::env::var("SKEP_DRIVE_SEEDS").unwrap_or("90..106".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut conflicts = 0;
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        conflicts += run(seed).await;
    }
    assert!(conflicts > 0, "no run came to a conflict");
}
