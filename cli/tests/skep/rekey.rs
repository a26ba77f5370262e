use serde_json::{Value, json};

use crate::netns::has_lab;
use crate::support::{LOOPBACK, Process, Sandbox, assert_mentions, on, text, wait_until};

fn start(sandbox: &Sandbox, dir: &str, ticket: &str) -> Process {
    sandbox.start(&format!("{LOOPBACK} --data-dir {dir} --join {ticket}")).0
}

fn status(sandbox: &Sandbox, dir: &str) -> Value {
    sandbox.json(&format!("status --data-dir {dir}"))
}

fn overlay(sandbox: &Sandbox, dir: &str) -> String {
    status(sandbox, dir)["overlay"].as_str().unwrap().into()
}

/// Stops the node, and returns what it logged.
fn stop(mut node: Process) -> String {
    node.0.stdin.take();
    node.wait();
    std::io::read_to_string(node.0.stderr.take().unwrap()).unwrap()
}

#[test]
fn a_stolen_machine_is_shut_out_and_an_absent_one_takes_the_ticket() {
    let sandbox = Sandbox::new();
    let _founder = sandbox.start(LOOPBACK);
    let old = sandbox.line("invite");
    let [stays, absent, _stolen] = ["stays", "absent", "stolen"].map(|dir| start(&sandbox, dir, &old));
    let data = sandbox.file("file", 100_000, 1);
    let reference = sandbox.line("put file");
    let [absent_overlay, stolen_overlay] = ["absent", "stolen"].map(|dir| overlay(&sandbox, dir));
    drop(absent);

    let output = sandbox.run(&format!("rekey --without 0x{}", stolen_overlay.to_uppercase()));
    let new = text(&output.stdout).trim_end().to_owned();
    assert_eq!(new, sandbox.line("invite"));
    assert_mentions(&text(&output.stderr), &["2 members have", &format!("{absent_overlay} did not get")]);
    assert!(!text(&sandbox.run("peers").stdout).contains(&stolen_overlay));
    wait_until("the stolen node is refused", || status(&sandbox, "stolen")["secret_state"] == "superseded");
    assert_eq!(status(&sandbox, "stolen")["connected_peers"], 0);
    assert_mentions(&sandbox.error(&format!("start {LOOPBACK} --data-dir new --join {old}")), &["skep rekey"]);
    let _newcomer = start(&sandbox, "new", &sandbox.line("invite --data-dir stays"));

    // Killed, and started with the ticket that its service still has.
    drop(stays);
    let stays = start(&sandbox, "stays", &old);
    assert_eq!(status(&sandbox, "stays")["secret_state"], "current");
    assert_eq!(sandbox.run(&format!("get {reference} --data-dir stays")).stdout, data);
    assert_mentions(&stop(stays), &["the ticket is from before"]);

    let absent = start(&sandbox, "absent", &old);
    wait_until("the absent node is refused", || status(&sandbox, "absent")["secret_state"] == "superseded");
    assert_mentions(&text(&sandbox.run("status --data-dir absent").stdout), &["skep rekey", "--join TICKET"]);
    assert_eq!(stop(absent).matches("was changed by `skep rekey`").count(), 1);
    for ticket in [&new, &old] {
        let absent = start(&sandbox, "absent", ticket);
        wait_until("it is back", || status(&sandbox, "absent")["connected_peers"] == 2);
        assert_eq!(overlay(&sandbox, "absent"), absent_overlay);
        stop(absent);
    }
}

#[test]
fn it_refuses_to_lose_data_and_a_testnet_carries_on_afterwards() {
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--nodes 3 --copies 1");
    let members = net.run("status");
    sandbox.file("file", 300_000, 1);
    sandbox.run(&format!("put file {}", on(0)));
    let before = sandbox.line(&format!("invite {}", on(0)));
    let refusal = |without: &str| sandbox.error(&format!("rekey {} --without {without}", on(0)));
    assert_mentions(&refusal(&members[2].overlay.to_string()), &["data would be lost", "skep leave", "--force"]);
    assert_mentions(&refusal(&members[0].overlay.to_string()), &["is this node"]);
    assert_mentions(&refusal(&"7".repeat(64)), &["no member has", "7777"]);
    assert_eq!(sandbox.line(&format!("invite {}", on(0))), before);

    net.kill(&[1]);
    let rekeyed = sandbox.json(&format!("rekey {}", on(0)));
    assert_eq!(rekeyed["missed"], json!([members[1].overlay]));
    assert_eq!(rekeyed["ticket"], sandbox.line(&format!("invite {}", on(0))));
    for command in ["restart 1", "add", "restart 0 1 2 3"] {
        let others = net.run(command).len() - 1;
        wait_until("all are linked", || net.statuses().iter().all(|status| status.peer.connected_peers == others));
    }
    let forced =
        sandbox.json(&format!("rekey --force --without {} {} {}", members[1].overlay, members[2].overlay, on(3)));
    assert_eq!(forced["members"].as_array().unwrap().len(), 2);
    assert_eq!(forced["epoch"], 2);
}

#[test]
fn it_refuses_to_shut_out_the_only_relay_and_a_testnet_grows_on_the_side_that_stays() {
    if !has_lab() {
        return;
    }
    let sandbox = Sandbox::new();
    let net = sandbox.testnet("--site nat=none --site nat=symmetric,count=2");
    let are_linked = |nodes: &[usize]| {
        nodes.iter().all(|node| status(&sandbox, &format!("net/node-{node}"))["connected_peers"] == nodes.len() - 1)
    };
    wait_until("all are linked", || are_linked(&[0, 1, 2]));
    let members = net.run("status");
    let rekey = format!("rekey --without {} {}", members[0].overlay, on(1));
    assert_mentions(&sandbox.error(&rekey), &["only through", &members[2].overlay.to_string(), "--force"]);

    net.run("add --site nat=none");
    wait_until("the homes have a second relay", || {
        let listen = |node| status(&sandbox, &format!("net/node-{node}"))["listen"].to_string();
        are_linked(&[0, 1, 2, 3]) && (1..3).all(|node| listen(node).matches("p2p-circuit").count() == 2)
    });
    assert_eq!(sandbox.json(&rekey)["missed"], json!([]));
    net.run("add --site nat=none");
    wait_until("those that stay are linked", || are_linked(&[1, 2, 3, 4]));
}
