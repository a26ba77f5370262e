//! Reads a scenario file, and works out the points of its sweep.

use std::ops::Range;

use serde::Deserialize;
use toml::{Spanned, Table, Value};

use super::spec::Spec;
use super::sweep::Sweep;
use super::{ScenarioError, expect};

const MOST_POINTS: usize = 4096;

/// One point of the sweep.
pub(super) struct Point {
    /// A value for each axis.
    pub values: Vec<Value>,
    pub spec: Spec,
}

/// Where the repeated tables start, which the typed form forgets.
#[derive(Deserialize)]
struct TableSpans {
    #[serde(default)]
    event: Vec<Spanned<Table>>,
    #[serde(default)]
    expect: Vec<Spanned<Table>>,
}

pub(super) fn mistake_at(text: &str, span: Option<Range<usize>>, message: &str) -> ScenarioError {
    let before = text.as_bytes().iter().take(span.map_or(0, |span| span.start));
    ScenarioError::Invalid { line: before.filter(|byte| **byte == b'\n').count() + 1, message: suggest(message) }
}

pub(super) fn parse(text: &str) -> Result<Sweep, ScenarioError> {
    let at = |span, message: &str| mistake_at(text, span, message);
    let mistake = |error: toml::de::Error| at(error.span(), error.message());
    let mut base: Table = toml::from_str(text).map_err(mistake)?;
    let spans: TableSpans = toml::from_str(text).map_err(mistake)?;
    let mut axes = Vec::new();
    flatten("", &toml::from_str::<Spec>(text).map_err(mistake)?.sweep, &mut axes);
    base.remove("sweep");
    // In the file's order: the last axis varies fastest, and is the plots' x.
    let sweep_start = text.find("[sweep").unwrap_or(0);
    let place_of = |key: &str| {
        let found =
            [key, key.rsplit('.').next().unwrap_or(key)].into_iter().find_map(|key| text[sweep_start..].find(key));
        sweep_start + found.unwrap_or(0)..0
    };
    axes.sort_by_key(|(key, _)| place_of(key).start);

    let mut tables = vec![(Vec::new(), Value::Table(base))];
    for (key, values) in &axes {
        let wrong = |message: &str| at(Some(place_of(key)), &format!("in the sweep of `{key}`: {message}"));
        let values =
            values.as_array().filter(|values| !values.is_empty()).ok_or_else(|| wrong("give a list of values"))?;
        if tables.len() * values.len() > MOST_POINTS {
            return Err(wrong(&format!("the sweep has over {MOST_POINTS} points")));
        }
        let mut widened = Vec::new();
        for ((chosen, table), value) in tables.iter().flat_map(|point| values.iter().map(move |value| (point, value))) {
            let mut table: Value = table.clone();
            set(&mut table, key, value.clone()).map_err(|message| wrong(&message))?;
            table.clone().try_into::<Spec>().map_err(|error| wrong(error.message()))?;
            widened.push(([chosen, std::slice::from_ref(value)].concat(), table));
        }
        tables = widened;
    }

    let axes: Vec<String> = axes.into_iter().map(|(key, _)| key).collect();
    let mut points = Vec::new();
    for (values, table) in tables {
        let spec: Spec = table.try_into().map_err(mistake)?;
        spec.check_nodes().map_err(|wrong| at(text.find(wrong.near).map(|start| start..start), &wrong.message))?;
        for (event, place) in spec.event.iter().zip(&spans.event) {
            let is_late = spec.duration.is_some_and(|end| event.at.0 > end.0);
            let checked =
                if is_late { Err("this event comes after the scenario's `duration`".into()) } else { event.check() };
            checked.map_err(|message| at(Some(place.span()), &message))?;
        }
        points.push(Point { values, spec });
    }
    let predicted: Vec<_> = points.iter().map(|point| (&point.values[..], expect::theory(&point.spec))).collect();
    let theories = "with `lose-chunks` as the one event, `repair = false`, fallback and all replicas";
    for (expect, place) in points[0].spec.expect.iter().zip(&spans.expect) {
        expect.check(&axes, &predicted, theories).map_err(|message| at(Some(place.span()), &message))?;
    }
    Ok(Sweep { axes, points })
}

/// `a.b = …` and `"a.b" = …` are different things to TOML, and the same to a person.
pub(super) fn flatten<'a>(
    path: &str,
    table: impl IntoIterator<Item = (&'a String, &'a Value)>,
    flat: &mut Vec<(String, Value)>,
) {
    for (key, value) in table {
        match value {
            Value::Table(inner) => flatten(&format!("{path}{key}."), inner, flat),
            _ => flat.push((format!("{path}{key}"), value.clone())),
        }
    }
}

/// An event is named by its fault, as in `event.crash.count`.
fn set(root: &mut Value, key: &str, value: Value) -> Result<(), String> {
    if let Some(key) = key.strip_prefix("site.") {
        return set_in_sites(root, key, value);
    }
    let mut place = root;
    for part in key.split('.') {
        place = match place {
            Value::Table(table) => table.entry(part).or_insert(Value::Table(Table::new())),
            Value::Array(events) => {
                let faults: Vec<_> = events.iter().filter_map(|event| event.get("fault")?.as_str()).collect();
                let unknown = format!("unknown event `{part}`, expected one of `{}`", faults.join("`, `"));
                let named = |event: &&mut Value| event.get("fault").and_then(Value::as_str) == Some(part);
                events.iter_mut().find(named).ok_or(unknown)?
            }
            _ => return Err(format!("there is nothing called `{part}` inside that")),
        };
    }
    *place = value;
    Ok(())
}

/// `delay` is that of every `[[site]]` table, and `1.delay` that of the second.
fn set_in_sites(root: &mut Value, key: &str, value: Value) -> Result<(), String> {
    let sites = root.get_mut("site").and_then(Value::as_array_mut).ok_or("there is no `[[site]]` table")?;
    let Some((number, key)) = key.split_once('.') else {
        return sites.iter_mut().try_for_each(|site| set(site, key, value.clone()));
    };
    let missing = format!("the {} `[[site]]` tables are numbered from 0", sites.len());
    set(number.parse().ok().and_then(|number: usize| sites.get_mut(number)).ok_or(missing)?, key, value)
}

/// Adds the nearest valid name to a message of serde's form: "unknown field `a`, expected one of `b`, `c`".
fn suggest(message: &str) -> String {
    let nearest = || {
        let (before, after) = message[message.find("unknown ")?..].split_once(", expected")?;
        let given = before.split('`').nth(1)?;
        let likeness = |name: &&str| (strsim::jaro_winkler(given, name) * 1e6) as u64;
        after.split('`').skip(1).step_by(2).max_by_key(likeness)
    };
    let message = message.trim().replace(char::is_control, " ");
    nearest().map_or(message.clone(), |name| format!("{message}; did you mean `{name}`?"))
}
