//! Nodes that do not send the chunks that they have.

use std::sync::Arc;

use skep_proto::wire::{Delivery, Reply, reply};

use super::Tamper;

fn changing(change: fn(&mut Delivery)) -> Tamper {
    Arc::new(move |reply: &mut Reply| {
        if let Some(reply::Body::Delivery(delivery)) = &mut reply.body {
            change(delivery);
        }
    })
}

/// Says of every chunk that it is absent.
pub(crate) fn withhold_chunks() -> Tamper {
    changing(|delivery| delivery.absent.extend(delivery.found.drain(..).map(|found| found.index)))
}

/// Sends other bytes for every chunk.
pub(crate) fn forge_chunks() -> Tamper {
    changing(|delivery| delivery.found.iter_mut().for_each(|found| found.data = vec![0x55; 64].into()))
}
