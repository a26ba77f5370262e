//! Bulk data that is not chunks, in plain files.
//!
//! This is the handle, which puts calls in order and bounds how many run. `tree` does the work. `unsynced` and
//! `folders` remember what a failed sync may have lost, and `meter` counts the files against the capacity.

mod file_system;
mod folders;
mod meter;
mod tree;
mod unsynced;

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use skep_host::world::{FileInfo, Files, StoreError, check_file_name};
use tokio::sync::{Mutex, Semaphore};

use crate::DiskStore;
use crate::disk::{Fault, OpenedDir, Result, blocking};
use tree::{FileTree, STRIPES, folders_of, stripe};

/// Reads in progress, and as many changes, each with a thread and a descriptor. A change that hangs holds up no read.
const CALLS: u32 = 8;
/// Syncs in progress. They have permits of their own, because they are slow.
const SYNCS: u32 = 16;
/// From this many files on, one sync of the whole file system is quicker.
const MANY_FILES: usize = 64;

/// [`Files`] in a directory, which is made at the first write.
pub struct DiskFiles {
    tree: Arc<FileTree>,
    /// Of the directory above, since this one may not be there yet.
    parent: Arc<OpenedDir>,
    /// By [`stripe`]: whose turn it is to change a file.
    stripes: Vec<Arc<Mutex<()>>>,
    reads: Arc<Semaphore>,
    changes: Arc<Semaphore>,
    syncs: Arc<Semaphore>,
}

impl DiskFiles {
    /// Opens the files in `dir`, which share the capacity of `store` from now on. Do so once for a store.
    ///
    /// This blocks, and measures every file if there is a capacity.
    pub fn open(dir: &Path, store: &DiskStore) -> Result<DiskFiles, StoreError> {
        let tree = FileTree::open(dir, store.capacity());
        let tree = tree.map_err(|fault| fault.during(&format!("open the files in {dir:?}")))?;
        Ok(DiskFiles {
            tree: Arc::new(tree),
            parent: Arc::new(OpenedDir::at(dir.parent().unwrap_or(dir))),
            stripes: (0..STRIPES).map(|_| Arc::default()).collect(),
            reads: Arc::new(Semaphore::new(CALLS as usize)),
            changes: Arc::new(Semaphore::new(CALLS as usize)),
            syncs: Arc::new(Semaphore::new(SYNCS as usize)),
        })
    }

    /// Waits for the calls in progress, dropped ones included. Later calls fail.
    pub async fn close(&self) {
        for (permits, count) in [(&self.reads, CALLS), (&self.changes, CALLS), (&self.syncs, SYNCS)] {
            let _all = permits.acquire_many(count).await;
            permits.close();
        }
    }

    async fn run<T: Send + 'static>(
        &self,
        permits: &Arc<Semaphore>,
        name: &str,
        work: impl FnOnce(&FileTree, &str) -> Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let permit = permits.clone().acquire_owned().await.map_err(|_| Fault::Io("the files are closed".into()))?;
        let tree = self.tree.clone();
        let owned = name.to_owned();
        let parent = self.parent.clone();
        let outcome = blocking(move || {
            let _permit = permit;
            parent.check()?;
            work(&tree, &owned)
        });
        outcome.await.map_err(|fault| fault.during(&format!("use {:?}", self.tree.path(name))))
    }

    async fn change(
        &self,
        name: &str,
        work: impl FnOnce(&FileTree, &str) -> Result<()> + Send + 'static,
    ) -> Result<(), StoreError> {
        check_file_name(name)?;
        // The thread holds the turn, so that dropping this future lets no later change overtake it.
        let turn = self.stripes[stripe(name)].clone().lock_owned().await;
        let in_turn = move |tree: &FileTree, name: &str| {
            let _turn = turn;
            work(tree, name)
        };
        self.run(&self.changes, name, in_turn).await
    }

    async fn sync_each(&self, names: Vec<String>, sync: fn(&FileTree, &str) -> Result<()>) -> Result<(), StoreError> {
        let each = |name: String| async move { self.run(&self.syncs, &name, sync).await };
        // Every file gets its turn, so that one retry meets no failure that is left to be reported.
        let outcomes = stream::iter(names).map(each).buffer_unordered(SYNCS as usize);
        outcomes.fold(Ok(()), async |first, next| first.and(next)).await
    }
}

#[async_trait]
impl Files for DiskFiles {
    async fn read(&self, name: &str, offset: u64, length: usize) -> Result<Bytes, StoreError> {
        check_file_name(name)?;
        self.run(&self.reads, name, move |tree, name| tree.read(name, offset, length)).await.map(Bytes::from)
    }

    async fn write(&self, name: &str, offset: u64, bytes: Bytes) -> Result<(), StoreError> {
        self.change(name, move |tree, name| tree.write(name, offset, &bytes)).await
    }

    async fn erase(&self, name: &str, range: Range<u64>) -> Result<(), StoreError> {
        self.change(name, move |tree, name| tree.erase(name, range)).await
    }

    async fn truncate(&self, name: &str, length: u64) -> Result<(), StoreError> {
        self.change(name, move |tree, name| tree.truncate(name, length)).await
    }

    async fn remove(&self, name: &str) -> Result<(), StoreError> {
        self.change(name, FileTree::remove).await
    }

    async fn sync(&self, mut names: Vec<String>) -> Result<(), StoreError> {
        names.iter().try_for_each(|name| check_file_name(name))?;
        names.sort_unstable();
        names.dedup();
        // A change whose future was dropped may still be running.
        for stripe in names.iter().map(|name| stripe(name)).collect::<BTreeSet<_>>() {
            drop(self.stripes[stripe].lock().await);
        }
        let folders: BTreeSet<&str> = names.iter().flat_map(|name| folders_of(name)).collect();
        let mut folders: Vec<String> = folders.into_iter().map(Into::into).collect();
        if names.len() >= MANY_FILES {
            let all = names.clone();
            if self.run(&self.syncs, "", move |tree, _| tree.sync_file_system(&all)).await? {
                names.retain(|name| self.tree.is_file_doubted(name));
                folders.retain(|folder| self.tree.folders().is_doubted(folder));
            }
        }
        folders.retain(|folder| self.tree.folders().is_unsynced(folder));
        self.sync_each(names, FileTree::sync_file).await?;
        self.sync_each(folders, |tree, folder| Ok(tree.folders().sync(folder)?)).await
    }

    async fn list(&self, folder: &str) -> Result<Vec<FileInfo>, StoreError> {
        if !folder.is_empty() {
            check_file_name(folder)?;
        }
        self.run(&self.reads, folder, FileTree::list).await
    }

    fn room(&self) -> u64 {
        self.tree.room()
    }
}
