//! A relay has the keys of its two hops, and not that of the content.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_coding::linear::{self, Row};

use super::super::packet::{self, Body, Encoding, Piece};
use super::*;

struct Relay {
    heard: Vec<Piece>,
    rng: ChaCha8Rng,
    sent: u32,
}

impl Relay {
    /// With all the pieces of a short transfer.
    fn hearing(data: &Bytes, now: Instant) -> Relay {
        let (_, datagrams) = first_pieces(data, &mut Receiver::new(keys(b"hop"), 7, now), now);
        let pieces = datagrams.iter().filter_map(|datagram| match packet::decode(&HopKey::new(b"hop"), datagram)? {
            Body::Piece(piece) => Some(piece),
            _ => None,
        });
        Relay { heard: pieces.collect(), rng: ChaCha8Rng::seed_from_u64(1), sent: 0 }
    }

    fn recombine(&mut self) -> Piece {
        let rows: Vec<Row> = self.heard.iter().map(Piece::row).collect();
        let mut factors = vec![0; self.heard.len()];
        self.rng.fill_bytes(&mut factors);
        let combine = |part: fn(&Row) -> &[u8]| linear::combine(&factors, &rows.iter().map(part).collect::<Vec<_>>());
        Piece {
            encoding: Encoding::Coded(combine(|row| &row.coefficients)),
            sealed: combine(|row| &row.fragment).into(),
            ..self.heard[0].clone()
        }
    }

    fn forward(&mut self, piece: Piece) -> Bytes {
        self.sent += 1;
        packet::encode(&HopKey::new(b"second hop"), 8, self.sent, &Body::Piece(piece)).into()
    }
}

fn far_end(data: &Bytes, now: Instant) -> Receiver {
    let mut receiver = Receiver::new(keys(b"second hop"), 8, now);
    receiver.expect(data.len());
    receiver
}

#[test]
fn a_relay_recombines_what_it_cannot_read() {
    let now = Instant::now();
    let data = noise(1, 11_000);
    let mut relay = Relay::hearing(&data, now);
    let mut receiver = far_end(&data, now);
    assert!(
        relay.heard.len() == 10
            && relay.heard.iter().all(|piece| !piece.sealed.windows(8).any(|bytes| *bytes == data[..8]))
    );
    // Combinations of combinations.
    relay.heard = (0..11).map(|_| relay.recombine()).collect();
    let outcomes = (0..10).map(|_| {
        let piece = relay.recombine();
        deliver(&mut receiver, &relay.forward(piece), now)
    });
    assert_eq!(outcomes.last(), Some(Outcome::Ended(0, Some(data))));
}

#[test]
fn a_corrupt_combination_is_never_delivered() {
    let now = Instant::now();
    let data = noise(1, 11_000);
    for (corrupt_every, delivered) in [(1000, Some(data.clone())), (5, None)] {
        let mut relay = Relay::hearing(&data, now);
        let mut receiver = far_end(&data, now);
        let ending = (0..100).find_map(|count| {
            let mut piece = relay.recombine();
            if count % corrupt_every == 0 {
                piece.sealed = [&[!piece.sealed[0]], &piece.sealed[1..]].concat().into();
            }
            Some((count, deliver(&mut receiver, &relay.forward(piece), now)))
                .filter(|(_, outcome)| *outcome != Outcome::Taken)
        });
        assert!(matches!(ending, Some((19.., Outcome::Ended(0, bytes))) if bytes == delivered));
    }
}
