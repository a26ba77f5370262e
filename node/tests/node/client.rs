//! The client against a real node: what the one writes, the other must read.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, Stream};
use skep_client::{Client, Download};
use skep_coding::Level;
use skep_protocol::ledger::{Blocks, Keep, Shape};
use skep_protocol::{ReadOptions, UploadOptions};

use crate::support::{TestNode, sample};

fn pieces(data: &[u8]) -> impl Stream<Item = io::Result<Bytes>> + Unpin + use<> {
    stream::iter(Vec::from_iter(data.chunks(5000).map(|piece| Ok(Bytes::copy_from_slice(piece)))))
}

async fn whole(mut download: Download) -> Vec<u8> {
    let mut data = Vec::new();
    while let Some(piece) = download.next().await.unwrap() {
        data.extend_from_slice(&piece);
    }
    assert!(download.is_reported());
    data
}

#[tokio::test]
async fn a_file_is_uploaded_checked_repaired_read_and_removed() {
    let node = TestNode::start().await;
    let client = Client::find(node.dir.path()).unwrap();
    let data = sample(70_000);
    let reference = client.upload(&UploadOptions::default(), pieces(&data)).await.unwrap().reference;
    assert!(client.check(reference, true).await.unwrap().recoverable);
    assert!(client.repair(reference, Some(Level::Strong)).await.unwrap().chunks_repaired > 0);
    assert!(whole(client.download(reference, &ReadOptions::default(), None).await.unwrap()).await == data);

    assert_eq!(client.uploads().await.unwrap()[0].reference, reference);
    assert!(!client.are_uploads_unconfirmed().await.unwrap());
    client.remove_upload(reference, true).await.unwrap();
    assert!(client.uploads().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_ledger_is_made_appended_to_read_and_shrunk() {
    let node = TestNode::start().await;
    let client = Client::find(node.dir.path()).unwrap();
    let id = client.create_ledger(Shape::new(4, 4096).unwrap(), None).await.unwrap();
    let data = sample(12_000);
    let appended = client.append_blocks(id, None, true, stream::iter([pieces(&data), pieces(b"")])).await.unwrap();
    assert_eq!(Vec::from_iter(appended.blocks.iter().map(|block| block.size)), [12_000, 0]);

    let last = appended.last.unwrap();
    for (height, added) in [(last.height, 0), (last.height + 1, 1)] {
        let appended = client.append_blocks(id, Some((height, last.hash)), false, stream::iter([pieces(b"x")])).await;
        assert_eq!(appended.unwrap().added, added);
    }
    let (head, download) = client.block(id, appended.blocks[0].height.to_string().parse().unwrap()).await.unwrap();
    assert!(head.info.size == 12_000 && whole(download).await == data);

    client.follow_ledger(id, Keep::Full).await.unwrap();
    client.shrink_ledger(id, 4, Blocks::All, false).await.unwrap();
    let hour = Duration::from_secs(3600);
    for (blocks, cause) in [(Blocks::OlderThan(hour), "any such block"), (Blocks::Below(last.height), "unrecoverable")]
    {
        let error = client.shrink_ledger(id, 1, blocks, false).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    client.shrink_ledger(id, 1, Blocks::Below(last.height), true).await.unwrap();
}

#[tokio::test]
async fn the_drive_takes_any_path_and_any_devices_name() {
    let name = "+ a&b=c 100%";
    let node = TestNode::with(|config| config.device_name = Some(name.into())).await;
    let client = Client::find(node.dir.path()).unwrap();
    let path = b"d/\xff +&=%";
    let data = sample(3 << 20);
    client.drive_write(path, Some((0o600, 7)), pieces(&data)).await.unwrap();
    assert_eq!(client.drive_entries(b"", true).await.unwrap()[1].path.0, path);
    assert!(whole(client.drive_read(path, "1000-".parse().ok()).await.unwrap()).await == data[1000..]);
    assert!(client.drive_item(b"d/\xfe +&=%").await.unwrap().is_none());

    client.drive_share(name, Some(12)).await.unwrap();
    client.drive_share(name, None).await.unwrap();
    client.drive_keep_old(Duration::from_secs(90)).await.unwrap();
    client.drive_tolerate(2).await.unwrap();
    assert_eq!(client.drive_status().await.unwrap().status.tolerate, 2);
}
