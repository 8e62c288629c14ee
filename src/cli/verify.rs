//! `verify`: why a captured request passes or fails.

use std::path::Path;

use serde_json::json;

use super::{
    arguments::{Global, Verify},
    captured,
    failure::{Failure, Result},
    output, tenants,
};
use crate::{
    config,
    event::{Request, Timestamp},
    provider::Provider,
    route::{Authenticity, Examination, Route},
};

const INVALID: u8 = 1;
const UNUSABLE: u8 = 2;

pub async fn run(global: &Global, options: &Verify) -> Result {
    let judged = async {
        let (_, mut route, warnings) = config::load_route(&global.config, &options.route)?;
        let body = options
            .body
            .as_deref()
            .map(output::read_input)
            .transpose()?;
        let mut request = captured::parse(&output::read_input(&options.request_file)?, body)?;
        request.captures = route.capture(&request.path).unwrap_or_default();
        take_secret(&mut route, options.secret_file.as_deref())?;
        let at = options.at.unwrap_or_else(Timestamp::now);
        let mut verdict = judge(&route, &request, at).await;
        if matches!(verdict, Ok(Err(_)))
            && let Some(trimmed) = captured::without_last_line_ending(&request)
            && matches!(judge(&route, &trimmed, at).await, Ok(Ok(_)))
        {
            verdict = Ok(Err("the body ends with a line ending that was not signed, and is valid without it; an editor may have added it".into()));
        }
        if matches!(verdict, Ok(Err(_))) {
            warnings
                .texts()
                .iter()
                .for_each(|warning| output::note(warning));
        }
        verdict
    };
    let verdict = judged.await.map_err(|failure| Failure {
        code: UNUSABLE,
        ..failure
    })?;
    match (&verdict, global.json) {
        (_, true) => output::print_json(
            &json!({ "valid": verdict.is_ok(), "reason": verdict.as_ref().err() }),
        )?,
        (Ok(what), false) => output::print(&format!("valid: {what}"))?,
        (Err(why), false) => output::print(&format!("invalid: {why}"))?,
    }
    verdict.map(drop).map_err(|_| Failure::silent(INVALID))
}

/// A tenant's secret is never given out, so whoever asks has to bring it.
fn take_secret(route: &mut Route, file: Option<&Path>) -> Result {
    let mut credentials = route.provider.credentials.clone();
    match file {
        Some(file) => credentials.secrets = vec![tenants::read_key(file)?.into()],
        None if route.has_tenants && route.provider.scheme.takes_secret() => {
            return Err(
                "the route has tenants, so give the tenant's secret with --secret-file".into(),
            );
        }
        None => {}
    }
    credentials.barred = None;
    route.provider = Provider::new(route.provider.scheme.clone(), credentials)?.into();
    Ok(())
}

/// What the request is, or why it would be refused.
async fn judge(route: &Route, request: &Request, at: Timestamp) -> Result<Result<String, String>> {
    if route.client_rule.is_some() {
        output::note("note: a file holds no client certificate, so `client_ca` is not checked");
    }
    if route.provider.awaits_key() {
        return Err(
            "this route's key came from a handshake; put what `postern key` shows in `secret` to verify with it".into(),
        );
    }
    if request.body.len() > route.max_body {
        return Ok(Err(format!(
            "the body is larger than this route's limit of {} bytes",
            route.max_body
        )));
    }
    let examination = match Examination::new(route, &route.provider, request) {
        Ok(examination) => examination,
        Err(why) => return Ok(Err(why.to_string())),
    };
    let mut authenticity = examination.authenticate_message(at, &*route.keys);
    if let Authenticity::NeedsKeys(need) = &authenticity {
        authenticity = examination.authenticate_message(at, &route.keys.fetch(need).await?);
    }
    Ok(match authenticity {
        Authenticity::Unverified(why) => Err(why),
        Authenticity::NeedsKeys(_) => Err("the request needs keys from more than one place".into()),
        Authenticity::Handshake(_) => Ok("a handshake, which the gateway answers itself".into()),
        Authenticity::Genuine(_) if !route.methods.contains(&request.method) => {
            Err(format!("the route does not take {}", request.method))
        }
        Authenticity::Genuine(_) => {
            let identity = examination.identify();
            let labels = [("type", &identity.kind), ("ID", &identity.id)]
                .map(|(label, value)| Some(format!(", {label} {}", value.as_ref()?)));
            let what = format!(
                "{} request{}",
                route.provider_name,
                labels.into_iter().flatten().collect::<String>()
            );
            examination
                .validate(&identity)
                .map(|()| what)
                .map_err(|invalid| format!("the signature is right, but {}", invalid.into_reason()))
        }
    })
}
