//! What a restored backup leaves of the drive and the ledgers.

use skep_protocol::world::{Files, Note, Notebook, Shelf};
use skep_testnet::sim::Cluster;

const LEFT_OUT: [&str; 7] =
    ["drive-records", "drive-stocks", "drive-clocks", "drive-kept", "drive-expiry", "drive-scrub", "ledger-stops"];

/// Removes from a stopped node's disk its files, and their shelves that a backup lacks.
pub async fn keep_only_the_backup(cluster: &Cluster, index: usize) {
    let files = cluster.files(index);
    let names = files.names();
    for name in &names {
        files.remove(name).await.unwrap();
    }
    files.sync(names).await.unwrap();
    let notebook = cluster.notebook(index);
    for shelf in LEFT_OUT.map(Shelf) {
        let entries = notebook.scan(shelf, Vec::new(), usize::MAX).await.unwrap();
        notebook.write(entries.into_iter().map(|(key, _)| Note { shelf, key, value: None }).collect()).await.unwrap();
    }
}
