use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use reqwest::{Method, Response};
use skep_coding::Reference;
use skep_coding::manifest::Builder;
use skep_node::api::Listed;

use crate::support::{Network, TestNode, UNKNOWN, json, on_both_sizes, sample, until};
use crate::tar::archive;

const TAR: [(&str, &str); 2] = [("content-type", "application/x-tar"), ("swarm-collection", "true")];
const DOCUMENTS: [(&str, &str); 2] = [("swarm-index-document", "index.html"), ("swarm-error-document", "404.html")];
const SITE: [(&str, &str); 4] = [("index.html", "home"), ("404.html", "oops"), ("a b/index.html", "ab"), ("x/y", "xy")];

pub async fn created(response: Response) -> String {
    json(response, 201).await["reference"].as_str().unwrap().to_owned()
}

pub async fn put_site(node: &TestNode, files: &[(&str, &str)], headers: &[(&str, &str)]) -> String {
    created(node.post("/bzz", &[&TAR, &DOCUMENTS, headers].concat(), &archive(files)).await).await
}

/// Stores a manifest that no route would make, but for its last `skip` nodes.
async fn put_manifest(node: &TestNode, manifest: Builder, skip: usize) -> String {
    let mut saving = manifest.save();
    for index in 0.. {
        let bytes = saving.next_node([0; 32]).unwrap();
        let reference =
            if index < skip { UNKNOWN.to_owned() } else { created(node.post("/bytes", &[], &bytes).await).await };
        if saving.stored(reference.parse().unwrap()) {
            return reference;
        }
    }
    unreachable!()
}

