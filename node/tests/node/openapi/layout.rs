//! Lays the document out for people: what fits a line stays on one, and the keys that say what a thing is come first.
//! serde_json would put every value on a line of its own, in the order of the alphabet.

use serde_json::{Value, json};

const LINE_WIDTH: usize = 120;
const FIRST_KEYS: &str = "openapi info name in tags summary type description required servers security parameters \
                          paths get head post put patch delete requestBody responses";

pub fn text(document: &Value) -> String {
    lay_out(document, "", 0) + "\n"
}

/// `taken` is the width of the key before the value.
fn lay_out(value: &Value, indent: &str, taken: usize) -> String {
    let line = on_one_line(value);
    let children = children(value);
    if children.is_empty() || indent.len() + taken + line.len() < LINE_WIDTH {
        return line;
    }
    let inner = format!("{indent}  ");
    let lines = children.iter().map(|(key, child)| format!("{inner}{key}{}", lay_out(child, &inner, key.len())));
    bracketed(value, format!("\n{}\n{indent}", Vec::from_iter(lines).join(",\n")))
}

fn on_one_line(value: &Value) -> String {
    let items = children(value).into_iter().map(|(key, child)| key + &on_one_line(child));
    bracketed(value, Vec::from_iter(items).join(", "))
}

fn bracketed(value: &Value, inside: String) -> String {
    match value {
        Value::Array(_) => format!("[{inside}]"),
        Value::Object(_) => format!("{{{inside}}}"),
        plain => plain.to_string(),
    }
}

/// Each with the text that goes before it.
fn children(value: &Value) -> Vec<(String, &Value)> {
    if let Value::Array(items) = value {
        return items.iter().map(|item| (String::new(), item)).collect();
    }
    let mut fields = Vec::from_iter(value.as_object().into_iter().flatten());
    fields.sort_by_key(|(key, _)| FIRST_KEYS.split(' ').position(|first| first == *key).unwrap_or(usize::MAX));
    fields.into_iter().map(|(key, child)| (format!("{}: ", json!(key)), child)).collect()
}
