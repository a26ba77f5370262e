//! Puts the schemas of the `/skep` routes into the document. Summaries, statuses, path parameters and Bee's routes are
//! written by hand in the document itself, and so are the parameters of the routes that take byte paths.

use std::collections::BTreeSet;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};
use skep_client::api::requests::*;
use skep_client::api::*;
use skep_protocol::ledger::LedgerStatus;
use skep_protocol::{Health, LeaveProgress, Removal, RepairQueue, Repaired, SuspendedUpload};

/// Generated schemas have names that start with this, apart from those of Bee's routes.
const PREFIX: &str = "Skep";
const JSON: &str = "application/json";

/// The types of each route.
fn describe_routes(api: &mut Generator) {
    api.route("get /skep/status").reply::<NodeStatus>();
    api.route("get /skep/peers").reply::<LinkedPeers>();
    api.route("get /skep/invite").reply::<AdvisedInvite>();
    api.route("post /skep/forget/{overlay}").reply::<ErrorBody>();
    api.route("post /skep/rekey").body::<RekeyRequest>().reply::<RekeyReply>();
    api.route("post /skep/leave").reply::<LeaveProgress>();
    // What is in a backup is no part of the API.
    api.route("get /skep/backup").reply::<Map<String, Value>>();
    api.route("post /skep/stop").reply::<ErrorBody>();

    api.route("get /skep/check/{reference}").query::<CheckQuery>().reply::<Health>();
    api.route("post /skep/repair/{reference}").query::<RepairQuery>().reply::<Repaired>();
    api.route("get /skep/repairs").reply::<RepairQueue>();
    api.route("get /skep/uploads").query::<UploadsQuery>().reply::<CheckedUploadPage>();
    api.route("delete /skep/uploads/{reference}").query::<RemoveQuery>().reply::<Removal>();
    api.route("get /skep/suspended").reply::<Vec<SuspendedUpload>>();

    api.route("get /skep/ledgers").reply::<LedgerList>();
    api.route("post /skep/ledgers").query::<CreateLedgerQuery>().reply::<CreatedLedger>();
    api.route("post /skep/ledgers/evidence").reply::<Conviction>();
    api.route("get /skep/ledgers/{id}").reply::<LedgerStatus>();
    api.route("post /skep/ledgers/{id}/blocks").query::<AppendQuery>().reply::<Appended>().failure::<Appended>();
    api.route("get /skep/ledgers/{id}/blocks/{block}").header::<BlockHead>("Skep-Block");
    api.route("post /skep/ledgers/{id}/follow").query::<FollowQuery>().reply::<ErrorBody>();
    api.route("post /skep/ledgers/{id}/wait").reply::<ErrorBody>();
    api.route("post /skep/ledgers/{id}/unlock").reply::<ErrorBody>();
    api.route("post /skep/ledgers/{id}/verify").lines::<Verifying>();
    api.route("post /skep/ledgers/{id}/shrink").query::<ShrinkQuery>().reply::<Shrunk>();

    api.route("get /skep/devices").reply::<KnownDevices>();
    api.route("post /skep/devices/pair").body::<PairRequest>().two_lines::<Comparison, PairingOutcome>();
    api.route("post /skep/devices/answer").body::<PairingAnswer>().reply::<ErrorBody>();
    api.route("post /skep/devices/unpair").body::<UnpairRequest>().reply::<ErrorBody>();

    api.route("get /skep/drive").reply::<DriveReport>();
    api.route("get /skep/drive/entries").lines::<DriveLine<DriveEntry>>();
    api.route("get /skep/drive/file");
    api.route("put /skep/drive/file").reply::<ErrorBody>();
    api.route("put /skep/drive/folder").reply::<ErrorBody>();
    api.route("get /skep/drive/item").reply::<DriveEntry>();
    api.route("delete /skep/drive/item").reply::<ErrorBody>();
    api.route("put /skep/drive/keep").reply::<DriveChanges>();
    api.route("delete /skep/drive/keep").reply::<DriveChanges>();
    api.route("put /skep/drive/link").reply::<ErrorBody>();
    api.route("put /skep/drive/mount").reply::<DriveMount>();
    api.route("delete /skep/drive/mount").reply::<ErrorBody>();
    api.route("post /skep/drive/move").reply::<ErrorBody>();
    api.route("post /skep/drive/restore").reply::<DriveChanges>();
    api.route("post /skep/drive/settings").query::<DriveSettingsQuery>().reply::<ErrorBody>();
    api.route("post /skep/drive/sync").reply::<ErrorBody>();
    api.route("get /skep/drive/trash").lines::<DriveLine<DriveVersion>>();
    api.route("delete /skep/drive/trash").reply::<DriveChanges>();
}

