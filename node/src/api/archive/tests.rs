#[path = "../../../tests/node/tar.rs"]
mod writer;

use futures::TryStreamExt;
use futures::executor::block_on;
use writer::{END, archive, header, member, padded, put};

use super::*;

const FORM: &[u8] = b"preamble\r\n--X \r\nContent-Disposition: form-data; name=\"f\";\r\n filename=\"a/b.txt\"\r\n\r\n\
    one\r\n--Xy\r\n--X-\r\n\r\n--X\r\ncontent-disposition: form-data; name=sub/empty\r\n\r\n\r\n\
    --X\r\nContent-Disposition: form-data; name=bare\r\n\r\n\
    --X\r\nContent-Disposition: form-data; filename=x; filename*=UTF-8''%C3%A9\r\n\r\ntwo\r\n--X--";

/// Each file as `path=content`, or the error. How the body is cut into pieces must make no difference.
fn read(bytes: &[u8], open: impl Fn(Input) -> Archive) -> Result<Vec<String>, String> {
    let [whole, cut @ ..] = [usize::MAX, 1, 7, 513].map(|piece_bytes| {
        let pieces: Vec<_> = bytes.chunks(piece_bytes).map(|piece| Ok(Bytes::copy_from_slice(piece))).collect();
        let mut archive = open(Input::new(stream::iter(pieces).boxed()));
        let mut files = Vec::new();
        let all = async {
            while let Some(member) = archive.next_member().await? {
                let content: Vec<Bytes> = archive.content().try_collect().await?;
                files.push(format!("{}={}", member.path.escape_ascii(), content.concat().escape_ascii()));
            }
            io::Result::Ok(files)
        };
        block_on(all).map_err(|error| error.to_string())
    });
    assert!(cut.iter().all(|outcome| *outcome == whole), "{whole:?} but {cut:?}");
    whole
}

fn tar(parts: &[&[u8]]) -> Result<Vec<String>, String> {
    read(&parts.concat(), |input| Archive::Tar(Tar::new(input)))
}

fn form(bytes: &[u8]) -> Result<Vec<String>, String> {
    read(bytes, |input| Archive::Multipart(Multipart::new(input, b"multipart/form-data; boundary=\"X\"").unwrap()))
}

fn pax(records: &str) -> Vec<u8> {
    member(b"PaxHeaders/x", b'x', records.as_bytes())
}

#[test]
fn only_headers_with_ustars_magic_have_a_prefix() {
    for (magic, path) in [(b"ustar\x0000", "p/a="), (b"ustar\0\0\0", "p/a="), (b"ustar  \0", "a="), (&[0; 8], "a=")] {
        let header = header(b"a", 0, 0, |block| {
            put(block, 257, magic);
            put(block, 345, b"p");
        });
        assert_eq!(tar(&[&header]).unwrap(), [path]);
    }
    let full = header(&[b'n'; 100], b'0', 0, |block| put(block, 345, &[b'p'; 155]));
    assert_eq!(tar(&[&full]).unwrap(), [format!("{}/{}=", "p".repeat(155), "n".repeat(100))]);
}

#[test]
fn long_names_work_with_bee_jss_version_and_apply_once() {
    let name = "n".repeat(255);
    let odd = |block: &mut [u8]| put(block, 263, b"\0\0");
    let long = [header(b"././@LongLink", b'L', 256, odd), padded(name.as_bytes()), header(b"cut", b'0', 0, odd)];
    assert_eq!(tar(&[&long.concat(), &archive(&[("b", "2")])]).unwrap(), [format!("{name}="), "b=2".into()]);
}

#[test]
fn sizes_come_in_octal_binary_and_pax() {
    let sized = |field: &[u8; 12]| [header(b"a", b'0', 0, |block| put(block, 124, field)), padded(b"abc")].concat();
    assert_eq!(tar(&[&sized(b"          3 "), &sized(b"\x80\0\0\0\0\0\0\0\0\0\0\x03")]).unwrap(), ["a=abc"; 2]);
    let records = pax("14 path=b=\n c\n9 size=3\n13 mtime=1.5\n");
    assert_eq!(tar(&[&records, &sized(&[0; 12]), &member(b"d", b'0', b"4")]).unwrap(), ["b=\\n c=abc", "d=4"]);
    for field in [&[0xff; 12], b"\x80\x01\0\0\0\0\0\0\0\0\0\0", b"00000000009\0"] {
        assert!(tar(&[&sized(field)]).unwrap_err().contains("size is not a number"));
    }
    assert!(tar(&[&sized(b"\x80\0\0\0\xff\xff\xff\xff\xff\xff\xff\xff")]).unwrap_err().contains("truncated"));
}

