use reqwest::Method;
use skep_coding::{Chunk, SecretKey};

use crate::support::{json, on_both_sizes, sample};

#[tokio::test]
async fn a_chunk_is_absent_until_it_is_posted() {
    on_both_sizes(async |network| {
        let node = network.reader();
        let chunk = b"\x05\0\0\0\0\0\0\0hello";
        let address = "a2322ed653c075c08a7847275537b74ba9f523c55341efe3df85565a78c6bb4a";
        let path = format!("/chunks/{address}");
        json(node.get(&path, &[]).await, 404).await;
        assert_eq!(node.send(Method::HEAD, &path, &[]).await.status(), 404);

        assert_eq!(json(network.writer().post("/v1/chunks", &[], chunk).await, 201).await["reference"], address);
        assert_eq!(node.download(&path).await, chunk);
        let mut holders = 0;
        for node in &network.nodes {
            holders += usize::from(node.send(Method::HEAD, &path, &[]).await.status() == 200);
        }
        assert_eq!(holders, network.nodes.len().min(3));
    })
    .await;
}

#[tokio::test]
async fn the_length_of_a_body_decides_its_kind() {
    on_both_sizes(async |network| {
        let node = network.writer();
        let wrapped = Chunk::content([&4096_u64.to_le_bytes()[..], &sample(4096)].concat().into()).unwrap();
        let signed = Chunk::single_owner(&SecretKey::from_bytes(&[7; 32]).unwrap(), &[1; 32], &wrapped).unwrap();
        for chunk in [wrapped, signed] {
            let reply = json(node.post("/chunks", &[], chunk.bytes()).await, 201).await;
            assert_eq!(reply["reference"], chunk.address().to_string());
            assert!(network.reader().download(&format!("/chunks/{}", chunk.address())).await == *chunk.bytes());
        }
        for (length, status) in [(7, 400), (4105, 400), (4202, 413)] {
            json(node.post("/chunks", &[], &vec![0; length]).await, status).await;
        }
    })
    .await;
}
