//! Events that are kept under a name.

use std::fs;

use serde_json::json;

use crate::{
    inbound::assert_holds,
    steps::{column, items, noise, sorted, start},
    support::{Answer, Gateway, Journal, Reply, Setup, Upstream, eventually, github_config},
};

on_both_journals!(
    a_bookmark_outlives_retention_and_a_kill_until_it_is_removed,
    a_full_journal_evicts_around_a_bookmark,
    a_name_stands_for_one_event_until_that_is_erased,
    a_bookmark_made_during_an_attempt_stays,
    a_bookmark_goes_through_an_export,
    a_name_never_stands_for_either_of_two_events,
);

async fn bookmark(gateway: &Gateway, name: &str, event: &str) -> Reply {
    let call = gateway.api("PUT", &format!("bookmarks/{name}"));
    call.json(&json!({ "event_id": event })).send().await
}

async fn names(gateway: &Gateway) -> Vec<String> {
    let list = gateway.get("bookmarks").await;
    Vec::from_iter(
        column(items(&list["items"]), "name")
            .into_iter()
            .map(String::from),
    )
}

async fn wait_until_only(gateway: &Gateway, kept: &[&str]) {
    let is_left = async || (column(&gateway.events("").await, "id") == kept).then_some(());
    eventually("retention has removed the others", is_left).await;
}

