//! Finds what is unsafe in a scheme description, or could never work.

use super::{
    jwt,
    scheme::{Action, Algorithm, Check, Handshake, KeyApi, Reply, Scheme},
    source::{Place, Template},
    spelling::located,
};

impl Scheme {
    /// Reads a description. An error gives the top-level key at fault, if there is one.
    pub fn from_table(table: toml::Table) -> Result<Self, (String, String)> {
        let scheme: Self = serde_path_to_error::deserialize(table).map_err(|error| {
            let key = error
                .path()
                .iter()
                .next()
                .map(ToString::to_string)
                .unwrap_or_default();
            (key, located(&error, 1))
        })?;
        let at = |key: &'static str| move |why: String| (key.to_owned(), why);
        scheme
            .checks
            .iter()
            .try_for_each(|check| scheme.lint_check(check))
            .map_err(at("check"))?;
        scheme
            .handshakes
            .iter()
            .try_for_each(Handshake::lint)
            .map_err(at("handshake"))?;
        scheme
            .key_api
            .iter()
            .try_for_each(|api| scheme.lint_key_api(api))
            .map_err(at("key_api"))?;
        let mut removing = scheme
            .cautions
            .iter()
            .filter_map(|caution| caution.unless.as_deref());
        removing
            .try_for_each(|name| scheme.require_option(name))
            .map_err(at("caution"))?;
        scheme
            .reply
            .iter()
            .try_for_each(Reply::lint)
            .map_err(at("reply"))?;
        if scheme.id.is_empty() && (scheme.id_content || !scheme.id_scope.is_empty()) {
            let key = if scheme.id_content {
                "id_content"
            } else {
                "id_scope"
            };
            return Err(at(key)(format!(
                "`{key}` adds to an `id`, and there is none"
            )));
        }
        if let Some(method) = scheme
            .methods
            .iter()
            .find(|method| method.parse::<http::Method>().is_err())
        {
            return Err(at("methods")(format!("`{method}` is not an HTTP method")));
        }
        Ok(scheme)
    }

    fn lint_check(&self, check: &Check) -> Result<(), String> {
        let algorithm = check.algorithm;
        let text_is_used =
            !algorithm.is_credential() && !matches!(algorithm, Algorithm::Jwt | Algorithm::Twilio);
        let is_plain_hash = matches!(
            algorithm,
            Algorithm::Sha1 | Algorithm::Sha256 | Algorithm::Sha512
        );
        let uses = |place: Place| check.text.uses(|used| *used == place);
        let time_in_body = check
            .time
            .as_ref()
            .is_some_and(|time| matches!(time.from.places[..], [Place::Json(_)]));
        let lists_headers = check
            .text
            .uses(|place| matches!(place, Place::ListedHeaders(_)));
        let covers_time = uses(Place::Time) || lists_headers || time_in_body && uses(Place::Body);
        let sealable =
            |place: &Place| matches!(place, Place::Header(_) | Place::Query(_) | Place::Json(_));
        let faults = [
            (
                is_plain_hash && !uses(Place::Secret),
                "a plain hash proves nothing unless `text` holds {secret}",
            ),
            (
                uses(Place::Time) && check.time.is_none(),
                "`text` holds {time}, so `time` must say where it is",
            ),
            (
                check.time.is_some() && !text_is_used,
                "this algorithm takes no `time`",
            ),
            (
                check.time.is_some() && !covers_time,
                "the time is not in `text`, so anyone could change it; add {time}",
            ),
            (
                text_is_used && check.text.sources().is_empty(),
                "`text` holds nothing from the request; add {body}",
            ),
            (
                check.certificate.is_some() && self.trusted_urls.is_none(),
                "`certificate` needs `trusted_urls`",
            ),
            (
                self.several_signatures && check.signature.split.is_empty(),
                "`several_signatures` needs `signature.split`",
            ),
            (check.key.is_empty(), "`key` is empty"),
            (
                self.key_api.is_some()
                    && algorithm.takes_public_key()
                    && algorithm != Algorithm::Jwt
                    && check.key_id.is_none(),
                "`key_api` needs `key_id`",
            ),
            (
                algorithm.is_credential() && !check.signature.from.places.iter().all(sealable),
                "a credential must be in a header, a query parameter or a JSON field",
            ),
            (
                check
                    .each
                    .as_ref()
                    .is_some_and(|each| !matches!(each.places[..], [Place::Json(_)])),
                "`each` is one JSON path, such as json:items[]",
            ),
        ];
        if let Some((_, why)) = faults.iter().find(|(is_fault, _)| *is_fault) {
            return Err((*why).to_owned());
        }
        if let Some(name) = check
            .jwt
            .algorithms
            .iter()
            .find(|name| !jwt::ALGORITHMS.contains(&name.as_str()))
        {
            return Err(format!(
                "`{name}` is not one of {}",
                jwt::ALGORITHMS.join(", ")
            ));
        }
        let compared = check
            .when
            .values()
            .chain(check.require.values())
            .chain(check.require_if_given.values())
            .chain(check.jwt.require.values())
            .chain(check.jwt.claims.values());
        let templates = compared.flat_map(|allowed| &allowed.0).chain([&check.text]);
        let mut places = templates
            .flat_map(Template::sources)
            .flat_map(|source| &source.places);
        places.try_for_each(|place| match place.origin() {
            Place::Option(name) => self.require_option(name),
            _ => Ok(()),
        })?;
        check
            .naming_options()
            .try_for_each(|name| self.require_option(name))
    }

