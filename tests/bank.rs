//! An issuer for a test, embedded or behind a host, and the stations that it enrols.

use crate::support::{Server, Shop};

pub(crate) struct Bank {
    pub(crate) host: Option<Server>,
    /// Where the books and the keys are.
    pub(crate) home: Shop,
    /// Where an operator works.
    pub(crate) desk: Shop,
}

impl Bank {
    pub(crate) fn open(is_remote: bool, database: Option<&str>) -> Self {
        let mut home = Shop::empty();
        home.ok("keys generate keys.toml");
        let own_file = || home.path("issuer.db").display().to_string();
        let database = database.map_or_else(own_file, str::to_owned);
        home.variables.push(("FENPOS_DATABASE", database));
        let host = is_remote.then(|| Server::start(&home, "issuer serve --listen 127.0.0.1:0"));
        let mut bank = Self {
            host,
            home,
            desk: Shop::empty(),
        };
        bank.desk = bank.connected(|_| "add-operator Operator".into());
        bank
    }

    /// A station that has its own credential or, with the issuer embedded, the same database.
    pub(crate) fn connected(&self, enrolment: impl FnOnce(&Shop) -> String) -> Shop {
        let mut shop = self.home.sibling();
        self.home.ok(&format!(
            "issuer {} --credential {}",
            enrolment(&shop),
            shop.path("credential.toml").display()
        ));
        match &self.host {
            Some(host) => shop.configure(&format!(
                "urls = ['{}']\ncredentials = ['credential.toml']",
                host.address
            )),
            None => shop.variables.clone_from(&self.home.variables),
        }
        shop
    }

    pub(crate) fn station(&self, merchant: &str) -> Shop {
        self.connected(|shop| format!("enrol {} --merchant {merchant}", shop.terminal()))
    }
}
