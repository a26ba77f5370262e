use reqwest::Method;

use crate::support::{TestNode, json, sample};

#[tokio::test]
async fn uploads_come_in_pages() {
    let node = TestNode::start().await;
    let mut references = Vec::new();
    for size in 1..=4 {
        references.push(node.upload(&[], &sample(size)).await.replace("/bytes/", ""));
    }
    references.sort();
    let first = json(node.control(Method::GET, "uploads?limit=2").await, 200).await;
    assert_eq!(first["next"], references[1]);
    let last = json(node.control(Method::GET, &format!("uploads?limit=2&after={}", references[1])).await, 200).await;
    assert!(last["next"].is_null());
    let listed = [&first, &last].into_iter().flat_map(|page| page["uploads"].as_array().unwrap());
    assert_eq!(listed.map(|upload| upload["reference"].as_str().unwrap()).collect::<Vec<_>>(), references);
}
