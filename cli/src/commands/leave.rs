//! `skep leave`.

use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use serde_json::json;
use skep_client::{Client, Contact};
use skep_testnet::process::wait_for_exit;
use tokio::time::{Instant, sleep};

use crate::units::count;
use crate::{Global, output};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const STOP_DEADLINE: Duration = Duration::from_secs(30);

pub async fn run(global: &Global) -> Result<()> {
    let client = global.client()?;
    let local = Contact::read(&global.data_dir()?).ok().filter(|contact| contact.api == client.api());
    // Warnings come first, while Ctrl-C can still keep the node a member.
    let warnings = warnings(&client).await?;
    warnings.iter().for_each(|warning| output::note_unless(global.json, &format!("warning: {warning}")));
    let bar = output::item_progress("Handing over", "chunks {eta}", 0);
    let progress = output::refreshing(bar, client.leave(), async |bar| show_progress(&client, bar).await).await?;
    let stopped = match local {
        Some(contact) => wait_for_exit(contact.pid).await.map(|()| true)?,
        None => stops_answering(&client).await,
    };
    let mut summary = json!(progress);
    summary["stopped"] = stopped.into();
    summary["warnings"] = warnings.into();
    let line = format!(
        "The node has left and {}. It held {}, each now on {}.",
        if stopped { "stopped" } else { "is stopping" },
        count(progress.chunks_done, "chunk"),
        count(progress.copies, "other node"),
    );
    output::result(global.json, &summary, [line])
}

async fn warnings(client: &Client) -> Result<Vec<String>> {
    let peer = client.status().await?.peer;
    let uploads = client.uploads().await?.len();
    let others = peer.known_members.saturating_sub(usize::from(!peer.light));
    let mut warnings = Vec::new();
    if uploads > 0 && others > 0 {
        warnings.push(format!(
            "this node has {} of its own, which no other node can remove. To `skep rm` any later, keep its data \
             directory and start it again.",
            count(uploads, "upload"),
        ));
    }
    if !peer.light && (1..peer.copies).contains(&others) {
        warnings.push(format!(
            "only {} will remain, too few for {} copies of each chunk. Add a node with `skep invite`.",
            count(others, "member"),
            peer.copies,
        ));
    }
    Ok(warnings)
}

async fn show_progress(client: &Client, bar: &ProgressBar) {
    // The request to leave reports a node that has died.
    if let Some(progress) = client.status().await.ok().and_then(|status| status.peer.leaving) {
        bar.set_length(progress.chunks_total);
        bar.set_position(progress.chunks_done);
    }
}

/// All that can be seen of a node on another machine is its API.
async fn stops_answering(client: &Client) -> bool {
    let deadline = Instant::now() + STOP_DEADLINE;
    while client.status().await.is_ok() {
        if Instant::now() > deadline {
            return false;
        }
        sleep(POLL_INTERVAL).await;
    }
    true
}
