//! The consumer API faces the internet: tokens, limits and errors.

use futures_util::future::{join_all, select_all};
use serde_json::json;

use crate::{
    pull::{WORKER_TOKEN, delivered, pull_config},
    steps::{route, text, upstream_table},
    support::{Answer, Call, Gateway, Journal, Setup, TOKEN, Upstream},
};

on_both_journals!(a_token_opens_its_own_upstream_and_nothing_else);

const OTHER_TOKEN: &str = "another-upstreams-token-0123";
pub const LAPTOP_TOKEN: &str = "the-laptops-token-0123456789";

pub fn laptop(routes: &str) -> String {
    format!(
        "[admin.tokens.laptop]\ntoken = '{LAPTOP_TOKEN}'\naccess = 'listen'\nroutes = [{routes}]\n"
    )
}

async fn statuses_on_both_listeners(gateway: &Gateway, token: &str, path: &str) -> [u16; 2] {
    let status = async |address| {
        let call = Call::new(address, "POST", &format!("/_postern/v1/{path}"));
        let call = call.header("authorization", format!("Bearer {token}"));
        call.json(&json!({ "wait": 0 })).send().await.status
    };
    [status(gateway.hooks).await, status(gateway.admin).await]
}

async fn a_token_opens_its_own_upstream_and_nothing_else(journal: Journal) {
    let other = format!(
        "[upstreams.other]\nurl = 'pull:'\ntoken = ['{OTHER_TOKEN}', 'its-earlier-token-0123456789']\n"
    );
    let gateway = Gateway::on(
        journal,
        &(pull_config("'worker', 'other'", "") + &other + &laptop("'github'")),
    )
    .await;
    let cases = [
        (WORKER_TOKEN, "pull/worker", [200, 200]),
        (WORKER_TOKEN, "pull/other", [403, 403]),
        (WORKER_TOKEN, "pull/other/settle", [403, 403]),
        (WORKER_TOKEN, "pull/absent", [403, 403]),
        (WORKER_TOKEN, "listen", [403, 403]),
        (WORKER_TOKEN, "events", [404, 404]),
        ("its-earlier-token-0123456789", "pull/other", [200, 200]),
        (LAPTOP_TOKEN, "listen", [200, 200]),
        (LAPTOP_TOKEN, "pull/worker", [403, 403]),
        (TOKEN, "listen", [401, 200]),
        (TOKEN, "pull/worker", [401, 403]),
        (&WORKER_TOKEN[1..], "pull/worker", [401, 401]),
        ("", "pull/absent", [401, 401]),
    ];
    for (token, path, expected) in cases {
        assert_eq!(
            statuses_on_both_listeners(&gateway, token, path).await,
            expected,
            "{token} {path}"
        );
    }
    for token in [WORKER_TOKEN, LAPTOP_TOKEN] {
        for path in [
            "/api/v1/events",
            "/api/v1/status",
            "/api/v1/export",
            "/metrics",
        ] {
            let call = Call::new(gateway.admin, "GET", path)
                .header("authorization", format!("Bearer {token}"));
            call.send().await.expect(401);
        }
    }

    gateway.push_new("{}").await;
    let item = gateway.pull(json!({})).await.remove(0);
    for outcome in ["dead", "extend"] {
        let results =
            json!({ "results": [{ "lease": item["lease"], "outcome": outcome, "after": "1ms" }] });
        let reply = gateway
            .as_consumer(OTHER_TOKEN, "pull/other/settle", &results)
            .send()
            .await;
        assert_eq!(
            reply.expect(200).json(),
            json!({ "stale": [item["lease"]] })
        );
    }
    assert!(gateway.settle(&item, delivered()).await);
    assert!(!gateway.log().contains(WORKER_TOKEN));
}

#[tokio::test]
async fn the_public_listener_has_it_only_while_a_token_opens_it() {
    let plain =
        route("github", "'out'") + "path = '/_postern/v1/hook'\n[upstreams.out]\nurl = 'stdout:'";
    let gateway = Gateway::start(&plain).await;
    assert_eq!(
        statuses_on_both_listeners(&gateway, TOKEN, "listen").await,
        [404, 200]
    );
    gateway
        .post("/_postern/v1/hook")
        .github("1", "{}")
        .send()
        .await
        .expect(200);
    let refused = gateway.reload(&format!("{plain}\n{}", laptop("'*'"))).await;
    assert!(
        refused.text().contains("belongs to the consumer API"),
        "{refused:?}"
    );

    gateway
        .reload(&pull_config("'worker'", ""))
        .await
        .expect(200);
    assert_eq!(
        statuses_on_both_listeners(&gateway, WORKER_TOKEN, "pull/worker").await,
        [200, 200]
    );
    gateway
        .reload(&pull_config(
            "'worker'",
            "[server]\nallow_ips = '192.0.2.0/24'",
        ))
        .await
        .expect(200);
    assert_eq!(
        statuses_on_both_listeners(&gateway, WORKER_TOKEN, "pull/worker").await,
        [403, 200]
    );
}

