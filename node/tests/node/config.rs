use std::fs;
use std::time::Duration;

use skep_node::{Config, ConfigError};
use tempfile::TempDir;

const SAMPLE: &str = r#"# A café's node
data_dir = "données"
api = "127.0.0.1:2000"
listen = ["/ip4/127.0.0.1/tcp/2001"]
copies = 2
capacity = "20GB"
cache = "1.5 MiB"
grace = "5m"
allowed_hosts = "nas.example"
allowed_origins = ["http://localhost:3000"]
"#;

fn load(bytes: impl AsRef<[u8]>) -> (Result<Config, ConfigError>, TempDir) {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("skep.toml"), bytes).unwrap();
    (Config::load(&dir.path().join("skep.toml")), dir)
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    for bytes in [SAMPLE.into(), windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let (config, dir) = load(bytes);
        let config = config.unwrap();
        assert_eq!(config.data_dir, dir.path().join("données"));
        assert_eq!(config.api, "127.0.0.1:2000".parse().ok());
        assert_eq!(config.listen, ["/ip4/127.0.0.1/tcp/2001".parse().unwrap()]);
        assert_eq!((config.capacity_bytes, config.cache_bytes), (Some(20_000_000_000), Some(3 << 19)));
        assert_eq!((config.copies, config.grace), (Some(2), Some(Duration::from_secs(300))));
        assert_eq!([config.allowed_hosts, config.allowed_origins], [["nas.example"], ["http://localhost:3000"]]);
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (line, message) in [
        ("lan = \"yes\"", "expected true or false"),
        ("capacty = \"1GB\"", "unknown key `capacty`; did you mean `capacity`?"),
        ("Drive-Cache = 1", "did you mean `drive_cache`?"),
        ("allow_host = \"a\"", "did you mean `allowed_hosts`?"),
        ("ticket = \"a\"", "did you mean `join`?"),
        ("zzz = 1", "the keys are data_dir, api"),
        ("[node]", "unknown table `node`"),
        ("transfer = \"udp\"", "choose auto, stream or coded"),
        ("capacity = \"1,5GB\"", "is not a size"),
        ("capacity = -1", "is not a size"),
        ("grace = 5", "is not a duration"),
        ("grace = \"18446744073709551615s 1000000000ns\"", "is not a duration"),
        ("copies = 0", "from 1 to 16"),
        ("api = \"1633\"", "is not an address"),
        ("listen = [\"127.0.0.1:1634\"]", "is not a multiaddr"),
        ("join = \"skep1abc\"", "cut short"),
        ("allowed_hosts = [\"http://nas.example\"]", "is not a host"),
        ("data_dir = 3", "expected text"),
        ("cache = 20GB", "line 3"),
    ] {
        let error = load(format!("# settings\r\n\n{line}\n")).0.unwrap_err().to_string();
        assert!(error.contains("line 3: ") && error.contains(message), "{error}");
    }
}

#[test]
fn files_that_are_not_configurations_are_refused() {
    for (bytes, message) in [(vec![b'#'; (1 << 20) + 1], "too large"), (b"# caf\xe9".to_vec(), "not UTF-8")] {
        let error = load(bytes).0.unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}
