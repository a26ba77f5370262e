//! A drive that the first nodes share and write to, and what must then be true of it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::{join_all, try_join};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use skep_client::Client;
use tokio::time::sleep;

use super::content::Content;
use super::round::Round;
use super::waiting::{ask, client};
use super::{Acknowledged, COPIES, FEWEST_NODES};
use crate::checked::{Checked, ensure};
use crate::process::Testnet;

const DEVICES: usize = FEWEST_NODES;
const TOLERATE: usize = COPIES - 1;
const MOST_BYTES: usize = 80_000;
/// Each is read after every round, so beyond this the older ones are removed.
const KEPT: usize = 12;
const SAFETY_POLLS: usize = 10;
const SAFETY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
struct File {
    name: String,
    content: Content,
    device: usize,
    round: usize,
    /// The last round after which it was read.
    checked: usize,
}

pub(super) struct Drive<'a> {
    testnet: &'a Testnet,
    files: RefCell<Vec<File>>,
    /// The names that were removed in this round.
    removed: RefCell<BTreeSet<String>>,
    names_used: Cell<u64>,
}

impl<'a> Drive<'a> {
    pub async fn pair(testnet: &'a Testnet) -> Checked<Drive<'a>> {
        let first = client(testnet, 0)?;
        let addresses = ask(first.devices()).await?.addresses;
        let address = addresses.first().ok_or("node 0 has no address to pair at")?;
        for device in 1..DEVICES {
            try_join(pair_and_confirm(&first, None), pair_and_confirm(&client(testnet, device)?, Some(address)))
                .await?;
        }
        ask(first.drive_tolerate(TOLERATE)).await?;
        Ok(Drive { testnet, files: RefCell::default(), removed: RefCell::default(), names_used: Cell::new(0) })
    }

    /// Writes a new file, or removes one. The device is held to what it has synced, unless the round destroys its disk:
    /// then only to what it has reported safe.
    pub async fn write(&self, round: &Round, rng: &mut ChaCha8Rng, counts: &RefCell<Acknowledged>) -> Checked {
        let device = rng.random_range(0..DEVICES);
        // Its token ends with the process, so all these answers are about one disk.
        let client = client(self.testnet, device)?;
        if let Some(old) = self.take_for_removal(round, rng) {
            ask(client.drive_remove(old.name.as_bytes(), false)).await?;
            ask(client.drive_sync()).await?;
            self.removed.borrow_mut().extend((!round.destroys(device)).then_some(old.name));
            return Ok(());
        }
        let name = format!("file-{}", self.names_used.replace(self.names_used.get() + 1));
        let content = Content::draw(rng, MOST_BYTES);
        ask(client.drive_write(name.as_bytes(), None, content.stream())).await?;
        ask(client.drive_sync()).await?;
        if round.destroys(device) {
            wait_until_safe(&client).await?;
        }
        self.files.borrow_mut().push(File { name, content, device, round: round.number, checked: 0 });
        counts.borrow_mut().drive_files += 1;
        Ok(())
    }

    /// What is not yet as it should be after a round.
    pub async fn problems(&self, round: &Round) -> Vec<String> {
        let mut problems = Vec::new();
        for device in 0..DEVICES {
            let checked = self.check_device(device).await;
            problems.extend(checked.err().map(|cause| format!("the drive at node {device}: {cause}")));
        }
        let files = self.files.borrow().clone();
        let read = async |(index, file): (usize, &File)| {
            let reader = (index + round.number) % DEVICES;
            let Err(cause) = self.read(file, reader).await else {
                self.files.borrow_mut()[index].checked = round.number;
                return None;
            };
            let File { name, device, round, .. } = file;
            Some(format!("drive {name} (by node {device} in round {round}) cannot be read at node {reader}: {cause}"))
        };
        let unread = files.iter().enumerate().filter(|(_, file)| file.checked < round.number);
        problems.extend(join_all(unread.map(read)).await.into_iter().flatten());
        if problems.is_empty() {
            self.removed.borrow_mut().clear();
        }
        problems
    }

    /// Also removes the files that were never acknowledged, which may be incomplete for good.
    async fn check_device(&self, device: usize) -> Checked {
        let client = client(self.testnet, device)?;
        let entries = ask(client.drive_entries(b"", false)).await?;
        let listed: BTreeSet<String> = entries.iter().map(|it| String::from_utf8_lossy(&it.path.0).into()).collect();
        let expected: BTreeSet<String> = self.files.borrow().iter().map(|file| file.name.clone()).collect();
        if let Some(name) = self.removed.borrow().intersection(&listed).next() {
            return Err(format!("it still lists {name}, which was removed"));
        }
        for stray in listed.difference(&expected) {
            ask(client.drive_remove(stray.as_bytes(), false)).await?;
        }
        ensure(expected.is_subset(&listed), || {
            format!("it does not list {:?}", Vec::from_iter(expected.difference(&listed)))
        })?;
        let status = ask(client.drive_status()).await?.status;
        let online = status.devices.iter().filter(|device| device.online).count();
        if online < DEVICES || status.tolerate != TOLERATE {
            return Err(format!("it sees {online} of {DEVICES} devices, and is set to tolerate {}", status.tolerate));
        }
        let unreadable = status.unreadable.count;
        ensure(status.safe, || format!("{} files are not safe, and {unreadable} unreadable", status.not_safe.count))
    }

    /// Never one of this round, which has not been checked yet.
    fn take_for_removal(&self, round: &Round, rng: &mut ChaCha8Rng) -> Option<File> {
        let mut files = self.files.borrow_mut();
        let older = files.partition_point(|file| file.round < round.number);
        (files.len() > KEPT && older > KEPT / 4 && rng.random_bool(0.7))
            .then(|| files.remove(rng.random_range(0..older)))
    }

    async fn read(&self, file: &File, device: usize) -> Checked {
        file.content.compare(ask(client(self.testnet, device)?.drive_read(file.name.as_bytes(), None)).await?).await
    }
}

async fn pair_and_confirm(client: &Client, address: Option<&str>) -> Checked {
    let (comparison, pairing) = ask(client.pair(address)).await?;
    ask(client.answer_pairing(&comparison, true)).await?;
    ask(pairing.outcome()).await?.error.map_or(Ok(()), Err)
}

async fn wait_until_safe(client: &Client) -> Checked {
    for _ in 0..SAFETY_POLLS {
        if ask(client.drive_status()).await?.status.safe {
            return Ok(());
        }
        sleep(SAFETY_PAUSE).await;
    }
    Err("the drive is not safe".into())
}
