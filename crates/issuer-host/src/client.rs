//! A terminal's or an operator's side of the host's API.

use crate::{
    bodies::{
        Authorisation, AuthorisationRequest, CardQuery, Challenge, Credits, Cryptogram, DenyQuery,
        Done, GreyAnswer, GreyQuery, MOST_RECORDS, Receipts, Upload,
    },
    credential::Credential,
};
use fenpos_input::{InputError, printable};
use fenpos_issuer::{Audit, Instruction, Page, Table};
use fenpos_messages::{
    DenyChanges, GreyRecord, Issuer, IssuerError, Lock, OrderPage, OrderQuery, Problem, Reason,
    Receipt, Record, Refundable, SaleQuery, TerminalReport, Verification, WaitingCredit,
};
use fenpos_pboc::{Block, Mac, Serial, TerminalId};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use std::{path::Path, time::Duration};
use ureq::tls::{PemItem, RootCerts, TlsConfig};

/// A card is on the reader while these calls wait.
const CARD_WAITING: Duration = Duration::from_secs(3);
const SEARCHING: Duration = Duration::from_secs(20);
const PATIENT: Duration = Duration::from_secs(120);
/// An audit reads all the books.
const AUDITING: Duration = Duration::from_secs(24 * 3600);

pub struct Client {
    agent: ureq::Agent,
    urls: Vec<String>,
    credentials: Vec<Credential>,
}

/// Trusts `authority` alone if there is one, and otherwise the web's usual roots.
fn tls_config(authority: Option<&Path>) -> Result<TlsConfig, InputError> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but needs no long C build"
    )]
    let provider = rustls::crypto::ring::default_provider();
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider.into());
    let Some(path) = authority else {
        return Ok(tls.build());
    };
    let pem = fenpos_input::read_text(path, fenpos_input::SETTINGS_LIMIT)?;
    let mut roots = Vec::new();
    for item in ureq::tls::parse_pem(pem.as_bytes()) {
        if let Ok(PemItem::Certificate(certificate)) = item {
            roots.push(certificate);
        }
    }
    if roots.is_empty() {
        return Err(InputError::new("it holds no PEM certificate").at(path.display()));
    }
    Ok(tls.root_certs(RootCerts::new_with_certs(&roots)).build())
}

