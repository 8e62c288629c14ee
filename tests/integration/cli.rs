//! The operator's subcommands against a running gateway.

use std::{fs, process::Child};

use serde_json::Value;

use crate::{
    steps::{ONE_TRY, column, event_ids, items, start, start_pair},
    support::{Answer, Gateway, Journal, Setup, eventually},
};

/// What a command prints, given that it succeeds. Its arguments are separated by spaces.
async fn printed(setup: &Setup, line: &str) -> String {
    let output = setup.run(&line.split(' ').collect::<Vec<_>>()).await;
    assert_eq!(output.code, 0, "{line}: {}", output.stderr);
    output.stdout
}

async fn as_json(gateway: &Gateway, line: &str) -> Value {
    serde_json::from_str(&printed(&gateway.setup, &format!("{line} --json")).await).unwrap()
}

/// Checks that some line of the output has all the words.
async fn shows(gateway: &Gateway, line: &str, words: &[&str]) {
    let output = printed(&gateway.setup, line).await;
    assert!(
        output
            .lines()
            .any(|row| words.iter().all(|word| row.contains(word))),
        "{line} lacks {words:?}:\n{output}"
    );
}

pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[tokio::test]
async fn events_lists_filters_and_shows() {
    let (gateway, upstream) = start(Journal::Sled, 500, "", ONE_TRY).await;
    let dead = gateway
        .push_until("dead", "{ \"customer\": \"cus_123\" }\n")
        .await;
    upstream.answer(200);
    let delivered = gateway.push_until("delivered", "{}").await;
    shows(
        &gateway,
        "events",
        &[&dead, "github", "push", "dead", "gave up"],
    )
    .await;
    shows(&gateway, &format!("events {dead}"), &["initial", "500"]).await;
    let cases = [
        ("--since 2h", vec![&delivered, &dead]),
        ("--until 2h", Vec::new()),
        ("--status dead --route github", vec![&dead]),
        ("-q cus_123", vec![&dead]),
        ("--limit 1", vec![&delivered]),
    ];
    for (filter, expected) in cases {
        let page = as_json(&gateway, &format!("events {filter}")).await;
        assert_eq!(column(items(&page["items"]), "id"), expected, "{filter}");
    }
    assert_eq!(
        as_json(&gateway, &format!("events {dead}")).await,
        gateway.event(&dead).await
    );
    assert_eq!(
        printed(&gateway.setup, &format!("events {dead} --body")).await,
        "{ \"customer\": \"cus_123\" }\n"
    );
}

#[tokio::test]
async fn tail_prints_each_event_once_as_it_arrives() {
    let (gateway, _upstream) = start(Journal::Sled, 200, "", "").await;
    let file = gateway.setup.path("tail");
    let mut command = gateway.setup.command(&["tail", "--since", "1h"]);
    command
        .stdout(fs::File::create(&file).unwrap())
        .stderr(std::process::Stdio::null());
    let _tail = Running(command.spawn().unwrap());
    for count in 1..=3 {
        let id = gateway.push_new("{}").await;
        // One that is caught while it is pending gets a line for that too.
        let read = async || {
            let output = fs::read_to_string(&file).ok()?;
            let settled = Vec::from_iter(output.lines().filter(|line| !line.contains("pending")));
            settled.last()?.contains(&id).then_some(settled.len())
        };
        assert_eq!(eventually("the event is printed", read).await, count);
    }
}

#[tokio::test]
async fn replay_sends_one_event_or_all_that_match() {
    let (gateway, upstream) = start(Journal::Sled, 404, "", ONE_TRY).await;
    let ids = gateway.push_many(4).await;
    gateway.wait_for_events("status=dead", 4).await;
    upstream.answer(200);
    shows(
        &gateway,
        "replay --status dead --since 2h --dry-run",
        &["4 events match"],
    )
    .await;
    shows(
        &gateway,
        &format!("replay {}", ids[0]),
        &["1 delivery queued"],
    )
    .await;
    shows(
        &gateway,
        "replay --status dead --rate 100/s",
        &["done", "3 events replayed"],
    )
    .await;
    gateway.wait_for_events("status=delivered", 4).await;
    shows(&gateway, "jobs", &["replay", "done", "admin"]).await;

    let job = printed(&gateway.setup, "replay --all --rate 1/h --detach").await;
    assert_eq!(
        as_json(&gateway, &format!("jobs {} --cancel", job.trim())).await["state"],
        "cancelled"
    );
}

