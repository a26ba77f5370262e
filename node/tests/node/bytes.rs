use http_body_util::BodyExt;
use reqwest::Method;
use skep_node::api::{Outcome, SKEP_OUTCOME};

use crate::support::{TestNode, UNKNOWN, json, on_both_sizes, sample};

const REPORT: [(&str, &str); 2] = [("skep-report", "true"), ("te", "trailers")];

async fn reported(node: &TestNode, path: &str) -> (Vec<u8>, Outcome) {
    let response = node.get(path, &REPORT).await.error_for_status().unwrap();
    let body = reqwest::Body::from(response).collect().await.unwrap();
    let outcome = serde_json::from_slice(body.trailers().unwrap()[SKEP_OUTCOME].as_bytes()).unwrap();
    (body.to_bytes().into(), outcome)
}

#[tokio::test]
async fn files_come_back_at_every_level_plain_and_encrypted() {
    on_both_sizes(async |network| {
        let node = network.reader();
        let data = sample(20_000);
        assert_eq!(
            network.writer().upload(&[], b"").await,
            "/bytes/b34ca8c22b9e982354f9c7f50b470d66db428d880c8a904d5fe4ec9713171526"
        );
        let mut plain = Vec::new();
        for level in ["0", "1", "2", "3", "4"] {
            for (encrypt, digits) in [("F", 64), ("True", 128)] {
                let path = network
                    .writer()
                    .upload(&[("swarm-redundancy-level", level), ("swarm-encrypt", encrypt)], &data)
                    .await;
                assert_eq!(path.len(), "/bytes/".len() + digits);
                assert!(node.download(&format!("/v1{path}")).await == data);
                plain.extend((digits == 64).then_some(path));
            }
        }
        assert_eq!(network.writer().upload(&[("swarm-postage-batch-id", UNKNOWN)], &data).await, plain[1]);
        plain.dedup();
        assert_eq!(plain.len(), 5);
    })
    .await;
}

#[tokio::test]
async fn ranges_select_their_bytes() {
    on_both_sizes(async |network| {
        let node = network.reader();
        let data = sample(600_000);
        let path = network.writer().upload(&[], &data).await;
        for (range, first, last) in
            [("4095-4096", 4095, 4096), ("487000-", 487_000, 599_999), ("-10", 599_990, 599_999)]
        {
            let response = node.get(&path, &[("range", &format!("bytes={range}"))]).await;
            assert_eq!(response.status(), 206);
            assert_eq!(response.headers()["content-range"], format!("bytes {first}-{last}/600000"));
            assert!(response.bytes().await.unwrap() == data[first..=last]);
        }
        let outside = node.get(&path, &[("range", "bytes=600000-")]).await;
        assert_eq!(outside.headers()["content-range"], "bytes */600000");
        assert_eq!(outside.status(), 416);

        let response =
            node.get(&network.writer().upload(&[], b"hello world").await, &[("range", "bytes=0-1,-3")]).await;
        let kind = response.headers()["content-type"].to_str().unwrap().to_owned();
        let boundary = kind.strip_prefix("multipart/byteranges; boundary=").unwrap();
        let part = |range| {
            format!("--{boundary}\r\nContent-Range: bytes {range}/11\r\nContent-Type: application/octet-stream")
        };
        let expected = format!("{}\r\n\r\nhe\r\n{}\r\n\r\nrld\r\n--{boundary}--\r\n", part("0-1"), part("8-10"));
        assert_eq!(response.text().await.unwrap(), expected);
    })
    .await;
}

#[tokio::test]
async fn conditions_work_against_the_reference_and_head_matches_get() {
    on_both_sizes(async |network| {
        let node = network.reader();
        let path = network.writer().upload(&[("swarm-encrypt", "1")], &sample(10_000)).await;
        let etag = format!("\"{}\"", &path["/bytes/".len()..]);
        let weak = format!("\"other\", W/{etag}");
        let cases: [(&[(&str, &str)], u16); 7] = [
            (&[], 200),
            (&[("if-none-match", &weak)], 304),
            (&[("if-none-match", "\"other\"")], 200),
            (&[("if-match", &etag)], 200),
            (&[("if-match", &weak)], 412),
            (&[("if-range", &etag), ("range", "bytes=1-2")], 206),
            (&[("if-range", "\"other\""), ("range", "bytes=1-2")], 200),
        ];
        for (headers, status) in cases {
            let got = node.get(&path, headers).await;
            let head = node.send(Method::HEAD, &path, headers).await;
            assert_eq!((got.status().as_u16(), head.status().as_u16()), (status, status), "{headers:?}");
            for name in ["content-length", "content-type", "content-range", "etag", "accept-ranges"] {
                assert_eq!(got.headers().get(name), head.headers().get(name), "{name} with {headers:?}");
            }
            assert_eq!(got.headers()["x-content-type-options"], "nosniff");
        }
    })
    .await;
}

