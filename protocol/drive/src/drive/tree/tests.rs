//! The tree's decisions, as tables. A new merge rule gets a row in the first.

use std::time::Duration;

use super::name::conflict_name;
use super::trash_clock::TrashClock;
use super::*;
use crate::drive::Removal;
use crate::drive::content::Content;

const DAY: Duration = Duration::from_secs(24 * 3600);
const START: Duration = Duration::from_secs(1_800_000_000);
const NOW: i64 = START.as_nanos() as i64;

fn device(writer: u64, name: &str) -> TrackedTree {
    let mut tree = TrackedTree::new(writer, NOW);
    tree.set_author(name);
    tree
}

/// The folder that a path is in, and its last name.
fn locate<'a>(tree: &Tree, path: &'a str) -> (Folder, &'a [u8]) {
    let (above, name) = path.rsplit_once('/').unwrap_or(("", path));
    let folder = tree.resolve(&split_path(above.as_bytes()).unwrap()).unwrap();
    (tree.folder(folder.id).unwrap(), name.as_bytes())
}

fn apply(editor: &mut Editor, command: &str) {
    match command.split(' ').collect::<Vec<_>>()[..] {
        ["put", path, text] => {
            let new = NewBody { content: Content::Inline(text.to_owned().into()), mode: 0o644, modified: 0 };
            editor.put_at(path.as_bytes(), new).unwrap();
        }
        ["mkdir", name] => _ = editor.make_folders(&[name.as_bytes()]).unwrap(),
        ["rm", path] => {
            let (folder, name) = locate(editor.tree(), path);
            editor.remove(&folder, name, Removal::Anything).unwrap();
        }
        ["mv", from, to] => {
            let (from, old_name) = locate(editor.tree(), from);
            let (to, name) = locate(editor.tree(), to);
            editor.rename(&from, old_name, &to, name, true).unwrap();
        }
        ["chmod", name, mode] => {
            let item = editor.tree().resolve(&[name.as_bytes()]).unwrap();
            editor.touch(&item, Some(u16::from_str_radix(mode, 8).unwrap()), None);
        }
        ["tolerate", lost] => editor.set(SettingKey::Tolerance, lost.parse().unwrap()),
        ["keep-days", days] => editor.set(SettingKey::RetentionSecs, days.parse::<u64>().unwrap() * DAY.as_secs()),
        _ => panic!("no such command: {command}"),
    }
}

fn run(tree: &mut TrackedTree, script: &str) {
    let _ = tree.edit(NOW, || 9, |editor| script.split("; ").for_each(|command| apply(editor, command)));
}

/// Returns how many records changed.
fn pull(to: &mut TrackedTree, from: &TrackedTree) -> usize {
    let records: Vec<Record> = from.records().map(|record| (**record).clone()).collect();
    to.merge(&records, from.seen(), NOW).len()
}

/// Every path, with a file's content and any unusual mode. The digits of a conflict name are left out.
fn shown(tree: &Tree) -> String {
    let mut entries = Vec::new();
    tree.walk(Folder::root(), |path, item| {
        let mut entry = text(path);
        if let Some(at) = entry.find(".conflict-").map(|at| at + ".conflict-one".len()) {
            entry.replace_range(at..at + "-12345678".len(), "");
        }
        entries.push(match item.body() {
            Some(Body { content: Content::Inline(bytes), mode: 0o644, .. }) => format!("{entry}={}", text(bytes)),
            Some(Body { content: Content::Inline(bytes), mode, .. }) => format!("{entry}={}({mode:o})", text(bytes)),
            _ => entry + "/",
        });
    });
    entries.sort();
    entries.join(" ")
}

/// Two devices start alike, each runs its script, and each merges what the other had. They must then agree.
fn merged(first: &str, second: &str) -> TrackedTree {
    let diverge = || {
        let mut one = device(1, "one");
        let mut two = device(2, "two");
        run(&mut one, "put a.txt 0; mkdir d");
        pull(&mut two, &one);
        run(&mut one, first);
        run(&mut two, second);
        [one, two]
    };
    let [mut one, mut two] = diverge();
    let [one_before, two_before] = diverge();
    pull(&mut one, &two_before);
    pull(&mut two, &one_before);
    assert!(one.records().eq(two.records()), "{first} | {second}");
    assert_eq!(shown(&one), shown(&two), "{first} | {second}");
    assert_eq!(pull(&mut one, &two) + pull(&mut one, &one_before), 0, "{first} | {second}");
    one
}