async fn a_bookmark_outlives_retention_and_a_kill_until_it_is_removed(journal: Journal) {
    let (gateway, app) = start(journal, 200, "", "").await;
    let kept = gateway.push_until("delivered", r#"{"kept":1}"#).await;
    gateway.push_many(40).await;
    let set = gateway
        .setup
        .run(&["bookmarks", "set", "refund", &kept])
        .await;
    assert_holds(&set.stdout, &format!("@refund is the event {kept}"));
    let setup = gateway.kill();
    if journal == Journal::Sled {
        fs::remove_dir_all(setup.path("data/sled")).unwrap();
    }
    setup.configure(&github_config(&app, "", "[journal]\nretention = '1ms'"));
    let gateway = setup.start().await;
    wait_until_only(&gateway, &[&kept]).await;

    assert_eq!(gateway.event("@refund").await["bookmark"], "refund");
    assert_holds(&gateway.setup.run(&["bookmarks"]).await.stdout, &kept);
    let before = app.accepted().len();
    assert_eq!(gateway.setup.run(&["replay", "@refund"]).await.code, 0);
    assert_eq!(
        app.wait_for_accepted(before + 1).await[before].json()["kept"],
        1
    );
    let laptop = Upstream::answering(200).await;
    let listen = [
        "listen",
        "--event",
        "@refund",
        "--secret",
        "for-the-laptop",
        "-f",
        &laptop.url(),
    ];
    let copied = gateway.setup.run(&listen).await;
    assert_eq!(copied.code, 0, "{}", copied.stderr);
    assert_eq!(laptop.accepted()[0].event_id(), kept);

    assert_eq!(
        gateway
            .setup
            .run(&["bookmarks", "remove", "refund"])
            .await
            .code,
        0
    );
    wait_until_only(&gateway, &[]).await;
}

async fn a_full_journal_evicts_around_a_bookmark(journal: Journal) {
    let (gateway, _app) = start(journal, 200, "", "[journal]\nmax_size = '1MiB'").await;
    let kept = gateway.push_until("delivered", noise(50_000)).await;
    let next = gateway.push_until("delivered", noise(50_000)).await;
    bookmark(&gateway, "first", &kept).await.expect(200);
    for _ in 0..30 {
        gateway.push_until("delivered", noise(50_000)).await;
    }
    gateway
        .api("GET", &format!("events/{next}"))
        .send()
        .await
        .expect(404);
    assert_eq!(gateway.event("@first").await["id"], kept);
    let never_evicted = async || {
        gateway
            .metric("postern_journal_undelivered_bytes")
            .await
            .unwrap()
    };
    assert!(never_evicted().await > 25_000.0);
    gateway
        .api("DELETE", "bookmarks/first")
        .send()
        .await
        .expect(204);
    assert_eq!(never_evicted().await, 0.0);
}

async fn a_name_stands_for_one_event_until_that_is_erased(journal: Journal) {
    let (gateway, app) = start(journal, 200, "", "").await;
    let ids = gateway.push_many(2).await;
    bookmark(&gateway, "b", &ids[0]).await.expect(200);
    bookmark(&gateway, "b", &ids[0]).await.expect(200);
    assert_holds(
        &bookmark(&gateway, "b", &ids[1]).await.expect(409).text(),
        &ids[0],
    );
    bookmark(&gateway, "a", &ids[1]).await.expect(200);
    assert_eq!(names(&gateway).await, ["a", "b"]);
    bookmark(&gateway, "c", "@a").await.expect(200);
    assert_eq!(names(&gateway).await, ["b", "c"]);
    for name in ["-x", "a%20b", "%3Cb%3E", &"x".repeat(65)] {
        bookmark(&gateway, name, &ids[0]).await.expect(400);
    }
    bookmark(&gateway, "d", "@a").await.expect(404);
    gateway.api("GET", "events/@").send().await.expect(404);
    gateway
        .api("DELETE", "bookmarks/a")
        .send()
        .await
        .expect(404);

    gateway
        .run_job(json!({ "action": "erase", "where": ".number == 0" }))
        .await;
    assert_eq!(names(&gateway).await, ["c"]);

    let forgetful = github_config(&app, "keep_body = 'until_delivered'", "");
    gateway.reload(&forgetful).await.expect(200);
    let private = gateway.push_new("{}").await;
    assert_holds(
        &bookmark(&gateway, "e", &private).await.expect(409).text(),
        "keep_body",
    );
}

async fn a_bookmark_made_during_an_attempt_stays(journal: Journal) {
    let (gateway, app) = start(journal, 200, "", "").await;
    app.answer_with(|_| Answer::Hold);
    let id = gateway.push_new("{}").await;
    app.wait_for_received(1).await;
    bookmark(&gateway, "early", &id).await.expect(200);
    app.answer(200);
    assert_eq!(
        gateway.wait_for_status(&id, "delivered").await["bookmark"],
        "early"
    );
}

async fn a_bookmark_goes_through_an_export(journal: Journal) {
    let (gateway, app) = start(Journal::Sled, 200, "", "").await;
    let id = gateway.push_until("delivered", "{}").await;
    bookmark(&gateway, "moved", &id).await.expect(200);
    let export = gateway.api("GET", "export").send().await.body;
    let setup = Setup::on(journal, &github_config(&app, "", "")).await;
    assert_eq!(setup.run_with_input(&["import"], &export).await.code, 0);
    assert_eq!(setup.start().await.event("@moved").await["id"], id);
}

async fn a_name_never_stands_for_either_of_two_events(journal: Journal) {
    let (gateway, _app) = start(journal, 200, "", "").await;
    let ids = gateway.push_many(2).await;
    let (one, other) = tokio::join!(
        bookmark(&gateway, "a", &ids[0]),
        bookmark(&gateway, "a", &ids[1])
    );
    assert_eq!(sorted(vec![one.status, other.status]), [200, 409]);
    let dry_run = gateway.setup.run(&["erase", "--all", "--dry-run"]).await;
    assert_holds(&dry_run.stdout, "2 events match (1 bookmarked)");
    let export = gateway.api("GET", "export").send().await.expect(200).body;

    let (gateway, _app) = start(journal, 200, "", "").await;
    bookmark(&gateway, "a", &gateway.push_new("{}").await)
        .await
        .expect(200);
    let setup = gateway.stop().await;
    assert_eq!(setup.run_with_input(&["import"], &export).await.code, 0);
    let gateway = setup.start().await;
    assert_holds(
        &gateway.setup.run(&["replay", "@a"]).await.stderr,
        "both have this name",
    );
    gateway
        .api("DELETE", "bookmarks/a")
        .send()
        .await
        .expect(204);
    assert!(names(&gateway).await.is_empty());
}
