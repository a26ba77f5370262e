use std::fs;
use std::path::Path;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::constants::genesis_block;
use bitcoin::hashes::Hash;
use bitcoin::script::Builder;
use bitcoin::{Block, CompactTarget, Network, OutPoint, ScriptBuf, TxOut, Witness};
use skep_protocol::ledger::{BitcoinFault, check_bitcoin_block};
use tempfile::TempDir;

use super::{BlockSource, ImportError};

const KEY: [u8; 8] = [9, 200, 31, 4, 77, 6, 150, 8];

fn mine(mut block: Block) -> Block {
    block.header.merkle_root = block.compute_merkle_root().unwrap();
    while block.header.validate_pow(block.header.target()).is_err() {
        block.header.nonce += 1;
    }
    block
}

/// A coinbase and two spends with witnesses.
fn child(parent: &Block, height: i64, salt: u8) -> Block {
    let mut block = genesis_block(Network::Regtest);
    block.header.prev_blockhash = parent.block_hash();
    block.header.time = 1_700_000_000;
    block.header.version = bitcoin::block::Version::TWO;
    block.txdata[0].input[0].script_sig = Builder::new().push_int(height).push_slice([salt]).into_script();
    for vout in 0..2 {
        let mut spend = block.txdata[0].clone();
        spend.input[0].previous_output = OutPoint { txid: parent.txdata[0].compute_txid(), vout };
        spend.input[0].witness = Witness::from_slice(&[[7; 90]]);
        block.txdata.push(spend);
    }
    let commitment = Block::compute_witness_commitment(&block.witness_root().unwrap(), &[0; 32]);
    let script = [&[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed], &commitment[..]].concat();
    block.txdata[0].output.push(TxOut { script_pubkey: ScriptBuf::from_bytes(script), ..TxOut::NULL });
    block.txdata[0].input[0].witness = Witness::from_slice(&[[0; 32]]);
    mine(block)
}

fn chain(length: i64) -> Vec<Block> {
    let mut blocks = vec![genesis_block(Network::Regtest)];
    (1..length).for_each(|height| blocks.push(child(blocks.last().unwrap(), height, 0)));
    blocks
}

fn frames<'a>(network: Network, blocks: impl IntoIterator<Item = &'a Block>) -> Vec<u8> {
    let frame =
        |bytes: Vec<u8>| [&network.magic().to_bytes()[..], &(bytes.len() as u32).to_le_bytes(), &bytes].concat();
    blocks.into_iter().flat_map(|block| frame(serialize(block))).collect()
}

fn pick(blocks: &[Block], heights: &[usize]) -> Vec<u8> {
    frames(Network::Regtest, heights.iter().map(|height| &blocks[*height]))
}

fn xor(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().zip(KEY.iter().cycle()).map(|(byte, key)| byte ^ key).collect()
}

fn folder(files: &[Vec<u8>]) -> TempDir {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("blocks")).unwrap();
    let write = |name: &str, bytes: &[u8]| fs::write(dir.path().join("blocks").join(name), bytes).unwrap();
    files.iter().enumerate().for_each(|(number, bytes)| write(&format!("blk{number:05}.dat"), bytes));
    write("xor.dat", &KEY);
    write("rev00000.dat", &frames(Network::Bitcoin, [&genesis_block(Network::Bitcoin)]));
    dir
}

/// `skipped` is stale, orphaned, duplicate and cut off.
#[track_caller]
fn expect(path: &Path, blocks: &[Block], first_height: u64, skipped: [u64; 4]) {
    let source = BlockSource::open(path).unwrap();
    let left = source.skipped();
    assert_eq!([left.stale, left.orphaned, left.duplicate, left.cut_off], skipped);
    assert_eq!((source.len(), source.first_height()), (blocks.len(), first_height));
    assert_eq!(source.anchor(), blocks[0].header.prev_blockhash.to_byte_array());
    assert_eq!(source.total_bytes(), blocks.iter().map(|block| block.total_size() as u64).sum::<u64>());
    for (index, block) in blocks.iter().enumerate() {
        assert_eq!(source.read(index).unwrap(), serialize(block));
        assert_eq!(source.index_of(&block.block_hash().to_byte_array()), Some(index));
    }
}