    fn lint_key_api(&self, api: &KeyApi) -> Result<(), String> {
        api.places().try_for_each(|place| match place {
            Place::Option(name) => self.require_option(name),
            Place::KeyId => Ok(()),
            _ => Err("its templates hold only options and {key-id}".into()),
        })
    }

    fn require_option(&self, name: &str) -> Result<(), String> {
        match self.options.contains_key(name) {
            true => Ok(()),
            false => Err(format!(
                "the option `{name}` is not declared under `options`"
            )),
        }
    }

    /// What is allowed but risky, each with its remedy.
    pub fn weaknesses(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let of_body = |place: &Place| {
            matches!(
                place,
                Place::Body
                    | Place::BodySha256
                    | Place::BodyCrc32
                    | Place::Json(_)
                    | Place::Form(_)
                    | Place::FormBody
            )
        };
        let found = [
            (
                self.tolerance.is_none() && self.checks.iter().any(|check| check.time.is_some()),
                (
                    "a time is signed, but its age is not checked unless a route says so",
                    "add tolerance = \"5m\"",
                ),
            ),
            (
                self.checks
                    .iter()
                    .any(|check| !check.text.uses(of_body) && !check.is_for_empty_body()),
                (
                    "nothing of the body is signed, so a captured signature fits any body",
                    "add {body} to `text` if the sender signs it",
                ),
            ),
        ];
        found
            .into_iter()
            .filter_map(|(is_weak, weakness)| is_weak.then_some(weakness))
    }
}

impl Handshake {
    fn lint(&self) -> Result<(), String> {
        self.reply.lint()?;
        let faults = [
            (
                self.action == Some(Action::VisitUrl) && !self.signed,
                "only a signed handshake may make the gateway visit a URL",
            ),
            (
                self.text
                    .as_ref()
                    .is_some_and(|text| text.uses(|place| *place == Place::Secret)),
                "a handshake's `text` must not hold {secret}",
            ),
            (
                self.refusal_status
                    .is_some_and(|status| self.signed || !(400..500).contains(&status)),
                "`refusal_status` is from 400 to 499, and only for a handshake that is not signed",
            ),
        ];
        faults
            .into_iter()
            .try_for_each(|(is_fault, why)| if is_fault { Err(why.into()) } else { Ok(()) })
    }
}

impl Check {
    fn is_for_empty_body(&self) -> bool {
        self.when.iter().any(|(source, allowed)| {
            source.places == [Place::Body] && allowed.0.iter().all(|text| text.parts.is_empty())
        })
    }
}

impl Reply {
    pub fn lint(&self) -> Result<(), String> {
        if !(200..300).contains(&self.status) {
            return Err("a reply's status must be from 200 to 299".into());
        }
        if self
            .templates()
            .any(|template| template.uses(|place| *place == Place::Secret))
        {
            return Err("a reply must not hold {secret}".into());
        }
        if self.body.is_some() && !self.json.is_empty() {
            return Err("a reply has a `body` or `json`, not both".into());
        }
        if self
            .content_type
            .as_ref()
            .is_some_and(|text| text.parse::<http::HeaderValue>().is_err())
        {
            return Err("`content_type` is not a valid header value".into());
        }
        match self
            .headers
            .keys()
            .find(|name| name.parse::<http::HeaderName>().is_err())
        {
            Some(name) => Err(format!("`{name}` is not a header name")),
            None => Ok(()),
        }
    }
}
