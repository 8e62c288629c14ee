//! The sink for every broker: it keeps one connection, and gives each publish its time.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::FutureExt;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::{
    interface::{Blame, Outcome, Report, Sink},
    message::Message,
    publisher::{Failure, Published, Publisher},
};
use crate::{
    delivery::envelope::Envelope,
    journal::Job,
    units::format_duration,
    upstream::broker::{Broker, Protocol},
};

pub struct BrokerSink<'a> {
    pub broker: &'a Arc<Broker>,
    pub link: &'a Link,
    pub job: &'a Job,
}

/// A lane's connection to its broker. The first attempt that needs it makes it.
#[derive(Default)]
pub struct Link {
    current: Mutex<Option<Connected>>,
    connecting: tokio::sync::Mutex<()>,
}

struct Connected {
    /// A reload replaces the settings, and so the connection.
    settings: Weak<Broker>,
    publisher: Arc<dyn Publisher>,
}

impl Sink for BrokerSink<'_> {
    async fn send(&self, envelope: Envelope, timeout: Duration) -> Report {
        let message = match Message::new(self.job, envelope, &self.broker.topic) {
            Ok(message) => message,
            Err(why) => return Report::unsendable(why),
        };
        match self.publish(message, timeout).await {
            Ok(receipt) => Report {
                outcome: Outcome::Delivered,
                status: None,
                error: None,
                reply: receipt.into(),
                sent: HeaderMap::new(),
                was_resent: false,
                for_sender: None,
            },
            Err(Failure::Unfit(why)) => Report::unsendable(why),
            Err(Failure::Refused(why)) => Report {
                outcome: Outcome::Retry {
                    wait: None,
                    blame: Blame::Delivery,
                },
                ..Report::unreachable(&why)
            },
            Err(Failure::Unavailable(why) | Failure::Broken(why)) => Report::unreachable(&why),
        }
    }
}

impl BrokerSink<'_> {
    async fn publish(&self, message: Message, timeout: Duration) -> Published {
        let deadline = Instant::now() + timeout;
        let late = |what: &str| format!("timed out: {what} within {}", format_duration(timeout));
        let publisher = match timeout_at(deadline, self.link.open(self.broker, timeout)).await {
            Ok(opened) => opened.map_err(Failure::Unavailable)?,
            Err(_) => {
                let what = format!("no connection to {}", self.broker.origin);
                return Err(Failure::Unavailable(late(&what)));
            }
        };
        let published = match timeout_at(deadline, publisher.publish(message)).await {
            Ok(published) => published,
            Err(_) => Err(match publisher.reason_for_silence() {
                Some(why) => Failure::Unavailable(why),
                None => Failure::Broken(late("no acknowledgement")),
            }),
        };
        if matches!(published, Err(Failure::Broken(_))) {
            self.link.forget(&publisher);
        }
        published
    }
}

impl Link {
    async fn open(
        &self,
        broker: &Arc<Broker>,
        timeout: Duration,
    ) -> Result<Arc<dyn Publisher>, String> {
        if let Some(publisher) = self.usable(broker) {
            return Ok(publisher);
        }
        let _turn = self.connecting.lock().await;
        if let Some(publisher) = self.usable(broker) {
            return Ok(publisher);
        }
        // Its type is erased, since the clients' types nest too deeply for the compiler to follow from a lane.
        let publisher = connect(broker, timeout).boxed().await?;
        *self.current.lock() = Some(Connected {
            settings: Arc::downgrade(broker),
            publisher: publisher.clone(),
        });
        Ok(publisher)
    }

    fn usable(&self, broker: &Arc<Broker>) -> Option<Arc<dyn Publisher>> {
        let current = self.current.lock();
        let Connected {
            settings,
            publisher,
        } = current.as_ref()?;
        (settings.as_ptr() == Arc::as_ptr(broker) && publisher.is_open()).then(|| publisher.clone())
    }

    /// The attempts that still use the connection keep it until they end.
    fn forget(&self, publisher: &Arc<dyn Publisher>) {
        let mut current = self.current.lock();
        current.take_if(|known| Arc::ptr_eq(&known.publisher, publisher));
    }

    /// Closes a connection that is lost, or whose settings have left the config.
    pub fn tidy(&self) {
        let mut current = self.current.lock();
        current.take_if(|known| known.settings.strong_count() == 0 || !known.publisher.is_open());
        if let Some(connected) = &*current {
            connected.publisher.tidy();
        }
    }
}

async fn connect(broker: &Broker, timeout: Duration) -> Result<Arc<dyn Publisher>, String> {
    match &broker.protocol {
        #[cfg(feature = "amqp")]
        Protocol::Amqp(settings) => super::amqp::connect(broker, settings).await,
        #[cfg(feature = "kafka")]
        Protocol::Kafka(settings) => super::kafka::connect(broker, settings, timeout).await,
        #[cfg(feature = "nats")]
        Protocol::Nats(settings) => super::nats::connect(broker, settings, timeout).await,
        #[cfg(feature = "redis")]
        Protocol::Redis(settings) => super::redis::connect(broker, settings).await,
        #[cfg(feature = "sqs")]
        Protocol::Sqs(settings) => super::sqs::connect(broker, settings, timeout).await,
        // The config refuses such a broker.
        #[allow(unreachable_patterns)]
        _ => Err("this build has no client for the broker".into()),
    }
}
