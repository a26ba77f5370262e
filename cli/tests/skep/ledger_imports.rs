//! Ledgers of Bitcoin blocks.

use std::fs;

use bitcoin::consensus::serialize;
use bitcoin::constants::genesis_block;
use bitcoin::script::Builder;
use bitcoin::{Block, Network};
use serde_json::json;

use crate::support::{LOOPBACK, Sandbox, assert_mentions, on, text};

/// Extends a regtest chain to `length` blocks. Another `salt` gives another branch.
fn grown(start: &[Block], length: usize, salt: u8) -> Vec<Block> {
    let mut chain = start.to_vec();
    while chain.len() < length {
        let mut block = genesis_block(Network::Regtest);
        if let Some(parent) = chain.last() {
            block.header.prev_blockhash = parent.block_hash();
            block.header.version = bitcoin::block::Version::TWO;
            let script = Builder::new().push_int(chain.len() as i64).push_slice([salt]);
            block.txdata[0].input[0].script_sig = script.into_script();
            block.header.merkle_root = block.compute_merkle_root().unwrap();
            while block.header.validate_pow(block.header.target()).is_err() {
                block.header.nonce += 1;
            }
        }
        chain.push(block);
    }
    chain
}

/// As the only file in `blocks`, newest first.
fn save(sandbox: &Sandbox, blocks: &[Block]) {
    let magic = Network::Regtest.magic().to_bytes();
    let frame = |bytes: Vec<u8>| [&magic[..], &(bytes.len() as u32).to_le_bytes(), &bytes].concat();
    let bytes: Vec<_> = blocks.iter().rev().map(serialize).flat_map(frame).collect();
    fs::create_dir_all(sandbox.path("blocks")).unwrap();
    fs::write(sandbox.path("blocks/blk00000.dat"), bytes).unwrap();
}

#[test]
fn importing_again_adds_only_new_blocks_and_notices_a_reorganisation() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let chain = grown(&[], 30, 0);
    save(&sandbox, &[&chain[..12], &grown(&chain[..5], 7, 1)[5..]].concat());
    let first = sandbox.run("ledger import blocks --confirmations 2");
    assert_mentions(&text(&first.stderr), &["2 stale", "2 unconfirmed", "Scripts", "not checked", "Added 10 blocks"]);
    let id = text(&first.stdout).trim_end().to_owned();

    // Grown, pruned, an older copy, and one that starts right after the tip.
    for (heights, added, height) in [(0..20, 10, 19), (15..25, 5, 24), (0..8, 0, 24), (25..30, 5, 29)] {
        save(&sandbox, &chain[heights]);
        let again = sandbox.json("ledger import blocks");
        assert_eq!([&again["id"], &again["added"], &again["height"]], [&json!(id), &json!(added), &json!(height)]);
    }
    assert_eq!(sandbox.run(&format!("ledger get {id} {}", chain[27].block_hash())).stdout, serialize(&chain[27]));

    save(&sandbox, &grown(&chain[..28], 32, 1));
    assert_mentions(&sandbox.error("ledger import blocks"), &["reorganisation", "block 29", "--confirmations"]);
    assert_eq!(sandbox.json(&format!("ledger verify {id}"))["blocks"], 30);
}

#[test]
fn an_invalid_block_is_named_and_those_before_it_are_kept() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let mut chain = grown(&[], 10, 0);
    chain[6].txdata[0].output[0].value = bitcoin::Amount::MAX_MONEY;
    save(&sandbox, &chain);
    assert_mentions(&sandbox.error("ledger import blocks"), &["after 6 blocks", "height 6", "Merkle root"]);
    let status = &sandbox.json("ledger status")["ledgers"][0];
    assert_eq!(status["height"], 5);

    // The node checks for itself, whatever a client sends.
    fs::write(sandbox.path("bad"), serialize(&chain[6])).unwrap();
    let refusal = sandbox.error(&format!("ledger append {} bad", status["id"].as_str().unwrap()));
    assert_mentions(&refusal, &["block 6 is not valid", "Merkle root"]);
}

#[test]
fn real_blocks_outlive_their_importer() {
    let Some(folder) = skep_testing::shared("data/bitcoin") else { return };
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 5");
    std::os::unix::fs::symlink(folder.join("as-saved"), sandbox.path("blocks")).unwrap();
    let id = sandbox.line(&format!("ledger import blocks --k 6 --group-size 4kB {}", on(0)));
    for node in 1..=3 {
        sandbox.run(&format!("ledger follow {id} --keep 3 --wait {}", on(node)));
    }
    net.kill(&[0]);
    let verified = sandbox.json(&format!("ledger verify {id} {}", on(4)));
    assert_eq!(verified["tip"], "00000000d0a75c861fabf9ff7b92022f60e4afeed9331fe5aa073d8e4706fe3c");
    assert!(verified["blocks"] == 256 && verified["decoded_blocks"].as_u64() > Some(240), "{verified}");
    let genesis = sandbox.run(&format!("ledger get {id} 0 {}", on(4))).stdout;
    assert_eq!(genesis, serialize(&genesis_block(Network::Bitcoin)));
}
