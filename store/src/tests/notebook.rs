use skep_host::world::{Note, Notebook, Shelf};

use super::*;
use crate::DiskNotebook;

fn note(shelf: &'static str, key: u8, value: Option<u8>) -> Note {
    Note { shelf: Shelf(shelf), key: vec![key], value: value.map(|value| vec![value]) }
}

/// Notes that are large enough to fill several pages together.
pub(super) fn numbered(keys: std::ops::Range<u8>) -> Vec<Note> {
    keys.map(|key| Note { shelf: Shelf("a"), key: vec![key], value: Some(vec![key; 200]) }).collect()
}

/// The keys of those notes.
pub(super) async fn notes(notebook: &DiskNotebook) -> Vec<u8> {
    let found = notebook.scan(Shelf("a"), vec![], 999).await.unwrap();
    assert!(found.iter().all(|(key, value)| *value == [key[0]; 200]));
    found.iter().map(|(key, _)| key[0]).collect()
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

#[tokio::test]
async fn damage_to_a_notebook_gives_an_error_or_the_right_notes() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("notes.redb");
    let notebook = DiskNotebook::open(&file).unwrap();
    notebook.write((0..=255).map(|key| note("a", key, Some(!key))).collect()).await.unwrap();
    let notes = notebook.scan(Shelf("a"), vec![], 999).await.unwrap();
    drop(notebook);
    let sound = fs::read(&file).unwrap();
    let used = (0..sound.len()).filter(|at| sound[*at] != 0 && sound[*at] != 0xff).collect::<Vec<_>>();
    let flips = (0..320).step_by(5).chain(used.iter().copied().step_by(used.len() / 60)).map(|at| {
        let mut bytes = sound.clone();
        bytes[at] ^= 0x55;
        (at, bytes)
    });
    let cuts = [0, 100, 4096, sound.len() / 2].map(|length| (length, sound[..length].to_vec()));
    for (at, bytes) in flips.chain(cuts) {
        fs::write(&file, bytes).unwrap();
        match DiskNotebook::open(&file) {
            Ok(notebook) => assert_eq!(notebook.scan(Shelf("a"), vec![], 999).await.unwrap(), notes, "at {at}"),
            Err(error) => assert!(error.to_string().contains("notes.redb\": a database is damaged"), "{error}"),
        }
    }
}
