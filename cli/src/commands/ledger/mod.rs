//! `skep ledger`.

mod append;
mod evidence;
mod get;
mod import;
mod keep;
pub mod names;
mod status;
mod verify;

use anyhow::Result;
use serde_json::json;
use skep_protocol::ledger::{LedgerId, Shape};

use crate::{Global, output, units};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an empty log that this node owns, and print its id
    Create(ShapeArgs),
    /// Make or extend a ledger of Bitcoin blocks, and print its id; scripts and difficulty adjustments are not checked
    Import(import::Args),
    /// Add one block for each file to a ledger that this node owns
    Append(append::Args),
    /// Allow appends although some followers have been silent since this node started; an old copy may then fork
    Unlock(LedgerArg),
    /// Check every block, now and as it comes, and keep a part of each
    Follow(keep::Follow),
    /// Read one block
    Get(get::Args),
    /// Read and check the whole chain, and name the followers that lie
    Verify(LedgerArg),
    /// Keep fewer fragments, and give the disk space back
    Shrink(keep::Shrink),
    /// Show a ledger's height, its disk use and how many followers it can lose
    Status {
        /// The ledger [default: all that this node follows]
        #[arg(value_parser = names::parse::<LedgerId>)]
        id: Option<LedgerId>,
    },
    /// Print the signed evidence against liars, or check another node's
    Evidence(evidence::Args),
}

#[derive(clap::Args)]
pub struct LedgerArg {
    /// The ledger, as `create` or `import` printed it
    #[arg(value_parser = names::parse::<LedgerId>)]
    id: LedgerId,
}

#[derive(clap::Args)]
pub struct ShapeArgs {
    /// How many fragments give a group back: 1 to 128, and fixed for the ledger
    #[arg(long, default_value_t = Shape::default().k())]
    k: usize,
    /// How many bytes of the chain are coded together, like 64kB or 1MB; fixed for the ledger
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size, default_value_t = Shape::default().group_bytes())]
    group_size: u64,
}

impl ShapeArgs {
    fn shape(&self) -> Result<Shape> {
        Ok(Shape::new(self.k, self.group_size)?)
    }
}

pub async fn run(command: Command, global: &Global) -> Result<()> {
    let client = &global.client()?;
    let json = global.json;
    match command {
        Command::Create(args) => {
            let id = client.create_ledger(args.shape()?, None).await?;
            output::result(json, &json!({ "id": id }), [id.to_string()])
        }
        Command::Import(args) => import::run(args, client, json).await,
        Command::Append(args) => append::run(args, client, json).await,
        Command::Unlock(LedgerArg { id }) => {
            output::waiting("Asking the followers", client.unlock_ledger(id)).await?;
            output::result(json, &json!({ "unlocked": true }), ["This node can append to the ledger.".to_owned()])
        }
        Command::Follow(args) => keep::follow(args, client, json).await,
        Command::Get(args) => get::run(args, client, json).await,
        Command::Verify(LedgerArg { id }) => verify::run(id, client, json).await,
        Command::Shrink(args) => keep::shrink(args, client, json).await,
        Command::Status { id } => status::run(id, client, json).await,
        Command::Evidence(args) => evidence::run(args, client, json).await,
    }
}
