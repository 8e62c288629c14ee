//! A compiled program, and running it.

use std::sync::OnceLock;

use jaq_core::{
    Ctx, Vars,
    load::{
        lex::StrPart,
        parse::{BinaryOp, Term},
    },
    path::Part,
};
use jaq_json::Val;

use super::{
    budget::{self, EXHAUSTED},
    compiler::{self, Dialect, Filter},
    output,
    subject::{Input, Subject},
    syntax,
    value::Data,
    warnings::{self, Warning},
};

pub struct Expression {
    pub source: String,
    pub warnings: Vec<Warning>,
    /// It is made of variables and constants alone, so the body need not be JSON.
    ignores_payload: bool,
    as_jq: Filter,
    /// Compiled when it is first needed. `None` if the program uses what only jq has.
    as_jaq: OnceLock<Option<Filter>>,
}

enum Failure {
    Error(String),
    Exhausted,
}

impl Expression {
    pub fn compile(source: &str) -> Result<Self, String> {
        syntax::check_size(source)?;
        compiler::with_deep_stack(|| Self::compile_here(source))?
    }

    fn compile_here(source: &str) -> Result<Self, String> {
        let readable = syntax::with_surrogates_joined(source);
        let ignores_payload = ignores_input(&syntax::parse_as_jaq(&readable)?);
        let mut code = syntax::parse_as_jq(&readable)?;
        let mut warnings = Vec::new();
        warnings::collect(&mut code, &mut warnings);
        Ok(Self {
            source: source.to_owned(),
            warnings,
            ignores_payload,
            as_jq: compiler::compile(code, Dialect::Jq)?,
            as_jaq: OnceLock::new(),
        })
    }

    /// At most `limit` results. The caller has renewed the budget.
    pub fn run(&self, input: Input<'_>, limit: usize) -> Result<Vec<Val>, String> {
        self.run_for(input, Wanted::First(limit))
    }

    fn run_for(&self, input: Input<'_>, wanted: Wanted) -> Result<Vec<Val>, String> {
        let value = match input.item {
            Some(item) => item.clone(),
            None if self.ignores_payload => Val::Null,
            None => input.subject.payload()?,
        };
        let why = match results(&self.as_jq, value.clone(), input, wanted) {
            Ok(results) => return Ok(results),
            Err(Failure::Exhausted) => return Err(EXHAUSTED.into()),
            Err(Failure::Error(why)) => why,
        };
        let compile = || {
            let readable = syntax::with_surrogates_joined(&self.source);
            let code = syntax::parse_as_jaq(&readable).ok()?;
            compiler::compile(code, Dialect::Jaq).ok()
        };
        let as_jaq = self
            .as_jaq
            .get_or_init(|| compiler::with_deep_stack(compile).ok()?)
            .as_ref();
        let lenient = as_jaq.and_then(|filter| results(filter, value, input, wanted).ok());
        // jaq divides by zero without a word.
        lenient
            .filter(|results| results.iter().all(output::is_finite))
            .ok_or(why)
    }

    pub fn one(&self, input: Input<'_>) -> Result<Val, String> {
        match <[Val; 1]>::try_from(self.run(input, 2)?) {
            Ok([result]) => Ok(result),
            Err(results) if results.is_empty() => Err("the expression gave no result".into()),
            Err(_) => Err("the expression gave more than one result".into()),
        }
    }

    /// The results as one text, or `None` if there are none or all are null.
    pub fn key_of(&self, input: Input<'_>) -> Result<Option<String>, String> {
        let results = self.run(input, 100_000)?;
        let is_blank = |value: &Val| match value {
            Val::Arr(items) => items.iter().all(|item| *item == Val::Null),
            Val::Obj(entries) => entries.values().all(|item| *item == Val::Null),
            other => *other == Val::Null,
        };
        if results.iter().all(is_blank) {
            return Ok(None);
        }
        output::to_key(&results.into_iter().collect()).map(Some)
    }

    /// Whether any of its results is true. `None` if it fails before one is.
    pub fn holds_for(&self, subject: &Subject<'_>, kind: Option<&str>) -> Option<bool> {
        budget::renew();
        let input = Input {
            subject,
            item: None,
            kind,
        };
        Some(!self.run_for(input, Wanted::FirstTrue).ok()?.is_empty())
    }