impl Client {
    /// The URLs are hosts of one issuer, tried in order. `authority` is the PEM certificate to trust,
    /// in place of the public roots.
    pub fn new(
        urls: &[String],
        credentials: Vec<Credential>,
        authority: Option<&Path>,
        allow_plain_http: bool,
    ) -> Result<Self, InputError> {
        for url in urls {
            let uri = url
                .parse::<ureq::http::Uri>()
                .ok()
                .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
            let uri =
                uri.ok_or_else(|| InputError(format!("`{url}` is not like https://HOST:PORT")))?;
            let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
            let is_loopback = host == "localhost"
                || host
                    .parse::<std::net::IpAddr>()
                    .is_ok_and(|address| address.is_loopback());
            if uri.scheme_str() == Some("http") && !is_loopback && !allow_plain_http {
                return Err(InputError(format!(
                    "{url} would carry tokens in clear; use https, or set `allow_plain_http`"
                )));
            }
        }
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None);
        let agent = config
            .timeout_connect(Some(CARD_WAITING))
            .tls_config(tls_config(authority)?)
            .build()
            .into();
        Ok(Self {
            agent,
            urls: urls
                .iter()
                .map(|url| url.trim_end_matches('/').to_owned())
                .collect(),
            credentials,
        })
    }

    fn post<T: DeserializeOwned>(
        &self,
        credential: &Credential,
        path: &str,
        body: &impl Serialize,
        deadline: Duration,
    ) -> Result<T, IssuerError> {
        let unreachable =
            |cause: &dyn std::fmt::Display| IssuerError::Unreachable(printable(&cause.to_string()));
        let body = serde_json::to_vec(body).map_err(|error| unreachable(&error))?;
        let mut failure = unreachable(&"no URL is set");
        for url in &self.urls {
            let request = self
                .agent
                .post(format!("{url}{path}"))
                .config()
                .timeout_global(Some(deadline))
                .build();
            let sent = request
                .header("Authorization", format!("Bearer {}", credential.token))
                .content_type("application/json")
                .send(&body);
            let answer = sent.and_then(|mut reply| {
                Ok((
                    reply.status(),
                    reply
                        .body_mut()
                        .with_config()
                        .limit(64 << 20)
                        .read_to_vec()?,
                ))
            });
            failure = match answer {
                Ok((status, bytes)) if status.is_success() => {
                    return serde_json::from_slice(&bytes).map_err(|error| unreachable(&error));
                }
                Ok((status, bytes)) => match serde_json::from_slice::<Problem>(&bytes) {
                    Ok(_) if status == ureq::http::StatusCode::UNAUTHORIZED => {
                        let cause = "it does not know this credential, or has revoked it; its operator can issue another";
                        return Err(IssuerError::Refused(Reason::IssuerRefused, cause.into()));
                    }
                    Ok(Problem { reason, message }) if status.is_client_error() => {
                        return Err(IssuerError::Refused(
                            reason.parse().unwrap_or(Reason::IssuerRefused),
                            message
                                .lines()
                                .map(printable)
                                .collect::<Vec<_>>()
                                .join("\n"),
                        ));
                    }
                    _ => unreachable(&format_args!("{url} answered {status}")),
                },
                Err(error) => unreachable(&format_args!("{url}: {error}")),
            };
        }
        Err(failure)
    }

    fn credential(&self, terminal: Option<TerminalId>) -> Result<&Credential, IssuerError> {
        self.credentials
            .iter()
            .find(|credential| credential.terminal == terminal)
            .ok_or_else(|| {
                let whose = terminal.map_or_else(
                    || "an operator".into(),
                    |terminal| format!("terminal {terminal}"),
                );
                IssuerError::Refused(
                    Reason::IssuerRefused,
                    format!("`issuer.credentials` has no credential of {whose}"),
                )
            })
    }

    /// For what any credential may ask. One lane's revoked credential must not stop the others.
    fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
        deadline: Duration,
    ) -> Result<T, IssuerError> {
        let mut answer = Err(IssuerError::Refused(
            Reason::IssuerRefused,
            "`issuer.credentials` is empty".into(),
        ));
        for credential in &self.credentials {
            answer = self.post(credential, path, body, deadline);
            if !matches!(answer, Err(IssuerError::Refused(Reason::IssuerRefused, _))) {
                break;
            }
        }
        answer
    }

    fn send_batch(
        &self,
        credential: &Credential,
        records: &[&Record],
        drained: bool,
    ) -> Result<Vec<Receipt>, IssuerError> {
        let records = records
            .iter()
            .filter_map(|record| serde_json::value::to_raw_value(record).ok())
            .collect::<Vec<_>>();
        let deadline = if records.len() > 2 {
            PATIENT
        } else {
            CARD_WAITING
        };
        self.post::<Receipts>(
            credential,
            "/v1/uploads",
            &Upload { records, drained },
            deadline,
        )
        .map(|answer| answer.receipts)
    }

    pub fn instruct(&self, instruction: &Instruction, page: &Page) -> Result<Table, IssuerError> {
        let after = page.after.iter().map(|after| format!("&after={after}"));
        let path = format!(
            "/v1/instructions?limit={}{}",
            page.limit,
            String::from_iter(after)
        );
        self.post(self.credential(None)?, &path, instruction, PATIENT)
    }

    pub fn audit(&self) -> Result<Audit, IssuerError> {
        self.post(self.credential(None)?, "/v1/audit", &(), AUDITING)
    }

    /// Passes on any terminal's report, as an operator.
    pub fn relay(&self, report: &TerminalReport) -> Result<(), IssuerError> {
        self.post::<Done>(self.credential(None)?, "/v1/reports", report, PATIENT)
            .map(drop)
    }

    /// Uploads any terminal's records, as an operator.
    pub fn import(&self, records: &[Box<RawValue>]) -> Result<Vec<Receipt>, IssuerError> {
        let upload = Upload {
            records: records.to_vec(),
            drained: false,
        };
        self.post::<Receipts>(self.credential(None)?, "/v1/uploads", &upload, PATIENT)
            .map(|answer| answer.receipts)
    }
}

