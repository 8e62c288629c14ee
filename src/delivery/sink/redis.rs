//! Redis Streams. A message is delivered when `XADD` has given its entry an ID.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use async_trait::async_trait;
use redis::{
    AsyncConnectionConfig, RedisConnectionInfo, RedisError, Script, aio::MultiplexedConnection,
};
use secrecy::ExposeSecret;
use tokio_util::task::AbortOnDropHandle;

use super::{
    message::Message,
    publisher::{Failure, Published, Publisher},
};
use crate::upstream::broker::{Broker, Redis};

const BODY_FIELD: &str = "body";
const SIZE_SETTING: &str = "proto-max-bulk-len";
const LOWEST_SIZE_LIMIT: usize = 1 << 20;
/// A retry within this time adds no second entry. Each entry costs Redis a small key for as long.
const DEDUPE_WINDOW: Duration = Duration::from_secs(120);

/// The marker is neither saved nor replicated, so that `XADD` stands alone in the append-only file.
/// Several writes would be a transaction there, and many versions of Redis silently skip those at a
/// restart if the `default` user is off. A marker that cannot be set costs only the dedupe.
static ADD_ONCE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local known = redis.call('GET', KEYS[2])
         if known then return {known, 1} end
         local id = redis.call('XADD', KEYS[1], '*', unpack(ARGV, 2))
         redis.set_repl(redis.REPL_NONE)
         redis.pcall('SET', KEYS[2], id, 'PX', ARGV[1])
         return {id, 0}",
    )
});

struct RedisPublisher {
    connection: MultiplexedConnection,
    driver: AbortOnDropHandle<()>,
}

pub async fn connect(broker: &Broker, settings: &Redis) -> Result<Arc<dyn Publisher>, String> {
    let mut info = RedisConnectionInfo::default().set_db(settings.database.into());
    if let Some(login) = &broker.login {
        info = info.set_password(login.password.expose_secret());
        if !login.username.is_empty() {
            info = info.set_username(&login.username);
        }
    }
    // The attempt has its own deadline.
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    let stream = broker.dialer.open_any(&broker.servers).await?;
    let (connection, driver) = MultiplexedConnection::new_with_config(&info, stream, config)
        .await
        .map_err(|error| format!("cannot sign in to {}: {error}", broker.origin))?;
    let driver = AbortOnDropHandle::new(tokio::spawn(driver));
    Ok(Arc::new(RedisPublisher { connection, driver }))
}

#[async_trait]
impl Publisher for RedisPublisher {
    async fn publish(&self, message: Message) -> Published {
        let (stream, size) = (&message.topic, message.body.len());
        // The braces keep both keys in one slot of a cluster.
        let marker = format!("{{{stream}}}:postern:{}", message.id);
        if size > LOWEST_SIZE_LIMIT {
            self.check_size(&marker, size).await?;
        }
        let mut call = ADD_ONCE.key(stream);
        call.key(marker)
            .arg(DEDUPE_WINDOW.as_millis() as u64)
            .arg(BODY_FIELD)
            .arg(&message.body[..]);
        for (name, value) in message.harmless_headers(|name| name == BODY_FIELD) {
            call.arg(&*name).arg(value.as_bytes());
        }
        match call
            .invoke_async::<(String, bool)>(&mut self.connection.clone())
            .await
        {
            Ok((id, false)) => Ok(format!("stream {stream}, entry {id}")),
            Ok((id, true)) => Ok(format!(
                "stream {stream}, entry {id}, from an earlier attempt"
            )),
            Err(error) => Err(failure_of(&error, stream, size)),
        }
    }

    fn is_open(&self) -> bool {
        !self.driver.is_finished()
    }
}

impl RedisPublisher {
    /// Too large a value would end the connection, with all else that is under way on it. `GETBIT`
    /// harmlessly applies the same limit to its offset, and works where `CONFIG` is not allowed.
    async fn check_size(&self, key: &str, size: usize) -> Result<(), Failure> {
        let mut connection = self.connection.clone();
        let mut probe = redis::cmd("GETBIT");
        let probed = probe
            .arg(key)
            .arg((size - 1) * 8)
            .exec_async(&mut connection)
            .await;
        if !probed.is_err_and(|error| error.to_string().contains("out of range")) {
            return Ok(());
        }
        let mut question = redis::cmd("CONFIG");
        let settings = question
            .arg(&["GET", SIZE_SETTING])
            .query_async::<HashMap<String, usize>>(&mut connection);
        Err(
            match settings.await.unwrap_or_default().remove(SIZE_SETTING) {
                Some(most) => Failure::too_large(
                    "the body",
                    size,
                    &format!("the server's `{SIZE_SETTING}`"),
                    most,
                ),
                None => over_the_limit(size),
            },
        )
    }
}

fn over_the_limit(size: usize) -> Failure {
    Failure::Unfit(format!(
        "the body would take {size} bytes, which is over the server's `{SIZE_SETTING}`"
    ))
}

fn failure_of(error: &RedisError, stream: &str, size: usize) -> Failure {
    let Some(code) = error.code() else {
        return Failure::Broken(format!("the connection to Redis failed: {error}"));
    };
    let detail = error.detail().unwrap_or_default();
    if detail.contains("invalid bulk length") {
        return over_the_limit(size);
    }
    let detail = detail.split(" script: ").next().unwrap_or_default();
    let why = format!("Redis refused the entry for `{stream}`: {code} {detail}");
    match code {
        "WRONGTYPE" | "NOPERM" => Failure::Refused(why),
        // After a failover the name leads to another server.
        "READONLY" | "MOVED" | "MASTERDOWN" | "NOAUTH" => Failure::Broken(why),
        _ => Failure::Unavailable(why),
    }
}
