use rand::{Rng, SeedableRng};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_device_is_shut_out_everywhere_says_so_and_can_pair_again() {
    let (mut cluster, mut devices) = family(3).await;
    devices[0].unpair(&devices[1].key()).await.unwrap();
    assert_eq!(paired(&devices[0]), "d2");
    pass(SECOND).await;
    restart(&mut cluster, &mut devices, 1).await;
    assert_eq!(all_paired(&devices), ["d2", "", "d0"]);
    assert!(devices[1].list().shut_out_by.is_some());

    join(&devices, 1, 2).await;
    assert_eq!(all_paired(&devices), ["d1 d2", "d0 d2", "d0 d1"]);
    assert_eq!(devices[1].list().shut_out_by, None);
}

#[tokio::test(start_paused = true)]
async fn a_removal_reaches_one_that_was_away_and_beats_what_the_removed_did_meanwhile() {
    let (mut cluster, mut devices) = family(3).await;
    cluster.wire().partition(&[0]);
    devices[0].unpair(&devices[2].key()).await.unwrap();
    // It takes a new name, and even pairs afresh with a member that has not heard.
    cluster.start(2).await;
    devices[2] = cluster.start_devices(2, "new").await;
    join(&devices, 2, 1).await;
    assert!(paired(&devices[1]).ends_with("new"));
    restart(&mut cluster, &mut devices, 0).await;
    cluster.wire().heal();
    pass(REDIAL).await;
    assert_eq!(all_paired(&devices), ["d1", "d0", ""]);
}

#[tokio::test(start_paused = true)]
async fn a_removed_device_does_not_return_in_the_company_of_a_newcomer() {
    let (_cluster, devices) = strangers(3).await;
    join(&devices, 0, 1).await;
    devices[0].unpair(&devices[1].key()).await.unwrap();
    pass(5 * SECOND).await;
    join(&devices, 1, 2).await;
    join(&devices, 2, 0).await;
    pass(REDIAL).await;
    assert_eq!(all_paired(&devices), ["d2", "", "d0"]);
}

#[tokio::test(start_paused = true)]
async fn a_member_that_missed_a_second_pairing_does_not_undo_it() {
    let (mut cluster, mut devices) = family(3).await;
    devices[0].unpair(&devices[2].key()).await.unwrap();
    pass(5 * SECOND).await;
    cluster.kill(1).await;
    join(&devices, 2, 0).await;
    cluster.kill(0).await;
    restart(&mut cluster, &mut devices, 1).await;
    pass(REDIAL).await;
    assert_eq!(paired(&devices[2]), "d0? d1?");
    restart(&mut cluster, &mut devices, 0).await;
    assert_eq!(all_paired(&devices), ["d1 d2", "d0 d2", "d0 d1"]);
}

#[tokio::test(start_paused = true)]
async fn a_device_unpairs_itself_even_with_the_others_away() {
    let (mut cluster, mut devices) = family(3).await;
    devices[2].unpair(&devices[2].key()).await.unwrap();
    pass(SECOND).await;
    assert_eq!(all_paired(&devices), ["d1", "d0", ""]);

    cluster.kill(0).await;
    devices[1].unpair(&devices[1].key()).await.unwrap();
    restart(&mut cluster, &mut devices, 1).await;
    restart(&mut cluster, &mut devices, 0).await;
    assert_eq!(all_paired(&devices), ["", "", ""]);
    join(&devices, 1, 0).await;
    assert_eq!(all_paired(&devices), ["d1", "d0", ""]);
}

#[tokio::test(start_paused = true)]
async fn removals_amid_random_cuts_and_restarts_converge() {
    for seed in 0..12 {
        let (mut cluster, mut devices) = family(6).await;
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let mut pick = |count: usize| rng.next_u32() as usize % count;
        let mut doomed = vec![3, 4, 5];
        while let Some(last) = doomed.last().copied() {
            match pick(5) {
                0 => cluster.wire().partition(&[pick(6), pick(6), pick(6)]),
                1 => cluster.wire().heal(),
                2 => restart(&mut cluster, &mut devices, pick(6)).await,
                3 => pass(SECOND * pick(40) as u32).await,
                _ => devices[pick(3)].unpair(&devices[last].key()).await.map(|()| _ = doomed.pop()).unwrap(),
            }
        }
        cluster.wire().heal();
        pass(2 * REDIAL).await;
        assert_eq!(all_paired(&devices), ["d1 d2", "d0 d2", "d0 d1", "", "", ""], "seed {seed}");
    }
}
