//! The certificates that a listener presents, and those that it asks of clients.

use std::{collections::HashMap, path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::RwLock;
use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{
        WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
    },
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{
        ClientHello, ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
};
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use super::{failure, tls};
use crate::{event::Timestamp, text};

pub const ACME_PROTOCOL: &[u8] = b"acme-tls/1";

/// A certificate chain with its private key.
#[derive(Clone, Debug)]
pub struct KeyPair(pub(super) Arc<CertifiedKey>);

impl KeyPair {
    pub fn load(chain: &Path, key: &Path) -> Result<Self, String> {
        Self::from_pem(&text::read_file(chain)?, &text::read_file(key)?)
    }

    /// It is the server that judges a client's certificate, so this one may be of version 1.
    pub fn load_for_client(chain: &Path, key: &Path) -> Result<Self, String> {
        let pair = Self::unchecked(&text::read_file(chain)?, &text::read_file(key)?)?;
        let (_, leaf) =
            parse_x509_certificate(pair.leaf()).map_err(|_| "the certificate is unusable")?;
        if pair
            .0
            .key
            .public_key()
            .is_none_or(|key| *key != *leaf.public_key().raw)
        {
            return Err("the key does not belong to the first certificate".into());
        }
        Ok(pair)
    }

    /// The key may be PKCS#8, PKCS#1 or SEC1, and may share a file with the chain.
    pub fn from_pem(chain: &str, key: &str) -> Result<Self, String> {
        let pair = Self::unchecked(chain, key)?;
        pair.0.keys_match().map_err(|error| match error {
            Error::InconsistentKeys(_) => {
                "the key does not belong to the first certificate".to_owned()
            }
            other => format!("the certificate {}", failure::certificate_fault(&other)),
        })?;
        Ok(pair)
    }

    /// For ACME challenge certificates, whose critical extension no ordinary parser accepts.
    pub fn unchecked(chain: &str, key: &str) -> Result<Self, String> {
        let chain = tls::certificates(chain)
            .map_err(|why| format!("the certificate file is unusable: {why}"))?;
        if key.contains("ENCRYPTED") {
            return Err(
                "the key is encrypted; decrypt it with `openssl pkey -in KEY -out PLAIN`".into(),
            );
        }
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| "the key file holds no PEM private key")?;
        let key = aws_lc_rs::sign::any_supported_type(&key).map_err(
            |_| "the key is unusable: it must be RSA of 2048 bits or more, ECDSA or Ed25519",
        )?;
        Ok(Self(Arc::new(CertifiedKey::new(chain, key))))
    }

    pub fn leaf(&self) -> &[u8] {
        self.0.cert.first().map_or(&[], |leaf| leaf)
    }

    pub fn same_chain(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }

    /// Its DNS names and URIs, then its common names.
    pub fn names(&self) -> Vec<String> {
        names(self.leaf())
    }

    fn serves(&self, name: &ServerName<'_>) -> bool {
        let leaf = CertificateDer::from(self.leaf());
        ParsedCertificate::try_from(&leaf)
            .is_ok_and(|leaf| rustls::client::verify_server_name(&leaf, name).is_ok())
    }
}

/// A certificate's first and last moment.
pub fn validity(der: &[u8]) -> Option<(Timestamp, Timestamp)> {
    let (_, certificate) = parse_x509_certificate(der).ok()?;
    let validity = certificate.validity();
    Some((
        Timestamp::from_seconds(validity.not_before.timestamp()),
        Timestamp::from_seconds(validity.not_after.timestamp()),
    ))
}

fn names(der: &[u8]) -> Vec<String> {
    let Ok((_, certificate)) = parse_x509_certificate(der) else {
        return Vec::new();
    };
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let listed = alternatives
        .iter()
        .flat_map(|names| &names.value.general_names)
        .filter_map(|name| match name {
            GeneralName::DNSName(name) | GeneralName::URI(name) => Some(*name),
            _ => None,
        });
    let common = certificate
        .subject()
        .iter_common_name()
        .filter_map(|name| name.as_str().ok());
    listed.chain(common).map(str::to_owned).collect()
}

/// A listener's certificates, which can change while it runs.
#[derive(Debug, Default)]
pub struct CertificateStore {
    pub from_files: RwLock<Vec<KeyPair>>,
    pub issued: RwLock<Option<KeyPair>>,
    /// TLS-ALPN-01 answers by domain.
    pub challenges: RwLock<HashMap<String, KeyPair>>,
}

