//! The cap on inbound connections that are still in a handshake or not yet admitted.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::transport::{Boxed, DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::{Multiaddr, Transport};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::Secured;

/// A quarter of the usual limit on open files.
const MOST_STRANGERS: usize = 256;

/// The connections, by age.
#[derive(Clone, Default)]
pub(crate) struct Strangers(Arc<Mutex<Slots>>);

#[derive(Default)]
struct Slots {
    /// What closes each connection, by the order of their coming.
    taken: BTreeMap<u64, CancellationToken>,
    entered: u64,
}

/// One of the [`MOST_STRANGERS`], given up on drop.
pub(crate) struct StrangerSlot {
    strangers: Strangers,
    id: u64,
}

impl Strangers {
    /// Makes room by closing the oldest. Refusing the newest would let a few idle sockets lock every member out.
    pub fn enter(&self, close: CancellationToken) -> StrangerSlot {
        let mut slots = self.0.lock();
        slots.entered += 1;
        let id = slots.entered;
        if slots.taken.len() >= MOST_STRANGERS
            && let Some((_, oldest)) = slots.taken.pop_first()
        {
            oldest.cancel();
        }
        slots.taken.insert(id, close);
        StrangerSlot { strangers: self.clone(), id }
    }
}

impl Drop for StrangerSlot {
    fn drop(&mut self) {
        self.strangers.0.lock().taken.remove(&self.id);
    }
}

/// A transport whose inbound handshakes each take a slot. The swarm cannot end one that it has begun.
pub(crate) struct HandshakeCap {
    pub inner: Boxed<Secured>,
    pub strangers: Strangers,
}

impl Transport for HandshakeCap {
    type Output = Secured;
    type Error = io::Error;
    type ListenerUpgrade = BoxFuture<'static, io::Result<Secured>>;
    type Dial = <Boxed<Secured> as Transport>::Dial;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        self.inner.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.inner.remove_listener(id)
    }

    fn dial(&mut self, address: Multiaddr, options: DialOpts) -> Result<Self::Dial, TransportError<io::Error>> {
        self.inner.dial(address, options)
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let event = ready!(Pin::new(&mut self.inner).poll(cx));
        Poll::Ready(event.map_upgrade(|handshake| {
            let evicted = CancellationToken::new();
            let slot = self.strangers.enter(evicted.clone());
            async move {
                let _slot = slot;
                evicted.run_until_cancelled(handshake).await.unwrap_or(Err(io::Error::other("its place was needed")))
            }
            .boxed()
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_remaining_stranger_makes_room() {
        let strangers = Strangers::default();
        let tokens: Vec<_> = (0..MOST_STRANGERS + 2).map(|_| CancellationToken::new()).collect();
        drop(strangers.enter(tokens[0].clone()));
        let _slots: Vec<_> = (1..tokens.len()).map(|id| strangers.enter(tokens[id].clone())).collect();
        let closed: Vec<_> = (0..tokens.len()).filter(|id| tokens[*id].is_cancelled()).collect();
        assert_eq!(closed, [1]);
    }
}
