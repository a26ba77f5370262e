//! The handshake that turns a link between two members into their one channel.

use std::sync::Arc;
use std::time::Duration;

use skep_coding::PublicKey;
use skep_host::channel::{Channel, CloseOnDrop};
use skep_host::refusal::refuse;
use skep_host::world::Link;
use skep_proto::device::{Answer, Ask, Hello, answer, ask};
use skep_proto::wire::{Refusal, refusal::Reason, reply, request};
use tokio::time::sleep;

use super::state::{Linked, State};
use super::{DeviceManager, Trouble};

/// Two links that open within this time were dialled at once. A later one means that its dialler has lost the first.
const AT_ONCE: Duration = Duration::from_secs(3);
/// Just after a pairing, this device has yet to learn which bans on it were lifted.
const JUST_PAIRED: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);

pub(super) fn request(body: ask::Body) -> request::Body {
    request::Body::Device(Ask { body: Some(body) })
}

impl DeviceManager {
    fn hello(&self) -> Hello {
        Hello { versions: self.versions.clone(), run: self.run }
    }

    /// Says hello to the member on `link`, and closes the link unless it becomes the channel.
    pub(super) async fn say_hello(self: &Arc<Self>, link: Link) {
        let key = link.remote_key();
        let mut guard = CloseOnDrop(Some(link.clone()));
        // A large request may follow the answer at once.
        link.admit();
        let channel = Channel::new(link, true, self.host.settings.request_timeout);
        let answer = channel.call(request(ask::Body::Hello(self.hello()))).await;
        let Ok(reply::Body::Device(Answer { body: Some(answer) })) = answer else { return };
        self.update(|state| match answer {
            _ if !state.saved.register.is_member(&key) => {}
            answer::Body::Hello(hello) => {
                if self.agree_on_version(state, &key, &hello) && self.install(state, channel, hello.run) {
                    guard.0 = None;
                }
            }
            answer::Body::ShutOut(bans) => self.hear_of_bans(state, &key, &bans),
            answer::Body::Left(_) => self.ban(state, key),
            answer::Body::NotPaired(_) => _ = state.troubles.insert(key, Trouble::NotPairedThere),
            answer::Body::LoweredVersion(_) => _ = state.troubles.insert(key, Trouble::LoweredVersion),
        });
    }

    pub(super) fn answer_hello(self: &Arc<Self>, link: Link, hello: &Hello) -> Result<answer::Body, Refusal> {
        let key = link.remote_key();
        self.update(|state| {
            self.keep_promise(state, &key);
            Ok(match state.saved.register.get(&key).filter(|_| key != self.key) {
                None if state.saved.left.contains(&key) => answer::Body::Left(true),
                None => answer::Body::NotPaired(true),
                Some(entry) if !entry.is_member() => answer::Body::ShutOut(entry.ban_digests()),
                Some(_) => {
                    if !self.agree_on_version(state, &key, hello) {
                        return Ok(answer::Body::LoweredVersion(true));
                    }
                    if !self.install(state, Channel::new(link, false, self.host.settings.request_timeout), hello.run) {
                        return Err(refuse(Reason::Other, "the two devices are linked already"));
                    }
                    answer::Body::Hello(self.hello())
                }
            })
        })
    }

    pub(super) fn ban(&self, state: &mut State, key: PublicKey) {
        state.promises.remove(&key);
        state.saved.register.entry(key).bans.insert(self.host.random());
    }

    /// A member that has not heard of a later pairing names only bans that were lifted.
    fn hear_of_bans(&self, state: &mut State, from: &PublicKey, digests: &[u8]) {
        let saved = &mut state.saved;
        let is_just_paired = state.last_pairing.is_some_and(|when| when.elapsed() < JUST_PAIRED);
        if is_just_paired || saved.register.entry(self.key).has_lifted(digests) {
            state.troubles.insert(*from, Trouble::NotPairedThere);
        } else {
            saved.shut_out_by = saved.register.get(from).map(|entry| entry.about.name.clone());
            saved.register.keep_only(&self.key);
            // If it is restored from a backup and calls, it must hear that the two have parted.
            saved.left.insert(*from);
        }
    }

    /// Records the highest common version, unless it is below one that both devices have spoken before.
    fn agree_on_version(&self, state: &mut State, key: &PublicKey, hello: &Hello) -> bool {
        let register = &mut state.saved.register;
        let floor = register.entry(*key).version.min(register.entry(self.key).version);
        let Some(version) = self.common_version(&hello.versions).filter(|version| *version >= floor) else {
            state.troubles.insert(*key, Trouble::LoweredVersion);
            return false;
        };
        for key in [*key, self.key] {
            let recorded = &mut register.entry(key).version;
            *recorded = version.max(*recorded);
        }
        true
    }

    /// Of two links dialled at once, both ends keep the one from the lower key. Otherwise the newer one wins.
    fn install(self: &Arc<Self>, state: &mut State, channel: Arc<Channel>, run: u64) -> bool {
        let key = channel.link.remote_key();
        if let Some(Linked { channel: old, run: old_run }) = state.channels.get(&key) {
            let is_rival =
                *old_run == run && old.dialled_here != channel.dialled_here && old.opened.elapsed() < AT_ONCE;
            if old.link.id() == channel.link.id() || is_rival && old.dialled_here == (self.key < key) {
                return false;
            }
            old.link.close();
        }
        channel.link.admit();
        channel.link.trust();
        state.troubles.remove(&key);
        state.channels.insert(key, Linked { channel: channel.clone(), run });
        self.host.spawn(self.clone().run_channel(channel));
        true
    }

    async fn run_channel(self: Arc<Self>, channel: Arc<Channel>) {
        let key = channel.link.remote_key();
        let _close = CloseOnDrop(Some(channel.link.clone()));
        tokio::select! {
            biased;
            () = channel.link.closed() => {}
            () = self.tell_register(&key, &channel) => {}
        }
        self.update(|state| state.channel_with_id(&key, channel.link.id()).map(|_| state.channels.remove(&key)));
    }

    /// Sends the register now and at every change, but never one in which `key` is banned.
    async fn tell_register(&self, key: &PublicKey, channel: &Channel) {
        let mut told = None;
        loop {
            let news = self.until(|state| {
                let register = &state.saved.register;
                (register.is_member(key) && told.as_ref() != Some(register)).then(|| register.clone())
            });
            let register = news.await;
            let request = request(ask::Body::Register(register.encode()));
            match channel.tell(request, self.host.settings.request_timeout).await {
                Ok(()) => told = Some(register),
                Err(_) => sleep(RETRY).await,
            }
        }
    }
}
