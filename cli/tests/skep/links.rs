//! The lab's links and NATs, measured with plain sockets.
//!
//! A busy machine makes a link slower and never faster. So upper bounds are on the best of several tries.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use skep_testnet::lab::{Fault, Lab, Layout, Namespace, SiteGroup};

use crate::netns::has_lab;
use crate::support::wait_until;

/// Far longer than any delay here.
const SILENCE: Duration = Duration::from_millis(500);
const DEADLINE: Duration = Duration::from_secs(60);
/// A full frame, and the TCP payload in it.
const FRAME_BYTES: f64 = 1514.0;
const PAYLOAD_BYTES: f64 = 1448.0;

struct Network {
    lab: Lab,
    layout: Layout,
}

fn layout(sites: &str) -> Layout {
    let groups: Vec<SiteGroup> = sites.split(' ').map(|site| site.parse().unwrap()).collect();
    Layout::new(&groups).unwrap()
}

impl Network {
    fn new(sites: &str) -> Option<Network> {
        let layout = layout(sites);
        has_lab().then(|| Network { lab: Lab::new(&layout).unwrap(), layout })
    }

    fn change(&mut self, sites: &str) {
        self.layout = layout(sites);
        self.lab.arrange(&self.layout).unwrap();
    }

    fn namespace(&self, node: usize) -> &Namespace {
        self.lab.namespaces().nth(node).unwrap()
    }

    fn udp(&self, node: usize) -> UdpSocket {
        self.namespace(node).inside(|| UdpSocket::bind((self.layout.node_address(node).unwrap(), 0))).unwrap()
    }

    /// The two ends of a connection.
    fn tcp(&self, from: usize, to: usize) -> [TcpStream; 2] {
        let address = self.layout.node_address(to).unwrap();
        let listener = self.namespace(to).inside(|| TcpListener::bind((address, 0))).unwrap();
        let dialled = self.namespace(from).inside(|| TcpStream::connect_timeout(&listener.local_addr()?, DEADLINE));
        let ends = [dialled.unwrap(), listener.accept().unwrap().0];
        ends.iter().for_each(|end| end.set_read_timeout(Some(DEADLINE)).unwrap());
        ends
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        let receiver = self.udp(to);
        pass(&self.udp(from), receiver.local_addr().unwrap(), &receiver).is_some()
    }

    fn assert_round_trip(&self, from: usize, to: usize, expected_ms: u128) {
        let near = self.udp(from);
        let far = self.udp(to);
        wait_until(&format!("a round trip takes {expected_ms} ms"), || {
            let began = Instant::now();
            let back = pass(&near, far.local_addr().unwrap(), &far).and_then(|seen| pass(&far, seen, &near));
            let took_ms = began.elapsed().as_millis();
            assert!(took_ms >= expected_ms, "{took_ms} ms");
            back.is_some() && took_ms <= expected_ms + 3
        });
    }
}

/// Sends one datagram, and returns the address that it came from, if it came.
fn pass(sender: &UdpSocket, to: SocketAddr, receiver: &UdpSocket) -> Option<SocketAddr> {
    sender.send_to(b"?", to).unwrap();
    receiver.set_read_timeout(Some(SILENCE)).unwrap();
    receiver.recv_from(&mut [0]).ok().map(|(_, from)| from)
}

/// Times a second's worth of bytes, after as many to get up to speed.
fn assert_rate(mut sender: &TcpStream, mut receiver: &TcpStream, bits_per_sec: f64) {
    let bytes = (bits_per_sec / 8.0 * PAYLOAD_BYTES / FRAME_BYTES) as usize;
    wait_until(&format!("{bits_per_sec} bit/s are carried"), || {
        let began = Instant::now();
        std::thread::scope(|scope| {
            scope.spawn(move || sender.write_all(&vec![0; 2 * bytes]).unwrap());
            receiver.read_exact(&mut vec![0; bytes]).unwrap();
            let halfway = Instant::now();
            receiver.read_exact(&mut vec![0; bytes]).unwrap();
            assert!(began.elapsed().as_secs_f64() > 1.9, "{:?}", began.elapsed());
            halfway.elapsed().as_secs_f64() < 1.1
        })
    });
}

