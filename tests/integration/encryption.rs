//! Encryption at rest: what is stored, the keys, and exports.

use std::{io::Write, process::Stdio};

use serde_json::{Value, json};

use crate::{
    privacy::{holds, marker, stored},
    steps::{ONE_TRY, pair_config, start, text},
    support::{Answer, Gateway, Journal, Setup, Upstream, eventually, github_config},
};

on_both_journals!(
    nothing_private_is_stored_in_the_clear,
    it_can_be_turned_on_and_its_key_replaced,
    a_wrong_or_missing_key_stops_the_start_and_harms_nothing,
    an_export_is_encrypted_unless_asked_otherwise,
);

pub const FIRST_KEY: &str = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=";
const SECOND_KEY: &str = "AgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI=";

pub fn with_keys(keys: &[&str]) -> String {
    match keys {
        [] => String::new(),
        _ => format!("[journal]\nencryption_key = {keys:?}\n"),
    }
}

/// Its events leave their text in a request, split bodies, replies, a rule's error and a rejection.
struct Site {
    app: Upstream,
    other: Upstream,
}

impl Site {
    async fn new() -> Self {
        let (app, other) = (
            Upstream::answering(200).await,
            Upstream::answering(200).await,
        );
        app.answer_with(|sent| Answer::With {
            status: 422,
            headers: Vec::new(),
            body: String::from_utf8_lossy(&sent.body).into(),
        });
        Self { app, other }
    }

    fn config(&self, keys: &[&str]) -> String {
        let to = "{ upstream = 'app', split = '.items' }, { upstream = 'app', transform = '.items[0] + 1' }, 'other'";
        with_keys(keys)
            + &pair_config(to, &self.app, ONE_TRY, &self.other)
                .replace("to = [", "schema = 'schema.json'\nto = [")
    }

    async fn start(&self, journal: Journal, keys: &[&str]) -> Gateway {
        let setup = Setup::on(journal, &self.config(keys)).await;
        setup.write(
            "schema.json",
            r#"{"properties":{"items":{}},"additionalProperties":false}"#,
        );
        setup.start().await
    }
}

/// Gives the ID of an event whose deliveries to `app` are dead, and whose last one waits.
async fn push_private(gateway: &Gateway, private: &str) -> String {
    gateway.pause("other").await;
    let id = gateway
        .push_new(
            json!({ "items": [private, private, private, private, private, private] }).to_string(),
        )
        .await;
    eventually("seven deliveries are dead", async || {
        let deliveries = gateway.event(&id).await["deliveries"].take();
        (deliveries
            .as_array()?
            .iter()
            .filter(|delivery| delivery["status"] == "dead")
            .count()
            == 7)
            .then_some(())
    })
    .await;
    id
}

/// All that the API says of an event.
async fn whole(gateway: &Gateway, id: &str) -> (Value, String, String) {
    let body = async |query| {
        gateway
            .api("GET", &format!("events/{id}/body{query}"))
            .send()
            .await
            .expect(200)
            .text()
    };
    (
        gateway.event(id).await,
        body("").await,
        body("?delivery=5").await,
    )
}

async fn nothing_private_is_stored_in_the_clear(journal: Journal) {
    let (site, private) = (Site::new().await, marker()[8..].to_owned());
    let gateway = site.start(journal, &[FIRST_KEY]).await;
    let id = push_private(&gateway, &private).await;
    let invalid = gateway
        .signed("github", json!({ &private: 1 }).to_string())
        .send()
        .await
        .expect(422)
        .id();
    let gateway = gateway.kill().start().await;

    let (event, body, part) = whole(&gateway, &id).await;
    let reasons = [
        &event["deliveries"][0]["attempts"][0]["reply"],
        &event["deliveries"][6]["reason"],
        &gateway.event(&invalid).await["reason"],
    ];
    for shown in reasons.map(text).into_iter().chain([&*body, &part]) {
        assert!(shown.contains(&private), "{shown}");
    }
    assert_eq!(gateway.events(&format!("q={private}")).await.len(), 2);
    gateway.resume("other").await;
    assert_eq!(site.other.wait_for_accepted(1).await[0].body, body);
    assert!(!holds(
        &stored(journal, &gateway.stop().await).await,
        &private
    ));
}