    /// The strings that it gives, alone or in arrays; about `limit` at most.
    pub fn texts_in(&self, json: &[u8], limit: usize) -> Result<Vec<String>, String> {
        budget::renew();
        let subject = Subject::of_json(json);
        let results = self.run(
            Input {
                subject: &subject,
                item: None,
                kind: None,
            },
            limit,
        )?;
        let items = results.iter().flat_map(|result| match result {
            Val::Arr(items) => items.as_slice(),
            other => std::slice::from_ref(other),
        });
        let text_of = |item: &Val| match item {
            Val::TStr(text) => Ok(String::from_utf8_lossy(text).into_owned()),
            Val::Null => Err("it gave null".to_owned()),
            _ => Err("it gave something that is not a string".to_owned()),
        };
        items.take(limit).map(text_of).collect()
    }

    /// What the expression makes of the whole payload, as a text to compare.
    pub fn key(&self, subject: &Subject<'_>, kind: Option<&str>) -> Result<Option<String>, String> {
        budget::renew();
        self.key_of(Input {
            subject,
            item: None,
            kind,
        })
    }
}

/// Which results to take. Nothing after them is worked out, so it cannot fail.
#[derive(Clone, Copy)]
enum Wanted {
    First(usize),
    FirstTrue,
}

fn results(
    filter: &Filter,
    value: Val,
    input: Input<'_>,
    wanted: Wanted,
) -> Result<Vec<Val>, Failure> {
    let [headers, query, params] = input.subject.variables();
    let kind = input.kind.map_or(Val::Null, |kind| kind.to_owned().into());
    let context = Ctx::<Data>::new(&filter.lut, Vars::new([headers, query, params, kind]));
    let run = || {
        let all = filter.id.run((context, value));
        let results: Result<_, _> = match wanted {
            Wanted::First(limit) => all.take(limit).collect(),
            Wanted::FirstTrue => all
                .filter(|result| result.as_ref().map_or(true, jaq_core::ValT::as_bool))
                .take(1)
                .collect(),
        };
        results.map_err(|raised: jaq_core::Exn<'_, Val>| match raised.get_err() {
            Ok(error) => Failure::Error(output::describe(error)),
            Err(_) => Failure::Exhausted,
        })
    };
    // A payload must not be able to take a request down with it, whatever jaq makes of it.
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(run))
        .unwrap_or_else(|_| Err(Failure::Error("jq failed on this payload".into())))
}