pub async fn list(node: &TestNode, path: &str) -> Vec<Listed> {
    let text = node.get(path, &[("skep-list", "true")]).await.error_for_status().unwrap().text().await.unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Where a redirect leads, asked without a client that would tidy the path.
async fn location(node: &TestNode, host: &str, path: &str) -> String {
    let reply = node.raw(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n").as_bytes()).await;
    assert!(reply.starts_with("HTTP/1.1 308"), "{reply}");
    reply.lines().find_map(|line| line.strip_prefix("location: ")).unwrap().to_owned()
}

fn host(reference: &str) -> String {
    let cid = data_encoding::BASE32_NOPAD.encode(&hex::decode(format!("01fa011b20{reference}")).unwrap());
    format!("b{}.swarm.localhost:1633", cid.to_lowercase())
}

#[tokio::test]
async fn a_file_keeps_its_name_and_type() {
    on_both_sizes(async |network| {
        let writer = network.writer();
        let reader = network.reader();
        let data = sample(20_000);
        let reply = writer.post("/bzz?name=a.txt", &[("content-type", "text/plain")], b"plain").await;
        assert_eq!(reply.headers()["etag"], "\"70fe8130b1d0d4819de5818a8842147930076ba6e8140d6312a67fe989e8514e\"");

        for encrypt in ["false", "true"] {
            let headers = [("content-type", "video/x-test"), ("swarm-encrypt", encrypt)];
            let path =
                format!("/bzz/{}/", created(writer.post("/bzz?name=d/%C3%A9+%22b", &headers, &data).await).await);
            assert!(reader.download(&path).await == data);
            let head = reader.send(Method::HEAD, &path, &[]).await;
            assert_eq!(head.headers()["content-length"], "20000");
            assert_eq!(head.headers()["content-type"], "video/x-test");
            assert_eq!(head.headers()["content-disposition"].as_bytes(), r#"inline; filename="é \"b""#.as_bytes());
            let part = reader.get(&format!("{path}d/%C3%A9%20%22b"), &[("range", "bytes=4000-4199")]).await;
            assert!(part.status() == 206 && part.bytes().await.unwrap() == data[4000..4200]);
            let etag = head.headers()["etag"].to_str().unwrap();
            assert_eq!(reader.get(&path, &[("if-none-match", etag)]).await.status(), 304);
        }
        let sniffed = created(writer.post("/bzz", &[], b"<html>").await).await;
        let reply = reader.get(&format!("/bzz/{sniffed}"), &[]).await;
        assert_eq!(reply.headers()["content-type"], "text/html; charset=utf-8");
        json(writer.post("/bzz?name=%2Fa", &[], b"x").await, 400).await;
    })
    .await;
}

#[tokio::test]
async fn a_site_resolves_in_bees_order() {
    on_both_sizes(async |network| {
        let reader = network.reader();
        let site = put_site(network.writer(), &SITE, &[]).await;
        for (path, body, exact) in [
            ("", "home", 404),
            ("x/y", "xy", 200),
            ("a%20b", "ab", 404),
            ("a%20b/", "ab", 404),
            ("x/", "oops", 404),
            ("a", "oops", 404),
            ("/", "oops", 404),
        ] {
            let path = format!("/bzz/{site}/{path}");
            assert_eq!(reader.download(&path).await, body.as_bytes(), "{path}");
            assert_eq!(reader.get(&path, &[("skep-exact", "true")]).await.status(), exact, "{path}");
        }
        for path in [format!("/bzz/{site}"), format!("/v1/bzz/{site}/a%20b")] {
            assert_eq!(location(reader, "localhost", &format!("{path}?q=é")).await, format!("{path}/?q=%C3%A9"));
        }
        let bare = created(network.writer().post("/bzz", &TAR, &archive(&SITE)).await).await;
        let plain = network.writer().upload(&[], b"no manifest").await.replace("bytes", "bzz") + "/";
        for path in [&format!("/bzz/{bare}/"), &format!("/bzz/{bare}/z"), &format!("/bzz/{UNKNOWN}/"), &plain] {
            json(reader.get(path, &[]).await, 404).await;
        }
        json(reader.get(&plain, &[("skep-list", "true")]).await, 422).await;
    })
    .await;
}

#[tokio::test]
async fn any_name_is_served_and_listed() {
    on_both_sizes(async |network| {
        let mut names = [100, 101, 255].map(|length| vec![b'n'; length]).to_vec();
        names.extend([&b"d/100% #?+.css"[..], "d/🐝".as_bytes(), b"d/\xff\xfe", b"d/a\r\nb: c"].map(Vec::from));
        names.sort();
        let files: Vec<_> = names.iter().map(|name| (name, name)).collect();
        let folder = created(network.writer().post("/bzz", &TAR, &archive(&files)).await).await;
        let lines = list(network.reader(), &format!("/bzz/{folder}/")).await;
        assert_eq!(lines[names.len()..], [Listed::End]);
        for (name, line) in names.iter().zip(&lines) {
            let Listed::File { path, size, content_type, .. } = line else { panic!("{line:?}") };
            assert_eq!((&percent_decode_str(path).collect::<Vec<u8>>(), *size), (name, Some(name.len() as u64)));
            assert_eq!(content_type, if name.ends_with(b".css") { "text/css; charset=utf-8" } else { "" });
            let url = format!("/bzz/{folder}/{}", percent_encode(name, NON_ALPHANUMERIC));
            assert_eq!(&network.reader().download(&url).await, name);
        }
        assert_eq!(list(network.reader(), &format!("/bzz/{folder}/d/")).await, [&lines[..4], &[Listed::End]].concat());
    })
    .await;
}

#[tokio::test]
async fn a_form_is_a_collection() {
    on_both_sizes(async |network| {
        let form = b"--X\r\nContent-Disposition: form-data; name=\"d/a\"\r\nContent-Type: a/b\r\n\r\nbee\r\n--X--\r\n";
        let headers = [("content-type", "multipart/form-data; boundary=X")];
        let folder = created(network.writer().post("/bzz", &headers, form).await).await;
        let reply = network.reader().get(&format!("/bzz/{folder}/d/a"), &[]).await;
        assert_eq!(reply.headers()["content-type"], "a/b");
        assert_eq!(reply.text().await.unwrap(), "bee");
    })
    .await;
}

#[tokio::test]
async fn a_bad_collection_stores_nothing() {
    on_both_sizes(async |network| {
        // Enough that some of it has been pushed when the damage shows.
        let whole = archive(&[("big", sample(5 << 20)), ("cut", sample(2000))]);
        let slash = [TAR[0], TAR[1], ("swarm-index-document", "a/b")];
        for (headers, body, cause) in [
            (&TAR[..], &whole[..whole.len() - 2000], "\"cut\": the archive is truncated"),
            (&TAR, b"\x1f\x8b\x08", "gzip"),
            (&TAR, b"", "no files"),
            (&TAR, &archive(&[("n".repeat(5000), "")]), "4096 bytes"),
            (&TAR[1..], &archive(&SITE), "Content-Type"),
            (&slash, &archive(&SITE), "invalid header"),
        ] {
            let error = json(network.writer().post("/bzz", headers, body).await, 400).await;
            assert!(error["message"].as_str().unwrap().contains(cause), "{error}");
        }
        for node in &network.nodes {
            until(async || node.status().await["store"]["chunks"].as_u64().unwrap() == 0).await;
        }
    })
    .await;
}

#[tokio::test]
async fn stored_text_cannot_shape_a_reply() {
    on_both_sizes(async |network| {
        let writer = network.writer();
        let reader = network.reader();
        let file: Reference = created(writer.post("/bytes", &[], b"x").await).await.parse().unwrap();
        let mut manifest = Builder::default();
        let long = "a".repeat(30_000);
        for (path, text) in [("split", "a\r\nSet-Cookie: b\0"), ("long", &long), ("../../up/a", ""), ("/away/a", "")] {
            let metadata = [("Content-Type", text.as_bytes()), ("Filename", text.as_bytes())];
            manifest.insert(path.as_bytes(), Some(file), &metadata).unwrap();
        }
        manifest.insert(b"\\away/a", Some(file), &[]).unwrap();
        let folder = put_manifest(writer, manifest, 0).await;
        for (path, name) in [("split", "a__Set-Cookie: b_"), ("long", &long[..4096])] {
            let reply = reader.get(&format!("/bzz/{folder}/{path}"), &[]).await;
            assert_eq!(reply.headers()["content-type"], "application/octet-stream");
            assert_eq!(reply.headers()["content-disposition"], format!("inline; filename=\"{name}\""));
        }
        let climbing = location(reader, "localhost", &format!("/bzz/{folder}/%2E%2E/../up")).await;
        assert_eq!(climbing, format!("/bzz/{folder}/..%2F..%2Fup%2F"));
        assert_eq!(location(reader, &host(&folder), "//away").await, "/%2Faway%2F");
        assert_eq!(location(reader, &host(&folder), "/%5Caway").await, "/%5Caway/");
    })
    .await;
}

#[tokio::test]
async fn a_site_host_has_the_site_and_nothing_else() {
    on_both_sizes(async |network| {
        let reader = network.reader();
        let host = host(&put_site(network.writer(), &SITE, &[]).await);
        let headers = [("host", &*host), ("origin", &format!("http://{host}"))];
        for (path, body) in [("/", "home"), ("/x/y", "xy"), ("/health", "oops"), ("/skep/status", "oops")] {
            assert_eq!(reader.get(path, &headers).await.text().await.unwrap(), body);
        }
        json(reader.post("/bytes", &headers, b"x").await, 405).await;
        json(reader.post("/bytes", &headers[1..], b"x").await, 403).await;
    })
    .await;
}

#[tokio::test]
async fn a_lost_node_is_reported_and_not_papered_over() {
    on_both_sizes(async |network| {
        let file = created(network.writer().post("/bytes", &[], b"x").await).await.parse().ok();
        let mut manifest = Builder::default();
        manifest.insert(b"/", None, &[("website-error-document", b"a")]).unwrap();
        for (path, entry) in [(b"a", file), (b"b", UNKNOWN.parse().ok()), (b"c", file)] {
            manifest.insert(path, entry, &[]).unwrap();
        }
        let folder = put_manifest(network.writer(), manifest, 1).await;
        for path in ["b", "c"] {
            let error = json(network.reader().get(&format!("/bzz/{folder}/{path}"), &[]).await, 404).await;
            assert!(error["message"].as_str().unwrap().contains("lost"), "{error}");
        }
        let lines = list(network.reader(), &format!("/bzz/{folder}/")).await;
        use Listed::{End, Error, File};
        assert!(matches!(lines[..], [File { size: Some(1), .. }, File { size: None, .. }, Error { .. }, End]));
    })
    .await;
}

#[tokio::test]
async fn what_is_on_nodes_that_are_down_is_not_called_missing() {
    let mut network = Network::start(8).await;
    let files: Vec<_> = (0..40).map(|index| format!("{index}")).collect();
    let files: Vec<_> = files.iter().map(|name| (&**name, &**name)).collect();
    let site = put_site(network.writer(), &files, &[("swarm-redundancy-level", "0")]).await;
    let reader = network.nodes.pop().unwrap();
    futures::future::join_all(network.nodes.into_iter().map(TestNode::stop)).await;
    until(async || reader.status().await["connected_peers"] == 0).await;
    let mut statuses = std::collections::BTreeSet::new();
    for (name, _) in files {
        statuses.insert(reader.get(&format!("/bzz/{site}/{name}"), &[]).await.status().as_u16());
    }
    statuses.remove(&200);
    assert_eq!(statuses, [504].into());

    // The reader alone answers for some addresses, but not for most.
    let mut unsure = 0;
    for topic in 0..40 {
        let reply = reader.get(&format!("/feeds/{}/{topic:02}", &UNKNOWN[..40]), &[]).await;
        unsure += usize::from(reply.status() == 504 && reply.text().await.unwrap().contains("unsure"));
    }
    assert!(unsure > 0);
}
