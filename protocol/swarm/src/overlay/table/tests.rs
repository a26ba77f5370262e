//! The table of a node at address zero, among members named by their first byte. Three copies make a reach of nine.

use async_trait::async_trait;
use skep_coding::{Address, PublicKey, SecretKey};
use skep_host::channel::Channel;
use skep_host::world::{Connection, LinkError, Replies};
use skep_proto::wire::Request;

use super::*;

const GRACE: Duration = Duration::from_secs(300);
const SECOND: Duration = Duration::from_secs(1);
/// With this node, nine that share four bits.
const NEIGHBOURS: [u8; 8] = [1, 2, 3, 4, 5, 6, 7, 8];

struct Silent(u64);

#[async_trait]
impl Connection for Silent {
    fn id(&self) -> u64 {
        self.0
    }

    fn remote_key(&self) -> PublicKey {
        SecretKey::from_bytes(&[1; 32]).unwrap().public()
    }

    fn admit(&self) {}

    async fn request(&self, _: Request) -> Result<Replies, LinkError> {
        unreachable!("a table does no I/O")
    }

    fn close(&self) {}

    async fn closed(&self) {}
}

fn overlay(name: u8) -> Overlay {
    let mut bytes = [0; 32];
    bytes[0] = name;
    bytes.into()
}

fn address(name: u8) -> Address {
    overlay(name).position()
}

fn record(name: u8) -> PeerRecord {
    PeerRecord {
        underlays: Vec::new(),
        overlay: overlay(name),
        nonce: [0; 32],
        timestamp: 10,
        signature: [0; 65].into(),
    }
}

fn link(table: &mut Table, name: u8, dialled_here: bool, depth: u32, now: Instant) -> bool {
    let channel = Channel::new(Arc::new(Silent(name.into())), dialled_here, SECOND);
    let standing = Standing { depth, ..Standing::default() };
    table.link(record(name), MemberChannel::new(overlay(name), channel, standing), standing, now)
}

fn linked_to(names: &[u8]) -> Table {
    let mut table = Table::new(overlay(0), &Network { id: 1, secret: [0; 32], copies: 3 }, &Settings::default());
    assert_eq!(table.grace, GRACE);
    names.iter().for_each(|name| assert!(link(&mut table, *name, false, 0, Instant::now())));
    table
}

fn with_neighbours(others: &[u8]) -> Table {
    linked_to(&[&NEIGHBOURS, others].concat())
}

#[test]
fn the_neighbourhood_is_the_longest_prefix_that_holds_nine() {
    for (members, depth) in [
        (&[][..], 0),
        (&[1, 2, 3, 4, 5, 6, 7], 0),
        (&[1, 2, 3, 4, 5, 6, 7, 0x80], 0),
        (&[1, 2, 3, 4, 5, 6, 7, 0x20, 0x80], 2),
        (&[1, 2, 3, 4, 5, 6, 7, 8, 0x20, 0x80], 4),
    ] {
        let table = linked_to(members);
        assert_eq!(table.wanted_depth(), depth, "{members:?}");
        assert_eq!(table.view(Instant::now()).depth, depth, "{members:?}");
    }
}

#[test]
fn a_lost_neighbour_widens_the_search_at_once_and_keeps_its_share_for_the_grace_period() {
    let mut table = with_neighbours(&[0x20]);
    let lost = Instant::now();
    table.unlink(8, lost);
    assert_eq!(table.wanted_depth(), 2);
    for (later, depth, has_share) in [(Duration::ZERO, 4, true), (GRACE - SECOND, 4, true), (GRACE, 2, false)] {
        let view = table.view(lost + later);
        assert_eq!(view.depth, depth, "{later:?}");
        assert_eq!(view.node(&overlay(8)).is_some_and(KnownNode::is_away), has_share, "{later:?}");
        assert_eq!(table.has_grace_ended(lost, lost + later), !has_share, "{later:?}");
        assert_eq!(view.members, 10, "a member counts until it leaves");
    }
}

