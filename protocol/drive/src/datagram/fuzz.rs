//! A session in which a paired device may send anything.

use std::time::Duration;

use bytes::Bytes;

use skep_host::fields::Fields;
use tokio::time::Instant;

use super::packet::{Header, Keys, SEALED_BYTES};
use super::receiver::{Outcome, Receiver};
use super::sender::Sender;

/// Each step is a byte of choices and a count, and then perhaps so many bytes that are sent with the right MAC.
pub fn session(script: &[u8]) {
    let keys = || Keys::new(b"fuzz");
    let hop = keys().hop;
    let data = Bytes::from(vec![7; 80_000]);
    let mut now = Instant::now();
    let mut sender = Sender::new(keys(), 1, [0; 32], now);
    let mut receiver = Receiver::new(keys(), 1, now);
    assert!(sender.push(receiver.expect(data.len()), data.clone()));
    let mut script = Fields(script);
    while let Some([choice, count]) = script.take() {
        now += Duration::from_millis(u64::from(choice >> 3).pow(2));
        let mut datagrams = Vec::new();
        match choice & 7 {
            0 | 1 => _ = sender.poll(now, usize::from(count % 32), &mut datagrams),
            2 => datagrams.extend(receiver.report(now)),
            3 => _ = sender.poll(now, usize::from(count % 32), &mut Vec::new()),
            kind => {
                let mut forged = script.0.split_off(..usize::from(count)).unwrap_or_default().to_vec();
                forged.resize(forged.len() + if kind == 4 { SEALED_BYTES } else { 0 }, 0);
                let tag = Header::read(&forged).map(|header| hop.tag(header.nonce(), &forged));
                datagrams.push(forged.into_iter().chain(tag.into_iter().flatten()).collect());
            }
        }
        for datagram in datagrams.into_iter().map(Bytes::from) {
            let Some(header) = Header::read(&datagram) else { continue };
            sender.receive(header, &datagram, now);
            if let Outcome::Ended(_, Some(arrived)) = receiver.receive(header, &datagram, now) {
                assert!(arrived == data, "the data arrived changed");
            }
        }
    }
}
