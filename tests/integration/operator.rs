//! What a new or hurried operator types gets the answer that they expect.

use std::{fs, io::Read, net::TcpListener};

use serde_json::{Value, json};

use crate::{
    inbound::{assert_holds, push},
    steps::{ONE_TRY, column, items, route, start, start_pair, text, upstream_table},
    support::{Gateway, Journal, Output, SECRET, Setup, Upstream, eventually, github_config, gzip},
};

on_both_journals!(
    an_event_is_found_by_its_providers_id,
    a_filter_takes_several_statuses,
    a_list_has_each_events_last_failure,
    a_search_sees_through_jsons_escapes,
    a_rebuild_or_restart_after_an_erase_reports_no_damage,
);

/// Its arguments are separated by spaces.
async fn run(setup: &Setup, line: &str) -> Output {
    setup.run(&Vec::from_iter(line.split(' '))).await
}

async fn as_json(setup: &Setup, line: &str) -> Value {
    let output = run(setup, &format!("{line} --json")).await;
    serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{line}: {}", output.stderr))
}

#[tokio::test]
async fn a_port_that_is_taken_gives_only_its_error() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let setup = Setup::empty();
    let listen = format!("[server]\nlisten = '{}'\n", taken.local_addr().unwrap());
    setup.write(
        "gateway.toml",
        listen + &route("github", "'app'") + "[upstreams.app]\nurl = 'stdout:'",
    );
    for _ in 0..10 {
        let output = run(&setup, "serve").await;
        assert_eq!(output.code, 1);
        assert_holds(&output.stderr, "error: cannot listen on");
        assert!(!output.stderr.contains("panic"), "{}", output.stderr);
    }
}

