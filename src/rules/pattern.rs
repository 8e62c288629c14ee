//! Patterns over event types.

/// Matches event types. `*` is any text, and a name also matches its subtypes: `issues` matches
/// `issues.opened`.
#[derive(Clone, Debug, PartialEq)]
pub struct TypePattern(pub String);

impl TypePattern {
    pub fn matches(&self, kind: Option<&str>) -> bool {
        let Some(kind) = kind else {
            return self.0 == "*";
        };
        let mut literals = self.0.split('*');
        let Some(mut rest) = kind.strip_prefix(literals.next().unwrap_or_default()) else {
            return false;
        };
        let Some(last) = literals.next_back() else {
            return rest.is_empty() || rest.starts_with('.');
        };
        for literal in literals {
            match rest.split_once(literal) {
                Some((_, after)) => rest = after,
                None => return false,
            }
        }
        rest.ends_with(last)
    }

    /// The whole leading dotted segments that every matching type has.
    pub fn stem(&self) -> Option<&str> {
        match self.0.split_once('*') {
            None => Some(&self.0),
            Some((literal, _)) => literal.rsplit_once('.').map(|(stem, _)| stem),
        }
    }

    /// Of several that match, the one with the most literal text is meant.
    pub fn specificity(&self) -> usize {
        self.0.bytes().filter(|byte| *byte != b'*').count() * 2 + usize::from(!self.0.contains('*'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_and_subtypes() {
        let matches = |pattern: &str, kind| TypePattern(pattern.into()).matches(Some(kind));
        assert!(
            matches("invoice.*", "invoice.paid") && !matches("invoice.*", "invoiceitem.created")
        );
        assert!(matches("issues", "issues.opened") && !matches("issue", "issues"));
        assert!(matches("*.created", "a.b.created") && !matches("*.created", "a.created.not"));
        assert!(matches("a*b*a", "aba") && !matches("a*a", "a"));
    }
}
