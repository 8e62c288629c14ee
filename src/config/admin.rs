//! Reads `[admin]`.

use std::{net::SocketAddr, path::PathBuf};

use super::{
    Tls,
    journal::{JournalSettings, Location},
    reader::{Node, Section},
    tokens,
};
use crate::token::{Access, ListenToken, Token};

pub struct Admin {
    pub listen: SocketAddr,
    /// If none opens the API, one is generated and kept in `token_file`.
    pub tokens: Vec<Token>,
    pub listen_tokens: Vec<ListenToken>,
    pub token_file: PathBuf,
    pub tls: Option<Tls>,
}

impl Admin {
    pub(super) fn read(root: &Section<'_>, journal: &JournalSettings) -> Self {
        let section = root.section("admin", &["listen", "token", "tokens", "tls"]);
        let (tokens, listen_tokens) = tokens::read(root, &section);
        let admin = Self {
            listen: section
                .read("listen", Node::listen_address)
                .unwrap_or(([127, 0, 0, 1], 8081).into()),
            tokens,
            listen_tokens,
            token_file: journal.folder.join("admin.token"),
            tls: section.read("tls", |node| Tls::read(node, &["cert", "key"])),
        };
        if !admin.listen.ip().is_loopback() && admin.tls.is_none() {
            section.warn(
                "listen",
                "the admin token crosses the network unencrypted",
                "add [admin.tls], or listen on 127.0.0.1",
            );
        }
        if admin.generates_token() && matches!(journal.location, Location::Postgres(_)) {
            section.warn(
                "token",
                "each node will generate an admin token of its own",
                "set `admin.token`, so that one token works on all",
            );
        }
        admin
    }

    pub fn generates_token(&self) -> bool {
        self.tokens
            .iter()
            .all(|token| token.access == Access::Metrics)
    }

    /// The token that the gateway made for itself at an earlier start.
    pub fn generated_token(&self) -> Result<Token, String> {
        match crate::text::read_file(&self.token_file)?.trim() {
            "" => Err(format!(
                "{} is empty; remove it, and a new token is made",
                self.token_file.display()
            )),
            text => Ok(Token::unnamed(text.into())),
        }
    }
}
