//! A `pull:` upstream: consumers lease its deliveries, and say how they went.

use std::time::{Duration, Instant};

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::{
    steps::{QUICK_RETRIES, column, event_ids, items, noise, route, sorted, text, upstream_table},
    support::{Call, Gateway, Journal, Setup, Upstream, eventually},
};

on_both_journals!(
    an_item_is_what_an_http_upstream_would_get,
    each_outcome_does_what_it_says_and_only_once,
    a_lapsed_lease_is_a_failed_attempt_even_if_nobody_pulls,
    an_extended_lease_outlasts_its_term,
    a_waiting_consumer_gets_a_new_event,
    a_consumer_that_has_hung_up_is_lent_nothing,
    a_leased_key_blocks_its_line,
    a_pause_and_the_limits_hold,
    a_result_cannot_undo_a_replay_a_cancel_or_an_erase,
    many_consumers_share_a_backlog_without_overlap,
    large_bodies_come_in_bounded_batches,
    loans_end_properly_when_the_upstream_changes_its_kind,
    nothing_that_was_leased_is_lost_in_a_kill,
    consumers_are_listed_and_their_absence_is_an_alert,
    an_outage_of_the_service_uses_up_no_attempts,
    a_reader_that_stalls_holds_up_no_small_delivery,
);

pub const WORKER_TOKEN: &str = "the-workers-token-0123456789";

pub fn pull_config(to: &str, keys: &str) -> String {
    format!(
        "{}[upstreams.worker]\nurl = 'pull:'\ntoken = '{WORKER_TOKEN}'\n{keys}\n",
        route("github", to)
    )
}

async fn start(journal: Journal, keys: &str) -> Gateway {
    Gateway::on(journal, &pull_config("'worker'", keys)).await
}

impl Gateway {
    pub fn as_consumer(&self, token: &str, path: &str, body: &Value) -> Call {
        self.post(&format!("/_postern/v1/{path}"))
            .header("authorization", format!("Bearer {token}"))
            .json(body)
    }

    pub async fn pull(&self, options: Value) -> Vec<Value> {
        let reply = self
            .as_consumer(WORKER_TOKEN, "pull/worker", &options)
            .send()
            .await;
        items(&reply.expect(200).json()["items"]).to_vec()
    }

    async fn pull_one(&self, lease: &str) -> Value {
        self.pull(json!({ "max": 1, "wait": "50s", "lease": lease }))
            .await
            .pop()
            .expect("a delivery is due")
    }

    async fn has_nothing_to_pull(&self) -> bool {
        self.pull(json!({ "wait": "0s" })).await.is_empty()
    }

    /// True if the result has counted.
    pub async fn settle(&self, item: &Value, mut result: Value) -> bool {
        result["lease"] = item["lease"].clone();
        let stale = self.settle_all(vec![result]).await;
        assert!(stale.is_empty() || stale == [item["lease"].clone()]);
        stale.is_empty()
    }

    async fn settle_all(&self, results: Vec<Value>) -> Vec<Value> {
        let call = self.as_consumer(
            WORKER_TOKEN,
            "pull/worker/settle",
            &json!({ "results": results }),
        );
        items(&call.send().await.expect(200).json()["stale"]).to_vec()
    }

    async fn accept_all(&self, pulled: &[Value]) {
        let result = |item: &Value| json!({ "lease": item["lease"], "outcome": "delivered" });
        assert!(
            self.settle_all(pulled.iter().map(result).collect())
                .await
                .is_empty()
        );
    }

    pub async fn wait_for_waiting_consumer(&self, is_waiting: bool) {
        eventually("the consumer's call has begun or ended", async || {
            (self.named("upstreams", "worker").await["consumers"][0]["waiting"] == is_waiting)
                .then_some(())
        })
        .await;
    }
}

pub fn delivered() -> Value {
    json!({ "outcome": "delivered" })
}

pub fn header<'a>(message: &'a Value, name: &str) -> &'a str {
    let found = items(&message["headers"])
        .iter()
        .find(|pair| pair[0] == name);
    found.map_or("", |pair| text(&pair[1]))
}

pub fn body(message: &Value) -> Vec<u8> {
    BASE64_STANDARD
        .decode(text(&message["body_base64"]))
        .unwrap()
}