impl CertificateStore {
    pub fn all(&self) -> Vec<KeyPair> {
        self.from_files
            .read()
            .iter()
            .chain(&*self.issued.read())
            .cloned()
            .collect()
    }

    pub fn server_config(self: &Arc<Self>, ask_for_client_certificate: bool) -> Arc<ServerConfig> {
        let builder = match ask_for_client_certificate {
            true => tls::builder(ServerConfig::builder_with_provider)
                .with_client_cert_verifier(Arc::new(SignatureOnly::new(&[]))),
            false => tls::builder(ServerConfig::builder_with_provider).with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(self.clone());
        config.alpn_protocols = [&b"h2"[..], b"http/1.1", b"http/1.0", ACME_PROTOCOL]
            .map(Vec::from)
            .into();
        Arc::new(config)
    }
}

impl ResolvesServerCert for CertificateStore {
    /// The first certificate that is valid for the name asked for, or else the very first.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if hello
            .alpn()
            .is_some_and(|mut protocols| protocols.any(|protocol| protocol == ACME_PROTOCOL))
        {
            return self
                .challenges
                .read()
                .get(hello.server_name()?)
                .map(|pair| pair.0.clone());
        }
        let pairs = self.all();
        let name = hello
            .server_name()
            .and_then(|name| ServerName::try_from(name).ok())
            .filter(|_| pairs.len() > 1);
        let named = name.and_then(|name| pairs.iter().find(|pair| pair.serves(&name)));
        named.or(pairs.first()).map(|pair| pair.0.clone())
    }
}

/// What a route asks of a sender's certificate.
pub struct ClientRule {
    verifier: Arc<dyn ClientCertVerifier>,
    /// If any are given, the certificate must bear one.
    names: Vec<String>,
}

impl ClientRule {
    pub fn new(authorities_pem: &str, names: Vec<String>) -> Result<Self, String> {
        let verifier = WebPkiClientVerifier::builder_with_provider(
            tls::roots(authorities_pem)?,
            tls::CRYPTO.clone(),
        )
        .build();
        Ok(Self {
            verifier: verifier.map_err(|error| error.to_string())?,
            names,
        })
    }

    pub fn check(&self, chain: &[Bytes], at: Timestamp) -> Result<(), String> {
        let chain: Vec<_> = chain
            .iter()
            .map(|der| CertificateDer::from(&der[..]))
            .collect();
        let (leaf, intermediates) = chain
            .split_first()
            .ok_or("the sender showed no client certificate")?;
        let time = UnixTime::since_unix_epoch(Duration::from_secs(at.seconds().unsigned_abs()));
        self.verifier
            .verify_client_cert(leaf, intermediates, time)
            .map_err(|error| {
                format!(
                    "the client certificate is not accepted: it {}",
                    failure::certificate_fault(&error)
                )
            })?;
        let is_listed = |name: &String| {
            self.names
                .iter()
                .any(|listed| listed.eq_ignore_ascii_case(name))
        };
        if self.names.is_empty() || names(leaf).iter().any(is_listed) {
            return Ok(());
        }
        Err("the client certificate bears none of the route's `client_names`".into())
    }
}

/// Checks that the peer holds its certificate's key, and leaves the chain to others: to each
/// route's [`ClientRule`] for a client, and to a comparison with known certificates for a server.
#[derive(Debug)]
pub(super) struct SignatureOnly {
    algorithms: WebPkiSupportedAlgorithms,
    servers: Vec<KeyPair>,
}

impl SignatureOnly {
    pub fn new(servers: &[KeyPair]) -> Self {
        Self {
            algorithms: tls::CRYPTO.signature_verification_algorithms,
            servers: servers.to_vec(),
        }
    }
}

macro_rules! checks_handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(message, certificate, signed, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signed, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ClientCertVerifier for SignatureOnly {
    checks_handshake_signatures!();

    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }
}

impl ServerCertVerifier for SignatureOnly {
    checks_handshake_signatures!();

    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.servers.iter().any(|pair| pair.leaf() == &**leaf) {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(Error::General(
                "the server's certificate is not the one in the config".into(),
            )),
        }
    }
}
