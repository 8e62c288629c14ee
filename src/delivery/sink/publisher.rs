//! A connection to a broker, and what its answers mean.

use async_trait::async_trait;

use super::message::Message;
use crate::units::format_size;

/// Where the broker has put the message, in words.
pub type Published = Result<String, Failure>;

#[async_trait]
pub trait Publisher: Send + Sync {
    /// Returns when the broker has acknowledged the message. Many are under way at once.
    async fn publish(&self, message: Message) -> Published;

    /// False once the connection is known to be lost.
    fn is_open(&self) -> bool {
        true
    }

    /// Why the broker does not answer, if it has said so. A new connection would not help then.
    fn reason_for_silence(&self) -> Option<String> {
        None
    }

    /// Called every second or so.
    fn tidy(&self) {}
}

pub enum Failure {
    /// No retry can get this message in.
    Unfit(String),
    /// The broker works, but has no place for this message now.
    Refused(String),
    /// The broker takes nothing now.
    Unavailable(String),
    /// The same, and the connection is not to be used again.
    Broken(String),
}

impl Failure {
    /// `limit` names the setting or the rule that `most` comes from.
    pub fn too_large(what: &str, size: usize, limit: &str, most: usize) -> Self {
        let most = format_size(most as u64);
        Self::Unfit(format!(
            "{what} would take {size} bytes, and {limit} is {most}"
        ))
    }
}
