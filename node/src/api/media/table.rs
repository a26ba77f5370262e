//! Media types by file extension. The table is our own because it must have Bee's spellings, and never change.

use super::{BINARY, HTML, TEXT, XML};

/// The media type that a tar's file at `path` is given: by its extension in any case, and empty if that is unknown.
pub fn of_path(path: &[u8]) -> &'static str {
    let Some(dot) = path.iter().rposition(|byte| *byte == b'.') else { return "" };
    match &path[dot + 1..].to_ascii_lowercase()[..] {
        // What Bee stores on a host without a MIME database: the types built into Go 1.26.
        b"ai" | b"eps" | b"ps" => "application/postscript",
        b"apk" => "application/vnd.android.package-archive",
        b"apng" => "image/apng",
        b"avif" => "image/avif",
        b"bin" | b"com" | b"exe" => BINARY,
        b"bmp" => "image/bmp",
        b"css" => "text/css; charset=utf-8",
        b"csv" => "text/csv; charset=utf-8",
        b"doc" => "application/msword",
        b"docx" => "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
        b"ehtml" | b"htm" | b"html" | b"shtml" => HTML,
        b"eml" => "message/rfc822",
        b"flac" => "audio/flac",
        b"gif" => "image/gif",
        b"gz" => "application/gzip",
        b"ico" => "image/vnd.microsoft.icon",
        b"ics" => "text/calendar; charset=utf-8",
        b"jfif" | b"jpeg" | b"jpg" | b"pjp" | b"pjpeg" => "image/jpeg",
        b"js" | b"mjs" => "text/javascript; charset=utf-8",
        b"json" => "application/json",
        b"m4a" => "audio/mp4",
        b"mp3" => "audio/mpeg",
        b"mp4" => "video/mp4",
        b"oga" | b"ogg" | b"opus" => "audio/ogg",
        b"ogv" => "video/ogg",
        b"pdf" => "application/pdf",
        b"png" => "image/png",
        b"ppt" => "application/vnd.ms-powerpoint",
        b"pptx" => "application/vnd.openxmlformats-officedocument.presentationml.presentation",
        b"rdf" => "application/rdf+xml",
        b"rtf" => "application/rtf",
        b"svg" => "image/svg+xml",
        b"text" | b"txt" => TEXT,
        b"tif" | b"tiff" => "image/tiff",
        b"vtt" => "text/vtt; charset=utf-8",
        b"wasm" => "application/wasm",
        b"wav" => "audio/wav",
        b"webm" => "audio/webm",
        b"webp" => "image/webp",
        b"xbl" | b"xml" | b"xsl" => XML,
        b"xbm" => "image/x-xbitmap",
        b"xht" | b"xhtml" => "application/xhtml+xml",
        b"xls" => "application/vnd.ms-excel",
        b"xlsx" => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        b"zip" => "application/zip",
        // Common types that Bee takes from its host, if at all.
        b"7z" => "application/x-7z-compressed",
        b"aac" => "audio/aac",
        b"atom" => "application/atom+xml",
        b"avi" => "video/x-msvideo",
        b"bz2" => "application/x-bzip2",
        b"cjs" => "text/javascript; charset=utf-8",
        b"eot" => "application/vnd.ms-fontobject",
        b"epub" => "application/epub+zip",
        b"geojson" => "application/geo+json",
        b"glb" => "model/gltf-binary",
        b"gltf" => "model/gltf+json",
        b"heic" => "image/heic",
        b"jar" => "application/java-archive",
        b"jsonld" => "application/ld+json",
        b"jxl" => "image/jxl",
        b"m3u8" => "application/vnd.apple.mpegurl",
        b"m4v" => "video/mp4",
        b"markdown" | b"md" => "text/markdown; charset=utf-8",
        b"mkv" => "video/x-matroska",
        b"mov" => "video/quicktime",
        b"mpd" => "application/dash+xml",
        b"mpeg" | b"mpg" => "video/mpeg",
        b"odp" => "application/vnd.oasis.opendocument.presentation",
        b"ods" => "application/vnd.oasis.opendocument.spreadsheet",
        b"odt" => "application/vnd.oasis.opendocument.text",
        b"otf" => "font/otf",
        b"rar" => "application/vnd.rar",
        b"rss" => "application/rss+xml",
        b"tar" => "application/x-tar",
        b"toml" => "application/toml",
        b"tsv" => "text/tab-separated-values; charset=utf-8",
        b"ttf" => "font/ttf",
        b"webmanifest" => "application/manifest+json",
        b"woff" => "font/woff",
        b"woff2" => "font/woff2",
        b"xz" => "application/x-xz",
        b"yaml" | b"yml" => "application/yaml",
        b"zst" => "application/zstd",
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_extension_of_the_last_segment_counts() {
        let types = ["a.b/INDEX.Html", "a.tar.gz", ".png", "a.png/b", "png", "a.", "a.unknown"];
        assert_eq!(types.map(|path| of_path(path.as_bytes())), [HTML, "application/gzip", "image/png", "", "", "", ""]);
    }
}
