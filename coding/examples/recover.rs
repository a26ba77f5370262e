//! Cuts a file into chunks, throws a tenth of them away, and puts the file together again from the rest.
//!
//!     cargo run --release -p skep-coding --example recover -- FILE

use std::collections::HashMap;
use std::error::Error;

use skep_coding::{Address, Chunk, Level, Node, Splitter, TreeError};

/// Appends the bytes under `node`.
fn join(node: Node, chunks: &HashMap<Address, Chunk>, file: &mut Vec<u8>) -> Result<(), TreeError> {
    match node {
        Node::Leaf(bytes) => file.extend(bytes),
        Node::Parent(parent) => {
            let at_hand: Vec<_> = parent.addresses().iter().map(|address| chunks.get(address).cloned()).collect();
            let data: Vec<usize> = (0..parent.data_count()).collect();
            for (position, chunk) in parent.recover(&at_hand, &data)?.iter().enumerate() {
                join(parent.open_child(position, chunk)?, chunks, file)?;
            }
        }
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let original = std::fs::read(std::env::args_os().nth(1).ok_or("name a file")?)?;
    let mut splitter = Splitter::new(Level::Insane, None);
    let mut chunks = splitter.write(&original)?.chunks;
    let finished = splitter.finish()?;
    chunks.extend(finished.pieces.chunks);

    let made = chunks.len();
    let kept = chunks.into_iter().enumerate().filter(|(number, _)| number % 10 != 9);
    let kept: HashMap<_, _> = kept.map(|(_, chunk)| (chunk.address(), chunk)).collect();
    let mut file = Vec::new();
    join(Node::parse(&finished.root, None)?, &kept, &mut file)?;
    assert!(file == original);
    println!("{}: {} bytes came back from {} of {made} chunks", finished.reference, file.len(), kept.len());
    Ok(())
}