#[tokio::test]
async fn a_backlog_is_paused_cancelled_erased_moved_and_resumed() {
    let (gateway, app, other) = start_pair(Journal::Sled, "'app'", 200, "").await;
    shows(&gateway, "pause app", &["app: paused"]).await;
    let ids = gateway.push_many(3).await;
    shows(&gateway, "status", &["app", "paused", "3"]).await;
    shows(
        &gateway,
        &format!("cancel {}", ids[0]),
        &["1 delivery cancelled"],
    )
    .await;
    shows(&gateway, &format!("erase {}", ids[1]), &["erased"]).await;
    shows(
        &gateway,
        "replay --upstream app --to other --move",
        &["1 event moved"],
    )
    .await;
    assert_eq!(event_ids(&other.wait_for_accepted(1).await), [&ids[2]]);
    gateway.push_many(2).await;
    shows(&gateway, "cancel --upstream app", &["2 events cancelled"]).await;
    assert_eq!(as_json(&gateway, "resume app").await["paused"], false);
    shows(&gateway, "reload", &["Reloaded."]).await;
    assert_eq!(as_json(&gateway, "status").await["upstreams"][0]["dead"], 3);
    assert!(app.received().is_empty());

    shows(&gateway, "audit", &["admin", "erase", &ids[1]]).await;
    let audit = as_json(&gateway, "audit --limit 4").await;
    assert_eq!(
        column(items(&audit["items"]), "action"),
        ["reload", "resume", "bulk_cancel", "bulk_move"]
    );
}

#[tokio::test]
async fn key_shows_and_forgets_what_a_handshake_delivered() {
    let (gateway, _upstream) = start(
        Journal::Sled,
        200,
        "[routes.asana]\nprovider = 'asana'\nto = ['app']",
        "",
    )
    .await;
    gateway
        .post("/hooks/asana")
        .header("x-hook-secret", "0123456789abcdef")
        .send()
        .await
        .expect(200);
    assert_eq!(
        printed(&gateway.setup, "key asana").await,
        "0123456789abcdef\n"
    );
    printed(&gateway.setup, "key asana --forget").await;
    assert_eq!(gateway.setup.run(&["key", "asana"]).await.code, 1);
}

#[tokio::test]
async fn text_from_senders_and_upstreams_cannot_act_on_a_terminal() {
    let (gateway, upstream) = start(Journal::Sled, 500, "", ONE_TRY).await;
    let escapes = "\u{1b}[2J\u{9b}2J\u{7}\r\u{202e}marker";
    upstream.answer_with(move |_| Answer::With {
        status: 500,
        headers: Vec::new(),
        body: escapes.into(),
    });
    let call = gateway.signed(
        "github",
        serde_json::json!({ "action": escapes }).to_string(),
    );
    let id = call
        .header("x-note", "\u{9b}2J\u{202e}")
        .send()
        .await
        .expect(200)
        .id();
    gateway.wait_for_status(&id, "dead").await;
    for line in [
        "events".into(),
        "events --json".into(),
        format!("events {id}"),
        format!("events {id} --json"),
    ] {
        let output = printed(&gateway.setup, &line).await;
        assert!(
            output.contains("marker")
                && !output.contains(['\u{1b}', '\u{9b}', '\u{7}', '\r', '\u{202e}']),
            "{output:?}"
        );
    }
}

#[tokio::test]
async fn failures_exit_1_and_misuse_exits_2_with_nothing_on_standard_output() {
    let (gateway, _upstream) = start(Journal::Sled, 200, "", "").await;
    let wrong_token = gateway
        .setup
        .clone()
        .env("POSTERN_ADMIN_TOKEN", "not-the-token");
    let unconfigured = Setup::empty();
    gateway.setup.write(
        "gateway.toml",
        fs::read_to_string(gateway.setup.path("gateway.toml")).unwrap() + "\n[routes.broken]\n",
    );
    let cases = [
        (
            &gateway.setup,
            "events 01ARZ3NDEKTSV4RRFFQ69G5FAV",
            1,
            "no such event",
        ),
        (&gateway.setup, "events --since lately", 1, "not a time"),
        (&gateway.setup, "replay", 1, "--all"),
        (&gateway.setup, "pause nowhere", 1, "no such upstream"),
        (&gateway.setup, "reload", 1, "provider"),
        (&gateway.setup, "events --status lost", 2, "lost"),
        (&gateway.setup, "replay --move", 2, "--to"),
        (&wrong_token, "status", 1, "token"),
        (&unconfigured, "status", 1, "gateway.toml"),
    ];
    for (setup, line, code, reason) in cases {
        let output = setup.run(&line.split(' ').collect::<Vec<_>>()).await;
        assert_eq!((output.code, output.stdout.as_str()), (code, ""), "{line}");
        assert!(output.stderr.contains(reason), "{line}: {}", output.stderr);
    }
}

#[tokio::test]
async fn every_subcommand_has_an_example_and_a_completion() {
    let setup = Setup::empty();
    let help = printed(&setup, "--help").await;
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let names: Vec<_> = listed
        .filter_map(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect();
    assert!(names.len() >= 20, "{help}");
    for name in &names {
        let help = printed(&setup, &format!("{name} --help")).await;
        assert!(
            help.split_once("Example")
                .is_some_and(|(_, examples)| examples.contains(&format!("postern {name}"))),
            "{help}"
        );
    }
    for shell in ["bash", "zsh", "fish"] {
        let script = printed(&setup, &format!("completions {shell}")).await;
        assert!(names.iter().all(|name| script.contains(name)), "{shell}");
    }
}