#[test]
fn a_record_is_wanted_only_if_it_adds_something() {
    let mut table = with_neighbours(&[0x88, 0x40, 0x20]);
    let now = Instant::now();
    table.unlink(0x40, now);
    table.depart(&overlay(0x20));
    for (why, name, timestamp, live, wanted) in [
        ("this node", 0, 99, true, false),
        ("a new neighbour", 9, 1, true, true),
        ("an absent neighbour", 9, 1, false, true),
        ("absent and distant", 0xc0, 1, false, false),
        ("the first in its bucket", 0xc0, 1, true, true),
        ("nearer than the one in its bucket", 0x81, 1, true, true),
        ("farther than the one in its bucket", 0x89, 1, true, false),
        ("a linked member speaks for itself", 0x88, 99, true, false),
        ("newer, of one that is down", 0x40, 11, false, true),
        ("older, of one that is down", 0x40, 9, true, false),
        ("the same, of one that is soon dialled anyway", 0x40, 10, true, false),
        ("from before it left", 0x20, 10, true, false),
        ("from after it left", 0x20, 11, true, true),
    ] {
        assert_eq!(table.wants(&overlay(name), timestamp, live, table.wanted_depth(), now), wanted, "{why}");
    }
}

#[test]
fn neighbours_are_dialled_first_and_a_few_at_a_time() {
    for (why, heard_of, dialled) in [
        ("nearest first", &[10, 9][..], &[9, 10][..]),
        ("each may tell of nearer ones", &[9, 10, 11, 12, 13, 14], &[9, 10, 11, 12]),
        ("a distant one waits for the neighbours' news", &[0x80, 9], &[9]),
        ("one for each bucket", &[0x80, 0x81, 0xc0], &[0x80, 0xc0]),
    ] {
        let mut table = with_neighbours(&[]);
        let now = Instant::now();
        heard_of.iter().for_each(|name| table.learn(record(*name), None, now));
        let names: Vec<u8> = table.start_dials(now).iter().map(|dial| dial.overlay.as_bytes()[0]).collect();
        assert_eq!(names, dialled, "{why}");
    }
}

#[test]
fn a_member_that_stays_down_is_dialled_ever_more_seldom() {
    let mut table = linked_to(&[1]);
    let mut now = Instant::now();
    table.unlink(1, now);
    for millis in [250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
        assert!(table.start_dials(now).is_empty());
        let due = table.next_deadline(now).unwrap();
        assert_eq!((due - now).as_millis(), millis);
        now = due;
        assert_eq!(table.start_dials(now).len(), 1);
        table.dialled(&overlay(1), now);
    }
}

#[test]
fn a_link_is_shed_only_by_its_dialler_and_when_neither_side_needs_it() {
    for (why, name, dialled_here, their_depth, age, is_shed) in [
        ("a nearer one has its bucket", 0x89, true, 4, 2 * PROBATION, true),
        ("too young", 0x89, true, 4, PROBATION / 2, false),
        ("the other side dialled", 0x89, false, 4, 2 * PROBATION, false),
        ("this node is its neighbour", 0x89, true, 0, 2 * PROBATION, false),
        ("alone in its bucket", 0xc0, true, 4, 2 * PROBATION, false),
    ] {
        let mut table = with_neighbours(&[0x88]);
        link(&mut table, name, dialled_here, their_depth, Instant::now());
        assert_eq!(table.shed(Instant::now() + age).is_some(), is_shed, "{why}");
        assert_eq!(table.members.contains_key(&overlay(name)), !is_shed, "{why}");
    }
}

#[test]
fn a_ban_ends() {
    for (later, is_admitted) in [(Duration::ZERO, false), (BAN - SECOND, false), (BAN, true)] {
        let mut table = linked_to(&[1]);
        let now = Instant::now();
        table.ban(&overlay(1), now);
        assert_eq!(link(&mut table, 1, false, 0, now + later), is_admitted, "{later:?}");
    }
}

#[test]
fn a_share_is_the_addresses_with_fewer_than_three_nearer_nodes_that_have_room() {
    for (name, full, is_share) in
        [(0, None, true), (2, None, true), (3, None, false), (3, Some(1), true), (7, None, false)]
    {
        let mut table = with_neighbours(&[]);
        full.inspect(|name| table.change_member(&overlay(*name), |member| member.standing.full = true));
        assert_eq!(table.view(Instant::now()).is_share(&address(name)), is_share, "{name} {full:?}");
    }
}
