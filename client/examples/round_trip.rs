//! Uploads a file to a running node, asks how safe it is, and reads it back.
//!
//! ```sh
//! skep start --data-dir /tmp/my-node &
//! cargo run -p skep-client --example round_trip -- /tmp/my-node
//! ```

use std::error::Error;
use std::path::PathBuf;

use bytes::Bytes;
use skep_client::Client;
use skep_protocol::{ReadOptions, UploadOptions};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    // A node leaves its URL and token in its data directory. `Client::new` takes them for a node elsewhere.
    let data_dir = PathBuf::from(std::env::args_os().nth(1).ok_or("name the node's data directory")?);
    let client = Client::find(&data_dir).map_err(|error| error.to_string())?;
    println!("connected to {}", client.api());

    // The data is a stream, so a file of any size takes little memory.
    let data = futures::stream::iter([Ok(Bytes::from("Hello from the hive"))]);
    let mut options = UploadOptions::default();
    options.name = "hello.txt".to_owned();
    let uploaded = client.upload(&options, data).await?;
    println!("uploaded {} bytes as {}", uploaded.size, uploaded.reference);

    let health = client.check(uploaded.reference, false).await?;
    println!("it is {:?}, and survives the loss of any {} nodes", health.state, health.survives_nodes);

    let mut download = client.download(uploaded.reference, &ReadOptions::default(), None).await?;
    let mut content = Vec::new();
    while let Some(piece) = download.next().await? {
        content.extend_from_slice(&piece);
    }
    println!("downloaded {:?}", String::from_utf8_lossy(&content));
    Ok(())
}
