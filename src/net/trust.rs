//! Whom outgoing TLS connections trust, and who they say they are.

use std::sync::{Arc, LazyLock, OnceLock};

use rustls::{ClientConfig, RootCertStore, sign::SingleCertAndKey};

use super::{
    certificates::{KeyPair, SignatureOnly},
    tls::builder,
    verifier::{NamedRoots, Verifier, VerifyMode},
};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

/// By default the system's roots, and no client certificate.
#[derive(Clone, Default)]
pub struct Trust {
    roots: Option<Arc<NamedRoots>>,
    verify_mode: VerifyMode,
    identity: Option<KeyPair>,
    built: Arc<OnceLock<Arc<ClientConfig>>>,
}

impl Trust {
    /// Trusts the certificates in `pem` as they are, what they have issued, and no others.
    pub fn only(pem: &str) -> Result<Self, String> {
        Ok(Self {
            roots: Some(Arc::new(NamedRoots::from_pem(pem)?)),
            ..Self::default()
        })
    }

    /// Trusts exactly the server that holds one of these key pairs, under whatever name it is reached.
    pub fn pinned(pairs: &[KeyPair]) -> Self {
        let verifier = Arc::new(SignatureOnly::new(pairs));
        let config = builder(ClientConfig::builder_with_provider)
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_no_client_auth();
        Self {
            built: Arc::new(Arc::new(config).into()),
            ..Self::default()
        }
    }

    pub fn has_own_roots(&self) -> bool {
        self.roots.is_some()
    }

    pub fn has_identity(&self) -> bool {
        self.identity.is_some()
    }

    pub fn verify_mode(&self) -> VerifyMode {
        self.verify_mode
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let facts = |trust: &Self| {
            let roots = trust.roots.as_ref().map(|roots| roots.certificates.clone());
            let identity = trust.identity.as_ref().map(|pair| pair.leaf().to_vec());
            (roots, identity, trust.verify_mode)
        };
        facts(self) == facts(other)
    }

    pub fn presenting(self, identity: KeyPair) -> Self {
        Self {
            identity: Some(identity),
            built: Arc::default(),
            ..self
        }
    }

    pub fn with_verify_mode(self, verify_mode: VerifyMode) -> Self {
        Self {
            verify_mode,
            built: Arc::default(),
            ..self
        }
    }

    /// The system's roots are read on first use, off the runtime: many set-ups never need them.
    pub async fn client_config(&self) -> Arc<ClientConfig> {
        if let Some(config) = self.built.get() {
            return config.clone();
        }
        let builder = builder(ClientConfig::builder_with_provider);
        let builder = if self.roots.is_some() || self.verify_mode == VerifyMode::Nothing {
            let (roots, verify_mode) = (self.roots.clone(), self.verify_mode);
            builder
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(Verifier { roots, verify_mode }))
        } else {
            let roots = tokio::task::spawn_blocking(|| SYSTEM_ROOTS.clone()).await;
            builder
                .with_root_certificates(roots.unwrap_or_else(|_| Arc::new(RootCertStore::empty())))
        };
        let config = match &self.identity {
            Some(identity) => builder
                .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.0.clone()))),
            None => builder.with_no_client_auth(),
        };
        self.built.get_or_init(|| Arc::new(config)).clone()
    }
}