async fn an_event_is_found_by_its_providers_id(journal: Journal) {
    let (gateway, _app) = start(journal, 200, "", "").await;
    let original = gateway.push("evt_123", "{}").await;
    gateway.push("evt_123", "{}").await;
    gateway.push("evt_1234", r#"{"about":"evt_123"}"#).await;
    let like_ours = "01ARZ3NDEKTSV4RRFFQ69G5FAV";
    let other = gateway.push(like_ours, "[]").await;

    assert_eq!(
        as_json(&gateway.setup, "events evt_123").await["id"],
        original
    );
    assert_eq!(
        as_json(&gateway.setup, &format!("events {like_ours}")).await["id"],
        other
    );
    assert_holds(
        &run(&gateway.setup, "events evt_123").await.stderr,
        "--provider-id evt_123",
    );
    assert_eq!(gateway.events("provider_id=evt_123").await.len(), 2);
    assert_holds(
        &run(&gateway.setup, "events evt_12").await.stderr,
        "no such event",
    );
}

#[tokio::test]
async fn a_misspelled_route_or_upstream_gets_a_suggestion() {
    let (gateway, _app) = start(Journal::Sled, 200, "", "").await;
    let cases = [
        ("replay --route githb", "Did you mean `github`?"),
        ("erase --route githb --dry-run", "Did you mean `github`?"),
        (
            "events --upstream nope --json",
            "There is no upstream `nope`. Did you mean one of these: app?",
        ),
    ];
    for (line, hint) in cases {
        let output = run(&gateway.setup, line).await;
        assert_holds(&output.stderr, hint);
        assert!(!output.stdout.contains("Did you mean"));
    }
    assert!(
        !run(&gateway.setup, "events --route github")
            .await
            .stderr
            .contains("Did you mean")
    );
}

#[tokio::test]
async fn wrong_paths_are_shown_with_the_nearest_route_until_they_are_routes() {
    let (gateway, app) = start(Journal::Sled, 200, "", "").await;
    let paths = [
        "/hooks/githb",
        "/hooks/githb",
        "/webhooks/GitHub",
        "/wp-login.php",
    ];
    for path in paths.into_iter().chain([format!("/x/{SECRET}").as_str()]) {
        gateway.post(path).send().await.expect(404);
    }
    let shown = async || {
        let status = gateway.get("status").await;
        let row = |it: &Value| json!([it["path"], it["count"], it["nearest_route"]]);
        Value::from_iter(items(&status["unrouted_paths"]).iter().map(row))
    };
    let expected = json!([
        ["/hooks/githb", 2, "github"],
        ["/x/***", 1, null],
        ["/wp-login.php", 1, null],
        ["/webhooks/GitHub", 1, "github"]
    ]);
    assert_eq!(shown().await, expected);
    assert_holds(
        &run(&gateway.setup, "status").await.stdout,
        "2 for /hooks/githb; was it meant for github?",
    );
    gateway
        .reload(&github_config(&app, "path = '/hooks/githb'", ""))
        .await
        .expect(200);
    assert_eq!(shown().await[0][0], "/x/***");
}

#[tokio::test]
async fn a_replay_says_who_gets_it_and_can_keep_to_the_dead() {
    let (gateway, app, other) = start_pair(Journal::Sled, "'app', 'other'", 500, ONE_TRY).await;
    let id = gateway.push_until("dead", "{}").await;
    let replay = async |options: &str| {
        let output = run(&gateway.setup, &format!("replay {id}{options}")).await;
        gateway.wait_for_status(&id, "dead").await;
        output
    };
    assert_holds(
        &replay(" --status dead").await.stdout,
        "1 delivery queued for app",
    );
    assert_eq!((app.received().len(), other.received().len()), (2, 1));
    assert_holds(
        &replay("").await.stdout,
        "2 deliveries queued for app, other",
    );
    assert_holds(
        &replay(" --status dead --upstream other").await.stderr,
        "no such dead delivery",
    );
    assert_holds(&replay(" --status rejected").await.stderr, "it is dead");
    assert_eq!(
        run(&gateway.setup, &format!("erase {id} --status pending"))
            .await
            .code,
        1
    );
    assert_eq!((app.received().len(), other.received().len()), (3, 2));
}

#[tokio::test]
async fn a_dry_run_says_how_many_rejected_events_would_pass() {
    let app = Upstream::answering(200).await;
    let right = github_config(&app, "", "");
    let gateway = Gateway::start(&right.replace(SECRET, "a-mistyped-secret")).await;
    for number in 0..4 {
        push(&gateway, format!("[{number}]"))
            .send()
            .await
            .expect(401);
    }
    gateway.push_forged("forged", "{}").await;
    gateway.push_forged("forged-too", "[]").await;
    gateway.reload(&right).await.expect(200);
    let said = run(&gateway.setup, "replay --status rejected --dry-run")
        .await
        .stdout;
    assert_holds(&said, "6 events match, and 4 would pass");
    assert!(app.received().is_empty());
    assert_eq!(
        gateway.run_job(json!({ "status": "rejected" })).await["changed"],
        4
    );
}

async fn a_filter_takes_several_statuses(journal: Journal) {
    let (gateway, app, other) = start_pair(journal, "'app', 'other'", 500, ONE_TRY).await;
    let dead = gateway.push_until("dead", "[1]").await;
    app.answer(200);
    gateway.push_until("delivered", "[2]").await;
    gateway.push_forged("forged", "[3]").await;
    for line in [
        "events --status dead,rejected",
        "events --status rejected --status DEAD",
    ] {
        let page = as_json(&gateway.setup, line).await;
        assert_eq!(
            column(items(&page["items"]), "status"),
            ["rejected", "dead"]
        );
    }
    assert_eq!(
        gateway
            .events("upstream=app&status=dead,delivered")
            .await
            .len(),
        2
    );
    gateway
        .api("GET", "events?status=dead,")
        .send()
        .await
        .expect(400);
    gateway
        .request_job(json!({ "action": "cancel", "status": "pending,dead" }))
        .await
        .expect(400);

    let job = gateway.run_job(json!({ "status": "dead,rejected" })).await;
    assert_eq!((&job["changed"], &job["skipped"]), (&json!(1), &json!(1)));
    gateway.wait_for_status(&dead, "delivered").await;
    assert_eq!(other.received().len(), 2);
}

async fn a_list_has_each_events_last_failure(journal: Journal) {
    let twice = "retry.delays = ['1ms']";
    let (gateway, app, _other) = start_pair(journal, "'app', 'other'", 503, twice).await;
    app.answer_with(|request| {
        crate::support::Answer::Status(if request.header("postern-attempt") == "1" {
            500
        } else {
            404
        })
    });
    gateway.push_until("dead", "{}").await;
    gateway.push_forged("forged", "{}").await;
    let events = gateway.events("").await;
    assert_eq!(events[0]["last_attempt"], Value::Null);
    assert_eq!(events[1]["last_attempt"]["upstream"], "app");
    assert_eq!(events[1]["last_attempt"]["status"], 404);
    assert_holds(&run(&gateway.setup, "events").await.stdout, "answered 404");
}

async fn a_search_sees_through_jsons_escapes(journal: Journal) {
    let (gateway, _app) = start(journal, 200, "", "").await;
    gateway
        .push_new(r#"{"name":"M\u00fcller","url":"https:\/\/a"}"#)
        .await;
    gateway.push_new(r#"{"name":"Muller"}"#).await;
    for text in ["Müller", "https://a"] {
        let page = as_json(&gateway.setup, &format!("events -q {text}")).await;
        assert_eq!(items(&page["items"]).len(), 1, "{text}");
    }
    assert_eq!(
        gateway
            .run_job(json!({ "action": "erase", "q": "MÜLLER" }))
            .await["changed"],
        1
    );
}

async fn a_rebuild_or_restart_after_an_erase_reports_no_damage(journal: Journal) {
    let to = "'app', { upstream = 'other', split = true }";
    let (gateway, _app, _other) = start_pair(journal, to, 500, "retry.delays = ['1ms']").await;
    let erased = gateway.push_until("dead", "[1, 2]").await;
    let kept = gateway.push_until("dead", "[3]").await;
    assert_eq!(
        run(&gateway.setup, &format!("erase {erased}")).await.code,
        0
    );
    let setup = gateway.kill();
    if journal == Journal::Sled {
        fs::remove_dir_all(setup.path("data/sled")).unwrap();
    }
    let gateway = setup.start().await;
    assert_eq!(column(&gateway.events("").await, "id"), [&kept]);
    assert_eq!(
        gateway
            .metric("postern_journal_damaged_records_total")
            .await,
        Some(0.0)
    );
    assert!(!gateway.log().contains("damage"), "{}", gateway.log());
}

#[tokio::test]
async fn init_says_all_that_is_needed_and_status_what_this_shell_lacks() {
    let setup = Setup::empty();
    let said = run(&setup, "init stripe --domain hooks.example.com")
        .await
        .stdout;
    assert_holds(&said, "tls/fullchain.pem");
    assert_holds(&said, "`acme`");
    let written = as_json(&setup, "init stripe --force").await;
    assert_eq!(
        written["variables"],
        json!(["POSTERN_ADMIN_TOKEN", "STRIPE_WEBHOOK_SECRET"])
    );
    let status = run(&setup, "status").await.stderr;
    assert_holds(&status, "export it in this shell");
    assert_holds(&status, "--admin-url");
    assert_eq!(as_json(&setup, "providers stripe").await["title"], "Stripe");

    let with_password = "init stripe --force --upstream http://app:hunter22@127.0.0.1:3000/";
    let said = run(&setup, with_password).await;
    assert_holds(&said.stderr, "url = { env = \"UPSTREAM_URL\" }");
    assert!(!(said.stdout + &said.stderr).contains("hunter22"));
    assert_holds(
        &fs::read_to_string(setup.path("gateway.toml")).unwrap(),
        "url = \"http://app:hunter22@127.0.0.1:3000/\"",
    );
}

#[tokio::test]
async fn send_puts_the_routes_path_before_a_query() {
    let app = Upstream::answering(200).await;
    let setup = Setup::new(&github_config(&app, "", ""));
    let printed = run(&setup, "send github --print --url http://127.0.0.1:1/?x=1").await;
    assert_holds(&printed.stdout, "POST /hooks/github?x=1 ");
}

#[tokio::test]
async fn the_audit_list_keeps_every_filter_of_an_erase_over_a_restart() {
    let (gateway, app) = start(Journal::Sled, 200, "", "").await;
    gateway
        .run_job(json!({ "action": "erase", "q": "someone", "provider_id": "p1" }))
        .await;
    let gateway = gateway.stop_and_start().await;
    // The same round of upkeep tidies the list, and the next one removes this.
    gateway
        .reload(&github_config(&app, "", "[journal]\nretention = '1ms'"))
        .await
        .expect(200);
    gateway.push_new("{}").await;
    gateway.wait_for_events("", 0).await;
    assert_holds(
        &gateway.get("audit").await.to_string(),
        "q=*** provider_id=p1",
    );
}

#[tokio::test]
async fn a_secret_that_is_cut_short_is_still_masked() {
    let (secret, token) = (
        "Zx81kQ7wPd03LmNv55RtYb29HsGc64JfUa17EoX",
        "A1b2C3d4E5f6G7h8I9j0K1l2M3n4O5p6",
    );
    let routes = format!(
        "[routes.rule]\nprovider = 'none'\nto = [{{ upstream = 'app', transform = '$headers.authorization | tonumber' }}]\n\
         [routes.own]\nprovider = 'github'\nsecret = '{secret}'\nto = 'app'"
    );
    let (gateway, _app) = start(Journal::Sled, 200, "", &routes).await;
    let call = gateway
        .post("/hooks/rule")
        .header("authorization", format!("Bearer {token}"));
    let id = call.json(&json!({})).send().await.expect(200).id();
    let event = gateway.wait_for_status(&id, "dead").await.to_string();
    assert!(
        event.contains("***…") && !event.contains(&token[..8]),
        "{event}"
    );

    gateway
        .post(&format!("/wrong/prefix/{secret}"))
        .send()
        .await
        .expect(404);
    gateway.wait_for_log("no route has the path").await;
    assert!(!gateway.log().contains(&secret[..8]), "{}", gateway.log());
}

#[tokio::test]
async fn an_export_is_gzipped_by_its_name_and_an_import_by_its_bytes() {
    let (gateway, app) = start(Journal::Sled, 200, "", "").await;
    gateway.push_until("delivered", "{}").await;
    assert_holds(
        &run(&gateway.setup, "export x.jsonl.gz").await.stderr,
        "Exported 1 event.",
    );
    let zipped = fs::read(gateway.setup.path("x.jsonl.gz")).unwrap();
    let mut plain = Vec::new();
    flate2::read::GzDecoder::new(&zipped[..])
        .read_to_end(&mut plain)
        .unwrap();
    assert!(plain.starts_with(b"{\"postern_export\""));

    let (first, second) = plain.split_at(plain.len() / 2);
    let cases = [
        (zipped.clone(), 0),
        ([gzip(first), gzip(second)].concat(), 0),
        (zipped[..zipped.len() - 20].to_vec(), 1),
    ];
    for (bytes, code) in cases {
        let setup = Setup::new(&github_config(&app, "", ""));
        let imported = setup.run_with_input(&["import"], &bytes).await;
        assert_eq!(imported.code, code, "{}", imported.stderr);
        assert_eq!(imported.stdout.starts_with("Imported 1 event;"), code == 0);
    }
}

#[tokio::test]
async fn verify_reads_requests_as_tools_write_them_or_names_the_cause() {
    let setup = Setup::new(
        "[routes.shop]\nprovider = 'stripe'\nsecret = 'whsec_shop'\nto = 'app'\n[upstreams.app]\nurl = 'stdout:'",
    );
    let raw = run(&setup, "send shop --print").await.stdout;
    let (head, body) = raw.split_once("\r\n\r\n").unwrap();
    setup.write("body", body);
    let as_curl = String::from_iter(head.lines().map(|line| format!("> {line}\r\n")));
    let as_curl = format!(
        "*   Trying 127.0.0.1...\n> CONNECT h:443 HTTP/1.1\n>\n{as_curl}> \r\n* upload done\n< HTTP/2 200\n"
    );
    let lengthless = raw.replace("content-length", "x-length");
    let now = humantime::format_rfc3339_seconds(std::time::SystemTime::now());
    let cases = [
        (raw.replace("HTTP/1.1", "HTTP/2"), "", 0, "valid"),
        (format!("{raw}\n"), "", 0, "valid"),
        (format!("\n{}", raw.replace("\r\n", "\n")), "", 0, "valid"),
        (
            format!("{lengthless}\n"),
            "",
            1,
            "an editor may have added it",
        ),
        (as_curl.clone(), "", 2, "--body FILE"),
        (as_curl, " --body body", 0, "valid"),
        (raw.clone(), &format!(" --at {now}"), 0, "valid"),
        (raw.clone(), " --at 2020-01-01T00:00:00Z", 1, "invalid"),
        (raw.replace("\r\n\r\n", "\r\n"), "", 2, "no empty line"),
        (body.to_owned(), "", 2, "not a raw HTTP request"),
    ];
    for (file, options, code, words) in cases {
        setup.write("request", &file);
        let output = run(&setup, &format!("verify --route shop request{options}")).await;
        assert_holds(&(output.stdout + &output.stderr), words);
        assert_eq!(output.code, code, "{file}");
    }
}

#[tokio::test]
async fn send_takes_a_type_and_lists_take_zero_and_yesterday() {
    let app = Upstream::answering(200).await;
    let stripe = "[routes.shop]\nprovider = 'stripe'\nsecret = 'whsec_shop'\nto = 'app'";
    let gateway = Gateway::start(&github_config(&app, "", stripe)).await;
    for (route, kind) in [("shop", "invoice.\"paid"), ("github", "issues")] {
        let line = format!("send {route} --type {kind} --url http://{}", gateway.hooks);
        let sent = as_json(&gateway.setup, &line).await;
        assert_eq!(gateway.event(text(&sent["id"])).await["type"], kind);
    }
    let call = gateway
        .api("POST", "routes/shop/test")
        .json(&json!({ "type": "a.b" }));
    assert_eq!(
        gateway.event(&call.send().await.expect(200).id()).await["type"],
        "a.b"
    );
    gateway.setup.write("typeless", "{}");
    assert_holds(
        &run(
            &gateway.setup,
            &format!(
                "send shop --type a --payload typeless --url http://{}",
                gateway.hooks
            ),
        )
        .await
        .stderr,
        "give a payload that has it",
    );

    let counts = [
        ("-n 0", 0),
        ("--since yesterday", 3),
        ("--until yesterday", 0),
    ];
    for (options, count) in counts {
        let page = as_json(&gateway.setup, &format!("events {options}")).await;
        assert_eq!(items(&page["items"]).len(), count, "{options}");
    }
}

#[tokio::test]
async fn tail_prints_what_becomes_of_a_pending_event() {
    let (gateway, _app) = start(Journal::Sled, 404, "", ONE_TRY).await;
    gateway.pause("app").await;
    gateway.push_new("{}").await;
    let file = gateway.setup.path("tail");
    let mut command = gateway.setup.command(&["tail", "--since", "1h"]);
    command
        .stdout(fs::File::create(&file).unwrap())
        .stderr(std::process::Stdio::null());
    let _tail = crate::cli::Running(command.spawn().unwrap());
    let line_with = async |words: &str| {
        let read = async || {
            fs::read_to_string(&file)
                .ok()
                .filter(|output| output.contains(words))
        };
        eventually(words, read).await
    };
    line_with("pending").await;
    gateway.resume("app").await;
    assert_holds(&line_with("answered 404").await, "dead");
}

#[tokio::test]
async fn routes_and_upstreams_show_their_activity() {
    let (gateway, app) = start(Journal::Sled, 200, "", ONE_TRY).await;
    gateway.push_until("delivered", "[1]").await;
    app.answer(500);
    gateway.push_until("dead", "[2]").await;
    gateway.push_forged("forged", "{}").await;
    gateway
        .reload(&github_config(&app, "", ""))
        .await
        .expect(200);
    for (path, periods, count) in [
        ("routes/github/activity", 60, 3),
        ("upstreams/app/activity?range=24h", 96, 2),
    ] {
        let activity = gateway.get(path).await;
        let all = items(&activity["items"]);
        let sum = |field: &str| {
            all.iter()
                .map(|it| it[field].as_u64().unwrap())
                .sum::<u64>()
        };
        assert_eq!(
            (all.len(), sum("count"), sum("errors")),
            (periods, count, 1),
            "{path}"
        );
        assert!(all.iter().any(|it| it["p95_ms"].as_f64() > Some(0.0)));
        assert_eq!(all[0]["p50_ms"], Value::Null);
    }
    gateway
        .api("GET", "upstreams/nope/activity")
        .send()
        .await
        .expect(404);
    gateway
        .api("GET", "routes/github/activity?range=2h")
        .send()
        .await
        .expect(400);
}

#[tokio::test]
async fn upstreams_that_differ_by_a_secret_path_are_told_apart_without_it() {
    let app = Upstream::answering(200).await;
    let at = |name, path| {
        upstream_table(name, &app, "").replace(&app.url(), &format!("{}{path}", app.origin()))
    };
    let config = [
        route("github", "'one', 'two', 'billing'"),
        at("one", "/services/T0K3N1/lowercasesecret?key=abc"),
        at("two", "/services/T0K3N2/lowercasesecret?key=abc"),
        at("billing", "/api/v1/billing"),
    ];
    let gateway = Gateway::start(&config.concat()).await;
    let [one, two, billing] = [
        gateway.named("upstreams", "one").await["config"].take(),
        gateway.named("upstreams", "two").await["config"].take(),
        gateway.named("upstreams", "billing").await["config"].take(),
    ];
    assert_eq!([&one["path"], &two["path"]], ["/services/***/***"; 2]);
    assert_ne!(one["fingerprint"], two["fingerprint"]);
    assert_eq!(billing["path"], "/api/v1/billing");
    let route = gateway.named("routes", "github").await;
    assert_eq!(
        route["config"]["url"],
        format!("http://{}/hooks/github", gateway.hooks)
    );
}
