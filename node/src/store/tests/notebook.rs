use skep_protocol::world::{Note, Notebook, Shelf};

use super::*;
use crate::store::DiskNotebook;

fn note(shelf: &'static str, key: u8, value: Option<u8>) -> Note {
    Note { shelf: Shelf(shelf), key: vec![key], value: value.map(|value| vec![value]) }
}

#[tokio::test]
async fn notes_keep_their_shelf_and_order_across_a_restart() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("notes.redb");
    let notebook = DiskNotebook::open(&file).unwrap();
    assert_eq!(notebook.scan(Shelf("a"), vec![], 9).await.unwrap(), []);
    let notes = [4, 2, 1, 3, 5].map(|key| note("a", key, Some(key * 10)));
    notebook.write(notes.into_iter().chain([note("b", 2, Some(0)), note("a", 3, None)]).collect()).await.unwrap();
    drop(notebook);
    let notebook = DiskNotebook::open(&file).unwrap();
    assert_eq!(notebook.scan(Shelf("a"), vec![2], 2).await.unwrap(), [(vec![2], vec![20]), (vec![4], vec![40])]);
    assert_eq!(notebook.scan(Shelf("b"), vec![], 9).await.unwrap(), [(vec![2], vec![0])]);
}

#[test]
fn a_damaged_notebook_is_refused_and_left_alone() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("notes.redb");
    fs::write(&file, [1; 9000]).unwrap();
    assert!(DiskNotebook::open(&file).err().unwrap().to_string().contains("damaged"));
    assert_eq!(fs::read(&file).unwrap(), [1; 9000]);
}
