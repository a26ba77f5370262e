//! An upload keeps whatever it points to.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use skep_coding::{Chunk, Level, Reference, SecretKey, manifest};
use skep_proto::wire::{Refusal, Reply, refusal::Reason, reply};
use skep_protocol::world::{Note, Notebook, Shelf};
use skep_protocol::{Peer, RemoveError, State, UploadOptions};
use skep_testnet::sim::Cluster;

use crate::support::*;

const SOON: Duration = Duration::from_secs(20);

fn options(encrypt: bool) -> UploadOptions {
    let mut options = at_level(Level::Medium);
    options.encrypt = encrypt;
    options
}

async fn put_site(peer: &Peer, encrypt: bool) -> Reference {
    let mut upload = peer.begin_upload(options(encrypt));
    let mut builder = manifest::Builder::default();
    for (number, size) in [10, 30_000, 700_000].into_iter().enumerate() {
        let file = upload.add_file(stream::iter([Ok(random_bytes(number as u64, size))])).await.unwrap();
        builder.insert(format!("dir/{number}").as_bytes(), Some(file), &[]).unwrap();
    }
    upload.finish_with_manifest(builder).await.unwrap().reference
}

/// Sends a manifest of `entries` node by node, as Bee's clients do. Returns the nodes, the root last.
async fn put_nodes(peer: &Peer, entries: &[Reference], options: UploadOptions) -> Vec<Reference> {
    let mut builder = manifest::Builder::default();
    for (number, entry) in entries.iter().enumerate() {
        builder.insert(number.to_string().as_bytes(), Some(*entry), &[]).unwrap();
    }
    let mut saving = builder.save();
    let mut nodes = Vec::new();
    loop {
        let node = saving.next_node([0; 32]).unwrap().into();
        nodes.push(try_put(peer, &node, options.clone()).await.unwrap().reference);
        if saving.stored(nodes[nodes.len() - 1]) {
            return nodes;
        }
    }
}

/// A manifest that has `site` as an entry, and no other upload beside its root.
async fn derive(peer: &Peer, site: Reference, options: UploadOptions) -> Reference {
    let nodes = put_nodes(peer, &[site], options).await;
    peer.remove(nodes[0].address).await.unwrap();
    nodes[1]
}

async fn assert_whole(cluster: &Cluster, reference: Reference) {
    pass(SOON).await;
    let health = health(cluster, reference).await;
    assert!(health.state == State::Healthy && health.missing_chunks == 0, "{health:?}");
}

async fn assert_emptied_by(cluster: &Cluster, owner: usize, reference: Reference) {
    cluster.peer(owner).remove(reference.address).await.unwrap();
    within(SOON, "freeing", async || placement(cluster).is_empty()).await;
}