async fn an_item_is_what_an_http_upstream_would_get(journal: Journal) {
    let app = Upstream::answering(200).await;
    let keys = "headers.x-key = 'added'";
    let config = pull_config("'worker', 'app'", keys) + &upstream_table("app", &app, keys);
    let gateway = Gateway::on(journal, &config).await;
    let bytes = noise(3000);
    let call = gateway.post("/hooks/github?a=1&b=%20").github("1", &bytes);
    let call = call
        .append_header("x-twice", "Zoë")
        .append_header("x-twice", b"Zo\xeb");
    let id = call.send().await.expect(200).id();

    let (item, pushed) = (
        gateway.pull_one("30s").await,
        app.wait_for_received(1).await.remove(0),
    );
    assert_eq!(
        [&item["event_id"], &item["method"], &item["query"]],
        [&*id, "POST", "a=1&b=%20"]
    );
    assert_eq!(item["delivery_id"], header(&item, "postern-delivery-id"));
    assert_eq!(body(&item), bytes);
    let is_shared = |name: &str| !["host", "content-length", "postern-delivery-id"].contains(&name);
    let mut pulled = Vec::new();
    for (position, pair) in items(&item["headers"]).iter().enumerate() {
        let value: Vec<u8> = match items(&item["latin1_headers"]).contains(&position.into()) {
            true => text(&pair[1]).chars().map(|byte| byte as u8).collect(),
            false => text(&pair[1]).into(),
        };
        pulled.push((text(&pair[0]), value));
    }
    pulled.retain(|(name, _)| is_shared(name));
    let pushed = pushed
        .headers
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_bytes().to_vec()));
    assert_eq!(
        sorted(pulled),
        sorted(pushed.filter(|(name, _)| is_shared(name)).collect())
    );
    assert_eq!(gateway.event(&id).await["deliveries"][0]["state"], "leased");
}

async fn each_outcome_does_what_it_says_and_only_once(journal: Journal) {
    let gateway = start(journal, "retry = { initial = '1h', give_up_on = 410 }").await;
    let cases = [
        (
            json!({ "outcome": "delivered", "status": 204, "reply": format!("got {WORKER_TOKEN}") }),
            "delivered",
        ),
        (
            json!({ "outcome": "dead", "reply": "no such customer" }),
            "dead",
        ),
        (json!({ "outcome": "retry", "status": 410 }), "dead"),
        (json!({ "outcome": "retry", "status": 500 }), "pending"),
    ];
    for (result, status) in cases {
        let id = gateway.push_new("{}").await;
        let item = gateway.pull_one("30s").await;
        assert!(gateway.settle(&item, result.clone()).await);
        for again in [result.clone(), delivered(), json!({ "outcome": "extend" })] {
            assert!(!gateway.settle(&item, again).await);
        }
        let event = gateway.event(&id).await;
        let attempts = items(&event["deliveries"][0]["attempts"]);
        assert_eq!(
            (text(&event["status"]), attempts.len()),
            (status, 1),
            "{event}"
        );
        assert_eq!(attempts[0]["status"], result["status"]);
        assert!(!event.to_string().contains(WORKER_TOKEN));
        assert!(gateway.has_nothing_to_pull().await);
    }

    gateway.push_new("{}").await;
    let first = gateway.pull_one("30s").await;
    let asked = Instant::now();
    assert!(
        gateway
            .settle(&first, json!({ "outcome": "retry", "after": "300ms" }))
            .await
    );
    let second = gateway.pull_one("30s").await;
    assert!(asked.elapsed() >= Duration::from_millis(290));
    assert_eq!(second["delivery_id"], first["delivery_id"]);
    assert_eq!(
        [
            header(&second, "postern-attempt"),
            header(&second, "postern-trigger")
        ],
        ["2", "retry"]
    );
    let twice = join_all([(); 8].map(|()| gateway.settle(&second, delivered()))).await;
    assert_eq!(twice.into_iter().filter(|counted| *counted).count(), 1);
    assert_eq!(
        gateway.event(text(&second["event_id"])).await["deliveries"][0]["attempt_count"],
        2
    );
}

