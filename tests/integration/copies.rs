//! What the gateway gives `postern listen`: copies of verified events, each once, after a cursor.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::{
    consumer_api::{LAPTOP_TOKEN, laptop},
    pull::{body, header},
    steps::{column, items, noise, route, sorted, text},
    support::{Gateway, Journal, SECRET, eventually, gzip, hmac_sha256, unix_now},
};

on_both_journals!(
    only_verified_events_of_the_token_s_routes_are_copied,
    events_that_are_stored_out_of_order_are_each_copied_once,
    a_gap_is_announced_once_and_only_if_there_is_one,
);

const OWN_SECRET: &str = "the-developers-own-secret";

fn config(more: &str) -> String {
    let upstream = "[upstreams.out]\nurl = 'pull:'\ntoken = 'a-token-that-nobody-uses'\n";
    [
        &route("github", ""),
        &route("other", "'out'"),
        upstream,
        &laptop("'github'"),
        more,
    ]
    .concat()
}

async fn listen(gateway: &Gateway, mut asking: Value) -> Value {
    asking["secrets"] = json!([OWN_SECRET]);
    gateway
        .as_consumer(LAPTOP_TOKEN, "listen", &asking)
        .send()
        .await
        .expect(200)
        .json()
}

async fn cursor_now(gateway: &Gateway) -> Value {
    listen(gateway, json!({ "wait": 0 })).await["cursor"].take()
}

/// Follows the cursor until it has had `count` copies.
async fn follow(gateway: &Gateway, asking: &mut Value, count: usize) -> Vec<Value> {
    let mut copies = Vec::new();
    while copies.len() < count {
        let mut reply = listen(gateway, asking.clone()).await;
        assert!(
            !items(&reply["items"]).is_empty(),
            "only {} of {count} came",
            copies.len()
        );
        copies.extend_from_slice(items(&reply["items"]));
        asking["cursor"] = reply["cursor"].take();
    }
    copies
}

