//! Holds `docs/openapi.json` to the types of the `/skep` routes, and real replies to the document.

mod generate;
mod layout;
mod replies;
mod validate;

use serde_json::Value;

/// From the package's folder, which is where cargo runs a test.
const PATH: &str = "../docs/openapi.json";
const REWRITE: &str = "SKEP_REWRITE_OPENAPI=1 cargo test -p skep-node --test node openapi";

fn read_document() -> Value {
    serde_json::from_str(&std::fs::read_to_string(PATH).unwrap()).unwrap()
}

/// Every operation under `/skep`, like `get /skep/status`.
fn skep_routes(document: &Value) -> impl Iterator<Item = String> {
    let paths = document["paths"].as_object().unwrap().iter().filter(|(path, _)| path.starts_with("/skep/"));
    paths.flat_map(|(path, item)| {
        let methods = ["get", "post", "put", "patch", "delete"].into_iter().filter(|method| item.get(method).is_some());
        methods.map(move |method| format!("{method} {path}"))
    })
}

#[test]
fn the_document_has_what_the_types_generate() {
    let generated = layout::text(&generate::regenerate(read_document()));
    if std::env::var_os("SKEP_REWRITE_OPENAPI").is_some() {
        // By a rename, since the other tests are reading it.
        let draft = format!("{PATH}.new");
        std::fs::write(&draft, &generated).and_then(|()| std::fs::rename(&draft, PATH)).unwrap();
    }
    let present = layout::text(&read_document());
    let difference = present.lines().zip(generated.lines()).find(|(present, generated)| present != generated);
    assert!(present == generated, "docs/openapi.json is out of date, first at {difference:#?}\nRun: {REWRITE}");
}

#[test]
fn every_schema_in_the_document_is_used() {
    let document = read_document();
    let text = document.to_string();
    for name in document["components"]["schemas"].as_object().unwrap().keys() {
        assert!(text.contains(&format!("\"#/components/schemas/{name}\"")), "{name}");
    }
}