#[tokio::test]
async fn bad_requests_get_bees_errors() {
    on_both_sizes(async |network| {
        let node = network.reader();
        for (name, value) in [
            ("swarm-redundancy-level", "5"),
            ("swarm-redundancy-level", "+1"),
            ("swarm-encrypt", "yes"),
            ("swarm-deferred-upload", "later"),
            ("swarm-postage-batch-id", "abcd"),
        ] {
            let error = json(network.writer().post("/bytes", &[(name, value)], b"x").await, 400).await;
            assert_eq!(
                (&error["message"], &error["reasons"][0]["field"]),
                (&"invalid header params".into(), &name.into())
            );
        }
        json(network.writer().post("/bytes", &[("swarm-act", "true")], b"x").await, 501).await;
        assert_eq!(network.writer().status().await["store"]["chunks"], 0);

        let unknown = format!("/bytes/{UNKNOWN}");
        assert_eq!(json(node.get(&unknown, &[]).await, 404).await["code"], 404);
        json(node.get(&unknown, &[("swarm-redundancy-strategy", "race")]).await, 400).await;
        json(node.get(&unknown, &REPORT[..1]).await, 400).await;
        for path in ["/bytes/zz", "/bytes/abab", "/bytes/%ff"] {
            assert_eq!(json(node.get(path, &[]).await, 400).await["message"], "invalid path params");
        }
        for path in ["/nothing", "/v1/health", "/skep/nothing"] {
            json(node.get(path, &[]).await, 404).await;
        }
        let wrong_method = node.send(Method::DELETE, &format!("/v1{unknown}"), &[]).await;
        assert_eq!(wrong_method.headers()["allow"], "GET,HEAD");
        json(wrong_method, 405).await;
    })
    .await;
}

#[tokio::test]
async fn a_report_describes_an_upload_and_a_download() {
    on_both_sizes(async |network| {
        let node = network.reader();
        let data = sample(3 * 4096);
        let headers = [REPORT[0], ("skep-name", "caf%C3%A9"), ("swarm-redundancy-level", "0")];
        let uploaded = json(network.writer().post("/bytes", &headers, &data).await, 201).await;
        assert_eq!((uploaded["size"].as_u64(), uploaded["chunks"].as_u64()), (Some(3 * 4096), Some(4)));
        let path = format!("/bytes/{}", uploaded["reference"].as_str().unwrap());
        assert_eq!(node.get(&path, &REPORT).await.headers()["skep-length"], "12288");
        let (body, outcome) = reported(node, &path).await;
        assert!(body == data && outcome.report.chunks_requested >= 3);
        assert_eq!((outcome.error, outcome.lost), (None, None));
    })
    .await;
}

#[tokio::test]
async fn a_download_that_loses_a_chunk_never_looks_complete() {
    on_both_sizes(async |network| {
        let node = network.reader();
        let leaf = [&4096_u64.to_le_bytes()[..], &sample(4096)].concat();
        let leaf = json(network.writer().post("/chunks", &[], &leaf).await, 201).await;
        let children = hex::decode(format!("{}{UNKNOWN}", leaf["reference"].as_str().unwrap())).unwrap();
        let root =
            json(network.writer().post("/chunks", &[], &[&8192_u64.to_le_bytes()[..], &children].concat()).await, 201)
                .await;
        let path = format!("/bytes/{}", root["reference"].as_str().unwrap());

        let response = node.get(&path, &[]).await;
        assert_eq!(response.content_length(), Some(8192));
        assert!(response.bytes().await.is_err());

        let (body, outcome) = reported(node, &path).await;
        assert!(sample(4096).starts_with(&body) && outcome.error.is_some());
        assert_eq!(outcome.lost, Some(4096..8192));
    })
    .await;
}

#[tokio::test]
async fn an_upload_error_reaches_a_client_that_is_still_sending() {
    let node = TestNode::with(|config| config.capacity_bytes = Some(100_000)).await;
    let data = sample(24 << 20);
    for (level, status) in [("9", 400), ("0", 507)] {
        let head = format!(
            "POST /bytes HTTP/1.1\r\nSwarm-Redundancy-Level: {level}\r\nContent-Length: {}\r\n\r\n",
            data.len()
        );
        let reply = node.raw(&[head.as_bytes(), &data].concat()).await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
        json(node.post("/bytes", &[("swarm-redundancy-level", level)], &data).await, status).await;
    }
}

#[tokio::test]
async fn a_broken_request_body_is_not_acknowledged() {
    let node = TestNode::start().await;
    let reply = node.raw(b"POST /bytes HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\nzz\r\n").await;
    assert!(reply.starts_with("HTTP/1.1 400"), "{reply}");
}