#[test]
fn a_round_trip_takes_twice_the_delays_of_both_sites() {
    let Some(mut network) = Network::new("nat=cone,delay=30ms,nodes=2 delay=10ms nat=none") else { return };
    network.assert_round_trip(0, 2, 80);
    network.assert_round_trip(0, 3, 60);
    network.assert_round_trip(0, 1, 0);
    network.lab.inject(Fault::Slow(Duration::from_millis(20)), &[1]).unwrap();
    network.assert_round_trip(0, 1, 40);
    network.assert_round_trip(1, 2, 120);
    network.lab.heal().unwrap();
    network.change("nat=cone,nodes=2 delay=10ms delay=5ms");
    network.assert_round_trip(1, 2, 20);
    network.assert_round_trip(2, 3, 30);
}

#[test]
fn each_way_has_its_own_rate_which_can_change() {
    let Some(mut network) = Network::new("nat=cone,up=0.5Mbit,down=10Mbit,delay=5ms nat=none") else { return };
    let [home, server] = network.tcp(0, 1);
    assert_rate(&home, &server, 0.5e6);
    assert_rate(&server, &home, 10e6);
    network.change("nat=cone,delay=5ms nat=none");
    network.lab.inject(Fault::Congest { bits_per_sec: 2_000_000 }, &[0]).unwrap();
    assert_rate(&home, &server, 2e6);
}

#[test]
fn a_full_queue_drops_what_would_wait_longer_than_in_a_home_router() {
    let Some(network) = Network::new("up=1Mbit nat=none") else { return };
    let sender = network.udp(0);
    let receiver = network.udp(1);
    let began = Instant::now();
    (0..200).for_each(|_| _ = sender.send_to(&[0; 1208], receiver.local_addr().unwrap()).unwrap());
    // Each frame is 10 ms of the link.
    let left_meanwhile = began.elapsed().as_millis() as usize / 10;
    let arrived = count_arrivals(&receiver);
    assert!((30..=34 + left_meanwhile).contains(&arrived), "{arrived}");
}

#[test]
fn bytes_are_counted_in_whole_frames_each_way() {
    let Some(network) = Network::new("nat=cone nat=none nat=none") else { return };
    let [mut home, mut server] = network.tcp(0, 1);
    let frames = 1000.0;
    let mut data = vec![0; (frames * PAYLOAD_BYTES) as usize];
    let copy = data.clone();
    std::thread::scope(|scope| {
        scope.spawn(|| home.write_all(&copy).unwrap());
        server.read_exact(&mut data).unwrap();
    });
    let traffic = network.lab.traffic().unwrap();
    for bytes in [traffic[0].sent_bytes, traffic[1].received_bytes] {
        assert!((1.0..1.05).contains(&(bytes as f64 / (frames * FRAME_BYTES))), "{traffic:?}");
    }
    assert!((1..100_000).contains(&traffic[0].received_bytes) && traffic[2].received_bytes < 1000, "{traffic:?}");
}

fn count_arrivals(receiver: &UdpSocket) -> usize {
    receiver.set_read_timeout(Some(SILENCE)).unwrap();
    std::iter::from_fn(|| receiver.recv(&mut [0]).ok()).count()
}

