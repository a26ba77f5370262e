//! The commands that ask a running node about itself and its network.

use anyhow::Result;
use serde_json::json;
use skep_client::Contact;
use skep_client::api::{LinkedPeer, Route};
use skep_coding::Overlay;
use skep_protocol::Healing;
use skep_testnet::process::wait_for_exit;

use crate::{Global, output, units};

pub async fn stop(global: &Global) -> Result<()> {
    let client = global.client()?;
    let local = Contact::read(&global.data_dir()?).ok().filter(|contact| contact.api == client.api());
    client.stop().await?;
    let line = match &local {
        Some(contact) => wait_for_exit(contact.pid).await.map(|()| "The node has stopped.")?,
        None => "The node is stopping.",
    };
    output::result(global.json, &json!({ "stopped": local.is_some() }), [line.into()])
}

pub async fn invite(global: &Global) -> Result<()> {
    let invite = global.client()?.advised_invite().await?;
    output::result(global.json, &invite, [invite.ticket.clone()])?;
    if !global.json {
        output::note("On the other machine, run `skep start --join TICKET`. Keep the ticket secret: it admits anyone.");
        invite.warning.iter().for_each(|warning| output::note(&format!("warning: {warning}")));
    }
    Ok(())
}

pub async fn status(global: &Global) -> Result<()> {
    let status = global.client()?.status().await?;
    let peer = &status.peer;
    let store = status.peer.store;
    let mut stored = format!("{}, {}", units::count(store.chunks, "chunk"), units::size(store.used_bytes));
    if let Some(capacity) = store.capacity_bytes {
        stored += &format!(" of {}", units::size(capacity));
    }
    if store.full {
        stored += " (full)";
    }
    let copies = units::count_irregular(peer.copies, "copy", "copies");
    let state = match peer.leaving {
        Some(leaving) => format!("leaving, {} of {} chunks handed over", leaving.chunks_done, leaving.chunks_total),
        None => peer.trouble().unwrap_or(if peer.ready { "ready" } else { "connecting" }).into(),
    };
    let sync = match (peer.in_sync, store.full) {
        (false, _) if peer.twin.is_some() => "unknown, since its peers take another node for it",
        (false, _) if peer.cut_off => "unknown, since it can reach no other member",
        (false, _) if peer.disk.is_some() => "stopped until its disk works again",
        _ if peer.light => "a light node, which stores nothing for others",
        (true, _) => "in sync with its neighbours",
        (false, true) => "full, so other nodes keep part of its share",
        (false, false) => "catching up with its neighbours",
    };
    let Healing { chunks_pulled, chunks_handed_over, chunks_dropped, chunks_repaired, chunks_scrubbed, .. } =
        peer.healing;
    let healing = format!(
        "{chunks_pulled} pulled, {chunks_handed_over} handed over, {chunks_dropped} dropped, {chunks_repaired} repaired"
    );
    let mut disk = format!("{chunks_scrubbed} scrubbed, {} found damaged", store.damaged_chunks);
    if peer.disk_errors > 0 {
        disk += &format!(", {}", units::count(peer.disk_errors, "error"));
    }
    let mut rows = vec![
        ("state", state),
        ("overlay", peer.overlay.to_string()),
        ("network", format!("{}, with {copies} of each chunk", peer.network_id)),
        ("members", format!("{} known{}", peer.known_members, if peer.light { "" } else { ", counting this node" })),
        ("peers", format!("{} connected, neighbourhood depth {}", peer.connected_peers, peer.depth)),
        ("stored", stored),
        ("sync", sync.into()),
        ("healing", healing),
        ("disk", disk),
        ("cached", units::count(peer.cached_chunks, "chunk")),
        ("api", status.api.clone()),
    ];
    rows.extend(peer.warnings.iter().map(|warning| ("warning", warning.clone())));
    rows.extend(status.secret_state.advice().map(|advice| ("warning", advice.into())));
    rows.extend(status.listen.iter().map(|address| ("listen", address.clone())));
    rows.push(("kernels", format!("keccak {}, field {}", status.keccak_kernel, status.field_kernel)));
    rows.push(("version", status.version.clone()));
    output::result(global.json, &status, output::facts(rows))
}

pub async fn peers(global: &Global) -> Result<()> {
    let list = global.client()?.linked_peers().await?;
    if list.peers.is_empty() && !global.json {
        output::note("This node knows no other. Add one with `skep invite`.");
        return Ok(());
    }
    let heading = ["OVERLAY", "PROXIMITY", "STATE", "NEIGHBOUR", "ADDRESS", "ROUTE", "ROUND TRIP"];
    output::result(global.json, &list, output::headed_table(&heading, list.peers.iter().map(peer_row)))
}

fn peer_row(linked: &LinkedPeer) -> Vec<String> {
    let peer = &linked.entry;
    let route = linked.route.map_or("", |route| if route == Route::Relayed { "relayed" } else { "direct" });
    let round_trip = linked.round_trip_ms.map(|ms| format!("{ms:.0$} ms", usize::from(ms < 10.0))).unwrap_or_default();
    let state = match (peer.connected, peer.down_secs) {
        (true, _) if linked.twin => "duplicate identity".into(),
        (true, _) => linked.disk.map_or("connected".into(), |ailment| format!("disk {ailment}")),
        (false, Some(seconds)) => format!("down for {}", units::duration(seconds)),
        (false, None) => "known".into(),
    };
    let neighbour = if peer.neighbour { "yes" } else { "no" };
    let address = peer.addresses.first().cloned().unwrap_or_default();
    let proximity = peer.proximity.to_string();
    vec![peer.overlay.to_string(), proximity, state, neighbour.into(), address, route.into(), round_trip]
}

pub async fn forget(overlay: Overlay, global: &Global) -> Result<()> {
    global.client()?.forget(overlay).await?;
    output::result(global.json, &json!({ "forgotten": overlay }), [format!("{overlay} is no longer a member.")])
}
