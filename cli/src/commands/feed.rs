//! `skep feed`.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use futures::{StreamExt, stream};
use serde_json::json;
use skep_client::{Client, ClientError};
use skep_coding::{Chunk, Feed, Owner, Reference, SecretKey, keccak256};
use skep_protocol::{ReadOptions, UploadOptions};

use super::{get, put};
use crate::{Global, input, key, output, units, update};

/// How many indices a writer tries while others keep taking them.
const ATTEMPTS: usize = 16;
/// How many indices before a new update are looked at for gaps.
const GAP_WINDOW: u64 = 64;
const LOOKUPS_AT_ONCE: usize = 16;
/// A payload of these sizes would be taken for a time and a reference.
const AMBIGUOUS_SIZES: [u64; 2] = [40, 72];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a file or folder as a feed's next update
    Publish(Publish),
    /// Read a feed's latest update, or an earlier one
    Read(Read),
    /// Show a feed's latest index, and the reference of its manifest
    Info(FeedName),
}

#[derive(clap::Args)]
pub struct Publish {
    /// 64 hex digits, or a name, which is hashed
    #[arg(value_parser = Topic::parse)]
    topic: Topic,
    /// The file or folder, or - for standard input
    #[arg(required_unless_present = "reference")]
    path: Option<PathBuf>,
    /// Publish something that is already stored
    #[arg(long, value_name = "REF", conflicts_with_all = ["path", "index", "no_index", "error"])]
    reference: Option<String>,
    /// The file with the signing key, as 64 hex digits [default: feed.key in the data directory, made if need be]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    #[command(flatten)]
    storage: put::StorageArgs,
}

#[derive(clap::Args)]
pub struct FeedName {
    /// The address of the publisher's key, as `skep feed publish` prints it
    #[arg(value_parser = crate::input::pasted::<Owner>)]
    owner: Owner,
    /// 64 hex digits, or a name, which is hashed
    #[arg(value_parser = Topic::parse)]
    topic: Topic,
}

#[derive(clap::Args)]
pub struct Read {
    #[command(flatten)]
    name: FeedName,
    /// The update's number, from 0 [default: the latest]
    #[arg(long, value_name = "N")]
    index: Option<u64>,
    #[command(flatten)]
    reading: get::ReadArgs,
}

#[derive(Clone)]
struct Topic {
    text: String,
    bytes: [u8; 32],
}

impl Topic {
    fn parse(text: &str) -> Result<Topic, &'static str> {
        if text.is_empty() {
            return Err("a topic cannot be empty");
        }
        let mut bytes = [0; 32];
        if hex::decode_to_slice(key::without_0x(text), &mut bytes).is_err() {
            bytes = keccak256(&[text.as_bytes()]);
        }
        Ok(Topic { text: text.into(), bytes })
    }

    fn feed(&self, owner: Owner) -> Feed {
        Feed { owner, topic: self.bytes.into() }
    }
}

pub async fn run(command: Command, global: &Global) -> Result<()> {
    let client = global.client()?;
    match command {
        Command::Publish(args) => publish(&client, args, global).await,
        Command::Read(args) => {
            let update = update::find(&client, &args.name.topic.feed(args.name.owner), args.index).await?;
            get::Reader::new(&client, &args.reading, global.json).update(update).await
        }
        Command::Info(name) => {
            let feed = name.topic.feed(name.owner);
            describe(&feed, update::latest_index(&client, &feed).await?, None, global.json)
        }
    }
}

async fn publish(client: &Client, args: Publish, global: &Global) -> Result<()> {
    let key_file = match &args.key {
        Some(path) => key::read(path)?,
        None => key::default_in(&global.data_dir()?, global.json)?,
    };
    let feed = args.topic.feed(key_file.key.public().owner());
    let mut options = UploadOptions::default();
    options.level = args.storage.level;
    let (reference, payload, skipped) = match &args.path {
        Some(path) => {
            let content = put::Content::open(path, &args.storage, global.json).await?;
            let stored = content.store(client, options.clone(), global.json).await?;
            output::note_unless(global.json, &stored.safety(args.storage.level));
            let reference = stored.uploaded.reference;
            let payload = if stored.files.is_none() && AMBIGUOUS_SIZES.contains(&stored.uploaded.size) {
                pointer_to(reference)?
            } else {
                let root = client.chunk(reference.address).await.context("cannot read back what was stored")?;
                root.context("what was stored is already gone")?
            };
            (reference, payload, stored.skipped)
        }
        None => {
            let reference = input::reference(&args.reference.unwrap_or_default())?;
            // Readers would take a reference that leads nowhere for the content itself.
            client.download(reference, &ReadOptions::default(), None).await.context("cannot publish the reference")?;
            if reference.key.is_some() {
                output::note(
                    "warning: the update holds the reference's key, so whoever knows the feed can decrypt it.",
                );
            }
            (reference, pointer_to(reference)?, None)
        }
    };

    options.name = format!("feed {}", args.topic.text);
    // Before the update, so that a failure never follows a publication and invites a second one.
    if !matches!(client.chunk(update::manifest_of(&feed)?.address).await, Ok(Some(_))) {
        client.put_feed_manifest(&feed, &options).await.context("cannot store the feed's manifest")?;
    }
    output::waiting("Waiting for another writer", key_file.lock()).await?;
    let index = output::waiting("Publishing", append(client, &key_file.key, &feed, &payload, options.clone())).await?;
    match output::waiting("Looking for gaps", fill_gaps(client, &key_file.key, &feed, index, &payload, options)).await {
        Ok(filled) if filled > 0 && !global.json => output::note(&format!(
            "{} missing before it, which would have hidden it from Bee's clients. This update stands there too now.",
            units::count_irregular(filled, "update was", "updates were"),
        )),
        Ok(_) => {}
        Err(error) => output::note(&format!("warning: cannot make sure that the feed has no gap: {error}")),
    }
    let published = json!({ "reference": reference, "skipped": skipped.unwrap_or_default() });
    describe(&feed, Some(index), Some(published), global.json)
}