#[test]
fn changes_made_apart_merge_alike_on_both_devices() {
    for [first, second, expected] in [
        // Two edits: the one with more behind it keeps the name, and else the higher dot.
        ["put a.txt 1", "put a.txt 2", "a.conflict-one.txt=1 a.txt=2 d/"],
        ["put a.txt 1; put a.txt 3", "put a.txt 2", "a.conflict-two.txt=2 a.txt=3 d/"],
        ["put a.txt 1", "put a.txt 1", "a.txt=1 d/"],
        // A deletion takes only what it has seen.
        ["put a.txt 1", "rm a.txt", "a.txt=1 d/"],
        ["rm a.txt", "put b 2", "b=2 d/"],
        ["rm a.txt", "rm a.txt", "d/"],
        ["rm d", "put d/x 2", "a.txt=0 d/ d/x=2"],
        // Renames and modes conflict with nothing.
        ["mv a.txt b", "put a.txt 2", "b=2 d/"],
        ["mv a.txt b", "mv a.txt c", "c=0 d/"],
        ["mv d e", "put d/x 2", "a.txt=0 e/ e/x=2"],
        ["chmod a.txt 600", "mv a.txt d/b", "d/ d/b=0(600)"],
        ["chmod a.txt 600", "chmod a.txt 755", "a.txt=0(755) d/"],
        ["chmod a.txt 700; chmod a.txt 600", "chmod a.txt 755", "a.txt=0(600) d/"],
        // An editor's backup-and-replace leaves the other edit under the name that it was made to.
        ["mv a.txt b; put a.txt 1; rm b", "put a.txt 2", "a.conflict-one.txt=1 a.txt=2 d/"],
        // Different things under one name.
        ["put n 1", "put n 2", "a.txt=0 d/ n.conflict-one=1 n=2"],
        ["put n 1", "put n 1", "a.txt=0 d/ n=1"],
        ["put n/x 1", "put n/y 2", "a.txt=0 d/ n/ n/x=1 n/y=2"],
        ["put n/x 1", "put n 2", "a.txt=0 d/ n.conflict-two=2 n/ n/x=1"],
    ] {
        assert_eq!(shown(&merged(first, second)), expected, "{first} | {second}");
    }
}

#[test]
fn folders_moved_into_each_other_are_both_shown() {
    let mut one = device(1, "one");
    let mut two = device(2, "two");
    run(&mut one, "mkdir d; mkdir e");
    pull(&mut two, &one);
    let id = |name: &str| one.resolve(&[name.as_bytes()]).unwrap().id;
    let expected = if id("d") < id("e") { "d/ d/e/" } else { "e/ e/d/" };
    run(&mut one, "mv d e/d");
    run(&mut two, "mv e d/e");
    pull(&mut one, &two);
    pull(&mut two, &one);
    assert_eq!([shown(&one), shown(&two)], [expected; 2]);
}

#[test]
fn of_settings_made_apart_the_more_careful_holds() {
    for (scripts, expected) in [
        (["tolerate 2", "tolerate 0"], 2),
        (["tolerate 0", "tolerate 2"], 2),
        (["tolerate 3; tolerate 0", "put b 1"], 0),
        (["put b 1", "put c 2"], 1),
    ] {
        let [first, second] = scripts;
        assert_eq!(merged(first, second).tolerance(), expected, "{scripts:?}");
    }
}

