//! `skep ls REF`.

use std::ffi::OsStr;

use anyhow::{Result, bail};
use serde_json::json;
use skep_protocol::ReadOptions;

use crate::contents::{Contents, Location};
use crate::folder::shown;
use crate::{Global, output, units};

/// One long type would widen every row.
const MAX_TYPE_CHARS: usize = 80;

pub async fn run(location: &OsStr, global: &Global) -> Result<()> {
    let Location { reference, path } = Location::parse(location)?;
    let client = global.client()?;
    let path = path.unwrap_or_default();
    let options = ReadOptions::default();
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
            let media_type = file.content_type.split(';').next().filter(|media_type| !media_type.is_empty());
            let media_type = media_type.unwrap_or("-").chars().take(MAX_TYPE_CHARS).collect();
            vec![file.size.map_or("unreadable".into(), units::size), media_type, shown(&file.path)]
        });
        output::result(false, &(), output::headed_table(&["SIZE", "TYPE", "PATH"], rows))?;
        let files = units::count(contents.files.len(), "file");
        output::note(&format!("{files}, {}.", units::size(contents.size())));
    }
    if !contents.gaps.is_empty() {
        bail!("some files cannot be listed: {}", contents.gaps.join("\n"));
    }
    Ok(())
}
