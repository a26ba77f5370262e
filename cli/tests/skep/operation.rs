//! Settings, logs, secrets and signals.

use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{LOOPBACK, Process, Sandbox, assert_mentions, text, wait_until};

fn start(sandbox: &Sandbox, arguments: &str, variables: &[(&str, &str)]) -> Process {
    let mut command = sandbox.command(format!("start --json --exit-with-stdin {arguments}").trim_end());
    if variables.iter().any(|(name, _)| *name == "SKEP_CONFIG") {
        command.env_remove("SKEP_DATA_DIR");
    }
    let log = std::fs::File::create(sandbox.path("log")).unwrap();
    let mut node = Process(command.envs(variables.to_vec()).stdin(Stdio::piped()).stderr(log).spawn().unwrap());
    node.json_line();
    node
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let sandbox = Sandbox::new();
    let file = "api = '127.0.0.1:0'\nlisten = '/ip4/127.0.0.1/tcp/0'\ncapacity = '1GB'\ndata_dir = 'kept'";
    std::fs::write(sandbox.path("skep.toml"), file).unwrap();
    for (arguments, variable, gigabytes) in [("", "", 1), ("", "2 GB", 2), ("--capacity 3GB", "2 GB", 3)] {
        let variables = [("SKEP_CONFIG", "skep.toml"), ("SKEP_TICKET", "")];
        let _node = start(&sandbox, arguments, &[&variables[..], &[("SKEP_CAPACITY", variable)]].concat());
        let status = sandbox.command("status --json").env_remove("SKEP_DATA_DIR").envs(variables).output().unwrap();
        let status: Value = serde_json::from_slice(&status.stdout).unwrap();
        assert_eq!(status["store"]["capacity_bytes"], gigabytes * 1_000_000_000u64);
    }
    assert_eq!(sandbox.list(""), ["kept", "log", "skep.toml"]);
    assert_eq!(sandbox.command("stop").env("SKEP_DATA_DIR", "").output().unwrap().status.code(), Some(2));
}

#[test]
fn a_testnet_ignores_the_settings_of_the_users_own_node() {
    let sandbox = Sandbox::new();
    let net = crate::support::Net(&sandbox);
    let variables = [("SKEP_LIGHT", "true"), ("SKEP_CAPACITY", "1MB"), ("SKEP_CONFIG", "missing")];
    assert!(
        sandbox.command("testnet up --detach --nodes 1 --dir net").envs(variables).output().unwrap().status.success()
    );
    assert_eq!(net.statuses()[0].peer.store.capacity_bytes, None);
}

