//! Reading `gateway.toml`: its mistakes, its warnings and the forms that it may take.

use serde_json::Value;

use crate::{
    inbound::{assert_holds, push},
    support::{SECRET, Setup, TOKEN},
};

/// Lines 1 to 6. A line added after it belongs to the route.
const BASE: &str = "[upstreams.app]\nurl = 'stdout:'\n[routes.shop]\nprovider = 'stripe'\nsecret = 'hush-hush'\nto = ['app']\n";

fn added(lines: &str) -> String {
    format!("{BASE}{lines}\n")
}

fn changed(from: &str, to: &str) -> String {
    BASE.replace(from, to)
}

fn holding(config: &str) -> Setup {
    let setup = Setup::empty();
    setup.write("gateway.toml", config).write("empty", "\n");
    setup
}

#[tokio::test]
async fn each_mistake_has_its_file_line_key_and_remedy_and_shows_no_secret() {
    let cases = [
        (
            added("secrte = 'hush-hush'"),
            7,
            "routes.shop.secrte",
            "did you mean `secret`?",
        ),
        (added("[sever]"), 7, "sever", "did you mean `server`?"),
        (
            changed("stripe", "strpie"),
            4,
            "routes.shop.provider",
            "did you mean `stripe`?",
        ),
        (
            changed("provider = 'stripe'", ""),
            3,
            "routes.shop",
            "`provider` is missing",
        ),
        (
            changed("['app']", "['apps']"),
            6,
            "routes.shop.to[0]",
            "did you mean `app`?",
        ),
        (
            changed("secret = 'hush-hush'", ""),
            3,
            "routes.shop",
            "no key to verify with",
        ),
        (
            changed("'hush-hush'", "hush-hush"),
            5,
            "secret",
            "with quotes",
        ),
        (
            changed("'hush-hush'", "“hush-hush”"),
            5,
            "secret",
            "curly quotes",
        ),
        (
            changed("'hush-hush'", "{ env = 'UNSET' }"),
            5,
            "routes.shop.secret.env",
            "UNSET is not set",
        ),
        (
            changed("'hush-hush'", "{ env = 'hush-hush' }"),
            5,
            "routes.shop.secret.env",
            "is not set",
        ),
        (
            changed("'hush-hush'", "{ file = 'absent' }"),
            5,
            "routes.shop.secret.file",
            "absent",
        ),
        (
            changed("'hush-hush'", "{ file = 'empty' }"),
            5,
            "routes.shop.secret",
            "is empty",
        ),
        (
            changed("stdout:", "ftp://user:hush-hush@localhost"),
            2,
            "upstreams.app.url",
            "http",
        ),
        (
            added("path = 'hooks'"),
            7,
            "routes.shop.path",
            "start it with `/`",
        ),
        (
            added("allow_ips = []"),
            7,
            "routes.shop.allow_ips",
            "leave the key out",
        ),
        (
            added("allow_ips = ['192.0.2.0/33']"),
            7,
            "routes.shop.allow_ips[0]",
            "address",
        ),
        (
            added("rate_limit = 'fast'"),
            7,
            "routes.shop.rate_limit",
            "/s",
        ),
        (
            added("on_invalid = 'acept'"),
            7,
            "routes.shop.on_invalid",
            "did you mean `accept`?",
        ),
        (added("dedupe = '.id |'"), 7, "routes.shop.dedupe", "jq"),
        (
            added("schema = 'absent.json'"),
            7,
            "routes.shop.schema",
            "absent.json",
        ),
        (
            added("[server]\nproxy_protocol = true"),
            8,
            "server.proxy_protocol",
            "trusted_proxies",
        ),
    ];
    for (config, line, key, remedy) in cases {
        let output = holding(&config).run(&["check"]).await;
        assert_eq!(output.code, 1, "{config}");
        for part in [
            format!("error: {key}: "),
            format!("--> gateway.toml:{line}:"),
            remedy.to_owned(),
        ] {
            assert_holds(&output.stderr, &part);
        }
        assert!(!output.stderr.contains("hush"), "{}", output.stderr);
    }
}

#[tokio::test]
async fn all_mistakes_are_reported_at_once() {
    let config =
        added("max_body = 'big'\ncolour = 1\n[log]\nlevel = 'loud'").replace("'app']", "'ap']");
    let report: Value =
        serde_json::from_str(&holding(&config).run(&["check", "--json"]).await.stdout).unwrap();
    let lines: Vec<_> = report["problems"]
        .as_array()
        .unwrap()
        .iter()
        .map(|problem| problem["line"].as_u64().unwrap())
        .collect();
    assert_eq!(lines, [6, 7, 8, 10]);
}