async fn a_lapsed_lease_is_a_failed_attempt_even_if_nobody_pulls(journal: Journal) {
    let gateway = start(journal, "retry = { initial = '1ms', max_attempts = 2 }").await;
    let id = gateway.push_new("{}").await;
    let first = gateway.pull_one("100ms").await;
    let delivery = gateway.wait_for_attempts(&id, 1).await;
    assert_eq!(
        delivery["attempts"][0]["error"],
        "the consumer's lease ran out"
    );

    let second = gateway.pull_one("30s").await;
    assert!(!gateway.settle(&first, delivered()).await);
    assert!(
        gateway
            .settle(&second, json!({ "outcome": "extend", "after": "50ms" }))
            .await
    );
    let event = gateway.wait_for_status(&id, "dead").await;
    assert_eq!(event["deliveries"][0]["reason"], "gave up after 2 attempts");
}

async fn an_extended_lease_outlasts_its_term(journal: Journal) {
    let gateway = start(journal, "retry.max_attempts = 1").await;
    let ids = gateway.push_many(2).await;
    let kept = gateway.pull_one("3s").await;
    gateway.pull_one("3s").await;
    assert!(
        gateway
            .settle(&kept, json!({ "outcome": "extend", "after": "1h" }))
            .await
    );
    gateway.wait_for_status(&ids[1], "dead").await;
    assert!(gateway.settle(&kept, delivered()).await);
    assert_eq!(gateway.event(&ids[0]).await["status"], "delivered");
}

async fn a_waiting_consumer_gets_a_new_event(journal: Journal) {
    let mut gateway = start(journal, "").await;
    let asked = Instant::now();
    assert!(gateway.pull(json!({ "wait": "200ms" })).await.is_empty());
    assert!(asked.elapsed() >= Duration::from_millis(200));
    let push = async {
        gateway.wait_for_waiting_consumer(true).await;
        gateway.push_new("{}").await
    };
    let (item, id) = tokio::join!(gateway.pull_one("30s"), push);
    assert_eq!(item["event_id"], id);

    // A shutdown answers it, rather than waiting for it.
    let stop = async {
        gateway.wait_for_waiting_consumer(true).await;
        gateway.signal(rustix::process::Signal::TERM);
    };
    let (pulled, ()) = tokio::join!(gateway.pull(json!({ "wait": "59s" })), stop);
    assert!(pulled.is_empty() && gateway.wait_for_exit().await.success());
    assert!(!gateway.log().contains("time ran out"));
}