impl Issuer for Client {
    fn authorise(&self, record: &Record, mac1: Mac) -> Result<Mac, IssuerError> {
        let request = AuthorisationRequest {
            record: record.clone(),
            mac1,
        };
        self.post::<Authorisation>(
            self.credential(Some(record.terminal))?,
            "/v1/authorisations",
            &request,
            CARD_WAITING,
        )
        .map(|answer| answer.mac2)
    }

    fn verify(&self, record: &Record) -> Result<Verification, IssuerError> {
        self.post(
            self.credential(Some(record.terminal))?,
            "/v1/verifications",
            record,
            CARD_WAITING,
        )
    }

    /// Each terminal's records go under its own credential. If one is refused, the others still go.
    fn upload(&self, records: &[Record], drained: bool) -> Result<Vec<Receipt>, IssuerError> {
        let own = self
            .credentials
            .iter()
            .filter_map(|credential| credential.terminal)
            .filter(|_| drained);
        let terminals: std::collections::BTreeSet<TerminalId> = records
            .iter()
            .map(|record| record.terminal)
            .chain(own)
            .collect();
        let (mut receipts, mut refusal, mut any_taken) = (Vec::new(), None, false);
        for terminal in terminals {
            let its: Vec<&Record> = records
                .iter()
                .filter(|record| record.terminal == terminal)
                .collect();
            for batch in its
                .chunks(MOST_RECORDS)
                .chain(its.is_empty().then_some(&[][..]))
            {
                match self
                    .credential(Some(terminal))
                    .and_then(|credential| self.send_batch(credential, batch, drained))
                {
                    Ok(taken) => {
                        receipts.extend(taken);
                        any_taken = true;
                    }
                    Err(refused @ IssuerError::Refused(..)) => refusal = Some(refused),
                    Err(unreachable) => return Err(unreachable),
                }
            }
        }
        refusal.filter(|_| !any_taken).map_or(Ok(receipts), Err)
    }

    fn grey_record(&self, card: Serial, lock: Lock) -> Result<Option<GreyRecord>, IssuerError> {
        self.ask::<GreyAnswer>("/v1/grey-records", &GreyQuery { card, lock }, CARD_WAITING)
            .map(|answer| answer.record)
    }

    fn deny_changes(&self, after: u64) -> Result<DenyChanges, IssuerError> {
        self.ask(
            "/v1/deny-list",
            &DenyQuery { after },
            Duration::from_secs(20),
        )
    }

    fn authenticate(&self, card: Serial, challenge: Block) -> Result<Block, IssuerError> {
        self.ask::<Cryptogram>(
            "/v1/cryptograms",
            &Challenge { card, challenge },
            CARD_WAITING,
        )
        .map(|answer| answer.cryptogram)
    }

    fn spent_orders(&self, query: &OrderQuery) -> Result<OrderPage, IssuerError> {
        let credential = self.credential(Some(query.terminal))?;
        self.post(credential, "/v1/spent-orders", query, PATIENT)
    }

    fn refundable(&self, query: &SaleQuery) -> Result<Refundable, IssuerError> {
        self.post(
            self.credential(Some(query.terminal))?,
            "/v1/refundables",
            query,
            SEARCHING,
        )
    }

    fn authorise_cash_refund(&self, record: &Record) -> Result<(), IssuerError> {
        let credential = self.credential(Some(record.terminal))?;
        self.post::<Done>(credential, "/v1/cash-refunds", record, CARD_WAITING)
            .map(drop)
    }

    fn waiting_credits(&self, card: Serial) -> Result<Vec<WaitingCredit>, IssuerError> {
        self.ask::<Credits>("/v1/credits", &CardQuery { card }, CARD_WAITING)
            .map(|answer| answer.credits)
    }

    fn report(&self, report: &TerminalReport) -> Result<(), IssuerError> {
        // Each credential reports for its own terminal, even one that has sold nothing yet.
        let mut result = Ok(());
        for credential in self
            .credentials
            .iter()
            .filter(|credential| credential.terminal.is_some())
        {
            let own = TerminalReport {
                terminals: Vec::from_iter(credential.terminal),
                ..report.clone()
            };
            result = result.and(
                self.post::<Done>(credential, "/v1/reports", &own, CARD_WAITING)
                    .map(drop),
            );
        }
        result
    }
}
