//! Commands through a real nginx: with the recipe in the docs, and with nginx's own defaults.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use serde_json::Value;
use skep_client::Contact;

use crate::support::{LOOPBACK, Process, Sandbox, assert_mentions, on, root_holder, skip, succeeded, text, wait_until};

const PAGE: &str = include_str!("../../../docs/proxy.md");
/// HTTP/1.0 to the node, with requests and replies buffered.
const DEFAULTS: &str =
    "server { listen PORT; gzip on; gzip_types *; gzip_min_length 0; location /skep/ { proxy_pass NODE/; MORE } }";

struct Nginx<'a> {
    sandbox: &'a Sandbox,
    _process: Process,
    url: String,
    token: String,
}

/// The first block of code on the page that has `words` in it.
fn block(words: &str) -> &'static str {
    PAGE.split("```").skip(1).step_by(2).find(|block| block.contains(words)).unwrap().split_once('\n').unwrap().1
}

impl<'a> Nginx<'a> {
    fn by_recipe(sandbox: &'a Sandbox, data_dir: &str) -> Option<Nginx<'a>> {
        let openssl = block("openssl req").split("SSL_CERT_FILE").next().unwrap().replace("nas.example", "localhost");
        let made = Command::new("sh").args(["-ec", &openssl]).current_dir(sandbox.path("")).output().unwrap();
        if made.status.code() == Some(127) {
            skip("`openssl` is not installed");
            return None;
        }
        succeeded("openssl", made);
        let server = block("proxy_pass").replace("443", "PORT").replace("http://127.0.0.1:1633", "NODE");
        Nginx::start(sandbox, data_dir, "https", &server.replace("/etc/nginx/", ""))
    }

    fn by_default(sandbox: &'a Sandbox, data_dir: &str, more: &str) -> Option<Nginx<'a>> {
        Nginx::start(sandbox, data_dir, "http", &DEFAULTS.replace("MORE", more))
    }

    fn start(sandbox: &'a Sandbox, data_dir: &str, scheme: &str, server: &str) -> Option<Nginx<'a>> {
        let contact = Contact::read(&sandbox.path(data_dir)).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let server = server.replace("PORT", &address.to_string()).replace("NODE", &contact.api);
        let spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path spool;"));
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {} {server} }}",
            spools.concat()
        );
        std::fs::write(sandbox.path("nginx.conf"), config).unwrap();
        let spawn = |program| {
            let mut command = Command::new(program);
            command.args(["-e", "nginx.log", "-c", "nginx.conf", "-p"]).arg(sandbox.path(""));
            command.stdin(Stdio::null()).spawn().ok()
        };
        let Some(mut process) = spawn("nginx").or_else(|| spawn("/usr/sbin/nginx")).map(Process) else {
            skip("`nginx` is not installed");
            return None;
        };
        wait_until("nginx listens", || {
            assert!(process.0.try_wait().unwrap().is_none(), "nginx has ended");
            TcpStream::connect(address).is_ok()
        });
        let url = format!("{scheme}://localhost:{}/skep", address.port());
        Some(Nginx { sandbox, _process: process, url, token: contact.token })
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = self.sandbox.command(&format!("{arguments} --api {}", self.url));
        command.env("SKEP_TOKEN", &self.token).env("SSL_CERT_FILE", "nas.crt");
        command
    }

    fn run(&self, arguments: &str) -> Vec<u8> {
        succeeded(arguments, self.command(arguments).output().unwrap()).stdout
    }

    fn line(&self, arguments: &str) -> String {
        text(&self.run(arguments)).trim_end().into()
    }
}

fn error(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{command:?}");
    text(&output.stderr)
}

fn use_every_kind_of_command(nginx: &Nginx) {
    let sandbox = nginx.sandbox;
    let data = sandbox.file("in", 2_500_000, 1);
    let reference = nginx.line("put in");
    let report: Value = serde_json::from_slice(&nginx.run(&format!("get {reference} -o out --json"))).unwrap();
    assert!(sandbox.read("out") == data && report["chunks_requested"].as_u64().unwrap() > 600, "{report}");
    assert_eq!(nginx.run(&format!("get {reference} --range 5000-5009")), data[5000..5010]);
    assert_mentions(&nginx.line("ls"), &[&reference]);
    for command in ["check", "repair"] {
        nginx.run(&format!("{command} {reference}"));
    }

    // An encrypted folder's files are asked for by path, which nginx decodes and encodes again.
    let names = ["sub/a b", "50%2F +&=#?", "é\n", "empty"];
    std::fs::create_dir_all(sandbox.path("tree/sub")).unwrap();
    let files = names.map(|name| sandbox.file(&format!("tree/{name}"), if name == "empty" { 0 } else { 9000 }, 2));
    let folder = nginx.line("put tree --encrypt");
    nginx.run(&format!("get {folder} -o copy"));
    assert!(names.map(|name| sandbox.read(&format!("copy/{name}"))) == files);
    assert_mentions(&nginx.line(&format!("ls {folder}/sub")), &["a b"]);

    let small = sandbox.file("small", 20_000, 3);
    let feed: Value = serde_json::from_slice(&nginx.run("feed publish news small --json")).unwrap();
    assert!(nginx.run(&format!("feed read {} news", feed["owner"].as_str().unwrap())) == small);

    let ledger = nginx.line("ledger create");
    nginx.run(&format!("ledger append {ledger} small"));
    assert!(nginx.run(&format!("ledger get {ledger} 0")) == small);
    nginx.run(&format!("ledger verify {ledger}"));

    nginx.run("drive put small /small");
    assert!(nginx.run("drive get /small") == small);
    assert_mentions(&nginx.line("drive ls"), &["small"]);

    // The digits must come while the reply is still open.
    let _other = sandbox.start(&format!("{LOOPBACK} --data-dir other --device-name other"));
    let address = sandbox.json("device list --data-dir other")["addresses"][0].as_str().unwrap().to_owned();
    let asker = nginx.command(&format!("device pair --json {address}")).stdin(Stdio::piped()).spawn().unwrap();
    let mut sides = [Process(asker), sandbox.spawn("device pair --json --data-dir other")];
    for side in &mut sides {
        assert!(side.json_line()["digits"].is_string());
        writeln!(side.0.stdin.as_mut().unwrap(), "y").unwrap();
    }
    assert!(sides.iter_mut().all(|side| side.wait().success()));

    let mut dashboard = Process(nginx.command("dashboard --json").spawn().unwrap());
    assert_mentions(dashboard.json_line()["url"].as_str().unwrap(), &["http://127.0.0.1:"]);
    for command in ["status", "peers", "invite", &format!("rm {reference}"), "stop"] {
        nginx.run(command);
    }
}