#[test]
fn conflict_names_keep_the_extension_and_fit() {
    let mut tree = device(1, "my pc");
    run(&mut tree, "put f 1");
    let item = tree.resolve(&[b"f"]).unwrap();
    let body = item.body().unwrap();
    let mark = format!(".conflict-my-pc-{}", item.id.tag(body));
    let long = "é".repeat(125) + ".txt";
    let cut = "é".repeat(113);
    for [name, stem, extension] in [
        ["report.txt", "report", ".txt"],
        ["Makefile", "Makefile", ""],
        [".profile", ".profile", ""],
        ["a.tar.gz", "a.tar", ".gz"],
        ["v1.this-is-no-extension", "v1.this-is-no-extension", ""],
        [&long, &cut, ".txt"],
    ] {
        let made = conflict_name(name.as_bytes(), item.id, body);
        assert_eq!(made, format!("{stem}{mark}{extension}"));
        assert_eq!(check_name(&made), Ok(()));
        assert_eq!(conflict_stem(&made), Some(stem.as_bytes()));
    }
    for name in ["report.txt", "a.conflict-notes.txt", "a.conflict-pc-1234567.txt", "a.conflict-pc-1234567g"] {
        assert_eq!(conflict_stem(name.as_bytes()), None, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn old_versions_expire_by_time_that_has_really_passed() {
    struct Case {
        script: &'static str,
        waited: u32,
        /// How far the system's clock is then put forward, in days too.
        leap: u32,
        left: usize,
    }
    for Case { script, waited, leap, left } in [
        Case { script: "put f 1; put f 2; rm f", waited: 30, leap: 0, left: 2 },
        Case { script: "put f 1; put f 2; rm f", waited: 31, leap: 0, left: 0 },
        Case { script: "put f 1; put f 2", waited: 0, leap: 365, left: 1 },
        Case { script: "put f 1; put f 2", waited: 29, leap: 2, left: 0 },
        Case { script: "keep-days 1; put f 1; put f 2", waited: 2, leap: 0, left: 0 },
        Case { script: "keep-days 1; put f 1; put f 2", waited: 0, leap: 2, left: 1 },
        Case { script: "keep-days 90; put f 1; put f 2", waited: 60, leap: 0, left: 1 },
    ] {
        let mut tree = device(1, "one");
        run(&mut tree, script);
        let before = shown(&tree);
        tokio::time::advance(DAY * waited).await;
        let now = (START + DAY * (waited + leap)).as_nanos() as i64;
        let _ = tree.edit(now, || 9, |editor| editor.drop_expired());
        assert_eq!(tree.old_versions(b"", now).unwrap().len(), left, "{script}: {waited} and {leap} days");
        assert_eq!(shown(&tree), before);
    }
}

#[tokio::test(start_paused = true)]
async fn the_trash_clock_leaves_out_what_may_be_a_clock_that_was_set() {
    // What the system's clock shows at each reading, in hours from the start, and the hours that count in all.
    for (readings, counted) in [
        (&[8][..], 8),
        (&[-8], 0),
        (&[-8, 0], 0),
        (&[-8, 3], 3),
        (&[49], 0),
        (&[1000, 1002], 2),
        // A tenth of the retention.
        (&[40], 24),
    ] {
        let mut clock = TrashClock::new(START);
        let system = |hours: &i64| Duration::from_secs(START.as_secs().saturating_add_signed(hours * 3600));
        let times: Vec<u64> = readings.iter().map(|hours| clock.read(system(hours), 10 * DAY)).collect();
        assert_eq!(times.last(), Some(&(START.as_secs() + counted * 3600)), "{readings:?}");
    }
}

#[test]
fn only_what_is_on_disk_is_offered_and_a_later_change_stays_unsaved() {
    let mut tree = device(1, "one");
    run(&mut tree, "put a 1; put b 1");
    let after = Clock::from_iter([Dot { writer: 1, count: 0 }]);
    let offered = |tree: &TrackedTree| Page::read(&tree.published().page(&after)).unwrap();
    let flushed = tree.unsaved();
    let seen = tree.seen().clone();
    run(&mut tree, "put b 2");
    assert!(offered(&tree).records.is_empty());
    tree.publish(flushed, seen.clone());
    assert_eq!(tree.unsaved(), [tree.resolve(&[b"b"]).unwrap().record]);

    let page = offered(&tree);
    let mut other = device(2, "two");
    assert_eq!(other.rest_after(&page, &after), Some(Clock::default()));
    let _ = other.merge(&page.records, &page.ended, NOW);
    assert_eq!(shown(&other), "a=1 b=1");
    assert_eq!(*other.seen(), seen);
    // A page that brings nothing new is refused, or a device could keep another pulling for ever.
    assert_eq!(other.rest_after(&page, &after), None);
}
