//! `skep ls REF`.

use std::ffi::OsStr;

use anyhow::{Result, bail};
use serde_json::json;
use skep_protocol::ReadOptions;

use crate::contents::{Contents, Location};
use crate::folder::shown;
use crate::{Global, output, units};

pub async fn run(location: &OsStr, global: &Global) -> Result<()> {
    let (Location { reference, path }, client) = (Location::parse(location)?, global.client()?);
    let (path, options) = (path.unwrap_or_default(), ReadOptions::default());
    let contents = output::waiting("Listing", Contents::at(&client, reference, &path, &options)).await?;
    if global.json {
        let files = contents.files.iter().map(|file| {
            json!({
                "path": shown(&file.path), "size": file.size, "content_type": file.content_type,
                "reference": file.reference,
            })
        });
        output::result(true, &json!({ "files": files.collect::<Vec<_>>(), "unlisted": contents.gaps }), [])?;
    } else {
        let rows = contents.files.iter().map(|file| {
            let essence = file.content_type.split(';').next().filter(|essence| !essence.is_empty());
            // One long type would widen every row.
            let essence = essence.unwrap_or("-").chars().take(80).collect();
            vec![file.size.map_or("unreadable".into(), units::size), essence, shown(&file.path)]
        });
        let heading = ["SIZE", "TYPE", "PATH"].map(String::from).to_vec();
        output::result(false, &(), output::table([heading].into_iter().chain(rows)))?;
        let files = units::count(contents.files.len() as u64, "file", "files");
        output::note(&format!("{files}, {}.", units::size(contents.size())));
    }
    if !contents.gaps.is_empty() {
        bail!("some files cannot be listed: {}", contents.gaps.join("\n"));
    }
    Ok(())
}