#[test]
fn the_log_is_json_on_request_and_has_no_secret_and_sigterm_stops_cleanly() {
    let sandbox = Sandbox::new();
    let variables = [("SKEP_LOG_FORMAT", "json"), ("SKEP_LOG", "trace"), ("SKEP_CAPACTY", "1GB")];
    std::fs::create_dir(sandbox.path("node")).unwrap();
    let mut node = start(&sandbox, LOOPBACK, &variables);
    let ticket = sandbox.line("invite");
    let _other = sandbox.start(&format!("{LOOPBACK} --data-dir other --join {ticket}"));
    sandbox.file("file", 10_000, 1);
    let reference = sandbox.line("put file --encrypt");
    for command in ["get", "check", "repair", "rm"] {
        sandbox.run(&format!("{command} {reference}"));
    }
    let secret = |file: &str, field: &str| {
        assert_eq!(sandbox.path(file).metadata().unwrap().permissions().mode() & 0o077, 0, "{file}");
        serde_json::from_slice::<Value>(&sandbox.read(file)).unwrap()[field].as_str().unwrap().to_owned()
    };
    let files = [("node/contact.json", "token"), ("node/identity.json", "key"), ("node/network.json", "secret")];
    let secrets = files.map(|(file, field)| secret(file, field));
    for private in ["node", "node/notebook.redb"] {
        assert_eq!(sandbox.path(private).metadata().unwrap().permissions().mode() & 0o077, 0, "{private}");
    }

    node.signal(Signal::TERM);
    assert!(node.wait().success() && !sandbox.path("node/contact.json").exists());
    let log = text(&sandbox.read("log"));
    assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string()));
    assert_mentions(&log, &[r#""message":"uploaded""#, &reference[..64], "did you mean SKEP_CAPACITY?"]);
    assert!(secrets.iter().map(String::as_str).chain([&ticket, &reference[64..]]).all(|secret| !log.contains(secret)));
}

#[test]
fn references_and_tickets_survive_being_pasted() {
    let sandbox = Sandbox::new();
    let _node = sandbox.start(LOOPBACK);
    std::fs::create_dir(sandbox.path("folder")).unwrap();
    let data = sandbox.file("folder/A b", 100, 1);
    let pasted = |name: String| format!(" BZZ://0x{}\r\n  {} ", name[..40].to_uppercase(), &name[40..]);
    let run = |command: &str, argument: &str| {
        crate::support::succeeded(command, sandbox.command(command).arg(argument).output().unwrap()).stdout
    };
    let file = text(&run("put", "folder/A b"));
    let folder = sandbox.line("put folder");
    assert_eq!(run("get", &pasted(file.clone())), data);
    assert_eq!(run("get", &(pasted(folder.clone()) + "/A b")), data);
    assert_mentions(&text(&run("ls", &format!("bzz://{folder}/\n"))), &["A b"]);
    for command in ["check", "repair", "rm"] {
        run(command, &pasted(file.clone()));
    }
    let _joiner =
        start(&sandbox, &format!("{LOOPBACK} --data-dir other"), &[("SKEP_TICKET", &pasted(sandbox.line("invite")))]);
    assert_eq!(sandbox.json("status")["known_members"], 2);
}

#[test]
fn a_member_turns_light_only_after_leaving_and_then_stays_so() {
    let sandbox = Sandbox::new();
    let _founder = sandbox.start(&format!("{LOOPBACK} --data-dir founder"));
    drop(sandbox.start(&format!("{LOOPBACK} --join {}", sandbox.line("invite --data-dir founder"))));
    assert_mentions(&sandbox.error(&format!("start {LOOPBACK} --light")), &["`skep leave` first"]);
    let (mut member, _) = sandbox.start(LOOPBACK);
    std::thread::scope(|scope| {
        scope.spawn(|| member.wait());
        sandbox.run("leave");
    });
    for (option, is_light) in [(" --light", true), ("", true), (" --light=false", false)] {
        let _node = sandbox.start(&format!("{LOOPBACK}{option}"));
        assert_eq!(sandbox.json("status")["light"], is_light);
        assert_eq!(sandbox.json("status --data-dir founder")["known_members"], if is_light { 1 } else { 2 });
    }
}

#[test]
fn each_shell_gets_completions() {
    let sandbox = Sandbox::new();
    for shell in ["bash", "zsh", "fish"] {
        assert_mentions(&text(&sandbox.run(&format!("completions {shell}")).stdout), &["dashboard", "drive-cache"]);
    }
}

#[test]
fn a_dashboard_starts_once_and_ends_with_its_testnet() {
    let sandbox = Sandbox::new();
    assert_mentions(&sandbox.error("dashboard"), &["no node is running"]);
    let net = sandbox.testnet("--nodes 1");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    assert_mentions(
        &sandbox.error(&format!("dashboard --dir net --port {}", taken.local_addr().unwrap().port())),
        &["--port"],
    );
    let link = sandbox.line("dashboard --dir net");
    assert_eq!(sandbox.json("dashboard --data-dir net/node-0")["url"], link);
    assert_eq!(sandbox.path("net/dashboard.link").metadata().unwrap().permissions().mode() & 0o077, 0);
    assert_eq!(crate::support::processes_in(&sandbox.path("net")), 2);
    drop(net);
    wait_until("it has ended", || crate::support::processes_in(&sandbox.path("net")) == 0);
}
