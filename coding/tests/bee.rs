//! Compares Skep with the recorded output of Bee 2.8.1.

mod common;

use std::fs;
use std::path::Path;

use bytes::Bytes;
use common::{Store, mix, read, split};
use skep_coding::{Address, Chunk, Level, Reference, replica};

#[derive(Debug)]
struct Row {
    name: String,
    size: usize,
    level: Level,
    chunk_count: usize,
    reference: Reference,
}

fn rows(table: &Path) -> Vec<Row> {
    let row = |line: &str| {
        let fields: Vec<&str> = line.split('\t').collect();
        Row {
            name: fields[0].to_owned(),
            size: fields[1].parse().unwrap(),
            level: Level::from_number(fields[2].parse().unwrap()).unwrap(),
            chunk_count: fields[3].parse().unwrap(),
            reference: fields[4].parse().unwrap(),
        }
    };
    fs::read_to_string(table).unwrap().lines().skip(1).map(row).collect()
}

/// Loads and verifies records of address, little-endian length and chunk.
fn load_tree(file: &Path) -> Store {
    let mut bytes = Bytes::from(fs::read(file).unwrap());
    let mut claims = Vec::new();
    while !bytes.is_empty() {
        let header = bytes.split_to(34);
        let length = u16::from_le_bytes([header[32], header[33]]);
        claims.push((Address::try_from(&header[..32]).unwrap(), bytes.split_to(length.into())));
    }
    Chunk::verify_batch(claims).into_iter().map(Result::unwrap).map(|chunk| (chunk.address(), chunk)).collect()
}

#[test]
fn writes_bees_references_and_chunk_counts() {
    let Some(folder) = skep_testing::shared("data/bee") else { return };
    let rows = rows(&folder.join("references.tsv"));
    assert_eq!(rows.len(), 486);
    let longest = rows.iter().map(|row| row.size).max().unwrap();
    let mixed = mix(longest);
    let zeros = vec![0; longest];
    for row in rows {
        let data = match row.name.as_str() {
            "mix" => &mixed[..row.size],
            "zero" => &zeros[..row.size],
            other => panic!("unknown content {other}"),
        };
        let upload = split(data.chunks(4 << 20), row.level, None);
        assert_eq!(upload.reference, row.reference, "{row:?}");
        let replica_count = replica::addresses(&row.reference.address, row.level).len();
        assert_eq!(upload.store().len() + replica_count, row.chunk_count, "{row:?}");
    }
}

#[test]
fn reads_and_recovers_bees_trees() {
    let Some(folder) = skep_testing::shared("data/bee") else { return };
    let rows = rows(&folder.join("trees/index.tsv"));
    assert_eq!(rows.len(), 37);
    for row in rows {
        let store = load_tree(&folder.join("trees").join(&row.name));
        assert_eq!(store.len(), row.chunk_count, "{row:?}");
        let data = mix(row.size);
        for loss_seed in [None, Some(1), Some(2)] {
            assert!(read(&store, &row.reference, loss_seed) == data, "{row:?} with losses {loss_seed:?}");
        }

        let mut ours = split([&data[..]], row.level, row.reference.key).store();
        let replicas = replica::make(&store[&row.reference.address], row.level);
        for chunk in &replicas {
            assert_eq!(*chunk, store[&chunk.address()], "{row:?}");
        }
        ours.extend(replicas.into_iter().map(|chunk| (chunk.address(), chunk)));
        // Encrypted trees have random keys, so only their shape can be compared.
        assert_eq!(ours.len(), store.len(), "{row:?}");
        assert!(row.reference.key.is_some() || ours == store, "{row:?}");
    }
}