async fn it_can_be_turned_on_and_its_key_replaced(journal: Journal) {
    let (site, private) = (Site::new().await, marker()[8..].to_owned());
    let gateway = site.start(journal, &[]).await;
    gateway
        .request_job(json!({ "action": "encrypt" }))
        .await
        .expect(409);
    let first = push_private(&gateway, &private).await;
    let before = whole(&gateway, &first).await;
    let setup = gateway.stop().await;
    assert!(holds(&stored(journal, &setup).await, &private));

    let gateway = setup.start().await;
    gateway.reload(&site.config(&[FIRST_KEY])).await.expect(200);
    let encryption =
        async |gateway: &Gateway| gateway.get("status").await["journal"]["encryption"].take();
    assert_eq!(encryption(&gateway).await["has_unencrypted"], true);
    assert_eq!(
        gateway.run_job(json!({ "action": "encrypt" })).await["changed"],
        1
    );
    assert_eq!(encryption(&gateway).await["has_unencrypted"], false);
    let second = push_private(&gateway, &private).await;
    let setup = gateway.stop().await;
    assert!(!holds(&stored(journal, &setup).await, &private));

    let gateway = setup.start().await;
    let second_before = whole(&gateway, &second).await;
    gateway
        .reload(&site.config(&[SECOND_KEY, FIRST_KEY]))
        .await
        .expect(200);
    gateway
        .reload(&site.config(&[SECOND_KEY]))
        .await
        .expect(422);
    let output = gateway.setup.run(&["encrypt"]).await;
    assert!(
        output.stdout.contains("2 events encrypted"),
        "{}{}",
        output.stdout,
        output.stderr
    );
    let setup = gateway.kill();
    setup.configure(&site.config(&[SECOND_KEY]));
    if journal == Journal::Sled {
        std::fs::remove_dir_all(setup.path("data/sled")).unwrap();
    }
    let gateway = setup.start().await;
    assert_eq!(
        (
            whole(&gateway, &first).await,
            whole(&gateway, &second).await
        ),
        (before.clone(), second_before)
    );
    assert!(
        gateway.get("audit").await["items"]
            .as_array()
            .unwrap()
            .len()
            >= 4
    );
    gateway.resume("other").await;
    assert!(
        site.other
            .wait_for_accepted(2)
            .await
            .iter()
            .all(|sent| sent.body == before.1)
    );
    assert_eq!(
        gateway
            .metric("postern_journal_damaged_records_total")
            .await,
        Some(0.0)
    );
}

async fn a_wrong_or_missing_key_stops_the_start_and_harms_nothing(journal: Journal) {
    let site = Site::new().await;
    let gateway = site.start(journal, &[FIRST_KEY]).await;
    let id = push_private(&gateway, "private").await;
    let before = whole(&gateway, &id).await;
    let setup = gateway.kill();
    for (keys, said) in [
        (&[SECOND_KEY][..], "needs the encryption key"),
        (&[], "has no `journal.encryption_key`"),
        (&["c2hvcnQ="], "not 32 bytes"),
    ] {
        setup.configure(&site.config(keys));
        for command in ["serve", "export"] {
            let output = setup.run(&[command]).await;
            assert!(
                output.code == 1 && output.stderr.contains(said),
                "{}",
                output.stderr
            );
        }
    }
    setup.configure(&site.config(&[FIRST_KEY]));
    assert_eq!(whole(&setup.start().await, &id).await, before);
}

