//! The two ends on a modelled link, under virtual time.

mod link;
mod relay;

use std::time::Duration;

use bytes::Bytes;
use skep_coding::seal::{ContentKey, HopKey};
use tokio::time::Instant;

use self::link::{Link, Run, noise};
use super::packet::{DATAGRAM_BYTES, Header, Keys};
use super::receiver::{Outcome, Receiver};
use super::sender::Sender;

const MS: Duration = Duration::from_millis(1);

fn keys(hop: &[u8]) -> Keys {
    Keys { hop: HopKey::new(hop), content: ContentKey::new(b"content") }
}

#[test]
fn a_clean_link_needs_no_repair_and_under_eight_percent() {
    let run = Run::new(Link::default(), 1).carry(4);
    assert_eq!(run.sender.repairs, 0);
    assert!(run.overhead() < 1.08 && run.longest <= DATAGRAM_BYTES, "{}", run.overhead());
    assert!(run.utilisation() > 0.8, "{}", run.utilisation());
}

#[test]
fn losses_cost_little_more_than_themselves() {
    for (seed, loss) in [(1, 0.01), (2, 0.05), (3, 0.1), (4, 0.1), (5, 0.2)] {
        let run = Run::new(Link { loss, ..Link::default() }, seed).carry(6);
        println!("{loss}: sent {:.3}, used {:.2}", run.overhead(), run.utilisation());
        assert!(run.overhead() < 1.08 / (1.0 - loss) && run.longest == DATAGRAM_BYTES, "{loss}: {}", run.overhead());
        assert!(run.utilisation() > 0.5 * (1.0 - loss), "{loss}: {}", run.utilisation());
        // With a queue it errs on the low side, which only makes it back off sooner.
        assert!((0.6 * loss..loss + 0.02).contains(&run.sender.congestion.own_loss()), "{loss}");
    }
}

#[test]
fn a_slow_link_is_not_swamped_whatever_its_buffer() {
    for (buffer, loss, megabytes) in [(1000 * MS, 0.0, 3), (1000 * MS, 0.1, 3), (3 * MS, 0.0, 3), (3 * MS, 0.1, 20)] {
        let run = Run::new(Link { bytes_per_sec: 1e6, buffer, loss, ..Link::default() }, 1).carry(megabytes);
        println!(
            "{buffer:?} {loss}: overflowed {:.3}, queue {:?}, used {:.2}",
            run.overflow(),
            run.longest_queue,
            run.utilisation()
        );
        // A buffer of three packets hardly shows as delay, and its overflow hides among the link's own losses.
        let most = if buffer == 3 * MS && loss > 0.0 { 0.15 } else { 0.02 };
        assert!(run.overflow() < most && run.longest_queue < 40 * MS && run.utilisation() > 0.5, "{buffer:?} {loss}");
    }
}

#[test]
fn a_tcp_flow_beside_it_keeps_a_fair_part() {
    for buffer in [3 * MS, 10 * MS, 100 * MS] {
        let run = Run::new(Link { buffer, has_tcp: true, ..Link::default() }, 1).carry(4);
        println!("{buffer:?}: TCP had {:.2}, coded {:.2}", run.tcp_share(), run.utilisation());
        assert!(run.tcp_share() > 0.25, "{buffer:?}: {}", run.tcp_share());
    }
}

#[test]
fn reordered_and_repeated_datagrams_change_nothing() {
    let run = Run::new(Link { loss: 0.05, jitter: 3 * MS, repeats: 0.2, ..Link::default() }, 1).carry(2);
    assert!(run.ignored > 300, "{}", run.ignored);
}

#[test]
fn it_stops_sending_and_gives_up_when_nothing_is_delivered() {
    let mut run = Run::new(Link::default(), 1).carry(1);
    run.link.loss = 1.0;
    let sent = run.datagrams;
    let began = run.now;
    assert!(!run.try_carry(2));
    assert!(run.datagrams - sent < 300 && run.now - began < 2000 * MS, "{}", run.datagrams - sent);
    let mut blocked = Run::new(Link { loss: 1.0, ..Link::default() }, 1);
    assert!(!blocked.try_carry(1) && blocked.datagrams < 20 && blocked.longest < 32);
}

/// The first pieces of a transfer, from a sender that knows its path.
fn first_pieces(data: &Bytes, receiver: &mut Receiver, now: Instant) -> (Sender, Vec<Bytes>) {
    let mut sender = Sender::new(keys(b"hop"), 7, [0; 32], now);
    let mut out = Vec::new();
    assert!(sender.push(receiver.expect(data.len()), data.clone()));
    sender.poll(now, 99, &mut out);
    deliver(receiver, &out.remove(0).into(), now);
    let report = Bytes::from(receiver.report(now).unwrap());
    assert!(sender.receive(Header::read(&report).unwrap(), &report, now));
    assert!(!sender.receive(Header::read(&report).unwrap(), &report, now));
    sender.poll(now, 99, &mut out);
    (sender, out.into_iter().map(Bytes::from).collect())
}

fn deliver(receiver: &mut Receiver, datagram: &Bytes, now: Instant) -> Outcome {
    Header::read(datagram).map_or(Outcome::Ignored, |header| receiver.receive(header, datagram, now))
}

#[test]
fn altered_replayed_and_foreign_datagrams_get_no_reply() {
    let now = Instant::now();
    let data = noise(1, 2000);
    let mut receiver = Receiver::new(keys(b"hop"), 7, now);
    let mut stranger = Receiver::new(keys(b"other"), 7, now);
    let (_, pieces) = first_pieces(&data, &mut receiver, now);
    assert_eq!(deliver(&mut receiver, &pieces[0], now), Outcome::Taken);
    receiver.report(now + 9 * MS).unwrap();

    let flipped = (0..pieces[1].len()).map(|at| {
        let mut altered = pieces[1].to_vec();
        altered[at] ^= 1 << (at % 8);
        Bytes::from(altered)
    });
    let cut = (0..pieces[1].len()).map(|length| pieces[1].slice(..length));
    for datagram in flipped.chain(cut).chain([pieces[0].clone()]) {
        assert_eq!(deliver(&mut receiver, &datagram, now), Outcome::Ignored);
    }
    assert_eq!(deliver(&mut stranger, &pieces[1], now), Outcome::Ignored);
    assert_eq!((receiver.report_due(), stranger.report_due()), (None, None));
    assert_eq!(deliver(&mut receiver, &pieces[1], now), Outcome::Ended(0, Some(data)));
}