#[test]
fn only_files_and_hard_links_count() {
    let others = [b'2', b'3', b'4', b'5', b'6'].map(|kind| header(b"other", kind, 9, |_| {})).concat();
    let with_content = [b'g', b'D', b'V', b'K'].map(|kind| member(b"other", kind, b"ignored")).concat();
    let folder = member(b"v7/", 0, b"");
    let link = header(b"hard", b'1', 9, |_| {});
    let files = tar(&[&others, &with_content, &folder, &link, &member(b"old", b'7', b"x"), &END]);
    assert_eq!(files.unwrap(), ["hard=", "old=x"]);
}

#[test]
fn paths_are_cleaned_as_bee_cleans_them() {
    let files = ["./a", "b//c/./d", "e/../f", "../../g", "/../h"].map(|name| (name, ""));
    assert_eq!(tar(&[&archive(&files)]).unwrap(), ["a=", "b/c/d=", "f=", "../../g=", "/h="]);
}

#[test]
fn an_archive_may_stop_only_between_members() {
    let bytes = archive(&[("a".repeat(101), "1"), ("b".into(), "2")]);
    for length in (1..bytes.len()).filter(|length| [0, 1, 150, 511].contains(&(length % 512))) {
        let files = if length >= 3072 { Some(2) } else { (length == 2048).then_some(1) };
        assert_eq!(tar(&[&bytes[..length]]).ok().map(|files| files.len()), files, "{length}");
    }
}

#[test]
fn damage_is_named() {
    let file = member(b"a", b'0', b"1");
    for (parts, cause) in [
        (&[&file[..], b"b", &file[1..]][..], "byte 1024: its checksum"),
        (&[&file, &END[..512], &file], "blank"),
        (&[b"\x1f\x8b\x08"], "gzip"),
        (&[b"\x28\xb5\x2f\xfd", &END], "zstd"),
        (&[b"hello"], "not a tar"),
        (&[&member(b"holes", b'S', b"")], "sparse"),
        (&[&pax("22 GNU.sparse.major=1\n"), &file], "sparse"),
        (&[&member(b"half", b'M', b"")], "volume"),
        (&[&pax("99 path=a\n"), &file], "PAX"),
        (&[&pax("0 path=a\n"), &file], "PAX"),
        (&[&header(b"long", b'L', 2 << 20, |_| {})], "1 MiB"),
        (&[&member(b"a/..", b'0', b"1")], "not a path"),
    ] {
        let error = tar(parts).unwrap_err();
        assert!(error.contains(cause), "{cause}: {error}");
    }
    assert_eq!(tar(&[&member(b"BZh", b'0', b"1")]).unwrap(), ["BZh=1"]);
}

#[test]
fn a_form_ends_its_parts_only_at_true_boundaries() {
    assert_eq!(form(FORM).unwrap(), [r"b.txt=one\r\n--Xy\r\n--X-\r\n", "sub/empty=", "bare=", r"\xc3\xa9=two"]);
    assert_eq!(form(b"--X\nContent-Disposition: form-data; name=a\n\n1\r\n--X--\nepilogue").unwrap(), [r"a=1\r"]);
}

#[test]
fn a_form_that_is_cut_nameless_encoded_or_endless_is_refused() {
    for length in 0..FORM.len() {
        assert!(form(&FORM[..length]).is_err(), "{length}");
    }
    assert!(form(b"--X\r\n\r\n1\r\n--X--").unwrap_err().contains("neither"));
    assert!(form(b"--X\r\nContent-Transfer-Encoding: base64\r\n\r\n\r\n--X--").unwrap_err().contains("Encoding"));
    assert!(form(&[b'a'; 70_000]).unwrap_err().contains("64 KiB"));
}
