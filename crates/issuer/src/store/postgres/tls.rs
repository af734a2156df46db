//! TLS to the database, with libpq's meaning for each `sslmode`.

use crate::error::{StoreError, Stored};
use fenpos_pboc::named_enum;
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use std::{path::Path, sync::Arc};

named_enum! {
    pub(super) enum Mode {
        Disable = "disable",
        Allow = "allow",
        Prefer = "prefer",
        Require = "require",
        VerifyCa = "verify_ca",
        VerifyFull = "verify_full",
    }
}

pub(super) struct Files<'a> {
    pub(super) folder: &'a Path,
    pub(super) root: Option<String>,
    pub(super) certificate: Option<String>,
    pub(super) key: Option<String>,
}

#[derive(Debug)]
struct Trust {
    roots: RootCertStore,
    /// A server may present one of these itself, as one with a self-signed certificate does.
    certificates: Vec<CertificateDer<'static>>,
}

#[derive(Debug)]
struct Verifier {
    /// `None` takes any certificate, which hides the traffic and proves nothing.
    trust: Option<Trust>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

fn read_certificates(path: &Path) -> Stored<Vec<CertificateDer<'static>>> {
    let read: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    match read {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(StoreError(format!(
            "{}: it holds no PEM certificate",
            path.display()
        ))),
        Err(error) => Err(StoreError(format!("{}: {error}", path.display()))),
    }
}

fn trust(mode: Mode, files: &Files<'_>) -> Stored<Option<Trust>> {
    let usual = std::env::home_dir().map(|home| home.join(".postgresql/root.crt"));
    let mut roots = RootCertStore::empty();
    let path = match (files.root.as_deref(), usual.filter(|usual| usual.exists())) {
        _ if mode < Mode::Require => return Ok(None),
        (Some("system"), _) if mode == Mode::VerifyFull => {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
            return Ok(Some(Trust {
                roots,
                certificates: Vec::new(),
            }));
        }
        (Some("system"), _) => {
            return Err(StoreError(
                "`sslrootcert=system` needs `sslmode=verify-full`".into(),
            ));
        }
        (Some(file), _) => files.folder.join(file),
        (None, Some(usual)) => usual,
        (None, None) if mode == Mode::Require => return Ok(None),
        (None, None) => {
            return Err(StoreError(
                "its `sslmode` verifies the server, so add `sslrootcert=FILE`, or `sslrootcert=system` for the public roots".into(),
            ));
        }
    };
    let certificates = read_certificates(&path)?;
    roots.add_parsable_certificates(certificates.iter().cloned());
    Ok(Some(Trust {
        roots,
        certificates,
    }))
}

pub(super) fn client_config(mode: Mode, files: &Files<'_>) -> Stored<ClientConfig> {
    let failed = |error: rustls::Error| StoreError(format!("TLS: {error}"));
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but needs no long C build"
    )]
    let provider = rustls::crypto::ring::default_provider();
    let verifier = Verifier {
        trust: trust(mode, files)?,
        checks_name: mode == Mode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .map_err(failed)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    match (&files.certificate, &files.key) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (Some(certificate), Some(key)) => {
            let chain = read_certificates(&files.folder.join(certificate))?;
            let key = PrivateKeyDer::from_pem_file(files.folder.join(key)).map_err(|_| {
                StoreError(format!("{key}: no PEM private key can be read from it"))
            })?;
            builder.with_client_auth_cert(chain, key).map_err(failed)
        }
        _ => Err(StoreError("`sslcert` and `sslkey` go together".into())),
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(trust) = &self.trust {
            let parsed = ParsedCertificate::try_from(presented)?;
            if !trust.certificates.contains(presented) {
                let (roots, algorithms) = (&trust.roots, self.algorithms.all);
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    roots,
                    intermediates,
                    now,
                    algorithms,
                )?;
            }
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