/// The document with all of its generated parts made anew.
pub fn regenerate(document: Value) -> Value {
    // A reply has every field that is not skipped, even those that a reader could do without.
    let replies = SchemaSettings::draft2020_12().for_serialize().into_generator();
    let mut api = Generator { undescribed: super::skep_routes(&document).collect(), document, replies };
    describe_routes(&mut api);
    assert!(api.undescribed.is_empty(), "add these to `describe_routes`: {:?}", api.undescribed);

    let schemas = api.document["components"]["schemas"].as_object_mut().unwrap();
    schemas.retain(|name, _| !name.starts_with(PREFIX));
    let generated = api.replies.take_definitions(true).into_iter();
    schemas.extend(generated.map(|(name, schema)| (format!("{PREFIX}{name}"), schema)));
    let text = api.document.to_string().replace("#/$defs/", &format!("#/components/schemas/{PREFIX}"));
    serde_json::from_str(&text).unwrap()
}

struct Generator {
    document: Value,
    replies: SchemaGenerator,
    undescribed: BTreeSet<String>,
}

impl Generator {
    fn route(&mut self, route: &str) -> Operation<'_> {
        assert!(self.undescribed.remove(route), "give `{route}` a summary and its statuses in the document first");
        let (method, path) = route.split_once(' ').unwrap();
        Operation { entry: &mut self.document["paths"][path][method], replies: &mut self.replies }
    }
}

struct Operation<'a> {
    entry: &'a mut Value,
    replies: &'a mut SchemaGenerator,
}

impl Operation<'_> {
    fn query<T: JsonSchema>(self) -> Self {
        let fields = request_schema::<T>();
        let parameter = |(name, schema): (&String, &Value)| {
            let mut schema = schema.clone();
            let description = schema.as_object_mut().unwrap().remove("description");
            let is_required = fields["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
            let schema = without_null(schema);
            json!({ "name": name, "in": "query", "required": is_required, "description": description, "schema": schema })
        };
        self.entry["parameters"] = fields["properties"].as_object().unwrap().iter().map(parameter).collect();
        self
    }

    fn body<T: JsonSchema>(self) -> Self {
        self.entry["requestBody"]["content"] = json!({ JSON: { "schema": request_schema::<T>() } });
        self
    }

    fn reply<T: JsonSchema>(mut self) -> Self {
        self.success()["content"] = json!({ JSON: { "schema": self.replies.subschema_for::<T>() } });
        self
    }

    /// A failure after the work has begun has this body.
    fn failure<T: JsonSchema>(self) {
        let schema = json!({ "anyOf": [{ "$ref": "#/components/schemas/Error" }, self.replies.subschema_for::<T>()] });
        self.entry["responses"]["default"] =
            json!({ "description": "A failure", "content": { JSON: { "schema": schema } } });
    }

    /// The schema is that of each line.
    fn lines<T: JsonSchema>(mut self) {
        self.success()["content"] = json!({ "application/x-ndjson": { "schema": self.replies.subschema_for::<T>() } });
    }

    fn two_lines<First: JsonSchema, Last: JsonSchema>(mut self) {
        let either = [self.replies.subschema_for::<First>(), self.replies.subschema_for::<Last>()];
        self.success()["content"] = json!({ "application/x-ndjson": { "schema": { "oneOf": either } } });
    }

    fn header<T: JsonSchema>(mut self, name: &str) {
        let schema = self.replies.subschema_for::<T>();
        self.success()["headers"] = json!({ name: { "content": { JSON: { "schema": schema } } } });
    }

    fn success(&mut self) -> &mut Value {
        let mut responses = self.entry["responses"].as_object_mut().unwrap().iter_mut();
        responses.find(|(status, _)| status.starts_with('2')).unwrap().1
    }
}

/// Written out in place, since a type's schema for reading may differ from its schema in a reply.
fn request_schema<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12().for_deserialize().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().subschema_for::<T>().to_value()
}

/// A query has no null: an optional parameter is left out.
fn without_null(mut schema: Value) -> Value {
    if let Some(choices) = schema.get("anyOf") {
        return choices[0].clone();
    }
    if schema["type"].is_array() {
        schema["type"] = schema["type"][0].take();
    }
    schema
}