#[test]
fn an_untidy_folder_gives_its_chain() {
    let mut blocks = chain(20);
    blocks.push(child(&blocks[4], 5, 1));
    let garbage = [&Network::Regtest.magic().to_bytes()[1..], &[0xee; 70_001]].concat();
    let dir = folder(&[
        [xor(&[pick(&blocks, &[3, 0, 20]), garbage.clone(), pick(&blocks, &[5, 1])].concat()), vec![0; 999]].concat(),
        xor(&[garbage, pick(&blocks, &[2, 3]), vec![0; 999]].concat()),
        pick(&blocks, &[4, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 6]),
        vec![0; 500],
    ]);
    expect(dir.path(), &blocks[..7], 0, [1, 12, 1, 0]);
    expect(&dir.path().join("blocks/blk00002.dat"), &blocks[8..20], 8, [0, 2, 0, 0]);
    expect(&dir.path().join("blocks/blk00001.dat"), &blocks[2..4], 2, [0; 4]);
    fs::remove_file(dir.path().join("blocks/xor.dat")).unwrap();
    assert!(matches!(BlockSource::open(&dir.path().join("blocks/blk00001.dat")), Err(ImportError::NoBlocks { .. })));
}

#[test]
fn most_work_wins_and_then_the_first_seen() {
    let mut blocks = chain(4);
    let mut heavy = child(&blocks[0], 1, 1);
    heavy.header.bits = CompactTarget::from_consensus(0x2007_ffff);
    blocks.extend([child(&blocks[2], 3, 1), mine(heavy)]);
    expect(folder(&[pick(&blocks, &[0, 1, 2, 3, 4])]).path(), &blocks[..4], 0, [1, 0, 0, 0]);
    let rival = [&blocks[..3], &blocks[4..5]].concat();
    expect(folder(&[pick(&blocks, &[0, 1, 2, 4, 3])]).path(), &rival, 0, [1, 0, 0, 0]);
    expect(folder(&[pick(&blocks, &[0, 1, 2, 3, 5])]).path(), &[&blocks[..1], &blocks[5..]].concat(), 0, [3, 0, 0, 0]);
}

#[test]
fn a_record_cut_off_anywhere_is_left_out() {
    let mut blocks = chain(3);
    blocks.push(child(&blocks[1], 2, 1));
    let whole = pick(&blocks, &[0, 1, 2]);
    let start = pick(&blocks, &[0, 1]).len();
    for cut in (start + 4..whole.len() - 8).step_by(23) {
        let torn = &whole[..cut];
        for file in [xor(torn), [xor(torn), vec![0; 2000]].concat(), [torn, &[0; 2000]].concat()] {
            expect(folder(std::slice::from_ref(&file)).path(), &blocks[..2], 0, [0, 0, 0, 1]);
            expect(folder(&[file.clone(), pick(&blocks, &[2])]).path(), &blocks[..3], 0, [0, 0, 0, 1]);
            let rival = [&blocks[..2], &blocks[3..]].concat();
            expect(folder(&[file, pick(&blocks, &[3])]).path(), &rival, 0, [0, 0, 0, 1]);
        }
        expect(folder(&[xor(&[torn, &whole[start..]].concat())]).path(), &blocks[..3], 0, [0, 0, 0, 1]);
    }
}

#[test]
fn errors_name_the_file_and_the_offset() {
    let blocks = chain(3);
    for network in [Network::Bitcoin, Network::Testnet, Network::Testnet4, Network::Signet] {
        expect(folder(&[frames(network, &blocks)]).path(), &blocks, 0, [0; 4]);
        let error = BlockSource::open(folder(&[frames(network, &blocks), pick(&blocks, &[1])]).path()).err().unwrap();
        assert!(error.to_string().contains("blk00001.dat\" has a regtest block at offset 8"), "{error}");
    }
    let mut bytes = pick(&blocks, &[0, 1, 2]);
    bytes[200] ^= 1;
    let dir = folder(&[bytes]);
    let error = BlockSource::open(dir.path()).unwrap().read(0).unwrap_err().to_string();
    assert!(error.contains("offset 8 of") && error.contains("blk00000.dat") && error.contains("Merkle"), "{error}");
}

