//! Fixed vectors from Bee, and the rules for names, signatures and peer records.

mod common;

use bytes::Bytes;
use common::{content, split};
use k256::ecdsa;
use skep_coding::{
    Address, Chunk, ChunkError, Level, Overlay, PeerRecord, PublicKey, RecordError, Reference, SecretKey, Signature,
    keccak256, replica,
};

fn key() -> SecretKey {
    let bytes = hex::decode("634fb5a872396d9693e5c9f9d7233cfa93f395c093371017ff44aa9ae6564cdd").unwrap();
    SecretKey::from_bytes(&bytes.try_into().unwrap()).unwrap()
}

#[test]
fn file_references() {
    let seq = |length: usize| (0..length).map(|index| (index % 255) as u8).collect::<Vec<u8>>();
    for (data, level, reference) in [
        (seq(0), Level::Medium, "b34ca8c22b9e982354f9c7f50b470d66db428d880c8a904d5fe4ec9713171526"),
        (b"hello world".to_vec(), Level::Medium, "92672a471f4419b255d7cb0cf313474a6f5856fb347c5ece85fb706d644b630f"),
        (seq(8192), Level::None, "29a5fb121ce96194ba8b7b823a1f9c6af87e1791f824940a53b5a7efe3f790d9"),
        (seq(528384), Level::None, "b8e1804e37a064d28d161ab5f256cc482b1423d5cd0a6b30fde7b0f51ece9199"),
        (seq(4097), Level::Medium, "3f40cb428b07c4fc0d23a7489912204a5197d9d2c48ccc4b9a5b96d23ac079af"),
        (seq(487425), Level::Medium, "5d8f0a47cc1da81b638a7c1bd40f4aa9db1b56a9b57c9c94affd2f562d0d883c"),
        (seq(163841), Level::Paranoid, "eec9f240c72f87a35cc52c8429f12d7a788bc958b5b0e1231002c82f0074d72b"),
    ] {
        assert_eq!(split([&data[..]], level, None).reference.to_string(), reference);
    }
}

#[test]
fn single_owner_chunk() {
    let wrapped = content(3, b"foo");
    let chunk = Chunk::single_owner(&key(), &[0; 32], &wrapped).unwrap();
    assert_eq!(key().public().owner().to_string(), "8d3766440f0d7b949a5e32995d09619a7f86e632");
    assert_eq!(chunk.address().to_string(), "9d453ebb73b2fedaaf44ceddcf7a0aa37f3e3d6453fea5841c31f0ea6d61dc85");
    let signature = hex::encode(&chunk.bytes()[32..97]);
    assert!(signature.starts_with("5acd384f") && signature.ends_with("1348311b"), "{signature}");
    assert_eq!(chunk.wrapped(), Some(wrapped));
    assert_eq!(Chunk::from_single_owner(chunk.bytes().clone()), Ok(chunk.detached()));
    assert_eq!(Chunk::single_owner(&key(), &[0; 32], &chunk), Err(ChunkError::Nested));
}

#[test]
fn a_batch_judges_each_claim_by_itself() {
    let short = content(3, b"foo");
    let full = content(4096, &[7; 4096]);
    let signed = |wrapped| Chunk::single_owner(&key(), &[0; 32], wrapped).unwrap();
    let mut claims = Vec::new();
    let mut expected = Vec::new();
    for chunk in [signed(&full), short.clone(), signed(&short), full.clone()] {
        let address = chunk.address();
        let mut damaged = chunk.bytes().to_vec();
        *damaged.last_mut().unwrap() ^= 1;
        claims.extend([(address, damaged.into()), (address, chunk.bytes().clone())]);
        expected.extend([Err(ChunkError::Mismatch(address)), Ok(chunk)]);
        for found in [7, 4202] {
            claims.push((address, Bytes::from(vec![0; found])));
            expected.push(Err(ChunkError::Size { found, min: 8, max: 4201 }));
        }
    }
    assert_eq!(Chunk::verify_batch(claims), expected);
}

#[test]
fn recovery_is_as_loose_as_bees() {
    let signed = *key().sign(b"message").as_bytes();
    let recover = |rs: &[u8], v: u8| Signature::try_from(&[rs, &[v]].concat()[..]).unwrap().recover(b"message");
    let rs = &signed[..64];
    let v = signed[64];
    assert_eq!(recover(rs, v), Some(key().public()));
    assert_eq!(recover(rs, v + 4), Some(key().public()));
    assert_eq!([recover(rs, v - 27), recover(rs, v + 8), recover(&[0; 64], v), recover(&[0xff; 64], v)], [None; 4]);
    let low = ecdsa::Signature::from_slice(rs).unwrap();
    let high = ecdsa::Signature::from_scalars(low.r(), -low.s()).unwrap();
    assert_eq!(recover(&high.to_bytes(), 27 + 28 - v), Some(key().public()));
}

#[test]
fn keys_are_checked_and_kept_out_of_logs() {
    for seed in 1..=8 {
        let key = SecretKey::from_bytes(&[seed; 32]).unwrap();
        assert_eq!(key.to_bytes(), [seed; 32]);
        assert_eq!(PublicKey::from_compressed(&key.public().compressed()), Ok(key.public()));
    }
    assert!(SecretKey::from_bytes(&[0; 32]).is_err() && SecretKey::from_bytes(&[0xff; 32]).is_err());
    assert!(PublicKey::from_compressed(&[]).is_err() && PublicKey::from_compressed(&[2; 32]).is_err());
    assert!(!format!("{:?}", key()).contains("634fb5"));
    assert!(!format!("{:?}", Reference { address: [0; 32].into(), key: Some([0xab; 32]) }).contains("ab"));
}