#[test]
fn packets_are_lost_singly_at_the_rate_given_each_way() {
    let Some(network) = Network::new("loss=20%,delay=1ms nat=none") else { return };
    for (from, to) in [(0, 1), (1, 0)] {
        // The kernel keeps only a few hundred packets while it looks for the next hop.
        wait_until("the way is known", || network.reaches(from, to));
        let sender = network.udp(from);
        // Enough of them that no socket's buffer overflows.
        let receivers: Vec<_> = (0..40).map(|_| network.udp(to)).collect();
        let arrived: usize = std::thread::scope(|scope| {
            for receiver in &receivers {
                (0..100).for_each(|_| _ = sender.send_to(b"?", receiver.local_addr().unwrap()).unwrap());
            }
            let counts: Vec<_> = receivers.iter().map(|receiver| scope.spawn(|| count_arrivals(receiver))).collect();
            counts.into_iter().map(|count| count.join().unwrap()).sum()
        });
        // Six standard deviations either side of 3,200.
        assert!((3048..=3352).contains(&arrived), "{arrived}");
    }
}

#[test]
fn a_cone_keeps_one_port_and_lets_a_hole_be_punched_even_after_an_early_packet() {
    let Some(network) = Network::new("nat=cone,count=2 count=2") else { return };
    let [first, second, server, other_server] = [0, 1, 2, 3].map(|node| network.udp(node));
    assert_eq!(first.local_addr().unwrap().ip(), second.local_addr().unwrap().ip());
    let seen_by = |server: &UdpSocket, home| pass(home, server.local_addr().unwrap(), server).unwrap();
    let first_outside = seen_by(&server, &first);
    let second_outside = seen_by(&server, &second);
    assert_eq!(first_outside.ip(), Layout::router_address(0));
    assert_eq!(pass(&other_server, first_outside, &first), None);
    assert_eq!(seen_by(&other_server, &first), first_outside);

    assert_eq!(pass(&first, second_outside, &second), None);
    assert_eq!(pass(&second, first_outside, &first), Some(second_outside));
    assert_eq!(pass(&first, second_outside, &second), Some(first_outside));
}

#[test]
fn a_symmetric_nat_takes_a_port_for_each_destination_and_lets_only_that_one_answer() {
    let Some(network) = Network::new("nat=symmetric nat=none") else { return };
    let home = network.udp(0);
    let servers = [1; 3].map(|node| network.udp(node));
    let seen = servers.each_ref().map(|server| pass(&home, server.local_addr().unwrap(), server).unwrap());
    // Two random ports can be the same.
    let different = (1..3).find(|index| seen[*index] != seen[0]).expect("one port served for all");
    assert!(pass(&servers[0], seen[0], &home).is_some());
    assert_eq!(pass(&servers[different], seen[0], &home), None);
}

#[test]
fn a_partition_cuts_through_a_site_and_its_nat() {
    let Some(mut network) = Network::new("nat=cone,nodes=2 nodes=2") else { return };
    network.lab.inject(Fault::Partition, &[0, 2]).unwrap();
    network.change("nat=cone,nodes=2 nodes=2 nat=none");
    for (from, to) in [(0, 2), (1, 3), (1, 4)] {
        network.assert_round_trip(from, to, 0);
    }
    for (from, to) in [(0, 1), (0, 3), (1, 2), (3, 2), (4, 2)] {
        assert!(!network.reaches(from, to), "{from} reaches {to}");
    }
    network.lab.heal().unwrap();
    assert!(network.reaches(0, 1) && network.reaches(0, 3));
}

#[test]
fn a_machine_vanishes_in_silence_and_its_connections_go_on_when_it_is_back() {
    let Some(mut network) = Network::new("nat=cone nat=none") else { return };
    let mut ends = network.tcp(0, 1);
    network.lab.inject(Fault::Vanish, &[1]).unwrap();
    ends.iter_mut().for_each(|end| end.write_all(b"?").unwrap());
    for end in &mut ends {
        end.set_read_timeout(Some(SILENCE)).unwrap();
        assert_eq!(end.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    }
    network.lab.inject(Fault::Reappear, &[1]).unwrap();
    for end in &mut ends {
        end.set_read_timeout(Some(DEADLINE)).unwrap();
        end.read_exact(&mut [0]).unwrap();
    }
}