/// Leaves a node's notebook as the release would have written it.
async fn as_released(cluster: &Cluster, index: usize) {
    pass(Duration::from_millis(500)).await;
    let notebook = cluster.notebook(index);
    for shelf in ["examined-uploads", "missing-parts", "wholes", "pieces"].map(Shelf) {
        let keys = notebook.scan(shelf, Vec::new(), usize::MAX).await.unwrap();
        notebook.write(keys.into_iter().map(|(key, _)| Note { shelf, key, value: None }).collect()).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_manifest_keeps_another_members_site_without_sending_it_again() {
    for (nodes, encrypt, is_light) in [(5, false, false), (5, true, false), (30, false, true)] {
        let mut cluster = cluster(nodes, 2).await;
        let editor = if is_light { cluster.add_light().await.unwrap() } else { 1 };
        let old = put_site(cluster.peer(0), encrypt).await;
        cluster.wire().reset_traffic();
        let new = derive(cluster.peer(editor), old, options(encrypt)).await;
        assert!(cluster.wire().traffic().chunk_bytes < 700_000, "{:?}", cluster.wire().traffic());
        // So that only the lease can have saved it.
        cluster.stop(editor).await;
        cluster.peer(0).remove(old.address).await.unwrap();
        cluster.start(editor).await;
        assert_whole(&cluster, old).await;
        assert_whole(&cluster, new).await;
        assert_emptied_by(&cluster, editor, new).await;
    }
}

#[tokio::test(start_paused = true)]
async fn holders_that_take_no_offers_are_sent_the_parts() {
    let cluster = cluster(4, 2).await;
    let old = put_site(cluster.peer(0), false).await;
    let refuse = |reply: &mut Reply| {
        if matches!(reply.body, Some(reply::Body::Listing(_))) {
            let refusal = Refusal { reason: Reason::Unsupported.into(), ..Refusal::default() };
            reply.body = Some(reply::Body::Refusal(refusal));
        }
    };
    (0..4).for_each(|index| cluster.wire().set_tamper(index, Some(Arc::new(refuse))));
    cluster.wire().reset_traffic();
    put_nodes(cluster.peer(1), &[old], options(false)).await;
    assert!(cluster.wire().traffic().chunk_bytes > 700_000);
    cluster.wire().clear_faults();
    cluster.peer(0).remove(old.address).await.unwrap();
    assert_whole(&cluster, old).await;
}

#[tokio::test(start_paused = true)]
async fn a_signed_chunk_keeps_the_root_that_it_wraps_or_names() {
    for (size, is_named, signer) in [(50_000, false, 1), (50_000, true, 1), (6_000_000, false, 0)] {
        let cluster = cluster(4, 2).await;
        let data = random_bytes(1, size);
        let file = put(cluster.peer(0), &data, Level::Medium).await;
        let root = cluster.peer(0).get_chunk(file.address, false).await.unwrap();
        let pointer = [&40_u64.to_le_bytes()[..], &[0; 8], file.address.as_bytes()].concat();
        let payload = if is_named { Chunk::content(pointer.into()).unwrap() } else { root.clone() };
        let signed = Chunk::single_owner(&SecretKey::from_bytes(&[5; 32]).unwrap(), &[1; 32], &payload).unwrap();
        cluster.peer(signer).put_chunk(signed.clone()).await.unwrap();
        cluster.peer(0).remove(file.address).await.unwrap();
        pass(SOON).await;
        let download = cluster.peer(2).open_root(&root, Default::default()).unwrap().read(0..u64::MAX);
        let blocks: Vec<Bytes> = futures::TryStreamExt::try_collect(download).await.unwrap();
        assert!(blocks.concat() == data);
        assert_emptied_by(&cluster, signer, Reference { address: signed.address(), key: None }).await;
    }
}

#[tokio::test(start_paused = true)]
async fn parts_that_arrive_after_their_manifest_are_kept_too() {
    let mut cluster = cluster(4, 2).await;
    let old = put_site(cluster.peer(0), false).await;
    cluster.peer(0).remove(old.address).await.unwrap();
    let (new, took) = timed(derive(cluster.peer(1), old, options(false))).await;
    assert!(took < Duration::from_secs(1), "{took:?}");
    cluster.start(1).await;
    pass(SOON).await;
    put_site(cluster.peer(0), false).await;
    pass(13 * GRACE).await;
    cluster.stop(1).await;
    // Nor may the holders save it.
    let fails = |reply: &mut Reply| {
        if matches!(reply.body, Some(reply::Body::Locations(_))) {
            reply.body = None;
        }
    };
    (0..4).for_each(|index| cluster.wire().set_tamper(index, Some(Arc::new(fails))));
    cluster.peer(0).remove(old.address).await.unwrap();
    cluster.wire().clear_faults();
    cluster.start(1).await;
    assert_whole(&cluster, old).await;
    assert_emptied_by(&cluster, 1, new).await;
}

#[tokio::test(start_paused = true)]
async fn rm_looks_for_what_the_release_left_without_a_lease() {
    for (editor, is_off) in [(0, false), (1, false), (1, true)] {
        let mut cluster = cluster(4, 2).await;
        let old = put_site(cluster.peer(0), false).await;
        cluster.peer(0).remove(old.address).await.unwrap();
        let new = derive(cluster.peer(editor), old, options(false)).await;
        as_released(&cluster, editor).await;
        if is_off {
            cluster.kill(editor).await;
        }
        put_site(cluster.peer(0), false).await;
        as_released(&cluster, 0).await;
        cluster.peer(0).remove(old.address).await.unwrap();
        if is_off {
            cluster.start(editor).await;
        }
        assert_whole(&cluster, old).await;
        assert_emptied_by(&cluster, editor, new).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_chain_of_manifests_costs_no_more_at_its_top_and_outlives_its_links() {
    let cluster = cluster(4, 2).await;
    let peer = cluster.peer(0);
    let file = put(peer, &random_bytes(1, 50_000), Level::Medium).await;
    let mut chain = vec![file];
    let mut costs = Vec::new();
    for _ in 0..40 {
        cluster.wire().reset_traffic();
        chain.extend(put_nodes(peer, &[chain[chain.len() - 1]], options(false)).await);
        costs.push(cluster.wire().traffic().requests);
    }
    let cost = |range: std::ops::Range<usize>| costs[range].iter().sum::<u64>();
    assert!(cost(30..40) < cost(10..20) * 3 / 2, "{costs:?}");
    let top = chain.pop().unwrap();
    for link in chain {
        peer.remove(link.address).await.unwrap();
    }
    assert_whole(&cluster, file).await;
    assert_emptied_by(&cluster, 0, top).await;
}

#[tokio::test(start_paused = true)]
async fn rm_refuses_while_a_borrowed_file_is_out_of_reach() {
    let mut cluster = cluster(4, 1).await;
    let file = put(cluster.peer(0), &random_bytes(1, 6_000_000), Level::None).await;
    put_nodes(cluster.peer(0), &[file], options(false)).await;
    cluster.kill(2).await;
    assert!(matches!(cluster.peer(0).remove(file.address).await, Err(RemoveError::Unsure(_))));
    cluster.start(2).await;
    pass(SOON).await;
    cluster.peer(0).remove(file.address).await.unwrap();
    assert_whole(&cluster, file).await;
}

#[tokio::test(start_paused = true)]
async fn a_tree_that_repeats_or_lies_is_walked_in_few_requests() {
    let cluster = cluster(4, 2).await;
    let parent = |span: u64, child: &Chunk| {
        Chunk::content([span.to_le_bytes().to_vec(), child.address().as_bytes().repeat(128)].concat().into()).unwrap()
    };
    let mut chunks = vec![chunk(1)];
    for height in 1..=5 {
        chunks.push(parent(4096 << (7 * height), &chunks[height - 1]));
    }
    chunks.push(parent(1 << 40, &chunks[5]));
    // A signed chunk can name itself.
    let key = SecretKey::from_bytes(&[5; 32]).unwrap();
    let own = Chunk::single_owner_address(&[1; 32], &key.public().owner());
    let pointer = Chunk::content([&40_u64.to_le_bytes()[..], &[0; 8], own.as_bytes()].concat().into()).unwrap();
    chunks.push(Chunk::single_owner(&key, &[1; 32], &pointer).unwrap());
    for (index, chunk) in chunks.into_iter().enumerate() {
        cluster.wire().reset_traffic();
        cluster.peer(index % 4).put_chunk(chunk).await.unwrap();
        assert!(cluster.wire().traffic().requests < 60, "{index}: {:?}", cluster.wire().traffic());
    }
}

#[tokio::test(start_paused = true)]
async fn a_removal_says_whether_a_peer_has_heard() {
    let cluster = cluster(3, 2).await;
    let peer = cluster.peer(0);
    let first = put(peer, &random_bytes(1, 100), Level::None).await;
    let second = put(peer, &random_bytes(2, 100), Level::None).await;
    let heard = peer.remove_upload(first, false).await.unwrap();
    assert!(heard.heard == Some(true) && heard.warnings.is_empty());
    cluster.wire().partition(&[0]);
    let unheard = peer.remove_upload(second, false).await.unwrap();
    assert!(unheard.heard == Some(false) && unheard.warnings[0].contains("no peer has heard"));
}
