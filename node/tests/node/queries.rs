use reqwest::Method;
use serde_json::Value;

use crate::support::{TestNode, UNKNOWN, json};

/// Each line is a request, and its status or the parameter that its 400 names. `REF` is an upload, `LOG` a ledger, and
/// `NONE` neither.
const CASES: &str = "
    GET check/REF?                                          200
    GET check/REF?&verify=true&&map=false&                  200
    GET check/REF?verify=false&verify=junk                  200
    GET check/REF?verify=perhaps                            verify
    GET check/REF?verify=1                                  verify
    GET check/REF?verify=True                               verify
    GET check/REF?verify=                                   verify
    GET check/REF?map                                       map
    GET check/REF?verfy=true                                verfy
    POST repair/REF?replicas=STRONG                         200
    POST repair/REF?replicas=many                           replicas
    GET uploads?limit=+5&after=NONE                         200
    GET uploads?limit=01&limit=0                            200
    GET uploads?limit=0                                     limit
    GET uploads?limit=1001                                  limit
    GET uploads?limit=-1                                    limit
    GET uploads?after=12                                    after
    GET status?anything=1                                   200
    DELETE uploads/NONE?force                               404
    DELETE uploads/NONE?force=&other=1                      404
    DELETE uploads/NONE?%66orce=%74rue&force=junk           404
    DELETE uploads/NONE?force=1                             force
    POST ledgers?k=+4&group_size=4096&k=junk                201
    POST ledgers?k=four                                     k
    POST ledgers?height=5                                   previous
    POST ledgers?height=5&previous=00                       previous
    POST ledgers/LOG/blocks?list=true&list                  200
    POST ledgers/LOG/blocks?list                            list
    POST ledgers/LOG/follow?keep=full                       200
    POST ledgers/LOG/follow?keep=FULL                       keep
    POST ledgers/LOG/follow                                 keep
    POST ledgers/NONE/shrink?keep=+1&older_than=1h30m       404
    POST ledgers/NONE/shrink?below=3                        keep
    POST ledgers/NONE/shrink?keep=1&older_than=soon         older_than
    POST ledgers/NONE/shrink?keep=1&below=3&older_than=1d   older_than
    POST drive/settings?tolerate=+0&device=ignored          200
    POST drive/settings?keep_old=30d                        200
    POST drive/settings?device=caf%C3%A9+%2B&share=+12      200
    POST drive/settings?device=caf%C3%A9%20%2B&share=auto   200
    POST drive/settings?device=%FF&share=auto               404
    POST drive/settings?device=&share=auto                  device
    POST drive/settings?device=caf%C3%A9+%2B&share=half     share
    POST drive/settings?keep_old=1d&tolerate=1              query
    PUT drive/folder?path=%FF+x&mode=+493&mode=junk         200
    GET drive/item?path=%FF%20x                             200
    GET drive/item?path=%FE%20x                             404
    GET drive/entries?recursive                             recursive
    PUT drive/folder?path=a&mode=512                        mode
    GET drive/item?paht=a                                   paht
";

#[tokio::test]
async fn a_query_is_taken_or_refused_with_the_name_of_its_parameter() {
    let node = TestNode::with(|config| config.device_name = Some("café +".into())).await;
    let reference = node.upload(&[], b"content").await.replace("/bytes/", "");
    let log = json(node.control(Method::POST, "ledgers").await, 201).await;
    let cases = CASES.replace("REF", &reference).replace("LOG", log["id"].as_str().unwrap()).replace("NONE", UNKNOWN);
    for case in cases.trim().lines() {
        let [method, route, expected] = Vec::from_iter(case.split_whitespace())[..] else { panic!("{case}") };
        let response = node.control(method.parse().unwrap(), route).await;
        let status = response.status();
        let body: Value = response.json().await.unwrap();
        let found = if status == 400 { body["reasons"][0]["field"].as_str() } else { Some(status.as_str()) };
        assert_eq!(found, Some(expected), "{case}: {body}");
    }
}
