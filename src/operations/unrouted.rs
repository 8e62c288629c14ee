//! Wrong paths that senders use, each with the route that was probably meant.

use serde::Serialize;
use utoipa::ToSchema;

use super::state::Operations;
use crate::{event::Timestamp, route::Routes, text};

const SHOWN: usize = 20;
/// The least likeness, from 0 to 1, of a path that counts as a slip for a route's.
const ALIKE: f64 = 0.75;

#[derive(Serialize, ToSchema)]
pub struct UnroutedView {
    path: String,
    count: u64,
    #[schema(value_type = String, format = DateTime)]
    last_seen_at: Timestamp,
    nearest_route: Option<String>,
}

impl Operations {
    /// Those that this node has seen most often. One that a reload has given a route is left out.
    pub async fn survey_unrouted(&self) -> Vec<UnroutedView> {
        let mut paths = self.ingress.unrouted_paths.all();
        if paths.is_empty() {
            return Vec::new();
        }
        let (ingress, settings) = (self.ingress.clone(), self.settings());
        let survey = move || {
            paths.retain(|unrouted| !ingress.has_route_for(&unrouted.path));
            let shown = paths.into_iter().take(SHOWN);
            Vec::from_iter(shown.map(|unrouted| UnroutedView {
                nearest_route: nearest_route(&unrouted.path, &settings.routes).map(Into::into),
                path: text::printable(&unrouted.path),
                count: unrouted.count,
                last_seen_at: unrouted.last_seen_at,
            }))
        };
        tokio::task::spawn_blocking(survey)
            .await
            .unwrap_or_default()
    }
}

/// The route that the path names, as in `/webhooks/stripe`, or else the one with the most similar path.
fn nearest_route<'a>(path: &str, routes: &'a Routes) -> Option<&'a str> {
    let path = path.to_ascii_lowercase();
    let named = path
        .rsplit('/')
        .find_map(|segment| routes.get_key_value(segment));
    if let Some((name, _)) = named {
        return Some(name);
    }
    let likenesses = routes.iter().map(|(name, route)| {
        let own = route.path.as_str().to_ascii_lowercase();
        (strsim::normalized_levenshtein(&path, &own), &**name)
    });
    let best = likenesses.max_by(|one, other| one.0.total_cmp(&other.0));
    best.filter(|(likeness, _)| *likeness >= ALIKE)
        .map(|(_, name)| name)
}
