//! Everything that reaches the terminal, apart from a file's own bytes and a node's log.
//!
//! Text is escaped here, on its way out, so no command can forget to. Nothing here panics on a closed pipe.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::json;
use skep_client::ClientError;
use unicode_width::UnicodeWidthStr;

use crate::interrupt::Interrupted;

const USAGE_EXIT: u8 = 2;
// What a shell reports for death by SIGINT and by SIGPIPE.
const INTERRUPTED_EXIT: u8 = 130;
const CLOSED_PIPE_EXIT: u8 = 141;
/// Often enough for a bar to look alive, and no load on the node that is asked.
const REFRESH_INTERVAL: Duration = Duration::from_millis(250);

/// The exit code of a command whose result is bad news, and has been printed.
#[derive(Debug, thiserror::Error)]
#[error("exit code {0}")]
pub struct Reported(pub u8);

/// Prints a command's result: `value` as JSON, or else `lines`.
pub fn result(json: bool, value: &impl Serialize, lines: impl IntoIterator<Item = String>) -> Result<()> {
    let lines = if json { vec![to_json(value)?] } else { lines.into_iter().map(|line| escape(&line)).collect() };
    let text: String = lines.into_iter().map(|line| line + "\n").collect();
    io::stdout().write_all(text.as_bytes()).context("cannot write to standard output")
}

/// Prints a line for people on standard error.
pub fn note(line: &str) {
    to_stderr(&escape(line));
}

/// As [`note`], unless `is_quiet`, as with `--json`.
pub fn note_unless(is_quiet: bool, line: &str) {
    if !is_quiet {
        note(line);
    }
}

/// Prints the JSON about a download to `file`. With no file, standard output has carried the bytes.
pub fn download_summary(file: Option<&Path>, value: &impl Serialize) -> Result<()> {
    if file.is_some() {
        return result(true, value, []);
    }
    note_json(value);
    Ok(())
}

/// Prints JSON on standard error.
pub fn note_json(value: &impl Serialize) {
    if let Ok(text) = to_json(value) {
        to_stderr(&text);
    }
}

/// Reports a failed command.
pub fn failure(error: &anyhow::Error, json: bool) -> ExitCode {
    if let Some(Reported(code)) = error.downcast_ref() {
        return (*code).into();
    }
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return CLOSED_PIPE_EXIT.into();
    }
    let mut message = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    if json {
        let mut value = json!({});
        if let Some(ClientError::Incomplete { lost, report, .. }) = error.downcast_ref() {
            value = json!(report);
            value["lost"] = json!(lost);
        }
        value["error"] = message.into();
        note_json(&value);
    } else {
        // Further lines are indented, so that quoted text cannot pass for a message of its own.
        to_stderr(&format!("error: {}", message.lines().map(escape).collect::<Vec<_>>().join("\n  ")));
    }
    if error.is::<Interrupted>() { INTERRUPTED_EXIT.into() } else { ExitCode::FAILURE }
}

/// Prints help, the version, or what is wrong with the arguments.
pub fn usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() {
        let _ = error.print();
        return ExitCode::SUCCESS;
    }
    let message = error.render().to_string();
    if std::env::args_os().any(|argument| argument == "--json") {
        note_json(&json!({ "error": message.trim_start_matches("error: ").trim_end() }));
    } else {
        message.lines().for_each(note);
    }
    USAGE_EXIT.into()
}

/// Lines up rows in columns.
pub fn table(rows: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    // Escaping changes a cell's width.
    let rows: Vec<Vec<_>> = rows.into_iter().map(|row| row.iter().map(|cell| escape(cell)).collect()).collect();
    let width = |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.width()).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    // `format!` would pad by characters, and a terminal gives each of those 0, 1 or 2 columns.
    let pad = |(cell, width): (&String, &usize)| format!("{cell}{}  ", " ".repeat(width - cell.width()));
    rows.iter().map(|row| row.iter().zip(&widths).map(pad).collect::<String>().trim_end().to_owned()).collect()
}

/// As [`table`], under a heading.
pub fn headed_table(heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Vec<String> {
    table([heading.iter().map(ToString::to_string).collect()].into_iter().chain(rows))
}

/// As [`table`], for names and their values.
pub fn facts<'a>(rows: impl IntoIterator<Item = (&'a str, String)>) -> Vec<String> {
    table(rows.into_iter().map(|(name, value)| vec![name.into(), value]))
}

