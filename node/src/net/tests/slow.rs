//! Links that are slower than their traffic.

use tokio::time::Instant;

use super::*;

const LIMIT: u64 = 200_000;

fn limited() -> [Options; 2] {
    [
        Options { upload_limit: Some(LIMIT), ..Options::default() },
        Options { download_limit: Some(LIMIT), ..Options::default() },
    ]
}

async fn slow_pairs() -> Vec<Pair> {
    let [sender, receiver] = limited();
    let mut pairs = Vec::new();
    for address in [TCP, QUIC] {
        pairs.push(
            Pair::between(start_with(1, &[address], &sender), start(2, &[address], Timing::STANDARD).await).await,
        );
        pairs.push(
            Pair::between(start(1, &[address], Timing::STANDARD).await, start_with(2, &[address], &receiver)).await,
        );
    }
    pairs
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_request_overtakes_bulk_data_even_inside_a_frame() {
    for pair in slow_pairs().await {
        // More than the outbox and the requests in flight have room for.
        let bulk: Vec<_> = (0..12)
            .map(|_| {
                let link = pair.near.clone();
                tokio::spawn(async move { link.request(request(vec![0; 2_000_000])).await.unwrap().count().await })
            })
            .collect();
        soon(until(|| pair.far.last_progress().is_some())).await;
        assert_eq!(pair.ask("small").await.1.request, request("small"));
        bulk.iter().for_each(|task| task.abort());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_holds_and_the_sender_sees_the_progress_and_the_rate() {
    const BYTES: usize = 400_000;
    let checks = slow_pairs().await.into_iter().map(async |pair| {
        let began = Instant::now();
        drop(pair.ask(vec![0; BYTES]).await);
        // A lower bound, which no slowness of the machine can break.
        let least = Duration::from_secs_f64(0.95 * BYTES as f64 / LIMIT as f64);
        assert!(began.elapsed() > least, "{:?}", began.elapsed());
        assert!(pair.near.last_progress().unwrap() > began + least / 2);
        soon(until(|| pair.near.gauge().unwrap().send_rate.is_some())).await;
        assert!(pair.near.gauge().unwrap().send_rate.unwrap() < 2 * LIMIT);
    });
    futures::future::join_all(checks).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_cancelled_before_it_has_begun_is_never_sent() {
    let pair = slow_pairs().await.remove(0);
    let first = pair.near.request(request(vec![1; 200_000])).await.unwrap();
    drop(pair.near.request(request(vec![2; 100_000])).await.unwrap());
    let last = pair.near.request(request(vec![3; 50_000])).await.unwrap();
    for expected in [vec![1; 200_000], vec![3; 50_000]] {
        assert!(soon(pair.server.accept()).await.unwrap().request == request(expected));
    }
    assert_eq!(soon(first.chain(last).count()).await, 0);
}
