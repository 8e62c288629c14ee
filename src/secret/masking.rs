//! Replaces this process's secrets in any text. The log, attempts and the API all ask here.

use std::{borrow::Cow, collections::BTreeSet, ops::Range, sync::Arc};

use aho_corasick::AhoCorasick;
use arc_swap::ArcSwapOption;

use super::configured::{MIN_SECRET, Reach, Secrets, spellings_of};

pub const MASK: &str = "***";
/// An attempt that is under way, or an upstream's error page, may still hold a secret that a reload
/// has removed. Up to this many spellings of such secrets stay masked.
const MAX_FORMER: usize = 4096;
/// Ends an excerpt. Our own messages have few.
const CUT: char = '…';
const MAX_CUTS: usize = 4;

static IN_FORCE: ArcSwapOption<Masker> = ArcSwapOption::const_empty();

struct Masker {
    /// The newest first.
    spellings: Vec<(String, Reach)>,
    finder: AhoCorasick,
}

/// Call it before the config that has them is put in force. It blocks.
pub fn keep_masked(secrets: &Secrets) -> Result<(), String> {
    let current = secrets.spellings();
    let earlier = IN_FORCE.load_full();
    let former = earlier.iter().flat_map(|masker| &masker.spellings);
    let former = former
        .filter(|spelling| !current.contains(spelling))
        .take(MAX_FORMER);
    let spellings = Vec::from_iter(current.iter().chain(former).cloned());
    IN_FORCE.store(Some(Arc::new(Masker::new(spellings)?)));
    Ok(())
}

pub fn mask(text: &str) -> Cow<'_, str> {
    mask_text(text, spans(text.as_bytes(), Reach::Everywhere))
}

pub fn mask_bytes(text: &[u8]) -> Cow<'_, [u8]> {
    replace(text, spans(text, Reach::Everywhere))
}

/// For what an upstream has said. `sent` are the credentials that came with the request.
pub fn mask_reply<'t, 's>(text: &'t str, sent: impl Iterator<Item = &'s str>) -> Cow<'t, str> {
    mask_with(text, Reach::Replies, sent)
}

/// For what is said about a request that came with `credentials`.
pub fn mask_along_with<'t, 's>(
    text: &'t str,
    credentials: impl Iterator<Item = &'s str>,
) -> Cow<'t, str> {
    mask_with(text, Reach::Everywhere, credentials)
}

fn mask_with<'t, 's>(
    text: &'t str,
    least: Reach,
    sent: impl Iterator<Item = &'s str>,
) -> Cow<'t, str> {
    if text.len() < MIN_SECRET {
        return text.into();
    }
    let mut found = spans(text.as_bytes(), least);
    let sent = BTreeSet::from_iter(sent.filter(|sent| sent.len() >= MIN_SECRET));
    for credential in BTreeSet::from_iter(sent.into_iter().flat_map(spellings_of)) {
        let starts = text.match_indices(&credential).map(|(start, _)| start);
        found.extend(starts.map(|start| start..start + credential.len()));
        found.extend(cut_short(text, &credential));
    }
    if let Some(masker) = IN_FORCE.load().as_ref().filter(|_| text.contains(CUT)) {
        let secrets = masker.spellings.iter().filter(|(_, reach)| *reach >= least);
        found.extend(secrets.flat_map(|(secret, _)| cut_short(text, secret)));
    }
    mask_text(text, found)
}

/// Where an excerpt ends inside the secret, as those in a rule's error may.
fn cut_short<'a>(text: &'a str, secret: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
    text.match_indices(CUT)
        .take(MAX_CUTS)
        .filter_map(move |(cut, _)| {
            let (before, secret) = (&text.as_bytes()[..cut], secret.as_bytes());
            let mut lengths = (MIN_SECRET..secret.len().min(cut + 1)).rev();
            let length = lengths.find(|length| before.ends_with(&secret[..*length]))?;
            Some(cut - length..cut)
        })
}

fn spans(text: &[u8], least: Reach) -> Vec<Range<usize>> {
    let masker = IN_FORCE.load();
    masker
        .as_ref()
        .map_or_else(Vec::new, |masker| masker.spans(text, least))
}

impl Masker {
    fn new(spellings: Vec<(String, Reach)>) -> Result<Self, String> {
        let finder = AhoCorasick::builder()
            .ascii_case_insensitive(true)
            .kind(Some(aho_corasick::AhoCorasickKind::ContiguousNFA))
            .build(spellings.iter().map(|(text, _)| text))
            .map_err(|_| "the config's secrets are too long or too many to mask")?;
        Ok(Self { spellings, finder })
    }

    /// Also those that overlap, since one secret may hold a part of another.
    fn spans(&self, text: &[u8], least: Reach) -> Vec<Range<usize>> {
        let found = self.finder.find_overlapping_iter(text);
        let found = found.filter(|found| self.spellings[found.pattern()].1 >= least);
        found.map(|found| found.range()).collect()
    }
}

fn mask_text(text: &str, spans: Vec<Range<usize>>) -> Cow<'_, str> {
    match replace(text.as_bytes(), spans) {
        Cow::Borrowed(_) => text.into(),
        Cow::Owned(masked) => String::from_utf8_lossy(&masked).into_owned().into(),
    }
}

fn replace(text: &[u8], mut spans: Vec<Range<usize>>) -> Cow<'_, [u8]> {
    if spans.is_empty() {
        return text.into();
    }
    spans.sort_unstable_by_key(|span| span.start);
    let mut masked = Vec::with_capacity(text.len());
    let mut done = 0;
    for span in spans {
        if span.start >= done {
            masked.extend_from_slice(&text[done..span.start]);
            masked.extend_from_slice(MASK.as_bytes());
        }
        done = done.max(span.end);
    }
    masked.extend_from_slice(&text[done..]);
    masked.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_found_however_it_is_spelled() {
        let mut secrets = Secrets::default();
        secrets.add("k3y/with+signs&more");
        secrets.add("more-of-another");
        secrets.add("postern");
        secrets
            .add_url("https://bot:pa55word@chat.example/webhooks/billing/T0KEN123?sig=a%2Fb%2Bc1");
        secrets.add_url("https://chat.example/GitHub/T0k1/Ab9Z?k=Zz9");
        secrets.note_name("billing");
        let masker = Masker::new(Vec::from_iter(secrets.spellings())).unwrap();
        let masked =
            |text: &str, least| mask_text(text, masker.spans(text.as_bytes(), least)).into_owned();
        for spelling in [
            "k3y%2fwith%2Bsigns%26more",
            r"k3y\/with+signs&more",
            "k3y/with+signs&amp;more",
            "k3y/with+signs&more-of-another",
            "Ym90OnBhNTV3b3Jk",
            "a/b+c1",
        ] {
            assert_eq!(masked(&format!("<{spelling}>"), Reach::Everywhere), "<***>");
        }
        assert_eq!(masked("GitHub", Reach::Everywhere), "GitHub");
        assert_eq!(
            masked("no /GitHub/T0k1/Ab9Z?k=Zz9", Reach::Replies),
            "no ***"
        );
        let page = "postern: no /webhooks/billing/T0KEN123";
        assert_eq!(
            masked(page, Reach::Everywhere),
            "postern: no /webhooks/billing/***"
        );
        assert_eq!(
            masked(page, Reach::Replies),
            "***: no /webhooks/billing/***"
        );
    }
}
