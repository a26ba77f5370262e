use rand::{RngExt, SeedableRng};

use super::*;

#[tokio::test(start_paused = true)]
async fn an_open_file_behaves_like_a_vector_of_bytes() {
    let home = Home::unpaired(1, &[1 << 30]).await;
    let drive = home.drive(0);
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let id = drive.create_file(ItemId::ROOT, b"f", 0o644).await.unwrap().id;
    let mut file = drive.open(id, true).await.unwrap();
    let mut model = Vec::new();
    let noise = random_bytes(1, 5 * MIB);
    for step in 0..120 {
        let at = (4 * MIB * rng.random_range(0..4) + rng.random_range(0..600)).saturating_sub(300);
        match rng.random_range(0..8) {
            0..3 => {
                let data = &noise[step..][..[1, 299, 700, 4 * MIB + 1][rng.random_range(0..4)]];
                file.write(at as u64, data).await.unwrap();
                model.extend_from_slice(&vec![0; (at + data.len()).saturating_sub(model.len())]);
                model[at..at + data.len()].copy_from_slice(data);
            }
            3..5 => {
                file.set_size(at as u64).await.unwrap();
                model.truncate(at);
                model.extend_from_slice(&vec![0; at - model.len()]);
            }
            5 => file.commit().await.unwrap(),
            _ => {
                file.commit().await.unwrap();
                drop(file);
                file = drive.open(id, true).await.unwrap();
            }
        }
        assert_eq!(drive.attributes(id).unwrap().size, model.len() as u64);
        assert!(file.read(0, 16 * MIB).await.unwrap() == model[..model.len().min(16 * MIB)], "step {step}");
    }
    assert_eq!(drive.attributes(id).unwrap().epoch, 0);
}

#[tokio::test(start_paused = true)]
async fn reads_and_changes_cost_only_the_generations_that_they_touch() {
    let home = Home::new(4).await;
    let data = random_bytes(1, 16 * MIB);
    home.put(0, "f", data.clone()).await;
    home.settle().await;
    home.cluster.wire().reset_traffic();
    let file = home.drive(1).open(home.tree(1)["f"].id, true).await.unwrap();
    assert_eq!(file.read(10 * MIB as u64, 100).await.unwrap(), data[10 * MIB..][..100]);
    assert!(home.cluster.wire().traffic().bytes < 3 * MIB as u64);
    let written = home.cluster.files(2).bytes_written();
    file.write(10 * MIB as u64, b"changed").await.unwrap();
    file.commit().await.unwrap();
    home.settle().await;
    assert!(home.cluster.files(2).bytes_written() - written < 2 * MIB as u64);
    assert!(home.get(3, "f").await.unwrap() == [&data[..10 * MIB], b"changed", &data[10 * MIB + 7..]].concat());
}

#[tokio::test(start_paused = true)]
async fn a_write_that_cannot_be_kept_fails_and_the_old_content_survives() {
    let home = Home::unpaired(1, &[1 << 30]).await;
    home.cluster.files(0).set_capacity(Some(6 * MIB as u64));
    home.put(0, "f", random_bytes(1, MIB)).await;
    let file = home.drive(0).open(home.tree(0)["f"].id, true).await.unwrap();
    file.set_size(0).await.unwrap();
    assert_eq!(file.write(0, &random_bytes(2, 6 * MIB)).await, Err(DriveError::Full));
    assert_eq!((file.write(0, b"x").await, file.commit().await), (Err(DriveError::Full), Err(DriveError::Full)));
    assert_eq!(home.get(0, "f").await.unwrap(), random_bytes(1, MIB));
    home.put(0, "g", random_bytes(3, 4 * MIB)).await;
}

#[tokio::test(start_paused = true)]
async fn a_small_device_can_write_more_than_it_holds() {
    let home = Home::new(4).await;
    home.cluster.files(0).set_capacity(Some(4 * MIB as u64));
    for number in 0..16 {
        home.put(0, &number.to_string(), random_bytes(number, MIB / 2)).await;
    }
    home.settle().await;
    assert!(home.drive(3).status().await.safe);
}

#[tokio::test(start_paused = true)]
async fn a_handle_keeps_its_file_and_never_brings_back_one_that_was_unlinked() {
    let home = Home::new(2).await;
    home.put(0, "f", "old").await;
    home.put(0, "g", "old").await;
    home.settle().await;
    let f = home.drive(0).open(home.tree(0)["f"].id, true).await.unwrap();
    let g = home.drive(0).open(home.tree(0)["g"].id, true).await.unwrap();
    home.put(1, "f", "theirs").await;
    home.remove(0, "g").await.unwrap();
    home.settle().await;
    assert_ne!(home.tree(0)["f"].epoch, f.attributes().epoch);
    for file in [f, g] {
        file.write(3, b"er").await.unwrap();
        file.commit().await.unwrap();
        assert_eq!(file.read(0, 9).await.unwrap(), "older");
    }
    home.settle().await;
    assert_eq!(home.shown().await, ["f=theirs", "f.conflict=older"]);
}

#[tokio::test(start_paused = true)]
async fn a_change_outlives_the_process_and_a_loss_of_power_leaves_the_old_or_the_new() {
    let mut outcomes = std::collections::BTreeSet::new();
    for seed in 0..24 {
        let mut home = Home::unpaired(1, &[1 << 30]).await;
        home.put(0, "f", random_bytes(1, 5000)).await;
        home.start(0).await;
        assert_eq!(home.get(0, "f").await.unwrap(), random_bytes(1, 5000));
        home.drive(0).sync().await.unwrap();
        home.put(0, "f", random_bytes(2, 6000)).await;
        home.kill(0).await;
        home.cluster.files(0).crash(seed);
        home.start(0).await;
        let found = home.get(0, "f").await.unwrap();
        assert!(found == random_bytes(1, 5000) || found == random_bytes(2, 6000));
        outcomes.insert(found.len());
    }
    assert!(outcomes.contains(&5000));
}