#[tokio::test]
async fn a_revoked_token_ends_the_call_that_waits() {
    let gateway = Gateway::start(&(pull_config("'worker'", "") + &laptop("'*'"))).await;
    let wait = json!({ "wait": "59s" });
    let calls = [(WORKER_TOKEN, "pull/worker"), (LAPTOP_TOKEN, "listen")];
    let calls = join_all(calls.map(|(token, path)| gateway.as_consumer(token, path, &wait).send()));
    let revoke = async {
        gateway.wait_for_waiting_consumer(true).await;
        gateway
            .reload(&pull_config("'worker'", "").replace(WORKER_TOKEN, OTHER_TOKEN))
            .await
            .expect(200);
    };
    let (replies, ()) = tokio::join!(calls, revoke);
    assert_eq!(
        Vec::from_iter(replies.iter().map(|reply| reply.status)),
        [401, 401]
    );
}

#[tokio::test]
async fn a_bad_call_gets_a_clear_error_and_changes_nothing() {
    let gateway = Gateway::start(&(pull_config("'worker'", "") + &laptop("'*'"))).await;
    gateway.push_new("{}").await;
    let item = gateway.pull(json!({ "max": 1_000_000 })).await.remove(0);
    let good = json!({ "lease": item["lease"], "outcome": "dead" });
    let results = |bad| json!({ "results": [good, bad] }).to_string();
    let cases = [
        ("pull/worker", "[]".to_owned(), "not a JSON object"),
        ("pull/worker", "{} x".into(), "not JSON"),
        ("pull/worker", r#"{"max":0}"#.into(), "`max` is at least 1"),
        ("pull/worker", r#"{"max":-1}"#.into(), "`max`"),
        (
            "pull/worker",
            r#"{"wiat":"1s"}"#.into(),
            "unknown key `wiat`",
        ),
        (
            "pull/worker",
            r#"{"wait":"2m"}"#.into(),
            "`wait` is at most 1m",
        ),
        (
            "pull/worker",
            r#"{"wait":-1}"#.into(),
            "`wait` is a duration",
        ),
        (
            "pull/worker",
            r#"{"wait":1e400}"#.into(),
            "`wait` is a duration",
        ),
        (
            "pull/worker",
            r#"{"lease":"0s"}"#.into(),
            "`lease` cannot be zero",
        ),
        (
            "pull/worker",
            r#"{"lease":"13h"}"#.into(),
            "`lease` is at most 12h",
        ),
        ("pull/worker?max=1", "{}".into(), "no query"),
        ("pull/worker/settle", "{}".into(), "`results` is missing"),
        (
            "pull/worker/settle",
            results(json!({ "lease": "x", "outcome": "ack" })),
            "`results[1].outcome`",
        ),
        (
            "pull/worker/settle",
            results(json!({ "lease": "x", "outcome": "dead", "status": 7 })),
            "`status`",
        ),
        (
            "pull/worker/settle",
            results(json!({ "lease": "x", "outcome": "retry", "after": "soon" })),
            "`after`",
        ),
        (
            "pull/worker/settle",
            json!({ "results": vec![&good; 1001] }).to_string(),
            "at most 1000",
        ),
        ("listen", r#"{"cursor":"x"}"#.into(), "`cursor`"),
        (
            "listen",
            r#"{"routes":["absent"]}"#.into(),
            "no route `absent`",
        ),
        ("listen", r#"{"since":"lately"}"#.into(), "is not a time"),
    ];
    let call = |path: &str| {
        let token = if path == "listen" {
            LAPTOP_TOKEN
        } else {
            WORKER_TOKEN
        };
        gateway.as_consumer(token, path, &json!({}))
    };
    for (path, body, expected) in cases {
        let problem = call(path).body(&body).send().await.expect(400).json();
        assert!(
            text(&problem["detail"]).contains(expected),
            "{body}: {problem}"
        );
    }
    call("pull/worker")
        .body(vec![b' '; 65 << 10])
        .send()
        .await
        .expect(413);
    let get = gateway
        .call("GET", "/_postern/v1/pull/worker")
        .header("authorization", format!("Bearer {WORKER_TOKEN}"));
    assert_eq!(get.send().await.expect(405).header("allow"), "POST");

    assert!(
        !gateway
            .settle(&json!({ "lease": "never given" }), delivered())
            .await
    );
    assert!(gateway.settle(&item, delivered()).await);
}

#[tokio::test]
async fn guessing_is_limited_and_locks_no_consumer_out() {
    let gateway = Gateway::start(&pull_config("'worker'", "")).await;
    let guess = async |number: usize| {
        gateway
            .as_consumer(&format!("guess-{number}"), "pull/worker", &json!({}))
            .send()
            .await
    };
    for number in 0..10 {
        guess(number).await.expect(401);
    }
    let mut replies = join_all((0..20).map(guess)).await;
    replies.retain(|reply| reply.status != 401);
    assert!(
        replies.len() > 10
            && replies
                .iter()
                .all(|reply| reply.status == 429 && !reply.header("retry-after").is_empty())
    );

    assert!(gateway.pull(json!({ "wait": 0 })).await.is_empty());
    let (_, pulled) = tokio::join!(
        join_all((0..50).map(guess)),
        join_all((0..20).map(|_| gateway.pull(json!({ "wait": 0 }))))
    );
    assert_eq!(pulled.len(), 20);
    gateway.push_new("{}").await;
}

#[tokio::test]
async fn calls_that_wait_leave_room_for_senders_results_and_other_tokens() {
    let config = pull_config("'worker'", "[server]\nmax_connections = 16\n") + &laptop("'*'");
    let gateway = Gateway::start(&config).await;
    gateway.push_new("{}").await;
    let item = gateway.pull(json!({})).await.remove(0);
    let wait = json!({ "wait": "59s" });
    let calls = (0..5).map(|_| {
        Box::pin(
            gateway
                .as_consumer(WORKER_TOKEN, "pull/worker", &wait)
                .send(),
        )
    });
    let (refused, _, waiting) = select_all(calls).await;
    assert!(refused.expect(429).text().contains("takes 4 for a token"));

    assert!(gateway.settle(&item, delivered()).await);
    gateway
        .as_consumer(LAPTOP_TOKEN, "listen", &json!({ "wait": 0 }))
        .send()
        .await
        .expect(200);
    let id = gateway.push_new("{}").await;
    assert_eq!(
        select_all(waiting).await.0.json()["items"][0]["event_id"],
        id
    );
}

#[tokio::test]
async fn check_explains_mistakes_with_pull_and_listen() {
    let pulled = |keys: &str| {
        format!(
            "{}[upstreams.worker]\nurl = 'pull:'\n{keys}",
            route("github", "'worker'")
        )
    };
    let with_laptop =
        |old: &str, new: &str| pull_config("'worker'", "") + &laptop("'github'").replace(old, new);
    let cases = [
        (pulled(""), 1, "which consumers must show"),
        (pulled("token = []"), 1, "the list is empty"),
        (pulled("token = 'short'"), 0, "short enough to guess"),
        (
            pulled(&format!("token = '{TOKEN}'")),
            0,
            "is also a consumer's",
        ),
        (
            pull_config("'worker'", "timeout = '1s'"),
            0,
            "no effect on `pull:`",
        ),
        (
            pull_config("'worker'", "signed_url = 'upstream'"),
            1,
            "has no URL of its own",
        ),
        (
            pull_config("'worker'", "").replace("pull:", "http://127.0.0.1:9/"),
            1,
            "this is for an upstream with url = \"pull:\"",
        ),
        (
            pulled("").replace("pull:", "unix:/run/app.sock"),
            1,
            "give the socket as `socket`",
        ),
        (
            with_laptop("'github'", "'githbu'"),
            1,
            "did you mean `github`?",
        ),
        (with_laptop("routes = ['github']", ""), 1, "for all"),
        (with_laptop("'listen'", "'read'"), 1, "is limited to routes"),
    ];
    for (config, code, expected) in cases {
        let output = Setup::new(&config).run(&["check"]).await;
        assert!(
            output.code == code && output.stderr.contains(expected),
            "{config}\n{}",
            output.stderr
        );
    }
}

#[tokio::test]
async fn a_gateway_that_is_draining_sends_consumers_elsewhere() {
    let app = Upstream::answering(200).await;
    app.answer_with(|_| Answer::Hold);
    let gateway = Gateway::start(
        &(pull_config("'app'", "") + &upstream_table("app", &app, "timeout = '1h'")),
    )
    .await;
    gateway.push_new("{}").await;
    app.wait_for_received(1).await;
    gateway.signal(rustix::process::Signal::TERM);
    gateway.wait_for_log("shutting down").await;
    for (token, path) in [(WORKER_TOKEN, "pull/worker"), (TOKEN, "listen")] {
        let call = Call::new(gateway.admin, "POST", &format!("/_postern/v1/{path}"));
        call.header("authorization", format!("Bearer {token}"))
            .send()
            .await
            .expect(503);
    }
}