#[test]
fn every_kind_of_command_works_by_the_recipe() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let Some(nginx) = Nginx::by_recipe(&sandbox, "node") else { return };
    let absent = format!("get {}", "1".repeat(64));
    assert_mentions(&error(nginx.command(&absent).env_remove("SKEP_TOKEN")), &["token is missing"]);
    use_every_kind_of_command(&nginx);
}

#[test]
fn every_kind_of_command_works_through_a_proxy_that_buffers_and_speaks_http_1_0() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    let Some(nginx) = Nginx::by_default(&sandbox, "node", "client_max_body_size 0;") else { return };
    use_every_kind_of_command(&nginx);
}

#[test]
fn a_download_that_fails_halfway_gives_its_cause() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 2 --copies 1 --cache 0 --grace 1h");
    sandbox.file("in", 400_000, 1);
    let reference = sandbox.line(&format!("put in --level none {}", on(0)));
    let reader = root_holder(&net.run("status"), &reference);
    net.kill(&[1 - reader]);
    let Some(nginx) = Nginx::by_default(&sandbox, &format!("net/node-{reader}"), "") else { return };
    let failure = error(&mut nginx.command(&format!("get {reference} -o out --raw --json")));
    let failure: Value = serde_json::from_str(&failure).unwrap();
    assert_mentions(failure["error"].as_str().unwrap(), &[&format!("bytes {}-", failure["lost"]["start"])]);
    assert!(!sandbox.path("out").exists());
}

#[test]
fn a_proxy_s_own_errors_name_the_cause_and_the_next_step() {
    let sandbox = Sandbox::new();
    let (node, _) = sandbox.start(LOOPBACK);
    let ledger = sandbox.line("ledger create");
    let Some(mut nginx) = Nginx::by_default(&sandbox, "node", "proxy_read_timeout 1s;") else { return };
    sandbox.file("in", 20_000_000, 1);
    for command in ["put in", "drive put in /in", &format!("ledger append {ledger} in")] {
        assert_mentions(&error(&mut nginx.command(command)), &["proxy", "413", "client_max_body_size"]);
    }
    node.signal(rustix::process::Signal::STOP);
    assert_mentions(&error(&mut nginx.command("status")), &["proxy", "504", "proxy_read_timeout"]);
    drop(node);
    assert_mentions(&error(&mut nginx.command("status")), &["proxy", "502", "node is running"]);
    nginx.url += "x";
    assert_mentions(&error(&mut nginx.command("status")), &["404", "another path"]);
}

#[test]
fn certificates_are_checked_for_https_and_not_needed_for_http() {
    let sandbox = Sandbox::new();
    let (_node, api) = sandbox.start(LOOPBACK);
    let bare = |mut command: Command| {
        command.env("SSL_CERT_FILE", "/dev/null").env("SSL_CERT_DIR", sandbox.path("none"));
        command
    };
    succeeded("status", bare(sandbox.command("status")).output().unwrap());

    let Some(mut nginx) = Nginx::by_recipe(&sandbox, "node") else { return };
    assert_mentions(&error(nginx.command("status").env_remove("SSL_CERT_FILE")), &["securely", "SSL_CERT_FILE"]);
    assert_mentions(&error(&mut bare(nginx.command("status"))), &["securely", "SSL_CERT_FILE"]);
    nginx.url = nginx.url.replace("localhost", "127.0.0.1");
    assert_mentions(&error(&mut nginx.command("status")), &["securely", "subjectAltName"]);
    nginx.url = nginx.url.replace("https:", "http:");
    assert_mentions(&error(&mut nginx.command("status")), &["wants https://"]);
    nginx.url = api.replace("http:", "https:");
    assert_mentions(&error(&mut nginx.command("status")), &["try http://"]);
}