/// Its reply is never read.
async fn raw_pull(gateway: &Gateway, asking: &str) -> TcpStream {
    let mut stream = TcpStream::connect(gateway.hooks).await.unwrap();
    let request = format!(
        "POST /_postern/v1/pull/worker HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {WORKER_TOKEN}\r\n\
         content-length: {}\r\n\r\n{asking}",
        asking.len()
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    stream
}

async fn a_consumer_that_has_hung_up_is_lent_nothing(journal: Journal) {
    let gateway = start(journal, "").await;
    for _ in 0..5 {
        let stream = raw_pull(&gateway, r#"{"wait":"59s","lease":"1h"}"#).await;
        gateway.wait_for_waiting_consumer(true).await;
        drop(stream);
        let id = gateway.push_new("{}").await;
        let item = gateway.pull_one("30s").await;
        assert_eq!(
            (text(&item["event_id"]), header(&item, "postern-attempt")),
            (&*id, "1")
        );
        gateway.wait_for_waiting_consumer(false).await;
    }
}

async fn a_leased_key_blocks_its_line(journal: Journal) {
    let config = pull_config(
        "{ upstream = 'worker', split = '.items' }",
        &format!("order_by = '.key'\n{QUICK_RETRIES}"),
    );
    let gateway = Gateway::on(journal, &config).await;
    gateway
        .push_new(r#"{"items":[{"key":"a","n":1},{"key":"a","n":2},{"key":"b","n":3}]}"#)
        .await;
    let number = |item: &Value| {
        serde_json::from_slice::<Value>(&body(item)).unwrap()["n"]
            .as_u64()
            .unwrap()
    };
    let heads = gateway.pull(json!({ "max": 10 })).await;
    assert_eq!(sorted(heads.iter().map(number).collect()), [1, 3]);
    assert!(gateway.has_nothing_to_pull().await);

    let head = heads.iter().find(|item| number(item) == 1).unwrap();
    assert!(gateway.settle(head, json!({ "outcome": "retry" })).await);
    assert_eq!(number(&gateway.pull_one("50ms").await), 1);
    let after_lapse = gateway.pull_one("30s").await;
    assert_eq!(number(&after_lapse), 1);
    assert!(gateway.settle(&after_lapse, delivered()).await);
    assert_eq!(number(&gateway.pull_one("30s").await), 2);
}

async fn a_pause_and_the_limits_hold(journal: Journal) {
    let gateway = start(journal, "concurrency = 3").await;
    gateway.pause("worker").await;
    let ids = gateway.push_many(8).await;
    assert!(gateway.has_nothing_to_pull().await);
    gateway.resume("worker").await;
    let first = gateway.pull(json!({ "max": 100 })).await;
    assert_eq!(sorted(column(&first, "event_id")), ids[..3]);
    assert!(gateway.has_nothing_to_pull().await);
    assert_eq!(gateway.named("upstreams", "worker").await["in_flight"], 3);
    gateway.pause("worker").await;
    gateway.accept_all(&first).await;
    gateway.resume("worker").await;

    gateway
        .reload(&pull_config(
            "'worker'",
            "rate_limit = { rate = '1/h', burst = 2 }",
        ))
        .await
        .expect(200);
    assert_eq!(gateway.pull(json!({ "max": 100 })).await.len(), 2);
    assert!(gateway.has_nothing_to_pull().await);
}

async fn a_result_cannot_undo_a_replay_a_cancel_or_an_erase(journal: Journal) {
    let gateway = start(journal, "retry.max_attempts = 1").await;
    let id = gateway.push_new("{}").await;
    let item = gateway.pull_one("1h").await;
    gateway.replay(&id, json!({})).await.expect(202);
    assert!(
        gateway.has_nothing_to_pull().await,
        "it is still with its consumer"
    );
    assert!(!gateway.settle(&item, json!({ "outcome": "dead" })).await);

    let item = gateway.pull_one("1h").await;
    gateway.replay(&id, json!({})).await.expect(202);
    assert!(
        gateway
            .settle(&item, json!({ "outcome": "extend", "after": "1ms" }))
            .await
    );
    let item = gateway.pull_one("1h").await;

    gateway
        .api("POST", &format!("events/{id}/cancel"))
        .send()
        .await
        .expect(200);
    assert!(!gateway.settle(&item, delivered()).await);
    assert_eq!(
        gateway.event(&id).await["deliveries"][0]["cause"],
        "cancelled"
    );
    gateway.replay(&id, json!({})).await.expect(202);
    let item = gateway.pull_one("1h").await;

    gateway
        .api("DELETE", &format!("events/{id}"))
        .send()
        .await
        .expect(204);
    assert_eq!(gateway.named("upstreams", "worker").await["in_flight"], 0);
    assert!(!gateway.settle(&item, delivered()).await);
}

async fn many_consumers_share_a_backlog_without_overlap(journal: Journal) {
    let first = Gateway::on(
        journal,
        &pull_config("{ upstream = 'worker', split = '.items' }", ""),
    )
    .await;
    let second = match journal {
        Journal::Postgres => Some(first.setup.start().await),
        Journal::Sled => None,
    };
    let nodes = [&first, second.as_ref().unwrap_or(&first)];
    let id = first
        .push_new(json!({ "items": Vec::from_iter(0..3000) }).to_string())
        .await;
    let consume = async |number: usize| {
        let mut parts = Vec::new();
        loop {
            let pulled = nodes[number % 2]
                .pull(json!({ "max": 170, "wait": "0s" }))
                .await;
            if pulled.is_empty() {
                return parts;
            }
            assert!(pulled.len() <= 170);
            parts.extend(
                pulled
                    .iter()
                    .map(|item| header(item, "postern-part").parse::<u32>().unwrap()),
            );
            nodes[(number + 1) % 2].accept_all(&pulled).await;
        }
    };
    let parts = join_all((0..6).map(consume)).await.concat();
    assert_eq!(sorted(parts), Vec::from_iter(0..3000));
    assert_eq!(first.event(&id).await["status"], "delivered");
}

async fn large_bodies_come_in_bounded_batches(journal: Journal) {
    // What does not fit in a batch is not charged to the rate.
    let gateway = start(journal, "rate_limit = { rate = '1/h', burst = 11 }").await;
    let mut sent = Vec::new();
    for size in [1 << 20; 9].into_iter().chain([6 << 20, 10]) {
        let bytes = noise(size);
        gateway.push_new(&bytes).await;
        sent.push(bytes);
    }
    let mut received = Vec::new();
    while received.len() < sent.len() {
        let pulled = gateway.pull(json!({ "max": 100 })).await;
        let bodies: Vec<_> = pulled.iter().map(body).collect();
        assert!(!bodies.is_empty());
        assert!(bodies.len() == 1 || bodies.iter().map(Vec::len).sum::<usize>() <= 4 << 20);
        assert!(
            pulled
                .iter()
                .all(|item| header(item, "postern-attempt") == "1")
        );
        received.extend(bodies);
        gateway.accept_all(&pulled).await;
    }
    assert!(sorted(received) == sorted(sent));
}

async fn loans_end_properly_when_the_upstream_changes_its_kind(journal: Journal) {
    let (gateway, app) = (start(journal, "").await, Upstream::answering(200).await);
    let ids = gateway.push_many(2).await;
    gateway.pull_one("1s").await;
    gateway.pause("worker").await;
    let waiting = gateway
        .as_consumer(WORKER_TOKEN, "pull/worker", &json!({ "wait": "59s" }))
        .send();
    let change = async {
        gateway.wait_for_waiting_consumer(true).await;
        let pushed = route("github", "'worker'") + &upstream_table("worker", &app, QUICK_RETRIES);
        gateway.reload(&pushed).await.expect(200);
    };
    let (reply, ()) = tokio::join!(waiting, change);
    assert!(
        reply.status == 401 || reply.json() == json!({ "items": [] }),
        "{reply:?}"
    );
    gateway.resume("worker").await;
    assert_eq!(sorted(event_ids(&app.wait_for_accepted(2).await)), ids);
}

async fn nothing_that_was_leased_is_lost_in_a_kill(journal: Journal) {
    let gateway = start(journal, QUICK_RETRIES).await;
    let ids = gateway.push_many(2).await;
    let done = gateway.pull_one("1h").await;
    let open = gateway.pull_one("1h").await;
    assert!(gateway.settle(&done, delivered()).await);
    let gateway = gateway.kill().start().await;
    assert_eq!(gateway.event(&ids[0]).await["status"], "delivered");
    if journal == Journal::Postgres {
        assert!(
            gateway.has_nothing_to_pull().await,
            "the lease outlives its node"
        );
        assert!(gateway.settle(&open, delivered()).await);
    } else {
        let again = gateway.pull_one("1h").await;
        assert!(!gateway.settle(&open, json!({ "outcome": "dead" })).await);
        assert!(gateway.settle(&again, delivered()).await);
    }
    assert_eq!(gateway.event(&ids[1]).await["status"], "delivered");
}

async fn consumers_are_listed_and_their_absence_is_an_alert(journal: Journal) {
    let webhook = Upstream::answering(200).await;
    let alerts = format!("[alerts]\nurl = '{}'\ninterval = '100ms'", webhook.url());
    let watcher = start(journal, &alerts).await;
    let other = match journal {
        Journal::Postgres => Some(watcher.setup.start().await),
        Journal::Sled => None,
    };
    let wait_until_told = async |list: &str| {
        eventually("the webhook is told", async || {
            let mut told = webhook
                .accepted()
                .into_iter()
                .map(|message| message.json()[list][0].clone());
            told.find(|alert| alert["alert"] == "no_consumer" && alert["subject"] == "worker")
        })
        .await
    };
    watcher.push_new("{}").await;
    assert!(text(&wait_until_told("firing").await["message"]).contains("its backlog is 1."));
    assert_eq!(watcher.named("upstreams", "worker").await["health"], "down");

    let call = other.as_ref().unwrap_or(&watcher).as_consumer(
        WORKER_TOKEN,
        "pull/worker",
        &json!({ "lease": "1h" }),
    );
    call.header("postern-consumer", "worker-7")
        .send()
        .await
        .expect(200);
    wait_until_told("resolved").await;
    let listed = eventually("it is listed", async || {
        Some(watcher.named("upstreams", "worker").await)
            .filter(|upstream| upstream["consumers"][0]["pulled"] == 1)
    })
    .await;
    assert_eq!(
        [
            &listed["health"],
            &listed["config"]["url"],
            &listed["consumers"][0]["address"]
        ],
        ["ok", "pull:", "127.0.0.1"]
    );
    assert!(
        watcher
            .setup
            .run(&["status"])
            .await
            .stdout
            .contains("worker-7  127.0.0.1  worker")
    );
    assert!(
        !watcher
            .api("GET", "export")
            .send()
            .await
            .text()
            .contains("worker-7")
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test runs it"]
async fn another_node_finds_a_dead_node_s_loan_lapsed_and_wakes_its_own_consumer() {
    let setup = Setup::on(Journal::Postgres, &pull_config("'worker'", QUICK_RETRIES)).await;
    let (first, second) = (setup.start().await, setup.start().await);
    let push = async {
        second.wait_for_waiting_consumer(true).await;
        second.push_new("{}").await
    };
    let (_, id) = tokio::join!(first.pull_one("500ms"), push);
    first.kill();
    let item = second.pull_one("30s").await;
    assert_eq!(
        (text(&item["event_id"]), header(&item, "postern-attempt")),
        (&*id, "2")
    );
}

async fn an_outage_of_the_service_uses_up_no_attempts(journal: Journal) {
    let gateway = start(journal, "retry = { initial = '1h', max_attempts = 1 }").await;
    let id = gateway.push_new("{}").await;
    for _ in 0..3 {
        let item = gateway.pull_one("30s").await;
        assert!(
            gateway
                .settle(&item, json!({ "outcome": "unavailable", "after": 0 }))
                .await
        );
    }
    let upstream = gateway.named("upstreams", "worker").await;
    assert_eq!(
        [&upstream["health"], &upstream["last_error"]],
        ["down", "the consumer cannot reach its service"]
    );
    assert!(
        gateway
            .settle(&gateway.pull_one("30s").await, delivered())
            .await
    );
    assert_eq!(
        gateway.event(&id).await["deliveries"][0]["attempt_count"],
        4
    );
}

async fn a_reader_that_stalls_holds_up_no_small_delivery(journal: Journal) {
    let gateway = start(journal, "retry = { initial = '1ms', max_attempts = 2 }").await;
    let large = gateway.push_new(vec![b' '; 20 << 20]).await;
    let stalled = raw_pull(&gateway, r#"{"lease":"5s"}"#).await;
    gateway.wait_for_attempts(&large, 1).await;
    let small = gateway.push_many(3).await;
    let mut pulled = Vec::new();
    while pulled.len() < small.len() {
        pulled.extend(gateway.pull(json!({ "lease": "10s" })).await);
    }
    assert_eq!(sorted(column(&pulled, "event_id")), small);
    gateway.accept_all(&pulled).await;
    gateway.wait_for_log("slow to read").await;
    drop(stalled);
    assert_eq!(
        header(&gateway.pull_one("30s").await, "postern-attempt"),
        "2"
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL; scripts/test runs it"]
async fn an_extension_that_is_slow_to_commit_still_holds() {
    let gateway = start(Journal::Postgres, QUICK_RETRIES).await;
    gateway.push_new("{}").await;
    let (database, watcher) = (
        gateway.setup.database().await,
        gateway.setup.database().await,
    );
    database
        .batch_execute("BEGIN; SELECT FROM postern_events FOR UPDATE")
        .await
        .unwrap();
    let item = gateway.pull_one("2s").await;
    let release = async {
        let waiting = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
        eventually("the extension and the lapse both wait", async || {
            (watcher.query(waiting, &[]).await.unwrap().len() == 2).then_some(())
        })
        .await;
        database.batch_execute("COMMIT").await.unwrap();
    };
    assert!(
        tokio::join!(
            gateway.settle(&item, json!({ "outcome": "extend", "after": "1h" })),
            release
        )
        .0
    );
    assert!(gateway.has_nothing_to_pull().await);
    assert!(gateway.settle(&item, delivered()).await);
}
