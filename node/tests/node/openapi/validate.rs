//! Checks a value against as much of JSON Schema as the document uses. Unlike the standard, it refuses a field that the
//! schema does not name, since that field is undocumented.

use std::collections::BTreeSet;

use serde_json::{Value, json};

/// `Err` says where in `value` it differs.
pub fn validate(document: &Value, schema: &Value, value: &Value) -> Result<(), String> {
    let named = named_fields(document, schema, value)?;
    match value.as_object().and_then(|fields| fields.keys().find(|name| !named.contains(*name))) {
        Some(name) => Err(format!("{name} is undocumented")),
        None => Ok(()),
    }
}

/// What a `$ref` leads to, or else the value itself.
pub fn resolve<'a>(document: &'a Value, value: &'a Value) -> &'a Value {
    value["$ref"].as_str().map_or(value, |target| document.pointer(&target[1..]).unwrap())
}

/// Applies every keyword, and returns the fields of `value` that they name.
fn named_fields(document: &Value, schema: &Value, value: &Value) -> Result<BTreeSet<String>, String> {
    let mut named = BTreeSet::new();
    for (keyword, rule) in schema.as_object().unwrap() {
        let listed = rule.as_array().map_or(std::slice::from_ref(rule), Vec::as_slice);
        let holds = match keyword.as_str() {
            "description" | "default" | "format" => true,
            "type" => {
                listed.contains(&json!(type_of(value))) || (value.is_number() && listed.contains(&json!("number")))
            }
            "const" | "enum" => listed.contains(value),
            "minimum" => value.as_f64().is_none_or(|number| number >= rule.as_f64().unwrap()),
            "maximum" => value.as_f64().is_none_or(|number| number <= rule.as_f64().unwrap()),
            "required" => !value.is_object() || listed.iter().all(|name| value.get(name.as_str().unwrap()).is_some()),
            "items" => {
                value.as_array().into_iter().flatten().try_for_each(|item| validate(document, rule, item))?;
                true
            }
            "properties" => {
                for (name, field) in value.as_object().into_iter().flatten() {
                    let Some(schema) = rule.get(name) else { continue };
                    validate(document, schema, field).map_err(|error| format!("{name}: {error}"))?;
                    named.insert(name.clone());
                }
                true
            }
            "additionalProperties" => {
                let is_allowed = rule.as_bool().unwrap();
                named.extend(value.as_object().filter(|_| is_allowed).into_iter().flat_map(|it| it.keys().cloned()));
                true
            }
            "$ref" => {
                named.extend(named_fields(document, resolve(document, schema), value)?);
                true
            }
            "anyOf" | "oneOf" => {
                let results = Vec::from_iter(listed.iter().map(|choice| named_fields(document, choice, value)));
                let matches = results.iter().flatten().count();
                if matches == 0 || (keyword == "oneOf" && matches > 1) {
                    return Err(format!("{matches} choices fit: {results:?}"));
                }
                named.extend(results.into_iter().flatten().flatten());
                true
            }
            other => panic!("teach this file the keyword {other}"),
        };
        if !holds {
            return Err(format!("{value} breaks {keyword} {rule}"));
        }
    }
    Ok(named)
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

#[test]
fn a_field_that_is_missing_wrong_or_undocumented_is_found() {
    let document = super::read_document();
    let check = |value| validate(&document, &json!({ "$ref": "#/components/schemas/SkepDriveEntryLine" }), &value);
    let entry = json!({ "path": "a", "kind": "file", "size": 1, "mode": 0, "modified_unix_nanos": -1, "target": null });
    check(json!({ "item": entry })).unwrap();
    for (name, value) in [("kind", json!("pipe")), ("size", json!(-1)), ("target", json!(1)), ("colour", json!("red"))]
    {
        let mut wrong = entry.clone();
        wrong[name] = value;
        assert!(check(json!({ "item": wrong })).unwrap_err().contains(name), "{name}");
    }
    assert!(check(json!({ "item": { "path": "a" } })).unwrap_err().contains("required"));
}
