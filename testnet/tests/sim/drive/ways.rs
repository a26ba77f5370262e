use skep_protocol::drive::DriveSetting;

use super::*;

const SIZE: usize = 3 * MIB;

/// Device 0 has everything, and device 1 nothing.
async fn reader_and_holder(ways: [Way; 2], loss: f64) -> Home {
    let mut home = Home::new(2).await;
    home.datagrams.set_loss(loss);
    home.ways = ways.into();
    home.drive(0).set(DriveSetting::Share(home.cluster.key(1).public(), Some(0))).await.unwrap();
    for index in 0..2 {
        home.start(index).await;
    }
    home.settle().await;
    home
}

/// The bytes of a new file that came coded, and that came over the stream.
async fn transfer(home: &Home, seed: u64) -> (u64, u64) {
    home.put(0, "f", random_bytes(seed, SIZE)).await;
    home.settle().await;
    let before = home.drive(1).transfers();
    assert!(home.get(1, "f").await.unwrap() == random_bytes(seed, SIZE));
    let after = home.drive(1).transfers();
    (after.coded_bytes - before.coded_bytes, after.stream_bytes - before.stream_bytes)
}

#[tokio::test(start_paused = true)]
async fn the_settings_of_both_devices_choose_the_way() {
    let coded = (SIZE as u64, 0);
    let streamed = (0, SIZE as u64);
    for (ways, loss, first, second) in [
        ([Way::Auto, Way::Auto], 0.0, coded, streamed),
        ([Way::Auto, Way::Auto], 0.1, coded, coded),
        ([Way::Auto, Way::Coded], 0.0, coded, coded),
        ([Way::Coded, Way::Auto], 0.0, coded, coded),
        ([Way::Coded, Way::Stream], 0.1, streamed, streamed),
        ([Way::Stream, Way::Coded], 0.1, streamed, streamed),
    ] {
        let home = reader_and_holder(ways, loss).await;
        assert_eq!([transfer(&home, 1).await, transfer(&home, 2).await], [first, second], "{ways:?} {loss}");
        assert_eq!(home.drive(0).transfers().repair_datagrams > 0, loss > 0.0 && first == coded);
    }
}

#[tokio::test(start_paused = true)]
async fn a_transfer_falls_back_to_the_stream_while_udp_is_blocked() {
    let home = reader_and_holder([Way::Coded; 2], 1.0).await;
    assert_eq!(transfer(&home, 1).await, (0, SIZE as u64));
    assert!(home.drive(0).transfers().datagram_bytes < 1000);
    home.datagrams.set_loss(0.0);
    pass(MINUTE).await;
    assert_eq!(transfer(&home, 2).await, (SIZE as u64, 0));

    home.put(0, "f", random_bytes(3, SIZE)).await;
    home.settle().await;
    let block_halfway = async {
        pass(Duration::from_millis(20)).await;
        home.datagrams.set_loss(1.0);
    };
    let ((read, took), ()) = tokio::join!(timed(home.get(1, "f")), block_halfway);
    assert!(read.unwrap() == random_bytes(3, SIZE) && took < Duration::from_secs(2), "{took:?}");
    assert!(home.drive(1).transfers().stream_bytes > SIZE as u64);
}

/// The figures in docs/datagrams.md.
#[tokio::test(start_paused = true)]
async fn each_operation_has_few_fixed_bytes() {
    let mut home = reader_and_holder([Way::Auto; 2], 0.0).await;
    // The least of a few tries leaves out what the storage network says meanwhile.
    let mut least = [u64::MAX; 4];
    for name in ["a", "b", "c"] {
        let data = random_bytes(name.as_bytes()[0].into(), 2400);
        let create = cost(&home, home.put(0, name, "")).await - name.len() as u64;
        let write = cost(&home, home.put(0, name, data)).await - name.len() as u64;
        let read = cost(&home, async { assert!(home.get(1, name).await.is_ok()) }).await - 2400;
        let mut restart = async |with_devices: bool| {
            home.kill(1).await;
            home.cluster.wire().reset_traffic();
            home.cluster.start(1).await;
            if with_devices {
                home.open(1).await;
            }
            pass(Duration::from_millis(200)).await;
            home.cluster.wire().traffic().bytes
        };
        let without = restart(false).await;
        let connect = restart(true).await - without;
        home.settle().await;
        least = std::array::from_fn(|at| least[at].min([connect, create, read, write][at]));
    }
    assert!(least.iter().zip([615, 479, 64, 546]).all(|(cost, most)| (1..=most).contains(cost)), "{least:?}");
}

async fn cost(home: &Home, operation: impl Future<Output = ()>) -> u64 {
    home.cluster.wire().reset_traffic();
    operation.await;
    pass(Duration::from_millis(900)).await;
    home.cluster.wire().traffic().bytes
}