async fn only_verified_events_of_the_token_s_routes_are_copied(journal: Journal) {
    let gateway = Gateway::on(journal, &config("")).await;
    let earlier = gateway.push("0", "{}").await;
    let start = cursor_now(&gateway).await;
    let foreign = gateway.signed("other", "{}").send().await.id();
    gateway.push_forged("1", "{}").await;
    let forged = text(&gateway.wait_for_events("status=rejected", 1).await[0]["id"]).to_owned();
    let first = gateway.push("2", "{}").await;
    let duplicate = gateway.push("2", "{}").await;
    let second = gateway.push_typed("issues", r#"{"user":"zoe"}"#).await;
    let stored = async || {
        (
            gateway.events("").await,
            gateway.get("audit").await,
            gateway.get("status").await["journal"]["size"].take(),
        )
    };
    let before = stored().await;

    let cases = [
        (json!({ "cursor": start }), vec![&first, &second]),
        (json!({ "since": "1h" }), vec![&earlier, &first, &second]),
        (json!({ "cursor": start, "type": "issues" }), vec![&second]),
        (json!({ "cursor": start, "q": "ZOE" }), vec![&second]),
        (
            json!({ "cursor": start, "status": "duplicate" }),
            vec![&duplicate],
        ),
        (json!({ "cursor": start, "status": "rejected" }), vec![]),
    ];
    for (mut asking, expected) in cases {
        asking["max"] = 1.into();
        assert_eq!(
            column(
                &follow(&gateway, &mut asking, expected.len()).await,
                "event_id"
            ),
            expected
        );
        asking["wait"] = "100ms".into();
        assert_eq!(listen(&gateway, asking).await["items"], json!([]));
    }
    assert_eq!(
        listen(&gateway, json!({ "event_id": earlier })).await["items"][0]["event_id"],
        earlier
    );
    for (asking, status) in [
        (json!({ "event_id": foreign }), 404),
        (json!({ "event_id": forged }), 404),
        (json!({ "routes": ["other"] }), 403),
    ] {
        gateway
            .as_consumer(LAPTOP_TOKEN, "listen", &asking)
            .send()
            .await
            .expect(status);
    }
    assert_eq!(stored().await, before);
}

async fn events_that_are_stored_out_of_order_are_each_copied_once(journal: Journal) {
    let first = Gateway::on(journal, &config("")).await;
    let second = match journal {
        Journal::Postgres => Some(first.setup.start().await),
        Journal::Sled => None,
    };
    let nodes = [&first, second.as_ref().unwrap_or(&first)];
    // A large body has its ID long before it is stored, while small ones overtake it.
    let large = noise(2 << 20);
    let send = async |sender: usize| {
        let mut ids = Vec::new();
        for _ in 0..if sender < 2 { 6 } else { 100 } {
            ids.push(
                nodes[sender % 2]
                    .push_new(if sender < 2 { &large[..] } else { b"{}" })
                    .await,
            );
        }
        ids
    };
    let mut asking = json!({ "cursor": cursor_now(&first).await, "max": 100, "type": "push" });
    let receive = async {
        let mut copies = Vec::new();
        for node in nodes.iter().cycle() {
            copies.extend(
                follow(node, &mut asking, 1)
                    .await
                    .into_iter()
                    .map(|mut copy| copy["event_id"].take()),
            );
            if copies.len() >= 612 {
                break;
            }
        }
        copies
    };
    let (sent, copies) = tokio::join!(join_all((0..8).map(send)), receive);
    assert_eq!(
        sorted(copies.iter().map(text).collect()),
        sorted(sent.concat())
    );
}

async fn a_gap_is_announced_once_and_only_if_there_is_one(journal: Journal) {
    let gateway = Gateway::on(journal, &config("")).await;
    let behind = cursor_now(&gateway).await;
    let mut level = json!({ "cursor": behind });
    gateway.push_many(3).await;
    follow(&gateway, &mut level, 3).await;
    gateway
        .reload(&config("[journal]\nretention = '1ms'"))
        .await
        .expect(200);
    gateway.wait_for_events("", 0).await;
    gateway.reload(&config("")).await.expect(200);
    let gateway = gateway.stop_and_start().await;

    let gap = listen(&gateway, json!({ "cursor": behind, "wait": "59s" })).await;
    assert!(
        gap["removed_through"].is_string() && gap["items"] == json!([]),
        "{gap}"
    );
    let cursors = [
        gap["cursor"].clone(),
        level["cursor"].take(),
        cursor_now(&gateway).await,
    ];
    let id = gateway.push_new("{}").await;
    for cursor in cursors {
        let next = listen(&gateway, json!({ "cursor": cursor })).await;
        assert_eq!(
            (
                &next["removed_through"],
                text(&next["items"][0]["event_id"])
            ),
            (&Value::Null, &*id)
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test runs it"]
async fn the_cursor_waits_for_a_transaction_that_is_slow_to_commit() {
    let setup = crate::support::Setup::on(Journal::Postgres, &config("")).await;
    let (slow, quick) = (setup.start().await, setup.start().await);
    let database = setup.database().await;
    let stall = "
        CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN PERFORM pg_advisory_xact_lock(42); RETURN NULL; END $$;
        CREATE TRIGGER stall AFTER INSERT ON postern_events FOR EACH ROW
            WHEN ('t - slow' = ANY(NEW.tags)) EXECUTE FUNCTION stall();
        SELECT pg_advisory_lock(42)";
    database.batch_execute(stall).await.unwrap();
    let mut asking = json!({ "cursor": cursor_now(&quick).await });
    let overtake = async {
        let is_stalled = "SELECT FROM pg_locks WHERE objid = 42 AND NOT granted";
        eventually("it stalls", async || {
            database.query_opt(is_stalled, &[]).await.unwrap()
        })
        .await;
        let id = quick.signed("github", "{}").send().await.expect(200).id();
        let mut early = listen(
            &quick,
            json!({ "cursor": asking["cursor"], "wait": "200ms" }),
        )
        .await;
        database
            .batch_execute("SELECT pg_advisory_unlock(42)")
            .await
            .unwrap();
        assert_eq!(early["items"], json!([]));
        asking["cursor"] = early["cursor"].take();
        id
    };
    let (first, second) = tokio::join!(slow.push_typed("slow", "{}"), overtake);
    assert_eq!(
        column(&follow(&quick, &mut asking, 2).await, "event_id"),
        [first, second]
    );
}

#[tokio::test]
async fn a_copy_holds_nothing_that_production_would_accept() {
    let gateway = Gateway::start(&config("")).await;
    let compressed = gzip(b"{}");
    let call = gateway
        .post(&format!(
            "/hooks/github?token=abcdefgh&code={SECRET}&kept=1"
        ))
        .github("1", &compressed);
    let call = call
        .header("content-encoding", "gzip")
        .header("x-hub-signature", "sha1=00ff");
    let id = call
        .header("authorization", "Basic cHJveHk6cGFzcw==")
        .header("cookie", "a=b")
        .send()
        .await
        .expect(200)
        .id();

    let reply = listen(
        &gateway,
        json!({ "event_id": id, "url": "http://localhost:3000/in?own=1" }),
    )
    .await;
    let copy = &reply["items"][0]["request"];
    assert_eq!(
        (body(copy), text(&copy["query"])),
        (b"{}".to_vec(), "own=1&kept=1")
    );
    assert_eq!(
        header(copy, "x-hub-signature-256"),
        format!("sha256={}", hex::encode(hmac_sha256(OWN_SECRET, "{}")))
    );
    assert_eq!(
        [
            "x-hub-signature",
            "authorization",
            "cookie",
            "content-encoding"
        ]
        .map(|name| header(copy, name)),
        [""; 4]
    );
    assert_eq!(
        [
            header(copy, "postern-copy"),
            header(copy, "x-github-delivery")
        ],
        ["true", "1"]
    );
    assert_eq!(
        reply["routes"],
        json!([{ "name": "github", "secret": 0, "problem": null }])
    );
}

#[tokio::test]
async fn no_production_signature_is_left_in_a_body_or_can_be_searched_for() {
    let mailgun = format!("[routes.mailgun]\nprovider = 'mailgun'\nsecret = '{SECRET}'\nto = []\n");
    let gateway = Gateway::start(&(mailgun + &config("").replace("['github']", "['*']"))).await;
    let now = unix_now();
    let sign = |key: &str, token: &str| hex::encode(hmac_sha256(key, format!("{now}{token}")));
    let signatures = [
        sign("a subaccount's key", "a"),
        sign(SECRET, "a"),
        sign(SECRET, "b"),
        sign(SECRET, "c"),
    ];
    let [own, parents, in_form, in_part] = &signatures;
    let fields = json!({ "timestamp": now.to_string(), "token": "a", "signature": own, "parent-signature": parents });
    let part = |(name, value)| {
        format!("--x\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let parts = [
        ("timestamp", &*now.to_string()),
        ("token", "c"),
        ("signature", in_part),
    ]
    .map(part);
    let requests = [
        (
            "application/json",
            json!({ "signature": fields }).to_string(),
        ),
        (
            "application/x-www-form-urlencoded",
            format!("timestamp={now}&token=b&signature={in_form}&signature={in_form}"),
        ),
        (
            "multipart/form-data; boundary=x",
            parts.concat() + "--x--\r\n",
        ),
    ];
    for (content_type, content) in requests {
        let id = gateway
            .post("/hooks/mailgun")
            .header("content-type", content_type)
            .body(content)
            .send()
            .await
            .expect(200)
            .id();
        for secrets in [json!([]), json!([OWN_SECRET])] {
            let call = gateway.as_consumer(
                LAPTOP_TOKEN,
                "listen",
                &json!({ "event_id": id, "secrets": secrets }),
            );
            let item = call.send().await.expect(200).json()["items"][0].take();
            assert_eq!(item["problem"].is_string(), secrets == json!([]), "{item}");
            let copy = String::from_utf8(body(&item["request"])).unwrap();
            assert!(
                !signatures.iter().any(|signature| copy.contains(signature)),
                "{copy}"
            );
        }
    }

    gateway.push("its-delivery-id", "{}").await;
    follow(
        &gateway,
        &mut json!({ "since": "1h", "q": "its-delivery" }),
        1,
    )
    .await;
    for signature in [&hex::encode(hmac_sha256(SECRET, "{}")), parents] {
        let found = listen(
            &gateway,
            json!({ "since": "1h", "q": signature[..12], "wait": 0 }),
        )
        .await;
        assert_eq!(found["items"], json!([]));
    }
}

#[tokio::test]
async fn a_batch_is_bounded_by_the_size_of_its_bodies_once_decompressed() {
    let gateway = Gateway::start(&config("")).await;
    let compressed = gzip(&vec![b' '; 3 << 20]);
    let mut asking = json!({ "cursor": cursor_now(&gateway).await, "max": 100 });
    let mut sent = Vec::new();
    for _ in 0..5 {
        sent.push(
            gateway
                .signed("github", &compressed)
                .header("content-encoding", "gzip")
                .send()
                .await
                .expect(200)
                .id(),
        );
    }
    let mut copied = Vec::new();
    while copied.len() < sent.len() {
        let batch = follow(&gateway, &mut asking, 1).await;
        assert!(batch.len() <= 2);
        copied.extend(batch.iter().map(|copy| text(&copy["event_id"]).to_owned()));
    }
    assert_eq!(copied, sent);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test runs it"]
async fn a_listener_is_told_when_an_open_transaction_holds_its_copies_up() {
    let gateway = Gateway::on(Journal::Postgres, &config("")).await;
    let mut asking = json!({ "cursor": cursor_now(&gateway).await, "wait": "50s" });
    let database = gateway.setup.database().await;
    database
        .batch_execute("BEGIN; DELETE FROM postern_events WHERE false")
        .await
        .unwrap();
    gateway.push_new("{}").await;
    let reply = gateway
        .as_consumer(LAPTOP_TOKEN, "listen", &asking)
        .send()
        .await;
    assert!(reply.expect(503).text().contains("copies are held up"));
    database.batch_execute("COMMIT").await.unwrap();
    eventually("they go on", async || {
        (gateway
            .as_consumer(LAPTOP_TOKEN, "listen", &asking)
            .send()
            .await
            .status
            == 200)
            .then_some(())
    })
    .await;
    follow(&gateway, &mut asking, 1).await;
}
