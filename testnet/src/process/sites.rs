//! What only a testnet in a lab can do.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::state::State;
use super::{Testnet, TestnetError, distinct};
use crate::lab::keeper::{self, LabState, Request};
use crate::lab::{Fault, LabError, Layout, Namespace, Nat, Site, Socket, Traffic};

/// One site of a testnet.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SiteStatus {
    /// Its number, from 0.
    pub index: usize,
    /// The nodes in it.
    pub nodes: Vec<usize>,
    /// Those of them that have vanished.
    pub vanished: Vec<usize>,
    /// What its router does to addresses.
    pub nat: Nat,
    /// Its router's public address.
    pub address: Ipv4Addr,
    /// In each direction.
    pub delay_ms: f64,
    /// The chance that a packet is lost, in each direction.
    pub loss: f64,
    /// The rate out of the site.
    pub up_bits_per_sec: Option<u64>,
    /// The rate into the site.
    pub down_bits_per_sec: Option<u64>,
    /// What its link has carried since the lab came up.
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// Where a node is added to a lab.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Placement {
    /// In the site of this number.
    Existing(usize),
    /// In a site of its own.
    New(Site),
}

impl Testnet {
    /// Every site, by index. A testnet on loopback has none.
    pub async fn sites(&self) -> Result<Vec<SiteStatus>, TestnetError> {
        let Some(layout) = State::load(&self.dir)?.layout else { return Ok(Vec::new()) };
        let view = self.lab_socket().ask_if_running::<LabState>(Request::Look).await?;
        let has_vanished = |node: &usize| view.as_ref().is_some_and(|view| view.vanished.contains(node));
        let describe = |(index, site): (usize, &Site)| SiteStatus {
            index,
            nodes: layout.nodes_in(index).collect(),
            vanished: layout.nodes_in(index).filter(has_vanished).collect(),
            nat: site.nat,
            address: Layout::router_address(index),
            delay_ms: site.link.delay.as_micros() as f64 / 1000.0,
            loss: site.link.loss,
            up_bits_per_sec: site.link.up_bits_per_sec,
            down_bits_per_sec: site.link.down_bits_per_sec,
            traffic: view.as_ref().and_then(|view| view.traffic.get(index).copied()).unwrap_or_default(),
        };
        Ok(layout.sites().iter().enumerate().map(describe).collect())
    }

    /// Changes a site's link as `changes` says, such as `up=1Mbit,loss=2%`. The change outlasts `down`.
    pub async fn change_link(&self, site: usize, changes: &str) -> Result<(), TestnetError> {
        let (lock, mut state) = self.lock().await?;
        let layout = state.layout.as_mut().ok_or(TestnetError::NoSites)?;
        let link = &mut layout.site_mut(site)?.link;
        *link = link.changed(changes)?;
        match self.lab_socket().ask::<LabState>(Request::Arrange(layout.clone(), Vec::new())).await {
            Ok(_) | Err(LabError::NotRunning) => state.save(&lock),
            Err(error) => Err(error.into()),
        }
    }

    /// Applies a fault to these nodes' machines, until [`Testnet::heal`] or `down`.
    pub async fn inject(&self, fault: Fault, indices: &[usize]) -> Result<(), TestnetError> {
        let nodes = distinct(&self.lab_state()?, indices)?;
        Ok(self.lab_socket().ask::<LabState>(Request::Inject(fault, nodes)).await.map(drop)?)
    }

    /// Ends every fault of the network, the disks and the clocks.
    pub async fn heal(&self) -> Result<(), TestnetError> {
        let state = State::load(&self.dir)?;
        self.heal_disks_and_clocks(&state).await?;
        match state.layout {
            Some(_) => Ok(self.lab_socket().ask::<LabState>(Request::Heal).await.map(drop)?),
            None if state.settings.bad_disks || state.settings.bad_clocks => Ok(()),
            None => Err(TestnetError::NoSites),
        }
    }

    /// A node's network namespace, whether or not the node runs.
    pub async fn namespace(&self, index: usize) -> Result<Namespace, TestnetError> {
        distinct(&self.lab_state()?, &[index])?;
        Ok(self.lab_socket().ask::<LabState>(Request::Look).await?.namespace(index)?)
    }

    pub(super) fn lab_socket(&self) -> Socket<'_> {
        keeper::socket(&self.dir)
    }

    fn lab_state(&self) -> Result<State, TestnetError> {
        Some(State::load(&self.dir)?).filter(|state| state.layout.is_some()).ok_or(TestnetError::NoSites)
    }
}

impl State {
    /// Takes the sites that `up` was given. Those of a testnet that exists may differ only in their links.
    pub(super) fn adopt(&mut self, asked: Layout) -> Result<(), TestnetError> {
        if !self.nodes.is_empty() && !self.layout.as_ref().is_some_and(|layout| layout.has_shape_of(&asked)) {
            return Err(TestnetError::OtherSites);
        }
        self.layout = Some(asked);
        Ok(())
    }

    pub(super) fn is_behind_nat(&self, index: usize) -> bool {
        self.layout.as_ref().is_some_and(|layout| layout.is_behind_nat(index))
    }

    /// Finds the next node a place, if this is a lab.
    pub(super) fn place(&mut self, placement: Option<Placement>) -> Result<(), TestnetError> {
        let Some(layout) = &mut self.layout else { return placement.map_or(Ok(()), |_| Err(TestnetError::NoSites)) };
        let placed = match placement {
            Some(Placement::Existing(site)) => layout.add_node(site),
            Some(Placement::New(site)) => layout.add_site(site).and_then(|site| layout.add_node(site)),
            None => layout.add_like_last(),
        };
        Ok(placed?)
    }
}