/// Errs towards `false`: only the plain forms are recognised.
fn ignores_input(term: &Term<&str>) -> bool {
    match term {
        Term::Var(_) | Term::Num(_) => true,
        Term::Call(name, _) => ["null", "true", "false"].contains(name),
        Term::Str(None, parts) => parts
            .iter()
            .all(|part| !matches!(part, StrPart::Term(inner) if !ignores_input(inner))),
        Term::Path(start, path) => {
            ignores_input(start)
                && path
                    .0
                    .iter()
                    .all(|(part, _)| matches!(part, Part::Index(index) if ignores_input(index)))
        }
        Term::BinOp(left, BinaryOp::Pipe(None), _) => ignores_input(left),
        Term::BinOp(left, _, right) => ignores_input(left) && ignores_input(right),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        event::Request,
        rules::jq::{MAX_OUTPUT, to_json},
    };

    fn evaluate(source: &str, payload: &str) -> Result<String, String> {
        let request = Request::for_tests(payload.as_bytes());
        let subject = Subject::new(&request, payload.as_bytes());
        budget::renew();
        let input = Input {
            subject: &subject,
            item: None,
            kind: Some("a.b"),
        };
        to_json(&Expression::compile(source)?.one(input)?, MAX_OUTPUT)
    }

    #[test]
    fn metering_leaves_results_as_they_are() {
        let cases = [
            (
                ".",
                r#"{"n":12345678901234567890123,"d":1.10,"e":1E+2}"#,
                r#"{"n":12345678901234567890123,"d":1.10,"e":1E+2}"#,
            ),
            (
                ".a += 2 | .b[] *= 3 | del(.c | .d)",
                r#"{"a":1,"b":[1,2],"c":{"d":0}}"#,
                r#"{"a":3,"b":[3,6],"c":{}}"#,
            ),
            (
                r#""\($type): \(map(. + 1) | join("-"))""#,
                "[1,2]",
                r#""a.b: 2-3""#,
            ),
            (
                "[paths, (.a | fromjson), (.a | IN(\"7\"))]",
                r#"{"a":"7"}"#,
                r#"[["a"],7,true]"#,
            ),
            (
                "walk(if type == \"number\" then . * 2 end) | with_entries(.key += \"x\")",
                r#"{"a":[1]}"#,
                r#"{"ax":[2]}"#,
            ),
            ("[limit(3; repeat(1))] + [range(2)]", "0", "[1,1,1,0,1]"),
            (
                "$headers[\"content-type\"]",
                "not JSON",
                "\"application/json\"",
            ),
        ];
        for (source, payload, expected) in cases {
            assert_eq!(
                evaluate(source, payload).as_deref(),
                Ok(expected),
                "{source}"
            );
        }
    }

    #[test]
    fn runaway_programs_are_stopped() {
        let programs = [
            "def f: f; f",
            "def f: 1 + f; f",
            "reduce range(400000) as $i (1; {a: .})",
            "reduce range(400000) as $i ({}; .a = .)",
            "reduce range(400000) as $i ({}; setpath([\"a\"]; .))",
            "null | setpath([range(100000) | 0]; 1)",
            "null | .[1e9] = 1",
            "reduce range(64) as $i ([1]; .[:0] = .)",
            "\"a\" * 40 + \"!\" | try test(\"^(a+(?=a|!))+$\") catch 0",
            "try last(range(1e18)) catch 0",
            "\"x\" * 1000000000000",
            "reduce range(64) as $i (\"x\"; . + .)",
            "reduce range(64) as $i (\"x\"; \"\\(.)\\(.)\")",
        ];
        for source in programs {
            assert_eq!(evaluate(source, "0").unwrap_err(), EXHAUSTED, "{source}");
        }
    }

    #[test]
    fn what_fails_in_jq_and_works_in_jaq_works() {
        for (source, expected) in [
            ("\"2024-05-01T12:30:45.5Z\" | fromdate", "1714566645.5"),
            ("{} | .[0]", "null"),
            (r#"{} | .[0] // "\ud83d\ude00""#, "\"😀\""),
            ("1 / 0 > 5", "true"),
            ("\"true\" | fromjson | isboolean", "true"),
        ] {
            assert_eq!(evaluate(source, "0").as_deref(), Ok(expected), "{source}");
        }
        let why = evaluate("{rate: (1 / .)}", "0").unwrap_err();
        assert!(why.contains("the divisor is zero"), "{why}");
    }

    #[test]
    fn a_key_is_spelled_as_journals_have_it() {
        let request = Request::for_tests(b"");
        let key = Expression::compile("[.n, (.n | sqrt)]")
            .unwrap()
            .key(&Subject::new(&request, br#"{"n":4}"#), None);
        assert_eq!(key, Ok(Some("[[4,2.0]]".into())));
    }

    #[test]
    fn long_texts_and_deep_payloads_stay_within_the_limits() {
        let text = format!("\"{}\"", r"a lazy dog\n".repeat(10_000));
        let deep = format!("{}1{}", "[".repeat(250), "]".repeat(250));
        for (source, payload, expected) in [
            (r#"gsub("^\\s+|\\s+$"; "") | length"#, &*text, "109999"),
            (
                r#"[test("dog$", "\\bcat\\b", "(?<!x)cat")]"#,
                &text,
                "[true,false,false]",
            ),
            ("walk(.) | length", &deep, "1"),
        ] {
            assert_eq!(
                evaluate(source, payload).as_deref(),
                Ok(expected),
                "{source}"
            );
        }
    }

    #[test]
    fn the_longest_program_compiles() {
        assert!(Expression::compile(&["1"; 8000].join(",")).is_ok());
    }

    #[test]
    fn a_key_of_nothing_but_nulls_is_no_key() {
        let request = Request::for_tests(b"{}");
        for source in [".id", "[.id, .at]", "{id}", "empty"] {
            assert_eq!(
                Expression::compile(source)
                    .unwrap()
                    .key(&Subject::new(&request, b"{}"), None),
                Ok(None),
                "{source}"
            );
        }
    }

    #[test]
    fn nothing_outside_the_payload_is_reachable() {
        for source in [
            "env",
            "$ENV",
            "input",
            "inputs",
            "halt",
            "now",
            "include \"x\"; .",
            "debug",
        ] {
            assert!(Expression::compile(source).is_err(), "{source}");
        }
    }
}