async fn an_export_is_encrypted_unless_asked_otherwise(journal: Journal) {
    let (site, private) = (Site::new().await, marker());
    let gateway = site.start(journal, &[FIRST_KEY]).await;
    let id = push_private(&gateway, &private).await;
    let export = gateway.setup.run(&["export"]).await;
    assert!(
        export.stderr.contains("Exported 1 event")
            && !export.stdout.contains(&private)
            && !export.stdout.contains(&id)
    );
    assert_eq!(
        gateway.setup.run(&["export", "--format", "1"]).await.code,
        1
    );
    let plain = gateway.setup.run(&["export", "--plain"]).await.stdout;
    assert!(plain.contains(&private));

    let lines = Vec::from_iter(export.stdout.lines());
    let without = |place: usize| [&lines[..place], &lines[place + 1..]].concat().join("\n");
    let imports = [
        (&[SECOND_KEY][..], export.stdout.clone(), "encryption_key"),
        (&[FIRST_KEY], without(1), "missing"),
        (&[FIRST_KEY], without(lines.len() - 2), "missing"),
        (&[SECOND_KEY, FIRST_KEY], export.stdout.clone(), ""),
        (&[], plain, ""),
    ];
    for (keys, text, refusal) in imports {
        let setup = site.start(journal, keys).await.stop().await;
        let output = setup.run_with_input(&["import"], text.as_bytes()).await;
        assert!(
            (output.code == 0) == refusal.is_empty() && output.stderr.contains(refusal),
            "{}",
            output.stderr
        );
        if refusal.is_empty() {
            let ((ours, body, part), (theirs, their_body, their_part)) = (
                whole(&gateway, &id).await,
                whole(&setup.start().await, &id).await,
            );
            assert_eq!(
                (&ours["deliveries"], body, part),
                (&theirs["deliveries"], their_body, their_part)
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test runs it"]
async fn a_key_is_not_retired_while_another_node_writes_with_it() {
    let site = Site::new().await;
    let behind = site
        .start(Journal::Postgres, &[FIRST_KEY, SECOND_KEY])
        .await;
    push_private(&behind, "private").await;
    behind
        .setup
        .configure(&site.config(&[SECOND_KEY, FIRST_KEY]));
    let ahead = behind.setup.start().await;
    let job = ahead.run_job(json!({ "action": "encrypt" })).await;
    assert!(text(&job["problem"]).contains("another key"));
    ahead.reload(&site.config(&[SECOND_KEY])).await.expect(422);

    behind
        .reload(&site.config(&[SECOND_KEY, FIRST_KEY]))
        .await
        .expect(200);
    eventually("a job retires the key", async || {
        ahead.run_job(json!({ "action": "encrypt" })).await["problem"]
            .is_null()
            .then_some(())
    })
    .await;
    ahead.reload(&site.config(&[SECOND_KEY])).await.expect(200);
}

#[tokio::test]
async fn a_job_leaves_nothing_of_expired_events_in_the_log() {
    let app = Upstream::answering(200).await;
    let config = |journal: &str| format!("[journal]\n{journal}\n{}", github_config(&app, "", ""));
    let gateway = Gateway::on(Journal::Sled, &config("retention = '1s'")).await;
    let (expired, waiting) = (marker(), marker());
    gateway.push_new(json!([expired]).to_string()).await;
    eventually("it expires", async || {
        gateway.events("").await.is_empty().then_some(())
    })
    .await;
    gateway.pause("app").await;
    gateway.push_new(json!([waiting]).to_string()).await;
    assert!(holds(
        &stored(Journal::Sled, &gateway.setup).await,
        &expired
    ));

    gateway
        .reload(&config(&format!("encryption_key = '{FIRST_KEY}'")))
        .await
        .expect(200);
    gateway.run_job(json!({ "action": "encrypt" })).await;
    let setup = gateway.kill();
    let files = stored(Journal::Sled, &setup).await;
    assert!(!holds(&files, &expired) && !holds(&files, &waiting));
    std::fs::remove_dir_all(setup.path("data/sled")).unwrap();
    let gateway = setup.start().await;
    gateway.resume("app").await;
    assert!(holds(&app.wait_for_accepted(2).await[1].body, &waiting));
}

#[tokio::test]
async fn an_export_under_a_key_leaves_a_plain_journal_plain() {
    let (gateway, app) = start(Journal::Sled, 200, "", "").await;
    let id = gateway.push_until("delivered", "{}").await;
    let (setup, plain) = (gateway.stop().await, github_config(&app, "", ""));
    setup.configure(&(with_keys(&[FIRST_KEY]) + &plain));
    assert_eq!(setup.run(&["export"]).await.code, 0);
    setup.configure(&plain);
    assert_eq!(setup.start().await.event(&id).await["status"], "delivered");
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test runs it"]
async fn a_damaged_list_of_keys_is_made_again() {
    let site = Site::new().await;
    let gateway = site.start(Journal::Postgres, &[FIRST_KEY]).await;
    let id = push_private(&gateway, "private").await;
    let before = whole(&gateway, &id).await;
    let setup = gateway.stop().await;
    let damage =
        "UPDATE postern_documents SET record = set_byte(record, 4, 0) WHERE key = 'encryption'";
    assert_eq!(
        setup.database().await.execute(damage, &[]).await.unwrap(),
        1
    );

    setup.configure(&site.config(&[]));
    assert!(
        setup
            .run(&["serve"])
            .await
            .stderr
            .contains("has no `journal.encryption_key`")
    );
    setup.configure(&site.config(&[SECOND_KEY, FIRST_KEY]));
    let gateway = setup.start().await;
    assert_eq!(whole(&gateway, &id).await, before);
    gateway
        .reload(&site.config(&[SECOND_KEY]))
        .await
        .expect(422);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test runs it"]
async fn an_import_stops_writing_with_a_key_that_has_been_retired() {
    let (source, _app) = start(Journal::Sled, 200, "", "").await;
    source.push_many(300).await;
    let export = source.api("GET", "export").send().await.text();
    let (most, trailer) = export.trim_end().rsplit_once('\n').unwrap();

    let site = Site::new().await;
    let gateway = site
        .start(Journal::Postgres, &[FIRST_KEY, SECOND_KEY])
        .await;
    let mut command = gateway.setup.command(&["import"]);
    command.stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut import = command.spawn().unwrap();
    let mut input = import.stdin.take().unwrap();
    input.write_all(format!("{most}\n").as_bytes()).unwrap();
    eventually("a step is imported", async || {
        gateway.events("").await.pop()
    })
    .await;

    gateway
        .reload(&site.config(&[SECOND_KEY, FIRST_KEY]))
        .await
        .expect(200);
    eventually("a job retires the key", async || {
        gateway.run_job(json!({ "action": "encrypt" })).await["problem"]
            .is_null()
            .then_some(())
    })
    .await;
    input.write_all(trailer.as_bytes()).unwrap();
    drop(input);
    let output = import.wait_with_output().unwrap();
    assert!(holds(&output.stderr, "encryption key has changed"));
    gateway
        .reload(&site.config(&[SECOND_KEY]))
        .await
        .expect(200);
    assert_eq!(gateway.setup.run(&["export", "--plain"]).await.code, 0);
}
