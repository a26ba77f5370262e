//! The whole lab, kept in step with a layout.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::machine::{Machine, SEGMENTS};
use super::router::{self, Router};
use super::{LabError, Layout, Link, Namespace, Switch, Traffic};

/// Something that befalls machines, on top of what their sites do.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Fault {
    /// They reach only one another.
    Partition,
    /// Each packet to or from them takes this much longer.
    Slow(Duration),
    /// All that each sends queues for one uplink.
    Congest {
        /// Its rate.
        bits_per_sec: u64,
    },
    /// Every packet to or from them is dropped, and no connection is closed.
    Vanish,
    /// Ends [`Fault::Vanish`].
    Reappear,
}

/// Sites and their machines, which last until this is dropped or its process ends.
pub struct Lab {
    machines: Vec<Machine>,
    routers: Vec<Router>,
    internet: Switch,
}

impl Lab {
    /// Builds a lab, or says what this machine lacks for one.
    pub fn new(layout: &Layout) -> Result<Lab, LabError> {
        super::check()?;
        let mut lab = Lab { machines: Vec::new(), routers: Vec::new(), internet: router::internet()? };
        lab.arrange(layout)?;
        Ok(lab)
    }

    /// Builds what the layout adds, and sets every site's link. Returns how many of the first machines it has kept.
    pub fn arrange(&mut self, layout: &Layout) -> Result<usize, LabError> {
        // A node that failed to start leaves a machine, and perhaps a site, that the next layout may not have.
        let routers = self.routers.iter().zip(layout.sites());
        let kept_sites = routers.take_while(|(router, site)| router.nat == site.nat).count();
        let machines = self.machines.iter().zip(layout.places());
        let kept = machines.take_while(|(machine, site)| machine.site == **site && **site < kept_sites).count();
        self.machines.truncate(kept);
        self.routers.truncate(kept_sites);

        for (index, site) in layout.sites().iter().enumerate() {
            if index == self.routers.len() {
                self.routers.push(Router::new(&self.internet, index, site.nat)?);
            }
            self.routers[index].uplink.set_link(site.link)?;
        }
        let main_segment = self.machines.first().and_then(Machine::segment).map(|_| 0);
        for (node, &site) in layout.places().iter().enumerate().skip(kept) {
            let address = layout.node_address(node).expect("the node is in the layout");
            let mut machine = Machine::new(node, address, site, &self.routers[site])?;
            machine.set_segment(main_segment)?;
            self.machines.push(machine);
        }
        Ok(kept)
    }

    /// Each node's namespace.
    pub fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        self.machines.iter().map(|machine| &machine.namespace)
    }

    /// What each site's link has carried.
    pub fn traffic(&self) -> Result<Vec<Traffic>, LabError> {
        self.routers.iter().map(|router| router.uplink.traffic()).collect()
    }

    /// The nodes that have vanished.
    pub fn vanished(&self) -> Vec<usize> {
        (0..self.machines.len()).filter(|node| self.machines[*node].has_vanished()).collect()
    }

    /// Applies a fault to the machines of these nodes.
    pub fn inject(&mut self, fault: Fault, nodes: &[usize]) -> Result<(), LabError> {
        if let Some(node) = nodes.iter().find(|node| **node >= self.machines.len()) {
            return Err(LabError::Invalid(format!("this lab has no node {node}")));
        }
        match fault {
            Fault::Partition => self.partition(nodes),
            Fault::Slow(delay) => self.change_links(nodes, |link| link.delay = delay),
            Fault::Congest { bits_per_sec } => {
                self.change_links(nodes, |link| link.up_bits_per_sec = Some(bits_per_sec))
            }
            Fault::Vanish => self.change_links(nodes, |link| link.loss = 1.0),
            Fault::Reappear => self.change_links(nodes, |link| link.loss = 0.0),
        }
    }

    /// Ends every fault. Sites keep their links.
    pub fn heal(&mut self) -> Result<(), LabError> {
        self.machines.iter_mut().try_for_each(|machine| {
            machine.change_link(|link| *link = Link::default())?;
            machine.set_segment(None)
        })
    }

    fn change_links(&mut self, nodes: &[usize], change: impl Fn(&mut Link)) -> Result<(), LabError> {
        nodes.iter().try_for_each(|node| self.machines[*node].change_link(&change))
    }

    fn partition(&mut self, nodes: &[usize]) -> Result<(), LabError> {
        let is_free = |segment: &u8| self.machines.iter().all(|machine| machine.segment() != Some(*segment));
        let too_many = || LabError::Invalid(format!("a lab splits into at most {SEGMENTS} parts: heal it first"));
        let new = (1..SEGMENTS).find(is_free).ok_or_else(too_many)?;
        self.machines.iter_mut().enumerate().try_for_each(|(node, machine)| {
            let segment = if nodes.contains(&node) { new } else { machine.segment().unwrap_or(0) };
            machine.set_segment(Some(segment))
        })
    }
}
