//! Headless Chromium, driven through WebDriver.

use std::net::{SocketAddr, TcpListener};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use sss_tests::{Process, eventually, http};

pub struct Browser {
    address: SocketAddr,
    session: String,
    _driver: Process,
}

impl Browser {
    pub fn open(page: SocketAddr) -> Self {
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let driver = Process::spawn(
            Command::new("chromedriver")
                .arg(format!("--port={}", address.port()))
                .stdout(Stdio::null()),
        );
        let mut flags = vec![
            "--headless",
            "--window-size=1360,900",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
        ];
        flags.extend(
            rustix::process::geteuid()
                .is_root()
                .then_some("--no-sandbox"),
        );
        let wanted = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "WARNING"}});
        eventually("the driver listens", || {
            std::net::TcpStream::connect(address).is_ok()
        });
        let mut browser = Self {
            address,
            session: String::new(),
            _driver: driver,
        };
        browser.session = format!(
            "/{}",
            browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}))["sessionId"]
                .as_str()
                .unwrap()
        );
        browser.post("/url", json!({"url": format!("http://{page}/")}));
        browser
    }

    /// The text of each element that `selector` finds.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])].map((element) => element.textContent)";
        serde_json::from_value(self.run(script, json!([selector]))).unwrap()
    }

    /// The `name` attribute of each element that `selector` finds.
    pub fn attributes(&self, selector: &str, name: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])].map((element) => element.getAttribute(arguments[1]))";
        serde_json::from_value(self.run(script, json!([selector, name]))).unwrap()
    }

    /// Gives a field a value. Typing into one for a date depends on the browser's language.
    pub fn set(&self, selector: &str, value: &str) {
        let script = "const field = document.querySelector(arguments[0]); field.value = arguments[1]; field.dispatchEvent(new Event('input'))";
        self.run(script, json!([selector, value]));
    }

    pub fn run(&self, script: &str, arguments: Value) -> Value {
        self.post(
            "/execute/sync",
            json!({"script": script, "args": arguments}),
        )
    }

    pub fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.element(selector)), json!({}));
    }

    pub fn type_into(&self, selector: &str, text: &str) {
        self.post(
            &format!("{}/value", self.element(selector)),
            json!({"text": text}),
        );
    }

    /// Errors of scripts, and whatever the page was not allowed or able to load.
    pub fn complaints(&self) -> Value {
        self.post("/se/log", json!({"type": "browser"}))
    }

    fn element(&self, selector: &str) -> String {
        let found = self.post(
            "/element",
            json!({"using": "css selector", "value": selector}),
        );
        format!(
            "/element/{}",
            found
                .as_object()
                .unwrap()
                .values()
                .next()
                .unwrap()
                .as_str()
                .unwrap()
        )
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let (status, answer) = http(
            self.address,
            &format!("POST /session{}{path}", self.session),
            &body.to_string(),
        );
        assert_eq!(status, 200, "{answer}");
        serde_json::from_str::<Value>(&answer).unwrap()["value"].take()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        http(
            self.address,
            &format!("DELETE /session{}", self.session),
            "",
        );
    }
}