#[tokio::test]
async fn an_empty_secret_stops_the_start() {
    let output = Setup::new(&changed("'hush-hush'", "''"))
        .run(&["serve"])
        .await;
    assert_ne!(output.code, 0);
    assert_holds(&output.stderr, "routes.shop.secret: the value is empty");
}

#[tokio::test]
async fn risky_settings_pass_with_a_warning() {
    assert_holds(&holding(BASE).run(&["check"]).await.stdout, "0 warnings");
    let cases = [
        (
            changed("'stripe'\nsecret = 'hush-hush'", "'none'"),
            "anyone who can reach this route",
        ),
        (changed("stripe", "twilio"), "set `public_url`"),
        (changed("hush-hush", "$SECRET"), "taken literally"),
        (added("tolerance = 'off'"), "valid for ever"),
        (
            added("[upstreams.spare]\nurl = 'stdout:'"),
            "no route sends to this upstream",
        ),
        (
            added("[server]\ntrusted_proxies = '0.0.0.0/0'"),
            "claim any address",
        ),
        (added("[admin]\nlisten = '0.0.0.0:9000'"), "unencrypted"),
    ];
    for (config, warning) in cases {
        let output = holding(&config).run(&["check"]).await;
        assert_eq!(output.code, 0, "{}", output.stderr);
        assert_holds(&output.stderr, warning);
    }
}

#[tokio::test]
async fn usual_spellings_and_single_values_for_lists_are_understood() {
    let configs = [
        changed("stripe", "Stripe"),
        changed("stripe", "Lemon Squeezy"),
        changed("stripe", "lemon_squeezy"),
        changed("['app']", "'app'"),
        changed("['app']", "{ upstream = 'app', events = 'invoice.paid' }"),
        added("allow_ips = '192.0.2.7'\nmethods = 'post'\non_invalid = 'Accept'"),
        added("max_body = '5 MB'\ntolerance = '5 minutes'\nrate_limit = '10/min'"),
        added("max_body = 1024\n[server]\nlisten = 9000\nwatch = 'yes'"),
    ];
    for config in configs {
        let output = holding(&config).run(&["check"]).await;
        assert_eq!(output.code, 0, "{config}\n{}", output.stderr);
    }
}

#[tokio::test]
async fn files_saved_on_windows_are_read() {
    let config = format!(
        "server.listen = '127.0.0.1:0'\nadmin = {{ listen = '127.0.0.1:0', token = '{TOKEN}' }}\n\
         upstreams.app.url = 'stdout:'\n[routes.github]\nprovider = 'github'\nsecret = {{ file = 'secret' }}\n\
         schema = 'schema.json'\nto = 'app'"
    );
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.as_bytes().to_vec(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encodings {
        let setup = Setup::empty();
        for (name, text) in [
            ("gateway.toml", &*config),
            ("secret", SECRET),
            ("schema.json", r#"{"type": "object"}"#),
        ] {
            setup.write(
                name,
                encode(&format!("\u{feff}{text}\n").replace('\n', "\r\n")),
            );
        }
        let gateway = setup.start().await;
        push(&gateway, "{}").send().await.expect(200);
        push(&gateway, "[]").send().await.expect(422);
    }
}

#[tokio::test]
async fn the_checked_in_config_passes_check() {
    let output = holding(include_str!("../../gateway.toml"))
        .run(&["check"])
        .await;
    assert_eq!(output.code, 0, "{}", output.stderr);
    assert_holds(&output.stderr, "example secret");
}

#[tokio::test]
async fn a_broker_needs_a_build_with_its_feature() {
    let brokers = [
        (
            "amqp",
            cfg!(feature = "amqp"),
            "'amqps://u:hush-hush@h'\ntopic = 'in'",
        ),
        (
            "kafka",
            cfg!(feature = "kafka"),
            "'kafka://h:1,i:2'\ntopic = 'in'",
        ),
        ("nats", cfg!(feature = "nats"), "'tls://h'\ntopic = 'in'"),
        (
            "redis",
            cfg!(feature = "redis"),
            "'redis://h'\ntopic = 'in'",
        ),
        ("sqs", cfg!(feature = "sqs"), "'sqs:https://h/1/queue'"),
    ];
    for (feature, is_built_in, url) in brokers {
        let checked = holding(&changed("'stdout:'", url)).run(&["check"]).await;
        assert_eq!(checked.code == 0, is_built_in, "{}", checked.stderr);
        assert_eq!(
            checked.stderr.contains(&format!("--features {feature}")),
            !is_built_in
        );
        assert!(!checked.stderr.contains("hush-hush"));
    }
}
