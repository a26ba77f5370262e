use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use skep_node::{Contact, ContactError, Node, StartError};
use tempfile::TempDir;

use crate::support::{TestNode, config, refusal, sample};

#[tokio::test]
async fn a_restart_keeps_the_identity_the_data_and_the_ports() {
    let node = TestNode::start().await;
    let data = sample(50_000);
    let path = node.upload(&[], &data).await;
    let overlay = node.node.overlay();
    let ticket = node.node.ticket().to_string();
    let contact = Contact::read(node.dir.path()).unwrap();
    assert_eq!((&contact.api, contact.pid), (&node.node.api_url(), std::process::id()));
    assert_eq!(node.status().await["copies"], 3);
    for file in ["identity.json", "network.json", "contact.json"] {
        assert_eq!(fs::metadata(node.dir.path().join(file)).unwrap().permissions().mode() & 0o777, 0o600);
    }

    let dir = node.stop().await;
    assert!(!dir.path().join("contact.json").exists());
    let node = TestNode::in_dir(dir, |_| {}).await;
    assert_eq!((node.node.overlay(), node.node.ticket().to_string()), (overlay, ticket));
    assert_eq!(node.node.api_url(), contact.api);
    assert_ne!(Contact::read(node.dir.path()).unwrap().token, contact.token);
    assert!(node.download(&path).await == data);
}

#[tokio::test]
async fn a_taken_port_is_an_error_only_if_the_user_named_it() {
    let node = TestNode::start().await;
    let api = node.node.api_url();
    let listen = node.status().await["listen"][0].as_str().unwrap().to_owned();
    let dir = node.stop().await;
    let api_squatter = TcpListener::bind(api.trim_start_matches("http://")).unwrap();
    let _peer_squatter = TcpListener::bind(format!("127.0.0.1:{}", listen.split('/').nth(4).unwrap())).unwrap();

    let error = refusal(dir.path(), |config| config.api = api_squatter.local_addr().ok()).await;
    assert!(matches!(error, StartError::ApiPortTaken(_)), "{error}");
    let error = refusal(dir.path(), |config| config.listen = vec![listen.parse().unwrap()]).await;
    assert!(matches!(error, StartError::Listen(_)) && error.to_string().contains("in use"), "{error}");

    let node = TestNode::in_dir(dir, |_| {}).await;
    assert_ne!(node.node.api_url(), api);
    assert_ne!(node.status().await["listen"][0], listen);
}

#[tokio::test]
async fn a_directory_in_use_names_its_holder_and_is_left_alone() {
    let node = TestNode::start().await;
    let error = refusal(node.dir.path(), |_| {}).await;
    assert!(error.to_string().contains(&format!("in use by pid {}", std::process::id())), "{error}");
    assert_eq!(Contact::read(node.dir.path()).unwrap().api, node.node.api_url());
}

#[tokio::test]
async fn directories_that_are_not_this_releases_are_refused_untouched() {
    for (file, text, message) in [
        ("notes.txt", "mine", "is not a Skep data directory"),
        ("version", "1.2.3", "is not a Skep data directory"),
        ("version", "skep 2\n", "has the format \"skep 2\""),
    ] {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join(file), text).unwrap();
        let error = refusal(dir.path(), |_| {}).await;
        assert!(error.to_string().contains(message), "{error}");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
        assert!(matches!(refusal(&dir.path().join(file), |_| {}).await, StartError::File { .. }));
    }
}

#[tokio::test]
async fn a_damaged_identity_is_never_replaced() {
    let dir = TestNode::start().await.stop().await;
    let identity = dir.path().join("identity.json");
    fs::write(&identity, "{\"key\": \"12").unwrap();
    assert!(matches!(refusal(dir.path(), |_| {}).await, StartError::Damaged { .. }));
    fs::remove_file(&identity).unwrap();
    assert!(matches!(refusal(dir.path(), |_| {}).await, StartError::Damaged { .. }));
    assert!(!identity.exists());
}

#[tokio::test]
async fn a_member_that_lost_its_network_file_does_not_found_another() {
    let node = TestNode::start().await;
    node.upload(&[], b"precious").await;
    let overlay = node.node.overlay();
    let ticket = node.node.ticket();
    let dir = node.stop().await;
    let network = dir.path().join("network.json");
    let backup = fs::read(&network).unwrap();
    fs::remove_file(&network).unwrap();
    assert!(matches!(refusal(dir.path(), |_| {}).await, StartError::Damaged { .. }));
    fs::write(&network, backup).unwrap();
    assert_eq!(TestNode::in_dir(dir, |config| config.join = Some(ticket)).await.node.overlay(), overlay);
}

#[tokio::test]
async fn impossible_settings_are_refused_before_anything_is_written() {
    let parent = TempDir::new().unwrap();
    let dir = parent.path().join("node");
    for error in [
        refusal(&dir, |config| config.copies = Some(0)).await,
        refusal(&dir, |config| config.copies = Some(17)).await,
        refusal(&dir, |config| config.grace = Some(std::time::Duration::MAX)).await,
        refusal(&dir, |config| config.prefix = "1".repeat(25).parse().ok()).await,
        refusal(&dir, |config| config.allowed_origins = vec!["app.example".into()]).await,
    ] {
        assert!(matches!(error, StartError::Setting(_)), "{error}");
    }
    assert!(!dir.exists());
}

#[tokio::test]
async fn the_contact_of_a_killed_node_is_not_believed() {
    let node = TestNode::start().await;
    let file = node.dir.path().join("contact.json");
    let stale = fs::read(&file).unwrap();
    let dir = node.stop().await;
    fs::write(&file, stale).unwrap();
    assert!(matches!(Contact::read(dir.path()), Err(ContactError::NotRunning(_))));
    assert!(matches!(Contact::read(&dir.path().join("none")), Err(ContactError::NotRunning(_))));

    let lock = File::open(dir.path().join("lock")).unwrap();
    lock.lock().unwrap();
    fs::write(dir.path().join("lock"), "1\n").unwrap();
    assert!(matches!(Contact::read(dir.path()), Err(ContactError::NotReady(_))));
}

#[test]
fn clients_that_look_for_a_node_do_not_keep_it_from_starting() {
    let dir = TempDir::new().unwrap();
    let restarts = async {
        for _ in 0..5 {
            Node::start(config(dir.path())).await?.shutdown().await;
        }
        Ok::<(), StartError>(())
    };
    std::thread::scope(|scope| {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let starter = scope.spawn(move || runtime.block_on(restarts));
        while !starter.is_finished() {
            let _ = Contact::read(dir.path());
        }
        starter.join().unwrap().unwrap();
    });
}
