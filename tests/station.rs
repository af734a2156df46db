//! A running POS service for a test, and its till.

use crate::support::{Http, PIN, Server, Shop, eventually};
use serde_json::{Value, json};
use std::thread::JoinHandle;

pub(crate) const SALES: &str = "/v1/lanes/1/sales";

pub(crate) struct Station {
    pub(crate) server: Server,
    pub(crate) http: Http,
    pub(crate) shop: Shop,
}

impl Station {
    pub(crate) fn serve(shop: Shop) -> Self {
        let server = Server::start(&shop, "serve --listen 127.0.0.1:0");
        let station = Self {
            http: Http::new(&server.address, &shop.read("service.token")),
            server,
            shop,
        };
        let is_tended = |lane: &Value| lane["terminal_id"].is_string() || lane["fault"].is_string();
        eventually("the lanes", || {
            station
                .http
                .get("/v1/lanes")
                .as_array()
                .unwrap()
                .iter()
                .all(is_tended)
                .then_some(())
        });
        station
    }

    /// After a power cut.
    pub(crate) fn restarted(self) -> Self {
        let Self { server, shop, .. } = self;
        drop(server);
        Self::serve(shop)
    }

    pub(crate) fn sell(&self, order: &str, fen: u32) -> Value {
        self.http
            .post(SALES, json!({ "order": order, "amount_fen": fen }))
    }

    pub(crate) fn begin(&self, path: &str, body: Value) -> JoinHandle<Value> {
        let (http, path) = (self.http.clone(), path.to_owned());
        std::thread::spawn(move || http.post(&path, body))
    }

    pub(crate) fn await_state(&self, lane: &str, state: &str) {
        let is_it = |found: &Value| found["name"] == lane && found["state"] == state;
        eventually(state, || {
            self.http
                .get("/v1/lanes")
                .as_array()
                .unwrap()
                .iter()
                .any(is_it)
                .then_some(())
        });
    }

    pub(crate) fn tap(&self, pull: Option<&str>) {
        self.http
            .post("/v1/lanes/1/tap", json!({ "card": "card", "pull": pull }));
    }

    pub(crate) fn open_fuel(&self) -> String {
        let open = self.http.expect(
            "/v1/lanes/1/fuel",
            json!({ "order": "F", "pin": PIN }),
            200,
            json!({ "status": "open" }),
        );
        assert_eq!(open["fuel"]["most_fen"], 50_000);
        format!("/v1/fuel/{}", open["id"].as_str().unwrap())
    }
}
