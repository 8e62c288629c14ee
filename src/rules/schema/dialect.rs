//! Turns OpenAPI's schemas into plain JSON Schema.

use serde_json::{Map, Value, json};

use super::walk::each_schema;

/// Keywords that could refuse a null and cannot be told to take one.
const COMBINING: [&str; 5] = ["$ref", "allOf", "oneOf", "not", "const"];

const WAS_NULLABLE: &str = "x-postern-nullable";

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    /// OpenAPI 3.0, or Swagger 2.0 before it.
    EarlyOpenApi,
    /// The file names a draft, or OpenAPI 3.1 or later, which uses one.
    Standard,
    /// It may have been cut out of an OpenAPI file.
    Unstated,
}

impl Dialect {
    pub fn of(document: &Value, is_part_of_early_openapi: bool) -> Self {
        match openapi_version(document) {
            Some(version) if version.starts_with('2') || version.starts_with("3.0") => {
                Self::EarlyOpenApi
            }
            Some(version) if version == "3" => Self::EarlyOpenApi,
            Some(_) => Self::Standard,
            None if document.get("$schema").is_some() => Self::Standard,
            None if is_part_of_early_openapi => Self::EarlyOpenApi,
            None => Self::Unstated,
        }
    }

    pub fn translate(self, document: &mut Value) {
        let mut has_moved = false;
        each_schema(document, &mut |schema| {
            drop_openapi_dialect(schema);
            let mut is_nullable = self != Self::Standard && take_flag(schema, "nullable");
            if self == Self::EarlyOpenApi {
                is_nullable |= take_flag(schema, "x-nullable");
                translate_early_keywords(schema);
            }
            if self != Self::Standard {
                translate_bounds(schema);
            }
            let mut members = schema
                .get("oneOf")
                .and_then(Value::as_array)
                .into_iter()
                .flatten();
            if is_nullable {
                has_moved |= allow_null(schema);
                schema.insert(WAS_NULLABLE.into(), true.into());
            } else if members.any(|member| member.get(WAS_NULLABLE).is_some()) {
                // A null may now fit several of them.
                has_moved |= let_null_pass_by(schema);
            }
        });
        if has_moved {
            follow_moves(document);
        }
    }
}

/// YAML makes a number of an unquoted `3.0`.
pub fn openapi_version(document: &Value) -> Option<String> {
    match document.get("openapi").or(document.get("swagger"))? {
        Value::String(version) => Some(version.clone()),
        Value::Number(version) => Some(version.to_string()),
        _ => None,
    }
}

fn take_flag(schema: &mut Map<String, Value>, name: &str) -> bool {
    schema.get(name).is_some_and(Value::is_boolean) && schema.remove(name) == Some(true.into())
}

/// It is draft 2020-12 with some annotations, and would have to be fetched.
fn drop_openapi_dialect(schema: &mut Map<String, Value>) {
    let named = schema.get("$schema").and_then(Value::as_str);
    if named.is_some_and(|uri| uri.starts_with("https://spec.openapis.org/")) {
        schema.remove("$schema");
    }
}

/// In draft 2020-12, a Boolean here is a mistake.
fn translate_bounds(schema: &mut Map<String, Value>) {
    for (exclusive, bound) in [
        ("exclusiveMinimum", "minimum"),
        ("exclusiveMaximum", "maximum"),
    ] {
        if take_flag(schema, exclusive)
            && let Some(limit) = schema.remove(bound)
        {
            schema.insert(exclusive.into(), limit);
        }
    }
}

fn translate_early_keywords(schema: &mut Map<String, Value>) {
    if schema.get("$ref").is_some_and(Value::is_string) {
        // What stands beside a reference does not count, but may hold what others point to.
        schema.retain(|name, value| name == "$ref" || value.is_object() && is_container(name));
    }
    // The provider takes such a field, and never sends it.
    let properties = schema.get("properties").and_then(Value::as_object);
    let write_only: Vec<Value> = (properties.into_iter().flatten())
        .filter(|(_, property)| property["writeOnly"] == true)
        .map(|(name, _)| name.as_str().into())
        .collect();
    if let Some(Value::Array(required)) = schema.get_mut("required") {
        required.retain(|name| !write_only.contains(name));
    }
}

fn is_container(name: &str) -> bool {
    !jsonschema::Draft::Draft202012.is_known_keyword(name)
        || matches!(name, "$defs" | "definitions")
}

/// True if keywords had to move into an `anyOf`.
fn allow_null(schema: &mut Map<String, Value>) -> bool {
    if let Some(kind @ Value::String(_)) = schema.get_mut("type") {
        *kind = json!([kind]);
    }
    for (name, null) in [("type", json!("null")), ("enum", Value::Null)] {
        if let Some(Value::Array(allowed)) = schema.get_mut(name)
            && !allowed.contains(&null)
        {
            allowed.push(null);
        }
    }
    let_null_pass_by(schema)
}

/// Lets a null bypass the keywords that combine schemas. True if they had to move into an `anyOf`.
fn let_null_pass_by(schema: &mut Map<String, Value>) -> bool {
    let only_null = json!({ "type": "null" });
    if !COMBINING.iter().any(|name| schema.contains_key(*name)) {
        if let Some(Value::Array(alternatives)) = schema.get_mut("anyOf") {
            alternatives.push(only_null);
        }
        return false;
    }
    let moved = COMBINING.iter().chain(&["anyOf"]);
    let moved: Map<_, _> = moved
        .filter_map(|name| schema.remove_entry(*name))
        .collect();
    schema.insert("anyOf".into(), json!([moved, only_null]));
    true
}

/// Mends the file's own references to what [`let_null_pass_by`] has moved.
fn follow_moves(document: &mut Value) {
    let translated = document.clone();
    each_schema(document, &mut |schema| {
        if let Some(Value::String(reference)) = schema.get_mut("$ref")
            && let Some(pointer) = reference.strip_prefix('#')
            && let Some(found) = locate(&translated, pointer)
        {
            *reference = format!("#{found}");
        }
    });
}

/// Where what `pointer` named in the file is in its translation.
pub fn locate(translated: &Value, pointer: &str) -> Option<String> {
    let (mut place, mut found) = (translated, String::new());
    for step in pointer.strip_prefix('/')?.split('/') {
        let direct = format!("/{step}");
        let moved = COMBINING
            .contains(&step)
            .then(|| format!("/anyOf/0{direct}"));
        let mut ways = std::iter::once(direct).chain(moved);
        let (way, next) = ways.find_map(|way| place.pointer(&way).map(|next| (way, next)))?;
        found += &way;
        place = next;
    }
    Some(found)
}