#[test]
fn each_fault_of_a_block_is_named() {
    let blocks = chain(2);
    let previous = blocks[0].block_hash().to_byte_array();
    let fault = |edit: &dyn Fn(&mut Block)| {
        let mut block = blocks[1].clone();
        edit(&mut block);
        check_bitcoin_block(&previous, &serialize(&block)).unwrap_err()
    };
    assert_eq!(fault(&|block| block.header.prev_blockhash = Hash::all_zeros()), BitcoinFault::Link);
    for bits in [0, 0x2080_0001, 0x2101_0000, 0x2200_0100, 0x2300_0001, 0xff7f_ffff, 0x0100_ffff] {
        assert_eq!(fault(&|block| block.header.bits = CompactTarget::from_consensus(bits)), BitcoinFault::Target);
    }
    assert_eq!(fault(&|block| block.header.bits = CompactTarget::from_consensus(0x1d00_ffff)), BitcoinFault::Work);
    assert_eq!(fault(&|block| block.txdata.swap(0, 1)), BitcoinFault::Coinbase);
    assert_eq!(fault(&|block| block.txdata.swap(1, 2)), BitcoinFault::MerkleRoot);
    assert_eq!(fault(&|block| block.txdata.push(block.txdata[2].clone())), BitcoinFault::RepeatedTransaction);
    assert_eq!(fault(&|block| block.txdata[1].input[0].witness.push([1])), BitcoinFault::Witness);
    assert_eq!(
        fault(&|block| block.txdata.iter_mut().for_each(|tx| tx.input[0].witness.clear())),
        BitcoinFault::Witness
    );
    let longer = [serialize(&blocks[1]), vec![0]].concat();
    assert_eq!(check_bitcoin_block(&previous, &longer), Err(BitcoinFault::Malformed));
}

#[test]
fn real_blocks() {
    let Some(data) = skep_testing::shared("data/bitcoin") else { return };
    let saved = BlockSource::open(&data.join("as-saved")).unwrap();
    let blocks: Vec<Block> = (0..saved.len()).map(|index| deserialize(&saved.read(index).unwrap()).unwrap()).collect();
    assert!(frames(Network::Bitcoin, &blocks) == fs::read(data.join("mainnet-0-255.dat")).unwrap());
    expect(&data.join("mainnet-0-255.dat"), &blocks, 0, [0; 4]);
    for hash in [
        "0000000000000000001602407ac49862a7bca9d00f7f402db20b7be2f5de59d2",
        "00000000000000000021868c2cefc52a480d173c849412fe81c4e5ab806f94ab",
    ] {
        let source = BlockSource::open(&data.join(format!("block-{hash}.raw"))).unwrap();
        let mut block: Block = deserialize(&source.read(0).unwrap()).unwrap();
        assert_eq!(bitcoin::BlockHash::from_byte_array(source.hash(0)).to_string(), hash);
        assert_eq!(source.first_height(), block.bip34_block_height().unwrap());
        let input = block.txdata[1..].iter_mut().flat_map(|tx| &mut tx.input).find(|input| !input.witness.is_empty());
        let witness = &mut input.unwrap().witness;
        let mut items = witness.to_vec();
        items.last_mut().unwrap()[0] ^= 1;
        *witness = Witness::from_slice(&items);
        assert_eq!(check_bitcoin_block(&source.anchor(), &serialize(&block)), Err(BitcoinFault::Witness));
        block.txdata[1].input[0].sequence.0 ^= 1;
        assert_eq!(check_bitcoin_block(&source.anchor(), &serialize(&block)), Err(BitcoinFault::MerkleRoot));
    }
}
