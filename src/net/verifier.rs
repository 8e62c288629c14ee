//! Judges a server's certificate by roots that the operator has named.

use std::{fmt, sync::Arc};

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::verify_tls13_signature_with_raw_key,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_parser::{certificate::X509Certificate, parse_x509_certificate, time::ASN1Time};

use super::{
    chain, failure,
    tls::{self, CRYPTO},
};

/// How much of a server's certificate is checked.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum VerifyMode {
    #[default]
    Full,
    /// Not its name. This holds only under named roots, since a public authority signs for anyone.
    Chain,
    Nothing,
}

#[derive(Debug)]
pub struct NamedRoots {
    pub certificates: Vec<CertificateDer<'static>>,
    authorities: RootCertStore,
}

#[derive(Debug)]
pub struct Verifier {
    /// Without any, nothing passes unless `verify_mode` is `Nothing`.
    pub roots: Option<Arc<NamedRoots>>,
    pub verify_mode: VerifyMode,
}

/// Why a server's certificate was refused. It reads as the rest of a sentence about that.
#[derive(Clone, Copy)]
pub enum CertificateFault {
    WrongName,
    OutOfDate,
    Untrusted,
}

fn parse<'d>(der: &'d CertificateDer<'_>) -> Result<X509Certificate<'d>, CertificateError> {
    let (_, certificate) =
        parse_x509_certificate(der).map_err(|_| CertificateError::BadEncoding)?;
    Ok(certificate)
}

fn parse_all<'d>(ders: &'d [CertificateDer<'_>]) -> Vec<X509Certificate<'d>> {
    ders.iter().filter_map(|der| parse(der).ok()).collect()
}

impl NamedRoots {
    pub fn from_pem(pem: &str) -> Result<Self, String> {
        let certificates = tls::certificates(pem)?;
        let mut authorities = RootCertStore::empty();
        for der in &certificates {
            let unusable = || "it holds an unusable certificate".to_owned();
            if chain::is_authority(&parse(der).map_err(|_| unusable())?) {
                authorities.add(der.clone()).map_err(|_| unusable())?;
            }
        }
        Ok(Self {
            certificates,
            authorities,
        })
    }

    fn check(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: Option<&ServerName<'_>>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let leaf = parse(der)?;
        let time = ASN1Time::from_timestamp(now.as_secs() as i64)
            .map_err(|_| Error::FailedToGetCurrentTime)?;
        if self.certificates.iter().any(|root| root == der) {
            chain::check_time(&leaf, time)?;
        } else if chain::is_conventional(&leaf) {
            return self.check_conventional(der, intermediates, name, now);
        } else {
            chain::check_chain(
                &leaf,
                &parse_all(intermediates),
                &parse_all(&self.certificates),
                time,
            )?;
        }
        match name {
            Some(name) if !chain::has_name(&leaf, name) => {
                Err(CertificateError::NotValidForName.into())
            }
            _ => Ok(()),
        }
    }

    fn check_conventional(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: Option<&ServerName<'_>>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let leaf = ParsedCertificate::try_from(der)?;
        // rustls does not look at an issuer's key usage.
        let mut issuers = intermediates.to_vec();
        issuers.retain(|der| parse(der).is_ok_and(|issuer| chain::may_sign_certificates(&issuer)));
        let algorithms = CRYPTO.signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &leaf,
            &self.authorities,
            &issuers,
            now,
            algorithms,
        )?;
        name.map_or(Ok(()), |name| verify_server_name(&leaf, name))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match (self.verify_mode, &self.roots) {
            (VerifyMode::Nothing, _) => {}
            (VerifyMode::Chain, Some(roots)) => roots.check(leaf, intermediates, None, now)?,
            (VerifyMode::Full, Some(roots)) => roots.check(leaf, intermediates, Some(name), now)?,
            (_, None) => return Err(CertificateError::UnknownIssuer.into()),
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let signer = parse(certificate)?;
        let mut known = CRYPTO.signature_verification_algorithms.mapping.iter();
        let is_valid = known.any(|(scheme, algorithms)| {
            *scheme == signed.scheme
                && chain::is_signed_by(&signer, algorithms, message, signed.signature())
        });
        match is_valid {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let signer = parse(certificate)?;
        let algorithms = &CRYPTO.signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(
            message,
            &signer.public_key().raw.into(),
            signed,
            algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        CRYPTO.signature_verification_algorithms.supported_schemes()
    }
}

impl CertificateFault {
    /// `None` if the error has another cause.
    pub fn behind(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        let Some(Error::InvalidCertificate(fault)) = failure::tls_error_behind(error) else {
            return None;
        };
        Some(match fault {
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
                Self::WrongName
            }
            CertificateError::Expired
            | CertificateError::ExpiredContext { .. }
            | CertificateError::NotValidYet
            | CertificateError::NotValidYetContext { .. } => Self::OutOfDate,
            _ => Self::Untrusted,
        })
    }
}

impl fmt::Display for CertificateFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::WrongName => "is for another name",
            Self::OutOfDate => "has expired, or is not valid yet",
            Self::Untrusted => "is not one that a trusted authority has issued for a server",
        })
    }
}