/// The payload that names its content: the time, and then the reference.
fn pointer_to(reference: Reference) -> Result<Chunk> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let payload = [&now.to_be_bytes()[..], &reference.to_bytes()].concat();
    Ok(Chunk::content([&(payload.len() as u64).to_le_bytes()[..], &payload].concat().into())?)
}

/// Signs `payload` into the first free index, and returns that.
async fn append(
    client: &Client,
    key: &SecretKey,
    feed: &Feed,
    payload: &Chunk,
    mut options: UploadOptions,
) -> Result<u64> {
    let name = options.name.clone();
    let mut taken = None;
    for _ in 0..ATTEMPTS {
        let latest = update::latest_index(client, feed).await?.max(taken);
        let index = latest.map_or(Some(0), |index| index.checked_add(1)).context("the feed is full")?;
        options.name = format!("{name} #{index}");
        match client.put_update(key, &Chunk::single_owner(key, &feed.update_id(index), payload)?, &options).await {
            Ok(()) => return Ok(index),
            Err(ClientError::Refused { status: 409, .. }) => taken = Some(index),
            Err(error) => {
                return Err(error).context(format!("update {index} is not confirmed: look with `skep feed info`"));
            }
        }
    }
    bail!("another writer with this key took the next index {ATTEMPTS} times running: try again when it has finished")
}

/// Signs `payload` into the indices shortly before `latest` that no node has, and returns how many those were.
async fn fill_gaps(
    client: &Client,
    key: &SecretKey,
    feed: &Feed,
    latest: u64,
    payload: &Chunk,
    mut options: UploadOptions,
) -> Result<u64> {
    let look = async |index| matches!(client.chunk(feed.update_address(index)).await, Ok(None)).then_some(index);
    let looks = stream::iter(latest.saturating_sub(GAP_WINDOW)..latest).map(look).buffered(LOOKUPS_AT_ONCE);
    let gaps: Vec<Option<u64>> = looks.collect().await;
    let name = options.name.clone();
    let mut filled = 0;
    for index in gaps.into_iter().flatten() {
        options.name = format!("{name} #{index}");
        client.put_update(key, &Chunk::single_owner(key, &feed.update_id(index), payload)?, &options).await?;
        filled += 1;
    }
    Ok(filled)
}

/// `published` holds the fields that `publish` adds to the JSON.
fn describe(feed: &Feed, index: Option<u64>, published: Option<serde_json::Value>, json: bool) -> Result<()> {
    let topic = hex::encode(&feed.topic);
    let manifest = update::manifest_of(feed)?;
    let rows = [
        ("owner", feed.owner.to_string()),
        ("topic", topic.clone()),
        ("index", index.map_or("none: the feed has no updates".into(), |index| index.to_string())),
        ("manifest", manifest.to_string()),
    ];
    let mut value = published.unwrap_or(json!({}));
    value["owner"] = json!(feed.owner);
    value["topic"] = json!(topic);
    value["index"] = json!(index);
    value["manifest"] = json!(manifest);
    output::result(json, &value, output::facts(rows))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_topic_is_its_digits_or_the_keccak_256_of_its_name() {
        let abc = "4e03657aea45a94fc7d47ba826c8d667c0d1e6e33a64a036ec44f58fa12d6c45";
        for text in ["abc", abc, &format!("0x{}", abc.to_uppercase())] {
            assert_eq!(hex::encode(Topic::parse(text).unwrap().bytes), abc);
        }
        assert!(Topic::parse("").is_err());
    }
}
