//! `skep dashboard`.

use std::fs::{File, TryLockError};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::json;
use skep_testnet::dashboard::{Dashboard, Subject};
use skep_testnet::process::Testnet;
use tokio::time::{sleep, timeout};

use crate::interrupt::Interrupt;
use crate::{Global, output};

/// Locked by the process that serves the dashboard, and holds its link.
const LINK_FILE: &str = "dashboard.link";
const START_DEADLINE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Args {
    /// Show the whole testnet in this directory
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The port on 127.0.0.1 [default: any free one]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
    /// Serve until Ctrl-C, and not in the background until the node or testnet stops
    #[arg(long)]
    foreground: bool,
    /// Serve only if no other dashboard does
    #[arg(long, hide = true)]
    sole: bool,
}

pub async fn run(args: Args, global: &Global, interrupt: &mut Interrupt) -> Result<()> {
    let program = std::env::current_exe().context("cannot find this program")?;
    let (subject, link_dir) = find_subject(&args, global, &program).await?;
    let link = match link_dir {
        Some(link_dir) if !args.foreground => interrupt.or(detach(&program, &subject, &link_dir, args.port)).await?,
        link_dir => {
            return match link_dir.as_deref().map(lock_link_file).transpose()?.flatten() {
                None if args.sole => Ok(()),
                file => serve(subject, file, args.port, global.json, interrupt).await,
            };
        }
    };
    print(&link, global.json)
}

fn print(link: &str, json: bool) -> Result<()> {
    output::result(json, &json!({ "url": link }), [link.into()])
}

/// What to show, and its directory if it has one here. A testnet's node stands for the whole testnet.
async fn find_subject(args: &Args, global: &Global, program: &Path) -> Result<(Subject, Option<PathBuf>)> {
    if let Some(dir) = &args.dir {
        let testnet = Testnet::new(dir, program)?;
        if !testnet.status()?.iter().any(|node| node.running) {
            bail!("no node of the testnet in {dir:?} is running: start it with `skep testnet up`");
        }
        return Ok((Subject::Testnet(testnet), Some(std::path::absolute(dir)?)));
    }
    let client = global.client()?;
    client.status().await?;
    if global.api.is_some() {
        return Ok((Subject::Remote(client), None));
    }
    let dir = global.data_dir()?.canonicalize()?;
    let parent = dir.parent().unwrap_or(&dir).to_owned();
    let testnet = Testnet::new(&parent, program)?;
    let is_member = testnet.status().is_ok_and(|nodes| nodes.iter().any(|node| node.data_dir == dir));
    Ok(if is_member { (Subject::Testnet(testnet), Some(parent)) } else { (Subject::Local(dir.clone()), Some(dir)) })
}

/// The link file, locked, unless a dashboard has it.
fn lock_link_file(link_dir: &Path) -> Result<Option<File>> {
    let path = link_dir.join(LINK_FILE);
    let file = File::options().create(true).append(true).mode(0o600).open(&path);
    let file = file.with_context(|| format!("cannot write {path:?}; run this as the user who started the node"))?;
    match file.try_lock() {
        Ok(()) => file.set_len(0).map(|()| Some(file)).context("cannot clear the dashboard's old link"),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error).context("cannot lock the dashboard's link"),
    }
}

async fn serve(
    subject: Subject,
    mut file: Option<File>,
    port: u16,
    json: bool,
    interrupt: &mut Interrupt,
) -> Result<()> {
    let dashboard = Dashboard::start(subject, port).await;
    let dashboard = dashboard.with_context(|| format!("cannot serve on port {port}; choose another with --port"))?;
    if let Some(file) = &mut file {
        writeln!(file, "{}", dashboard.link()).context("cannot save the dashboard's link")?;
    }
    print(&dashboard.link(), json)?;
    tokio::select! {
        () = interrupt.wait() => Ok(()),
        () = dashboard.subject_gone() => Ok(()),
    }
}

/// The link of the dashboard that runs for `link_dir`, which is started if there is none.
async fn detach(program: &Path, subject: &Subject, link_dir: &Path, port: u16) -> Result<String> {
    let mut child = None;
    if lock_link_file(link_dir)?.is_some() {
        let mut command = Command::new(program);
        command.args(["dashboard", "--foreground", "--sole", "--port", &port.to_string()]);
        command.arg(if matches!(subject, Subject::Testnet(_)) { "--dir" } else { "--data-dir" }).arg(link_dir);
        // In a group of its own, it does not get the terminal's Ctrl-C or hangup.
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).process_group(0).current_dir("/");
        child = Some(command.spawn().context("cannot start the dashboard")?);
    }
    let saved = async {
        loop {
            if let Some(link) = skep_node::read_text(&link_dir.join(LINK_FILE))?.strip_suffix('\n') {
                return Ok(link.to_owned());
            }
            let has_failed = |child: &mut Child| matches!(child.try_wait(), Ok(Some(status)) if !status.success());
            if let Some(mut ended) = child.take_if(has_failed) {
                let words = ended.stderr.take().map(std::io::read_to_string).transpose()?.unwrap_or_default();
                bail!("the dashboard did not start: {}", words.trim().trim_start_matches("error: "));
            }
            sleep(Duration::from_millis(10)).await;
        }
    };
    let saved = timeout(START_DEADLINE, saved).await;
    let link: String = saved
        .inspect_err(|_| drop(child.as_mut().map(Child::kill)))
        .context("the dashboard did not start in time")??;
    if port != 0 && !link.contains(&format!(":{port}/")) {
        bail!("a dashboard is running on another port already; leave out --port, or add --foreground for a second one");
    }
    Ok(link)
}