/// A bar for so many bytes, drawn only on a terminal and erased when dropped.
pub fn progress(verb: &'static str, total_bytes: Option<u64>) -> ProgressBar {
    let template = match total_bytes {
        Some(_) => "{msg} {wide_bar} {decimal_bytes}/{decimal_total_bytes} {decimal_bytes_per_sec} {eta}",
        None => "{msg} {spinner} {decimal_bytes} {decimal_bytes_per_sec}",
    };
    bar(verb, template, total_bytes)
}

/// As [`progress`], for things that are counted. `suffix` is the template after the count, such as `blocks {eta}`.
pub fn item_progress(verb: &'static str, suffix: &str, total: u64) -> ProgressBar {
    bar(verb, &format!("{{msg}} {{wide_bar}} {{pos}}/{{len}} {suffix}"), Some(total))
}

/// Moves `bar` on without keeping it on the screen, for a thread or a request's body that may outlive its command.
pub fn advancer(bar: &ProgressBar) -> impl Fn(u64) + Send + Sync + use<> {
    let weak = bar.downgrade();
    move |amount| weak.upgrade().into_iter().for_each(|bar| bar.inc(amount))
}

/// Does `work`, and meanwhile has `refresh` keep `bar` current if that is on a terminal.
pub async fn refreshing<T>(bar: ProgressBar, work: impl Future<Output = T>, refresh: impl AsyncFn(&ProgressBar)) -> T {
    let show = async {
        while !bar.is_hidden() {
            refresh(&bar).await;
            tokio::time::sleep(REFRESH_INTERVAL).await;
        }
        std::future::pending().await
    };
    tokio::select! {
        outcome = work => outcome,
        never = show => never,
    }
}

/// Shows on a terminal that `work` is under way.
pub async fn waiting<T>(verb: &'static str, work: impl Future<Output = T>) -> T {
    let _spinner = spinner(verb);
    work.await
}

/// As [`progress`], for work of unknown length.
pub fn spinner(verb: &'static str) -> ProgressBar {
    let bar = bar(verb, "{msg} {spinner} {elapsed}", None);
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

fn bar(verb: &'static str, template: &str, total: Option<u64>) -> ProgressBar {
    if !io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style).with_message(verb).with_finish(ProgressFinish::AndClear)
}

fn to_stderr(line: &str) {
    // There is nowhere left to report a failure.
    let _ = writeln!(io::stderr(), "{line}");
}

/// Whether a terminal would act on the character, or reorder the text around it.
fn is_active(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn replace_active(text: &str, replacement: impl Fn(char) -> String) -> String {
    text.chars().map(|character| if is_active(character) { replacement(character) } else { character.into() }).collect()
}

fn escape(text: &str) -> String {
    replace_active(text, |character| character.escape_default().to_string())
}

fn to_json(value: &impl Serialize) -> Result<String> {
    // Compact JSON has such characters only inside strings, where an escape means the same.
    Ok(replace_active(&serde_json::to_string(value)?, |character| format!("\\u{:04x}", u32::from(character))))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "é\u{1b}[2J\r\n\u{9b}\u{202e}";

    #[test]
    fn text_cannot_steer_the_terminal() {
        assert_eq!(escape(HOSTILE), r"é\u{1b}[2J\r\n\u{9b}\u{202e}");
    }

    #[test]
    fn columns_line_up_whatever_the_script() {
        // Each takes four columns: ideographs, emoji, a joined family with a flag, and letters with combining marks.
        let names = ["abcd", "蜂巣", "🐝🍯", "👨\u{200d}👩\u{200d}👧🇯🇵", "e\u{301}te\u{301}\u{323}s"];
        let lines = headed_table(&["NAME:", "N"], names.iter().map(|name| vec![name.to_string(), "1".into()]));
        assert_eq!(lines[1..], names.map(|name| format!("{name}   1")));
        assert_eq!(facts([("蜂巣", "1".into()), ("a", "2".into())]), ["蜂巣  1", "a     2"]);
    }

    #[test]
    fn json_cannot_steer_the_terminal_and_keeps_its_meaning() {
        let text = to_json(&HOSTILE).unwrap();
        assert!(!text.contains(is_active));
        assert_eq!(serde_json::from_str::<String>(&text).unwrap(), HOSTILE);
    }
}
