//! `skep rekey`.

use anyhow::Result;
use skep_coding::Overlay;
use skep_protocol::Rekeyed;

use crate::units::count_irregular;
use crate::{Global, input, output};

#[derive(clap::Args)]
pub struct Args {
    /// Shut these members out and forget them, by their overlays as `skep peers` lists them
    #[arg(long, value_name = "OVERLAY", num_args = 1.., value_parser = input::pasted::<Overlay>)]
    without: Vec<Overlay>,
    /// Go on although data may be lost, or a member says that it is changing the secret too
    #[arg(long)]
    force: bool,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let client = global.client()?;
    let reply = output::waiting("Changing the secret", client.rekey(&args.without, args.force)).await?;
    output::result(global.json, &reply, [reply.ticket.clone()])?;
    notes(&reply.outcome).iter().for_each(|note| output::note_unless(global.json, note));
    Ok(())
}

fn notes(outcome: &Rekeyed) -> Vec<String> {
    let members = count_irregular(outcome.members.len(), "member has", "members have");
    let older = if outcome.missed.is_empty() { "admit nobody" } else { "still open the members that missed it" };
    let mut notes = vec![format!("{members} the new secret, and older tickets {older}. Keep this one secret.")];
    notes.extend(outcome.excluded.iter().map(|overlay| format!("{overlay} is shut out and forgotten.")));
    notes.extend(outcome.missed.iter().map(|overlay| format!("warning: {overlay} did not get the new secret.")));
    if outcome.light_nodes > 0 {
        let light_nodes = count_irregular(outcome.light_nodes, "light node was", "light nodes were");
        notes.push(format!("warning: {light_nodes} cut off, since light nodes are not given the secret."));
    }
    if !outcome.missed.is_empty() || outcome.light_nodes > 0 {
        notes.push("Start each of those once with `skep start --join TICKET`. It keeps its data.".into());
    }
    if !outcome.excluded.is_empty() {
        notes.push("Pairing is separate: if a paired device is among them, run `skep device unpair` too.".into());
    }
    notes
}
