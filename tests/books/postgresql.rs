//! Reaching PostgreSQL as it is run in production: over TLS, and with passwords.

use super::office::Office;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

fn named(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = named(name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

/// A certificate and its key, as PEM.
fn certify(authority: &CertifiedIssuer<'_, KeyPair>, name: &str) -> [String; 2] {
    let key = KeyPair::generate().unwrap();
    [
        named(name).signed_by(&key, authority).unwrap().pem(),
        key.serialize_pem(),
    ]
}

/// The meanings are those of the PostgreSQL manual's "SSL Mode Descriptions".
#[test]
#[ignore = "needs postgresql"]
fn each_sslmode_means_what_it_does_on_postgresql() {
    let office = Office::on_postgresql();
    let (home, cluster) = (&office.home, office.cluster.as_ref().unwrap());
    // Each case ends with what its refusal must say, if it is refused.
    let try_all = |cases: &[(&str, &str, &str)]| {
        for (server, options, refusal) in cases {
            let url = format!("postgres://{server}:{}/postgres?{options}", cluster.port);
            let run = home.run(&format!("FENPOS_DATABASE={url} issuer ledger"));
            assert_eq!(run.code, i32::from(!refusal.is_empty()), "{url}: {run:?}");
            assert!(run.err.contains(refusal), "{url}: {run:?}");
            assert!(!format!("{run:?}").contains("sesame"), "{run:?}");
        }
    };
    let (by_address, by_name) = ("fenpos@127.0.0.1", "fenpos@localhost");
    try_all(&[
        (by_address, "", ""),
        (by_address, "sslmode=disable", ""),
        (by_address, "sslmode=require", "does not support TLS"),
        (by_address, "sslmode=verify-full", "add `sslrootcert=FILE`"),
        (
            by_address,
            "sslmode=verify-ca&sslrootcert=none.pem",
            "none.pem",
        ),
        ("fenpos:sesame@127.0.0.1", "sslmode=strict", "`sslmode`"),
        (
            "fenpos:sesame@127.0.0.1",
            "pasword=sesame",
            "an option is unknown",
        ),
    ]);

    let ours = authority("ours");
    let ([server, server_key], [client, client_key]) =
        (certify(&ours, "127.0.0.1"), certify(&ours, "certified"));
    for (name, text) in [
        ("server.crt", &server),
        ("server.key", &server_key),
        ("root.crt", &ours.pem()),
    ] {
        cluster.append(name, text);
    }
    home.write("ours.pem", ours.pem());
    home.write("theirs.pem", authority("theirs").pem());
    home.write("client.pem", client);
    home.write("client.key", client_key);
    cluster.sql("CREATE ROLE certified SUPERUSER LOGIN; CREATE ROLE guarded SUPERUSER LOGIN PASSWORD 'sesame'");
    cluster.append("postgresql.conf", "ssl = on\nssl_ca_file = 'root.crt'\n");
    cluster.admit_only(
        "hostssl all fenpos 127.0.0.1/32 trust\n\
        hostssl all certified 127.0.0.1/32 cert\n\
        hostssl all guarded 127.0.0.1/32 scram-sha-256\n",
    );
    cluster.control("restart");
    try_all(&[
        (by_address, "sslmode=disable", "no encryption"),
        (by_address, "", ""),
        (by_name, "sslmode=require", ""),
        (
            by_address,
            "sslmode=require&sslrootcert=theirs.pem",
            "UnknownIssuer",
        ),
        (by_name, "sslmode=verify-ca&sslrootcert=ours.pem", ""),
        (
            by_address,
            "sslmode=verify-ca&sslrootcert=theirs.pem",
            "UnknownIssuer",
        ),
        (by_address, "sslmode=verify-full&sslrootcert=ours.pem", ""),
        (
            by_name,
            "sslmode=verify-full&sslrootcert=ours.pem",
            "not valid for name",
        ),
        (
            by_address,
            "sslmode=verify-full&sslrootcert=system",
            "UnknownIssuer",
        ),
        (
            "certified@127.0.0.1",
            "sslmode=require",
            "client certificate",
        ),
        (
            "certified@127.0.0.1",
            "sslmode=require&sslcert=client.pem&sslkey=client.key",
            "",
        ),
        (
            "guarded:sesame@127.0.0.1",
            "sslmode=require&channel_binding=require",
            "",
        ),
        (
            "guarded:not-sesame@127.0.0.1",
            "sslmode=require",
            "password authentication failed",
        ),
    ]);
    let url = format!("postgres://guarded@127.0.0.1:{}/postgres", cluster.port);
    let mut command = home.command(&format!("FENPOS_DATABASE={url} issuer ledger"));
    crate::support::tool(command.env("PGPASSWORD", "sesame"));
}
