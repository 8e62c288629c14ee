//! No operator's action or config edit loses, widens, reorders or misdirects a delivery.

use std::collections::BTreeSet;

use serde_json::json;

use crate::{
    steps::{ONE_TRY, column, event_ids, items, pair_config, start, start_pair, text},
    support::{
        Answer, Gateway, Journal, SECRET, Upstream, eventually, github_config, gzip, hmac_sha256,
        unix_now,
    },
};

on_both_journals!(
    a_replay_under_a_failing_rule_changes_nothing,
    an_import_leaves_lines_and_pauses_as_they_are,
    a_filter_on_a_change_is_applied_or_refused,
    a_count_of_nothing_says_what_the_filter_left_out,
    parts_get_the_credential_that_was_in_their_batch,
    a_lower_max_body_does_not_change_what_is_signed,
    what_arrived_unsigned_is_never_signed_for_the_provider,
    a_line_waits_for_its_cancelled_head_s_attempt,
    a_dropped_upstream_gets_an_event_only_if_it_is_named_as_the_destination,
    an_item_never_gets_the_id_that_its_whole_batch_had,
);

async fn a_replay_under_a_failing_rule_changes_nothing(journal: Journal) {
    let (gateway, app, other) = start_pair(journal, "'app'", 200, "").await;
    let delivered = gateway.push_until("delivered", r#"{"n":"one"}"#).await;
    gateway.pause("app").await;
    let pending = gateway.push_new(r#"{"n":"two"}"#).await;
    let failing =
        "{ upstream = 'app', transform = '.n + 1' }, { upstream = 'other', split = '.x' }";
    gateway
        .reload(&pair_config(failing, &app, "", &other))
        .await
        .expect(200);
    let before = gateway.events("").await;

    let job = gateway.run_job(json!({})).await;
    assert_eq!([&job["changed"], &job["skipped"]], [0, 2]);
    assert_eq!(
        job["last_skip_reason"],
        format!("{pending}: for `app`, `transform` failed")
    );
    let refusal = gateway.replay(&delivered, json!({})).await.expect(409);
    assert!(refusal.text().contains("one"), "{}", refusal.text());
    assert_eq!(gateway.events("").await, before);
}

async fn an_import_leaves_lines_and_pauses_as_they_are(journal: Journal) {
    let (gateway, app) = start(journal, 200, "", "order_by = '1'").await;
    gateway.pause("app").await;
    let erased = gateway.push_new("{}").await;
    let mut ids = gateway.push_many(2).await;
    let export = gateway.api("GET", "export").send().await.expect(200).text();
    gateway
        .api("DELETE", &format!("events/{erased}"))
        .send()
        .await
        .expect(204);
    ids.push(gateway.push_new("{}").await);
    // With its upstream gone, the line stays as it is after the resume.
    gateway
        .reload("[routes.github]\nprovider = 'none'\nto = []")
        .await
        .expect(200);
    gateway.resume("app").await;

    let setup = gateway.stop().await;
    let imported = setup.run_with_input(&["import"], export.as_bytes()).await;
    assert_eq!(imported.code, 0, "{}", imported.stderr);
    assert!(imported.stderr.contains("not paused here"));
    setup.configure(&github_config(&app, "", "order_by = '1'"));
    let _gateway = setup.start().await;
    ids.push(erased);
    assert_eq!(event_ids(&app.wait_for_accepted(4).await), ids);
}

async fn a_filter_on_a_change_is_applied_or_refused(journal: Journal) {
    let (gateway, _app, _other) = start_pair(journal, "'app', 'other'", 200, "").await;
    gateway.pause("app").await;
    gateway.pause("other").await;
    let id = gateway.push_new("{}").await;
    let event = format!("events/{id}");
    for (method, path, body) in [
        ("POST", format!("{event}/cancel?status=dead"), json!({})),
        (
            "POST",
            format!("{event}/cancel?upstream=app"),
            json!({ "upstream": "other" }),
        ),
        ("POST", format!("{event}/replay?route=github"), json!({})),
        (
            "POST",
            format!("{event}/replay?status=dead"),
            json!({ "status": "pending" }),
        ),
        ("DELETE", format!("{event}?upstream=app"), json!({})),
        ("DELETE", event.clone(), json!({ "dry_run": true })),
        ("POST", "upstreams/app/resume?route=other".into(), json!({})),
        ("POST", "routes/github/test?upstream=app".into(), json!({})),
        ("POST", "reload?dry_run=true".into(), json!({})),
        (
            "POST",
            "replays".into(),
            json!({ "action": "cancel", "route": "" }),
        ),
    ] {
        let reply = gateway.api(method, &path).json(&body).send().await;
        assert_eq!(reply.status, 400, "{method} {path} {body}");
    }
    let empty = gateway
        .setup
        .run(&["cancel", "--status", "pending", "--route", ""])
        .await;
    assert!(
        empty.stderr.contains("`route` is empty"),
        "{}",
        empty.stderr
    );

    gateway
        .api("POST", &format!("{event}/cancel?upstream=other"))
        .send()
        .await
        .expect(200);
    let event = gateway.event(&id).await;
    assert_eq!(
        column(items(&event["deliveries"]), "status"),
        ["pending", "dead"]
    );
}

async fn a_count_of_nothing_says_what_the_filter_left_out(journal: Journal) {
    let (gateway, _app) = start(journal, 200, "", "").await;
    gateway.push_until("delivered", "{}").await;
    let arguments = ["replay", "--status", "delivered", "--since", "2999-01-01"];
    for more in [&["--dry-run"][..], &[]] {
        let said = gateway.setup.run(&[&arguments, more].concat()).await.stdout;
        assert!(
            said.contains("1 would match without --since, which goes by the time of arrival"),
            "{said}"
        );
        assert!(!said.contains("--status"), "{said}");
    }
}

async fn parts_get_the_credential_that_was_in_their_batch(journal: Journal) {
    let app = Upstream::answering(200).await;
    let state = r#"client"state/1"#;
    let config = format!(
        "[routes.graph]\nprovider = 'microsoft-graph'\nsecret = '{state}'\n\
         to = [{{ upstream = 'app', split = '.value' }}]\n[upstreams.app]\nurl = '{}'",
        app.url()
    );
    let gateway = Gateway::on(journal, &config).await;
    let forged_seal = format!("postern-sealed-{}", "0".repeat(32));
    let item = json!({ "clientState": state, "changeType": "created", "subject": forged_seal });
    gateway
        .post("/hooks/graph")
        .json(&json!({ "value": [item, item] }))
        .send()
        .await
        .expect(202);
    for sent in app.wait_for_accepted(2).await {
        assert_eq!(sent.json(), item);
    }
}

fn stripe_config(app: &Upstream, keys: &str) -> String {
    format!(
        "[routes.stripe]\n{keys}\nto = ['app']\n[upstreams.app]\nurl = '{}'",
        app.url()
    )
}

fn stripe_signature(time: &str, body: &[u8]) -> String {
    let signed = [time.as_bytes(), b".", body].concat();
    format!("t={time},v1={}", hex::encode(hmac_sha256(SECRET, signed)))
}

async fn a_lower_max_body_does_not_change_what_is_signed(journal: Journal) {
    let app = Upstream::answering(200).await;
    let config = |max_body: &str| {
        let route = format!("provider = 'own'\nsecret = '{SECRET}'\nmax_body = '{max_body}'");
        stripe_config(&app, &route)
            + "\n[providers.own]\nextends = 'stripe'\nsigns_decoded_body = true"
    };
    let gateway = Gateway::on(journal, &config("1MiB")).await;
    gateway.pause("app").await;
    let body = json!({ "filler": "a".repeat(5000) }).to_string();
    let signature = stripe_signature(&unix_now().to_string(), body.as_bytes());
    let call = gateway
        .post("/hooks/stripe")
        .header("content-encoding", "gzip")
        .header("stripe-signature", signature);
    let id = call
        .body(gzip(body.as_bytes()))
        .send()
        .await
        .expect(200)
        .id();

    gateway.reload(&config("1KiB")).await.expect(200);
    gateway.replay(&id, json!({})).await.expect(202);
    gateway.resume("app").await;
    let sent = &app.wait_for_accepted(1).await[0];
    let signature = sent.header("stripe-signature");
    assert_eq!(
        signature,
        stripe_signature(&signature[2..12], body.as_bytes())
    );
}

async fn what_arrived_unsigned_is_never_signed_for_the_provider(journal: Journal) {
    let app = Upstream::answering(200).await;
    let gateway = Gateway::on(journal, &stripe_config(&app, "provider = 'none'")).await;
    gateway.pause("app").await;
    let forged = format!("t={},v1={}", unix_now(), "0".repeat(64));
    let call = gateway
        .post("/hooks/stripe")
        .header("stripe-signature", &forged);
    let id = call.body("{}").send().await.expect(200).id();

    let setup = gateway.stop().await;
    setup.configure(&stripe_config(
        &app,
        &format!("provider = 'stripe'\nsecret = '{SECRET}'"),
    ));
    let gateway = setup.start().await;
    gateway.resume("app").await;
    gateway.wait_for_status(&id, "delivered").await;
    gateway.replay(&id, json!({})).await.expect(202);
    for sent in app.wait_for_accepted(2).await {
        assert_eq!(sent.header("stripe-signature"), forged);
    }
}

async fn an_item_never_gets_the_id_that_its_whole_batch_had(journal: Journal) {
    let (gateway, app, other) = start_pair(journal, "'app'", 200, "").await;
    let id = gateway.push_until("delivered", "[1,2]").await;
    let split = pair_config("{ upstream = 'app', split = true }", &app, "", &other);
    gateway.reload(&split).await.expect(200);
    gateway.replay(&id, json!({})).await.expect(202);
    let received = app.wait_for_accepted(3).await;
    let ids = BTreeSet::from_iter(
        received
            .iter()
            .map(|sent| sent.header("postern-delivery-id")),
    );
    assert_eq!(ids.len(), 3);
}

async fn a_line_waits_for_its_cancelled_head_s_attempt(journal: Journal) {
    let (gateway, app) = start(journal, 200, "", "order_by = '1'").await;
    app.answer_with(|_| Answer::Hold);
    let ids = gateway.push_many(3).await;
    app.wait_for_received(1).await;
    // The second is claimed, waits for the first's attempt, and is cancelled while it waits.
    for pair in ids.windows(2) {
        gateway
            .api("POST", &format!("events/{}/cancel", pair[0]))
            .send()
            .await
            .expect(200);
        eventually("the next is claimed", async || {
            let event = gateway.event(&pair[1]).await;
            (text(&event["deliveries"][0]["state"]) == "leased").then_some(())
        })
        .await;
    }
    assert_eq!(app.received().len(), 1);
    app.answer(200);
    gateway.wait_for_status(&ids[2], "delivered").await;
    assert_eq!(event_ids(&app.received()), [&ids[0], &ids[2]]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test runs it"]
async fn a_claim_that_outlasts_a_reload_is_sent_under_the_new_config() {
    let keyed = |key| format!("{{ upstream = 'app', headers.x-key = '{key}' }}");
    let (gateway, app, other) = start_pair(Journal::Postgres, &keyed("old"), 200, "").await;
    gateway.pause("app").await;
    gateway.push_new("{}").await;
    let (locking, watching) = (
        gateway.setup.database().await,
        gateway.setup.database().await,
    );
    locking
        .batch_execute("BEGIN; LOCK postern_pending IN EXCLUSIVE MODE")
        .await
        .unwrap();
    gateway.resume("app").await;
    eventually("both lanes' claims wait", async || {
        let waiting = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
        (watching.query(waiting, &[]).await.unwrap().len() >= 2).then_some(())
    })
    .await;
    gateway
        .reload(&pair_config(&keyed("new"), &app, "", &other))
        .await
        .expect(200);
    locking.batch_execute("COMMIT").await.unwrap();
    assert_eq!(app.wait_for_accepted(1).await[0].header("x-key"), "new");
}

async fn a_dropped_upstream_gets_an_event_only_if_it_is_named_as_the_destination(journal: Journal) {
    let (app, other) = (
        Upstream::answering(500).await,
        Upstream::answering(200).await,
    );
    let config = |to| pair_config(to, &app, ONE_TRY, &other);
    let gateway = Gateway::on(journal, &config("'app'")).await;
    let id = gateway.push("one", "{}").await;
    gateway.wait_for_status(&id, "dead").await;
    gateway.reload(&config("'other'")).await.expect(200);

    gateway.push("one", "{}").await;
    let narrowed = json!({ "upstream": "app", "unless_dropped": true });
    gateway.replay(&id, narrowed).await.expect(409);
    let event = gateway.event(&id).await;
    assert_eq!(event["status"], "dead");
    assert_eq!(event["deliveries"][0]["attempt_count"], 1);
    gateway
        .replay(&id, json!({ "to": "app" }))
        .await
        .expect(202);
    gateway.wait_for_attempts(&id, 2).await;
}