#[test]
fn replicas_come_in_bees_order() {
    let root = content(11, b"hello world");
    let nonces = [0, 1, 2, 6, 3, 4, 9, 26, 11, 12, 18, 19, 20, 21, 23, 30];
    for level in Level::ALL {
        let replicas = replica::make(&root, level);
        assert_eq!(replicas.iter().map(|chunk| chunk.bytes()[0]).collect::<Vec<_>>(), nonces[..level.replicas()]);
        assert_eq!(replicas.iter().map(Chunk::address).collect::<Vec<_>>(), replica::addresses(&root.address(), level));
        for chunk in replicas {
            assert_eq!(chunk.bytes().len(), 4201);
            assert_eq!(replica::unwrap(&chunk, &root.address()).unwrap().address(), root.address());
            assert!(replica::unwrap(&chunk, &chunk.address()).is_err());
            assert!(replica::make(&chunk, level).is_empty());
        }
    }
    let short_list = replica::addresses(&content(6, b"626694").address(), Level::Paranoid);
    assert_eq!(short_list.len(), 15);
    assert!(short_list.iter().all(|address| address.as_bytes()[0] >> 4 != 0xa));
}

#[test]
fn the_replica_key_signs_only_for_the_matching_content() {
    let key = SecretKey::from_bytes(&std::array::from_fn(|index| u8::from(index == 0))).unwrap();
    assert_eq!(key.public().owner().to_string(), "dc5b20847f43d67928f49cd4f85d696b5a7617b5");
    let id = [0; 32];
    let wrapped = content(3, b"foo");
    assert_eq!(Chunk::single_owner(&key, &id, &wrapped), Err(ChunkError::ReplicaId));
    let signature = key.sign(&keccak256(&[&id, wrapped.address().as_bytes()]));
    let bytes = [&id[..], signature.as_bytes(), wrapped.bytes()].concat();
    assert_eq!(Chunk::from_single_owner(bytes.into()), Err(ChunkError::ReplicaId));
}

#[test]
fn overlay_and_proximity() {
    let owner = "1815cac638d1525b47f848daf02b7953e4edd15c".parse().unwrap();
    let overlay = Overlay::derive(&owner, 1, &std::array::from_fn(|index| u8::from(index == 31)));
    assert_eq!(overlay.to_string(), "a38f7a814d4b249ae9d3821e9b898019c78ac9abe248fff171782c32a3849a17");
    assert_eq!(overlay.proximity(&overlay.position()), 31);
    for bit in 0..=255u8 {
        let mut distance = [0; 32];
        distance[usize::from(bit / 8)] = 0x80 >> (bit % 8);
        let other = Address::from(std::array::from_fn(|index| overlay.as_bytes()[index] ^ distance[index]));
        assert_eq!((overlay.distance(&other), overlay.proximity(&other)), (distance, bit.min(31)));
    }
}

#[test]
fn names_survive_text_and_explain_typing_errors() {
    for key in [None, Some([0xcd; 32])] {
        let reference = Reference { address: [0xab; 32].into(), key };
        assert_eq!(Reference::try_from(&reference.to_bytes()[..]), Ok(reference));
        assert_eq!(serde_json::from_value::<Reference>(serde_json::json!(reference)).unwrap(), reference);
    }
    let error = |text: &str| text.parse::<Reference>().unwrap_err().to_string();
    assert_eq!(error(&"a".repeat(63)), "a reference has 64 hex digits (128 if encrypted), but this one has 63");
    assert_eq!(error("ab\x1bé"), r"a reference has only the digits 0-9 and a-f, but character 3 is '\u{1b}'");
    assert_eq!(serde_json::to_string(&Level::ALL).unwrap(), r#"["none","medium","strong","insane","paranoid"]"#);
    assert_eq!(Level::ALL.map(|level| level.to_string().parse()), Level::ALL.map(Ok));
    assert!("2".parse::<Level>().is_err());
}

#[test]
fn peer_record_layout() {
    let record = PeerRecord::sign(&key(), 5, [9; 32], vec![vec![4, 1], vec![7; 130]], 6);
    let underlays = [&[0x99, 2, 4, 1, 0x82, 1][..], &[7; 130]].concat();
    let network_id = [0, 0, 0, 0, 0, 0, 0, 5];
    let timestamp = [0, 0, 0, 0, 0, 0, 0, 6];
    let message =
        [&b"bee-handshake-"[..], &underlays, record.overlay.as_bytes(), &network_id, &[9; 32], &timestamp, &[0; 20]];
    assert_eq!(record.signed_message(5), message.concat());
    assert_eq!(record.signature.recover(&message.concat()), Some(key().public()));
    assert_eq!(record.overlay, Overlay::derive(&key().public().owner(), 5, &[9; 32]));
}

#[test]
fn peer_records_keep_within_the_limits() {
    for (underlays, kept) in [
        (vec![vec![4; 8]], 1),
        (vec![vec![0x99; 8]], 1),
        (vec![vec![4; 8]; 30], 20),
        (vec![vec![4; 200]; 20], 10),
        (vec![vec![], vec![4; 2049], vec![4; 2048]], 1),
    ] {
        let record = PeerRecord::sign(&key(), 1, [0; 32], underlays, 1);
        assert_eq!(record.underlays.len(), kept);
        assert_eq!(PeerRecord::decode_underlays(&record.encode_underlays()), Ok(record.underlays));
    }
    for (bytes, error) in [
        (vec![0x99], RecordError::Empty),
        (vec![0x99, 2, 4], RecordError::Malformed),
        (vec![0x99, 0x81, 0, 4], RecordError::Malformed),
        (vec![4; 2049], RecordError::TooLong(2049)),
        ([&[0x99][..], &[1; 42]].concat(), RecordError::TooMany),
    ] {
        assert_eq!(PeerRecord::decode_underlays(&bytes), Err(error));
    }
}
