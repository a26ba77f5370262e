//! Everything that reaches the terminal, apart from a file's own bytes and a node's log.
//!
//! Text is escaped here, on its way out, so no command can forget to. Nothing here panics on a closed pipe.

use std::fmt;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::json;
use skep_testnet::client::ClientError;

use crate::interrupt::Interrupted;

const USAGE_EXIT: u8 = 2;
// What a shell reports for death by SIGINT and by SIGPIPE.
const INTERRUPTED_EXIT: u8 = 130;
const CLOSED_PIPE_EXIT: u8 = 141;

/// The exit code of a command whose result is bad news, and has been printed.
#[derive(Debug)]
pub struct Reported(pub u8);

impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "exit code {}", self.0)
    }
}

impl std::error::Error for Reported {}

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

/// Prints JSON on standard error, for when standard output carries a file.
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
    let width = |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| -> String {
        row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  ")).collect()
    };
    rows.iter().map(|row| line(row).trim_end().to_owned()).collect()
}

/// A bar for so many bytes, drawn only on a terminal and erased when dropped.
pub fn progress(verb: &'static str, total_bytes: Option<u64>) -> ProgressBar {
    let template = match total_bytes {
        Some(_) => "{msg} {wide_bar} {decimal_bytes}/{decimal_total_bytes} {decimal_bytes_per_sec} {eta}",
        None => "{msg} {spinner} {decimal_bytes} {decimal_bytes_per_sec}",
    };
    bar(verb, template, total_bytes)
}

/// As [`progress`], for chunks whose number is set later.
pub fn chunk_progress(verb: &'static str) -> ProgressBar {
    bar(verb, "{msg} {wide_bar} {pos}/{len} chunks {eta}", Some(0))
}

/// As [`progress`], for so many blocks.
pub fn block_progress(verb: &'static str, blocks: usize) -> ProgressBar {
    bar(verb, "{msg} {wide_bar} {pos}/{len} blocks {eta}", Some(blocks as u64))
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
    fn json_cannot_steer_the_terminal_and_keeps_its_meaning() {
        let text = to_json(&HOSTILE).unwrap();
        assert!(!text.contains(is_active));
        assert_eq!(serde_json::from_str::<String>(&text).unwrap(), HOSTILE);
    }
}
