//! `check`: the config, or what a route would make of a payload.

use serde_json::{Value, json};

use super::{
    arguments::{Check, Global},
    failure::{Failure, Result},
    output::{self, cell, counted, items},
    send::set_headers,
};
use crate::{
    config::{Config, suggest},
    event::Timestamp,
    route::{Examination, Route},
    rules::Filters,
};

pub fn run(global: &Global, options: &Check) -> Result {
    let config = match Config::load(&global.config) {
        Err(problems) if global.json => {
            output::print_json(&json!({ "valid": false, "problems": problems.0 }))?;
            return Err(Failure::silent(1));
        }
        loaded => loaded?,
    };
    if let (Some(name), Some(payload)) = (&options.route, &options.payload) {
        let unknown = || {
            format!(
                "there is no route `{name}`; {}",
                suggest(name, config.routes.keys().map(|name| &**name))
            )
        };
        let report = try_payload(
            config.routes.get(&**name).ok_or_else(unknown)?,
            output::read_input(payload)?,
            options,
        )?;
        if global.json {
            output::print_json(&report)?
        } else {
            output::print(&describe(&report))?
        }
        let has_failed = !report["schema_error"].is_null()
            || items(&report["deliveries"])
                .iter()
                .any(|delivery| !delivery["error"].is_null());
        return if has_failed {
            Err(Failure::silent(1))
        } else {
            Ok(())
        };
    }
    if global.json {
        return output::print_json(&json!({ "valid": true, "problems": config.warnings.0 }));
    }
    config
        .warnings
        .texts()
        .iter()
        .for_each(|warning| output::note(&format!("{warning}\n")));
    let counts = [
        counted(&config.routes.len(), "route", "routes"),
        counted(&config.upstreams.len(), "upstream", "upstreams"),
        counted(&config.warnings.0.len(), "warning", "warnings"),
    ];
    output::print(&format!("The config is valid: {}.", counts.join(", ")))
}

fn try_payload(route: &Route, body: Vec<u8>, options: &Check) -> Result<Value> {
    let now = Timestamp::now();
    let mut request = route.sample(&options.params.iter().cloned().collect(), now)?;
    // Only the content type is borrowed from the sample: its type would be a guess.
    request.headers = request
        .headers
        .get_all(http::header::CONTENT_TYPE)
        .iter()
        .map(|value| (http::header::CONTENT_TYPE, value.clone()))
        .collect();
    request.query = None;
    // A file saved as UTF-16 stands for the text in it, which a provider would send as UTF-8.
    request.body = crate::text::decode(&body)
        .map_or(body, String::into_bytes)
        .into();
    set_headers(&mut request, &options.headers)?;

    let examination =
        Examination::new(route, &route.provider, &request).map_err(|why| why.to_string())?;
    if !request.is_form()
        && let Err(why) = crate::json::Checked::new(&request.body)
    {
        output::note(&format!(
            "note: the payload is unusable for schemas and rules: {why}"
        ));
    }
    let mut identity = examination.identify();
    identity.kind = options.kind.clone().or(identity.kind);
    let schema_error = examination
        .validate(&identity)
        .err()
        .map(|invalid| invalid.into_reason());
    let plans = examination.plans(&identity, route.targets.iter(), Filters::Apply);
    let path_of = |plan: &crate::event::Plan| {
        let target = route.targets.iter().find(|target| {
            target.upstream == plan.upstream && target.position == plan.entry.position
        });
        target?.path.as_ref()?.fill(&request.captures).ok()
    };
    let delivery = |plan: &crate::event::Plan| json!({ "upstream": plan.upstream, "part": plan.part, "path": path_of(plan), "error": plan.failure, "body": plan.body.as_deref().map(String::from_utf8_lossy) });
    let passed_over = route
        .targets
        .iter()
        .filter(|target| !plans.iter().any(|plan| plan.upstream == target.upstream));
    Ok(json!({
        "type": identity.kind,
        "has_schema": route.schema_for(identity.kind.as_deref()).is_some(),
        "schema_error": schema_error,
        "deliveries": plans.iter().map(delivery).collect::<Vec<_>>(),
        "not_wanted_by": passed_over.map(|target| &target.upstream).collect::<std::collections::BTreeSet<_>>(),
    }))
}

fn describe(report: &Value) -> String {
    let kind = Some(cell(&report["type"])).filter(|kind| !kind.is_empty());
    let mut lines = vec![format!(
        "Type:    {}",
        kind.unwrap_or_else(|| "none found; give one with --type or --header".into())
    )];
    lines.push(match report["schema_error"].as_str() {
        Some(why) => format!("Schema:  rejected: {why}\nNothing would be forwarded. If it passed:"),
        None if report["has_schema"] == true => "Schema:  valid".into(),
        None => "Schema:  none applies".into(),
    });
    for delivery in items(&report["deliveries"]) {
        let part = if delivery["part"] == 0 {
            String::new()
        } else {
            format!(" (part {})", delivery["part"])
        };
        let outcome = match (delivery["error"].as_str(), delivery["body"].as_str()) {
            (Some(why), _) => format!("dead: {why}"),
            (None, Some(body)) => format!("gets {body}"),
            (None, None) => "gets the original body".into(),
        };
        let path = delivery["path"]
            .as_str()
            .map(|path| format!(" at {path}"))
            .unwrap_or_default();
        lines.push(format!(
            "To {}{path}{part}: {outcome}",
            cell(&delivery["upstream"])
        ));
    }
    lines.extend(
        items(&report["not_wanted_by"])
            .iter()
            .map(|name| format!("Not to {}: its rules do not want it", cell(name))),
    );
    if items(&report["deliveries"]).is_empty() {
        lines.push("It would be stored as ignored.".into());
    }
    lines.join("\n")
}
