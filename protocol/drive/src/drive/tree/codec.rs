//! Records as bytes, for the notebook and the wire alike. docs/drive-format.md has the layout.
//!
//! Not protobuf, whose decoded form can be a hundred times the size of its bytes.

use bytes::Bytes;
use skep_host::fields::Fields;

use super::clock::{Clock, Dot};
use super::name::check_name;
use super::record::{Body, ItemId, Past, Place, Record};
use crate::drive::content::{Content, INLINE_BYTES, LINK_BYTES, MAX_FILE_BYTES, count_for};

const VERSION: u8 = 1;
/// In each set of a record. Merging takes the square of it.
pub const MOST_ELEMENTS: u32 = 4096;

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as u32).to_be_bytes());
    out.extend_from_slice(bytes);
}

fn put_list<T>(out: &mut Vec<u8>, list: &[T], put: impl Fn(&mut Vec<u8>, &T)) {
    out.extend((list.len() as u32).to_be_bytes());
    list.iter().for_each(|element| put(out, element));
}

fn put_place(out: &mut Vec<u8>, place: &Place) {
    out.extend(place.parent.0.to_be_bytes());
    put_bytes(out, &place.name);
}

fn put_body(out: &mut Vec<u8>, body: &Body) {
    out.extend(body.dot.to_bytes());
    out.extend(body.depth.to_be_bytes());
    out.extend(body.revision.to_bytes());
    out.extend(body.mode.to_be_bytes());
    out.extend(body.modified.to_be_bytes());
    out.extend(body.author);
    put_place(out, &body.home);
    let (kind, bytes) = match &body.content {
        Content::Folder => (0, &[][..]),
        Content::Link(target) => (1, &target[..]),
        Content::Inline(bytes) => (2, &bytes[..]),
        Content::Coded { hashes, .. } => (3, &hashes[..]),
    };
    out.push(kind);
    out.extend(body.content.size().to_be_bytes());
    put_bytes(out, bytes);
}

pub fn put_record(out: &mut Vec<u8>, record: &Record) {
    out.extend([VERSION, record.is_folder.into()]);
    out.extend(record.id.0.to_be_bytes());
    put_bytes(out, &record.clock.encode());
    put_list(out, &record.places, |out, (dot, place)| {
        out.extend(dot.to_bytes());
        put_place(out, place);
    });
    put_list(out, &record.bodies, put_body);
    put_list(out, &record.past, |out, past| {
        out.extend(past.dot.to_bytes());
        out.extend(past.noticed.to_be_bytes());
        put_body(out, &past.body);
    });
}

fn read_list<T>(fields: &mut Fields, read: impl Fn(&mut Fields) -> Option<T>) -> Option<Vec<T>> {
    let count = fields.u32().filter(|count| *count <= MOST_ELEMENTS)?;
    let mut list: Vec<T> = (0..count).map(|_| read(fields)).collect::<Option<_>>()?;
    list.shrink_to_fit();
    Some(list)
}

fn read_id(fields: &mut Fields) -> Option<ItemId> {
    fields.take().map(|bytes| ItemId(u128::from_be_bytes(bytes)))
}

fn read_place(fields: &mut Fields) -> Option<Place> {
    let parent = read_id(fields)?;
    let name = fields.sized()?;
    check_name(name).ok().map(|()| Place { parent, name: Bytes::copy_from_slice(name) })
}

fn read_body(fields: &mut Fields) -> Option<Body> {
    let dot = Dot::read(fields)?;
    let depth = fields.u64()?;
    let revision = Dot::read(fields)?;
    let mode = u16::from_be_bytes(fields.take()?);
    let modified = i64::from_be_bytes(fields.take()?);
    let author = fields.take()?;
    let home = read_place(fields)?;
    let [kind] = fields.take()?;
    let size = fields.u64()?;
    let bytes = Bytes::copy_from_slice(fields.sized()?);
    let content = match kind {
        0 => Content::Folder,
        1 if size <= LINK_BYTES => Content::Link(bytes),
        2 if size <= INLINE_BYTES => Content::Inline(bytes),
        3 if size <= MAX_FILE_BYTES && bytes.len() == 32 * count_for(size) => Content::Coded { size, hashes: bytes },
        _ => return None,
    };
    let is_sane = content.size() == size && mode <= 0o777;
    is_sane.then_some(Body { dot, depth, revision, mode, modified, author, home, content })
}

fn read_record(fields: &mut Fields) -> Option<Record> {
    let [VERSION, is_folder] = fields.take()? else { return None };
    let record = Record {
        is_folder: is_folder != 0,
        id: read_id(fields)?,
        clock: Clock::decode(fields.sized()?)?,
        places: read_list(fields, |fields| Some((Dot::read(fields)?, read_place(fields)?)))?,
        bodies: read_list(fields, read_body)?,
        past: read_list(fields, |fields| {
            Some(Past { dot: Dot::read(fields)?, noticed: fields.u64()?, body: read_body(fields)? })
        })?,
    };
    let places = record.places.iter().map(|(dot, _)| *dot);
    let mut dots =
        places.chain(record.bodies.iter().map(|body| body.dot)).chain(record.past.iter().map(|past| past.dot));
    let is_of_one_kind = record.bodies.iter().all(|body| (body.content == Content::Folder) == record.is_folder);
    let is_sane =
        dots.all(|dot| record.clock.covers(dot)) && is_of_one_kind && (record.is_folder || record.id != ItemId::ROOT);
    drop(dots);
    is_sane.then_some(record)
}

/// Reads concatenated records.
pub fn read_records(bytes: &[u8]) -> Option<Vec<Record>> {
    let mut fields = Fields(bytes);
    let mut records = Vec::new();
    while !fields.0.is_empty() {
        records.push(read_record(&mut fields)?);
    }
    Some(records)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn sample() -> (Record, Vec<u8>) {
        let dot = Dot { writer: 1, count: 2 };
        let home = Place { parent: ItemId(3), name: "n".into() };
        let content = Content::Coded { size: 300, hashes: vec![4; 32].into() };
        let body = Body {
            dot,
            depth: 5,
            revision: dot,
            mode: 0o755,
            modified: -6,
            author: [b'a'; 16],
            home: home.clone(),
            content,
        };
        let past = vec![Past { dot, body: Body { content: Content::Link("t".into()), ..body.clone() }, noticed: 7 }];
        let record = Record {
            clock: [dot].into_iter().collect(),
            places: vec![(dot, home)],
            bodies: vec![body],
            past,
            ..Record::new(ItemId(8), false)
        };
        let mut bytes = Vec::new();
        put_record(&mut bytes, &record);
        (record, bytes)
    }

    #[test]
    fn the_stored_form_never_changes() {
        let (record, bytes) = sample();
        assert_eq!(
            hex::encode(crate::drive::content::Hash::of(&bytes).0),
            "1c3eaa714b7de2ba7d8d42100fec60777c24025c9e2f27ff40c5deb7afcc9602"
        );
        assert_eq!(read_records(&bytes), Some(vec![record]));
        assert!((1..bytes.len()).all(|length| read_records(&bytes[..length]).is_none()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn whatever_is_read_can_be_written_and_read_again(at: prop::sample::Index, byte: u8) {
            let (_, mut bytes) = sample();
            *at.get_mut(&mut bytes) = byte;
            for record in read_records(&bytes).unwrap_or_default() {
                let mut again = Vec::new();
                put_record(&mut again, &record);
                prop_assert_eq!(read_records(&again), Some(vec![record]));
            }
        }
    }
}
